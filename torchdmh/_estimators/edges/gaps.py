"""The gaps of the comparisons that move, as functions of rows of states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._graph.compare import agree
from ..._graph.comparisons import Comparison, Gap, comparisons, gap_of
from ..._graph.record import Recording, record
from ..._precision import widen, widest
from ..._target.parameters import leaves_of, multipliers
from ..jacobian import flat_grad

# From flat windows and their global chains to (rows,) or (rows, outputs) values.
Function = Callable[[Tensor, Tensor], Tensor]
# Primes, so that no other axis is mistaken for the rows.
FEW_ROWS, _MORE_ROWS = 5, 7
_ALIKE = 0.02


class OtherOperations(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "log_prob or f compares the state with a parameter in some batches and not in others, "
            "so the gradient of that edge cannot be had. Replace Python's branches by torch.where."
        )


class Seen(NamedTuple):
    """One call of a function, with its graph to the parameters."""

    recording: Recording
    values: Tensor
    found: list[Comparison]

    @classmethod
    def of(cls, function: Function, x: Tensor, chain_ids: Tensor) -> Seen:
        with torch.enable_grad():
            recording, values = record(
                lambda x: function(x, chain_ids), x.detach().clone(), values=True
            )
        values = values if values.is_floating_point() else widen(values)
        return cls(recording, values.detach().reshape(len(x), -1), comparisons(recording))

    @property
    def moving(self) -> list[Comparison]:
        return [x for x in self.found if x.moves]


@dataclass(frozen=True)
class Site:
    """One comparison of one function, with ``size`` entries for each row."""

    function: int
    place: int  # among its moving comparisons
    name: str
    axis: int
    size: int
    reach: float
    is_shared: bool  # whether its slope in the parameters is the same in every row

    def comparison(self, seen: Seen) -> Comparison:
        found = seen.moving[self.place : self.place + 1]
        if not found or (found[0].name, found[0].result.shape.numel()) != (
            self.name,
            self.size * len(seen.values),
        ):
            raise OtherOperations
        return found[0]

    def by_row(self, tensor: Tensor) -> Tensor:
        return tensor.movedim(self.axis, 0).reshape(-1, self.size)

    def gap(self, seen: Seen) -> Gap:
        return gap_of(seen.recording, self.comparison(seen))

    def values(self, seen: Seen) -> Tensor:
        """``(rows, size)``, with no graph."""
        with torch.no_grad():
            left, right, _ = self.gap(seen)
            return self.by_row(left - right)

    def at(self, seen: Seen, row: Tensor, entry: Tensor) -> Tensor:
        """Some entries, but for what has no graph to a parameter."""
        with torch.enable_grad():
            shape, total = (
                self.comparison(seen).result.shape,
                row.new_zeros(len(row), dtype=widest(row.device)),
            )
            for sign, side in zip((1, -1), self.gap(seen), strict=False):
                if isinstance(side, Tensor) and side.requires_grad:
                    each = (
                        side.reshape(())
                        if side.numel() == 1
                        else self.by_row(side.expand(shape))[row, entry]
                    )
                    total = total + sign * widen(each, row.device)
            return total


def _site(function: int, place: int, few: Seen, more: Seen) -> Site | None:
    """``None`` unless it has a graph, and its entries can be told apart by row."""
    a, b = few.moving[place], more.moving[place]
    if not a.has_gap or len(a.result.shape) != len(b.result.shape):
        return None
    axes = [
        n for n, (x, y) in enumerate(zip(a.result.shape, b.result.shape, strict=True)) if x != y
    ]
    if len(axes) != 1 or a.result.shape[axes[0]] * _MORE_ROWS != b.result.shape[axes[0]] * FEW_ROWS:
        return None
    with torch.enable_grad():
        gap, other = gap_of(few.recording, a), gap_of(more.recording, b)
    shapes = [
        [x.shape for x in each if isinstance(x, Tensor) and x.requires_grad]
        for each in (gap, other)
    ]
    site = Site(
        function,
        place,
        a.name,
        axes[0],
        a.result.shape.numel() // FEW_ROWS,
        gap.reach,
        shapes[0] == shapes[1],
    )
    same = site.size and agree(site.values(few), site.values(more)[:FEW_ROWS], relative=True)
    return site if shapes[0] and same else None


class Gaps:
    """``first`` has each function's call on the first ``FEW_ROWS`` of ``x``.

    Attributes:
        opaque: The function and the place of each moving comparison that is no site.
    """

    def __init__(
        self, functions: Sequence[Function], first: Sequence[Seen], x: Tensor, chain_ids: Tensor
    ) -> None:
        self.functions, self.sites, self.opaque = functions, list[Site](), list[tuple[int, int]]()
        rows = torch.arange(_MORE_ROWS, device=x.device) % len(x)
        for index, few in enumerate(first):
            more = Seen.of(functions[index], x[rows], chain_ids[rows]) if few.moving else few
            alike = [c.name for c in few.moving] == [c.name for c in more.moving]
            for place in range(len(few.moving)):
                site = _site(index, place, few, more) if alike else None
                self.opaque.append((index, place)) if site is None else self.sites.append(site)

    def call(
        self, x: Tensor, chain_ids: Tensor, wanted: Sequence[Site] | None = None
    ) -> dict[int, Seen]:
        """The functions of these sites; by default all."""
        indices = (
            range(len(self.functions)) if wanted is None else {site.function for site in wanted}
        )
        return {index: Seen.of(self.functions[index], x, chain_ids) for index in indices}

    def of(self, seen: dict[int, Seen]) -> Tensor:
        """``(rows, entries)``, site after site."""
        return torch.cat([site.values(seen[site.function]) for site in self.sites], 1)

    def at(self, seen: dict[int, Seen], row: Tensor, entry: Tensor) -> Tensor:
        """Some entries of the functions that were called, for their graph to the parameters."""
        found, end = row.new_zeros(len(row), dtype=widest(row.device)), 0
        for site in self.sites:
            begin, end = end, end + site.size
            if site.function in seen:
                own = ((entry >= begin) & (entry < end)).nonzero()[:, 0]
                with torch.enable_grad():
                    found = found.index_add(
                        0, own, site.at(seen[site.function], row[own], entry[own] - begin)
                    )
        return found

    def move_alike(
        self, seen: dict[int, Seen], row: Tensor, entries: Tensor, scales: Tensor
    ) -> bool:
        """Whether ``(2, pairs)`` entries, each over its scale, have one slope in the parameters."""
        with torch.enable_grad():
            noise = multipliers(1, scales[0])[0]
            sums = [
                (self.at(seen, row, x) / y * noise).sum()
                for x, y in zip(entries, scales, strict=True)
            ]
            leaves = leaves_of(sums[0] + sums[1])
            a, b = (flat_grad(x, leaves, torch.ones_like(x)) for x in sums)
        return bool((a - b).norm() <= _ALIKE * (a + b).norm())

    def __call__(self, x: Tensor, chain_ids: Tensor) -> Tensor:
        return self.of(self.call(x, chain_ids, self.sites))
