"""Finds the edges that move, each once, with a first width for its band."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.rows import spread
from ..._graph.comparisons import result_of
from ..._precision import widen
from ..._target.parameters import multipliers
from ..guards.smoothness import is_smooth
from ..windows import Windows
from .gaps import Gaps, OtherOperations, Seen, Site
from .probes import Probes

# A comparison with more entries in a row is judged as a whole.
_MOST_SEPARATE = 32
_PROBES, _FEWEST_PROBES, _MOST_PROBES, _PROBE_DISTANCE, _PARTNERS = 32, 4, 1024, 0.3, 4
_SAMPLE_NUMBERS, _FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_FOR_A_TARGET = 1 << 20, 256, 4096, 32
# A band holds this share of so many draws, and is at most a standard deviation wide. Both shrink
# with the fifth root of the draws. A draw is in the bands of only a few entries of a comparison.
_SHARE, _AT_DRAWS, _WIDEST_SHARE, _BANDS_FOR_A_DRAW = 0.25, 256_000, 0.4, 4
_MOSTLY, _REPEATS = 0.8, 8
_MOST_COMPARED, _PARALLEL, _SAME_PLACE = 512, 1 - 1e-6, 1e-3
_COINCIDE = (
    "Two edges lie in the same place but move in different ways with a tensor that requires grad, "
    "as equal thresholds do. Set them apart, or give each an expectation of its own."
)


class Draws(NamedTuple):
    """Those of a run."""

    windows: Windows
    targets: Tensor  # by chain
    continuous: Tensor  # (columns,)
    chunk_rows: int


@dataclass(frozen=True)
class Edges:
    """Tensors have the entries of ``gaps`` last. Those of one ``unit`` are judged together."""

    gaps: Gaps
    width: Tensor  # (1 or targets, entries)
    weight: Tensor  # 0 for what is no edge, or is counted already
    unit: Tensor
    function: Tensor  # of each entry's site

    @property
    def in_density(self) -> bool:
        return bool(self.weight[self.function == 0].any())


def _scales(sample: Tensor, target: Tensor) -> Tensor:
    """Standard deviations, ``(1 or targets, entries)``."""
    finite, counts = sample.isfinite(), target.bincount()
    if counts.min() < _SAMPLED_FOR_A_TARGET / 2:
        target, counts = 0 * target, counts[:1]
    sums = lambda x: x.new_zeros(len(counts), x.shape[1]).index_add_(0, target, x)
    offset, number = sample.where(finite, 0), sums(finite.to(sample))
    offset = (offset - (sums(offset) / number)[target]).where(finite, 0)
    return (sums(offset.square()) / number).sqrt().nan_to_num(0, 0, 0)


def _room(sample: Tensor) -> Tensor:
    """For each gap, the distance to the nearest other edge that is parallel to its own."""
    if sample.shape[1] > _MOST_COMPARED:
        return torch.full_like(sample[0], torch.inf)
    mean, scale = sample.mean(0), sample.std(0, correction=0)
    white = (sample - mean) / scale
    correlation, place = white.T @ white / len(white), mean / scale
    apart = (place[:, None] - correlation.sign() * place).abs()
    others = (correlation.abs() > _PARALLEL) & (apart > _SAME_PLACE)
    return (scale * apart.where(others, torch.inf).amin(1)).nan_to_num(torch.inf, torch.inf)


def _originals(sample: Tensor) -> Tensor:
    """For each column, the first that is the same but for its sign."""
    key = multipliers(1, sample[:, 0])[0] @ sample.abs().nan_to_num(0, 0, 0)
    kind, column = key.unique(return_inverse=True)[1], torch.arange(len(key), device=key.device)
    return column.scatter_reduce(0, kind, column, "amin", include_self=False)[kind]


class Search:
    """After ``edges``, ``faults`` has what stands in the way of an edge's term."""

    def __init__(self, gaps: Gaps, draws: Draws) -> None:
        self._gaps, self._draws, self.faults = gaps, draws, set[str]()
        self._jumps: dict[int, Container[int] | None] = {}
        entries, targets = sum(site.size for site in gaps.sites), int(draws.targets.max()) + 1
        wanted = max(_MOST_SAMPLED, _SAMPLED_FOR_A_TARGET * targets)
        wanted = min(wanted, max(_SAMPLE_NUMBERS // max(entries, 1), _FEWEST_SAMPLED))
        rows = spread(len(draws.windows), wanted, draws.targets.device)
        x, self._chain_ids = draws.windows.at(rows)
        self._x, self._target = x.flatten(1), draws.targets[draws.windows.chain[rows]]

    def _jumping(self, index: int) -> Container[int] | None:
        """The comparisons that go both ways on the draws, unless their function is smooth.

        ``None`` if that cannot be told.
        """
        rows = spread(len(self._x), min(_FEWEST_SAMPLED, self._draws.chunk_rows), self._x.device)
        function, a, chain_ids = self._gaps.functions[index], self._x[rows], self._chain_ids[rows]
        b = a.roll(1, 0).where(self._draws.continuous, a)
        try:
            each = [Seen.of(function, x, chain_ids) for x in (a, b)]
            ways = zip(*([result_of(x.recording, y) for y in x.moving] for x in each), strict=True)
            places = [place for place, pair in enumerate(ways) if not torch.equal(*pair)]
            values = widen(each[0].values)
            mixture = multipliers(1, values[0])[0] / values.abs().amax(0).clamp(min=1e-30)
            smooth = not places or is_smooth(
                lambda x: widen(function(x, chain_ids).reshape(len(x), -1)) @ mixture, a, b
            )
        except (RuntimeError, IndexError, ValueError):
            return None
        return () if smooth else places

    def _note_unseen(self, index: int, place: int) -> None:
        if index not in self._jumps:
            self._jumps[index] = self._jumping(index)
        if (places := self._jumps[index]) is None or place in places:
            name = ("log_prob", "f")[index]
            self.faults.add(
                f"{name} has a jump that moves with a tensor that requires grad, but no gap that "
                "autograd can follow, as with argmax, a test of equality, no_grad or a loop over "
                "rows. Write it as a comparison of tensors, such as x[:, 0] > x[:, 1] + theta."
            )

    def _drop_copies(self, site: Site, own: Tensor) -> None:
        """Such as each pair of particles' second distance."""
        originals = own[_originals(self._sample[:, own])]
        copies = (originals != own) & (self._weight[own] > 0) & self._sample[0, own].isfinite()
        if copies.any():
            entries = torch.stack([own, originals])[:, copies]
            seen = self._gaps.call(self._x[:1], self._chain_ids[:1], [site])
            if not self._gaps.move_alike(
                seen, 0 * entries[0], entries, self._sample[0, entries].sign()
            ):
                self.faults.add(_COINCIDE)
            self._weight[entries[0]] = 0

    def _lay_out(self) -> None:
        draws, sites, units = self._draws, self._gaps.sites, []
        pieces = self._x.split(draws.chunk_rows), self._chain_ids.split(draws.chunk_rows)
        self._sample = sample = widen(torch.cat(list(map(self._gaps, *pieces))))
        scale = _scales(sample, self._target)
        self._target = self._target * (len(scale) > 1)
        self._weight, self._width = widen((scale > 0).any(0)), scale.clone()
        distance = (sample.abs() / scale[self._target]).nan_to_num(torch.inf, torch.inf)
        shrink, begin = (_AT_DRAWS / draws.windows.index.numel()) ** 0.2, 0
        for site in sites:
            own = torch.arange(begin, begin := begin + site.size, device=sample.device)
            if site.size > _MOST_SEPARATE:
                self._drop_copies(site, own)
            live = own[self._weight[own] > 0]
            for entries in (
                ([live] if site.size > _MOST_SEPARATE else live.split(1)) if len(live) else ()
            ):
                share = min(min(_SHARE, _BANDS_FOR_A_DRAW / len(entries)) * shrink, _WIDEST_SHARE)
                flat = distance[:, entries].flatten()
                cut = flat.kthvalue(int(share * len(flat)) + 1).values.clamp(max=min(shrink, 1))
                self._width[:, entries] = (scale[:, entries] * (cut if cut > 0 else 1)).clamp(
                    max=site.reach
                )
                units.append((site, entries))
        self._units, self._width = units, self._width.minimum(_room(sample))

    def _probe(self) -> tuple[Probes, Tensor, Tensor]:
        """Also each probe's entry, and its unit."""
        draws, sample, places = self._draws, self._sample, []
        count = min(max(_MOST_PROBES // len(self._units), _FEWEST_PROBES), _PROBES, len(sample))
        for _, entries in self._units:
            distance = sample[:, entries].abs() / self._width[:, entries][self._target]
            misfit = (distance - _PROBE_DISTANCE).abs().nan_to_num(torch.inf, torch.inf)
            best = misfit.flatten().topk(count, largest=False).indices
            places.append(torch.stack([best // len(entries), entries[best % len(entries)]]))
        row, entry = torch.cat(places, 1)
        # Along the line to another draw, whose gap is far from this one's.
        turn = torch.arange(len(row), device=row.device)
        others = (
            row
            + (1 + turn % 7)
            + torch.arange(_PARTNERS).to(row)[:, None] * len(sample) // _PARTNERS
        ) % len(sample)
        pick = (sample[others, entry] - sample[row, entry]).abs().nan_to_num(0, 0).argmax(0)
        x, other = (self._x[rows] for rows in (row, others[pick, turn]))
        direction, width = (
            widen(other - x) * draws.continuous,
            self._width[self._target[row], entry],
        )
        probes = Probes.of(self._gaps, x, direction, self._chain_ids[row], entry, width)
        return probes, entry, turn // count

    def _is_edge(self, index: int, probes: Probes, own: Tensor) -> bool:
        site, entries = self._units[index]
        if not (crossed := own & probes.crossed).any():
            sample = self._sample[:, entries]
            nonzero = sample[sample != 0]
            # A gap that takes discrete values has no edge.
            if 2 * probes.flat[own].sum() > own.sum() or _REPEATS * len(nonzero.unique()) < len(
                nonzero
            ):
                return False
            if ((sample > 0).any(0) & (sample < 0).any(0)).any():
                return True
            self._note_unseen(site.function, site.place)
            return False
        if not (clear := crossed & probes.clear).any():
            return True
        power = probes.power[clear]
        if (power < 0).all():
            self.faults.add(
                "The density has a pole at a wall that moves with a tensor that requires grad. "
                "Sample the distance from that wall on a log scale."
            )
        if (power != 0).all():
            return False
        return bool(
            probes.jumps[clear].any() or widen(probes.has_effect(site)[clear]).mean() < _MOSTLY
        )

    def _count_once(self, probes: Probes, unit: Tensor, kept: list[int]) -> None:
        """A unit goes if others cover it. Its own entries may be one edge several times."""
        for index in reversed(kept):
            entries, own = self._units[index][1], probes.together[(unit == index) & probes.crossed]
            elsewhere = (self._weight > 0).index_fill(0, entries, False)
            if len(own) and own[:, elsewhere].any(1).all():
                self._weight[entries] = 0
        for index in kept:
            entries, own = self._units[index][1], probes.together[(unit == index) & probes.crossed]
            if len(own) and self._weight[entries[0]] > 0:
                times = own[:, entries].sum(1).median()
                if widen(own[:, self._weight > 0].sum(1) == times).mean() < _MOSTLY:
                    self.faults.add(
                        "Two comparisons with a tensor that requires grad share a part of their "
                        "edges, which then counts twice. Write that part as one comparison."
                    )
                self._weight[entries] /= times

    def edges(self) -> Edges | None:
        for index, place in self._gaps.opaque:
            self._note_unseen(index, place)
        try:
            if self._gaps.sites:
                self._lay_out()
            if not self._gaps.sites or not self._units:
                return None
            probes, entry, unit = self._probe()
            kept = [n for n in range(len(self._units)) if self._is_edge(n, probes, unit == n)]
        except OtherOperations as error:
            self.faults.add(str(error))
            return None
        units, functions = self._weight.new_zeros(2, len(self._weight), dtype=torch.int64)
        for index, (site, entries) in enumerate(self._units):
            units[entries], functions[entries] = index, site.function
            self._weight[entries] *= index in kept
        if not probes.move_alike(self._gaps, entry, self._weight > 0):
            self.faults.add(_COINCIDE)
        # An edge of both functions stays as the density's.
        self._count_once(probes, unit, kept)
        return Edges(self._gaps, self._width, self._weight, units, functions) if kept else None
