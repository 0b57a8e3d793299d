"""Carries draws onto the place where a gap is zero, and looks at both sides of it.

That shows whether anything jumps there, and which other gaps are zero at the same place.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._graph.comparisons import forced, result_of
from ..._graph.facts import objection
from ..._precision import widen
from .gaps import Gaps, Seen, Site

_FIRST_STEP, _LONGEST_STEP, _SECANTS = 0.02, 3, 10
# The distance from the edge at which to look, in widths of the band.
_NEAR = {torch.float64: 1e-5}
_NEAR_OTHERWISE = 3e-3
_JUMP = 4  # times the change over an equal distance on either side
# The log density's rise from one to three times that distance, if it is a power at the wall.
_POWER = 0.1


@dataclass(frozen=True)
class Probes:
    """Tensors have a row for each probe, which belongs to one entry.

    Attributes:
        flat: The gap does not change near its draw.
        crossed: The gap passed smoothly through zero.
        jumps: Something jumped there.
        clear: The density was finite on the draw's side, so a jump would have shown.
        power: At a wall, positive if the density fades to zero, and negative if it has a pole.
        together: ``(probes, entries)``, the gaps that changed sign at the same place.
    """

    flat: Tensor
    crossed: Tensor
    jumps: Tensor
    clear: Tensor
    power: Tensor
    together: Tensor
    _changes: Tensor  # of all the gaps, across that place
    _x: Tensor
    _seen: list[dict[int, Seen]]  # at the draws, just short of the edge and just beyond it

    @classmethod
    def of(
        cls,
        gaps: Gaps,
        x: Tensor,
        direction: Tensor,
        chain_ids: Tensor,
        entry: Tensor,
        width: Tensor,
    ) -> Probes:
        """``gaps`` has the density as its first function."""
        along = lambda t: x + (t[:, None] * direction).to(x)
        own = lambda every: widen(every.gather(1, entry[:, None])[:, 0])
        at_draws = gaps.call(x, chain_ids)
        first = gaps.of(at_draws)
        near = width * _NEAR.get(
            min(x.dtype, first.dtype, key=lambda x: x.itemsize), _NEAR_OTHERWISE
        )
        t, gap = torch.zeros_like(near), own(first)
        side, slope, step = gap.sign(), torch.zeros_like(t), torch.full_like(t, _FIRST_STEP)
        flat = torch.ones_like(t, dtype=torch.bool)
        for _ in range(_SECANTS):
            new = own(gaps(along(t + step), chain_ids))
            flat &= new == gap
            # Over a very short step, the slope would be rounding.
            slope = ((new - gap) / step).where((new - gap).abs() > near, slope)
            t, gap = t + step, new
            step = (-gap / slope).nan_to_num(0, 0, 0).clamp(-_LONGEST_STEP, _LONGEST_STEP)
            if ((gap.abs() < near / 8) | (step == 0)).all():
                break
        offset = (side * near / slope).nan_to_num(0, 0, 0)
        seen = [gaps.call(along(t + step + k * offset), chain_ids) for k in (3, 1, -1, -3)]
        inside, outside = gaps.of(seen[1]), gaps.of(seen[2])
        distances = torch.stack([own(inside), -own(outside)]) * side / near
        values = torch.stack(
            [torch.cat([widen(x.values) for x in each.values()], 1) for each in seen]
        )
        change = values.diff(dim=0).abs()
        eps = max(torch.finfo(part.values.dtype).eps for part in at_draws.values())
        wall = values[1, :, 0].isfinite() & ~values[2, :, 0].isfinite()
        jumps = change[1] > _JUMP * change[0].maximum(change[2]) + 8 * eps * values[1].abs()
        jumps |= values[1].isfinite() != values[2].isfinite()
        rise = (values[0, :, 0] - values[1, :, 0]).where(wall, 0)
        return cls(
            flat,
            ((distances > 0.3) & (distances < 3)).all(0),
            jumps.any(1),
            values[:2, :, 0].isfinite().all(0),
            rise.where(rise.abs() > _POWER, 0),
            inside * outside < 0,
            widen(inside - outside),
            x,
            [at_draws, seen[1], seen[2]],
        )

    def move_alike(self, gaps: Gaps, entry: Tensor, among: Tensor) -> bool:
        """Whether the edges ``among`` that meet each probe's own ``entry`` also move with it."""
        meets = self.together & among & (self.crossed & among[entry])[:, None]
        # A few meet by chance.
        row, other = meets.scatter(1, entry[:, None], False).nonzero(as_tuple=True)
        _, pair, counts = (entry[row] * len(among) + other).unique(
            return_inverse=True, return_counts=True
        )
        always = counts[pair] >= entry[self.crossed].bincount(minlength=len(among))[
            entry[row]
        ].clamp(min=2)
        row, entries = row[always], torch.stack([entry[row], other])[:, always]
        return not len(row) or gaps.move_alike(
            self._seen[1], row, entries, self._changes[row, entries]
        )

    def has_effect(self, site: Site) -> Tensor:
        """Whether the other outcome of the comparison would change its function, at each draw.

        Where it would not, another condition hides it, and may not always.
        """
        each = [seen[site.function] for seen in self._seen]
        draws, before, after = (result_of(x.recording, site.comparison(x)).detach() for x in each)
        if draws.dtype == torch.bool:
            other = draws ^ before ^ after
        else:
            jump = after - before
            other = draws + jump.where(2 * jump.abs() > jump.abs().nan_to_num(0).max(), 0)
        recording, values = each[0].recording, each[0].values
        with suppress(RuntimeError, IndexError):
            if objection(recording) is None:
                found = forced(recording, site.comparison(each[0]), other, self._x.clone())
                return (found.reshape(values.shape) != values).any(1)
        return torch.zeros_like(self.flat)
