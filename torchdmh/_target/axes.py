"""Where a run's proposal can take each coordinate, and what follows from that."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

# One of _KINDS, or a period.
Reach = str | float
# In a mixture, a coordinate has the first of these that any part gives it.
_KINDS = ("discrete", "periodic", "real", "unknown", "swapped", "fixed")


def _kind(reach: Reach) -> str:
    return reach if isinstance(reach, str) else "periodic"


def widest(reaches: Iterable[Reach]) -> Reach:
    return min(reaches, key=lambda reach: _KINDS.index(_kind(reach)))


def check_reach(reaches: Sequence[Reach], dim: int) -> None:
    known = all(
        x in _KINDS and x != "periodic" if isinstance(x, str) else 0 < x < math.inf
        for x in set(reaches)
    )
    if len(reaches) != dim or not known:
        raise ValueError(
            "where_it_moves must return 'real', 'discrete', 'swapped', 'fixed', 'unknown' or a "
            f"period, or a list of {dim} of those, but it gave {len(reaches)} of {set(reaches)}."
        )


def wrapped(position: Tensor, periods: Tensor) -> Tensor:
    """Into ``[0, period)``, where the period is finite."""
    wraps = periods.isfinite()
    inside = position.remainder(periods.where(wraps, 1))
    # Rounding takes a tiny negative number to the period itself.
    return torch.where(wraps, inside.where(inside < periods, inside - periods), position)


def shortest(offset: Tensor, periods: Tensor) -> Tensor:
    """The offset to the nearest image."""
    return offset - (offset / periods).round() * periods.nan_to_num(posinf=0)


class Axes:
    """The coordinates of the ``(chains, dim)`` states ``start``, given the reach of each.

    Each of the ``pools`` lists columns whose values are only ever swapped among themselves.
    """

    def __init__(
        self, reaches: Sequence[Reach], start: Tensor, pools: Sequence[list[int]] = ()
    ) -> None:
        self.reaches, self._start, self.pools = reaches, start, pools
        self.kinds = {_kind(reach) for reach in set(reaches)}

    def at(self, start: Tensor) -> Axes:
        return Axes(self.reaches, start, self.pools)

    def columns(self, *kinds: str) -> Tensor:
        found = [index for index, reach in enumerate(self.reaches) if _kind(reach) in kinds]
        return torch.tensor(found, dtype=torch.int64, device=self._start.device)

    @property
    def are_open(self) -> bool:
        """Whether warm-up may move all coordinates by its own means."""
        return self.kinds <= {"real", "unknown"}

    @cached_property
    def continuous(self) -> Tensor:
        return self.columns("real", "unknown", "periodic")

    @cached_property
    def periods(self) -> Tensor | None:
        if "periodic" not in self.kinds:
            return None
        return self._start.new_tensor([math.inf if isinstance(x, str) else x for x in self.reaches])

    @cached_property
    def conserved(self) -> tuple[Tensor, ...]:
        """What no move changes, if chains differ in it. Like a context, it parts their targets."""
        if not self.kinds & {"fixed", "swapped"}:
            return ()
        counts = (self._start[:, pool].sort(1).values for pool in self.pools)
        # Adding zero makes -0.0 the same bits as 0.0.
        rows = torch.cat([self._start[:, self.columns("fixed")], *counts], 1) + 0
        return () if (rows == rows[0]).all() else (rows,)

    def gathered(self, position: Tensor, over: int | tuple[int, ...]) -> Tensor:
        """Each periodic coordinate as its image nearest to the circular mean ``over`` some axes."""
        if self.periods is None:
            return position
        periods = self.periods.to(position)
        angle = 2 * math.pi * position / periods
        mean = torch.atan2(angle.sin().mean(over, True), angle.cos().mean(over, True))
        centre = mean / (2 * math.pi) * periods.nan_to_num(posinf=0)
        return centre + shortest(position - centre, periods)
