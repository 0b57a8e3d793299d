"""Single-site updates for discrete states."""

from __future__ import annotations

import copy
from collections.abc import Iterable

import torch
from torch import Tensor

from .._precision import widen
from .._target.axes import Reach
from .._target.layout import Layout
from ._base import Move, Point, Proposal, Target
from ._random import Random


class SingleSite(Proposal):
    """Sets one site to one of ``values``, both chosen uniformly and shared by coupled chains.

    States may be integer, boolean or floating point, of any shape.
    """

    _values: Tensor
    _choices: Tensor  # of a site, and of a value

    def __init__(self, values: Iterable[float] | Tensor) -> None:
        if isinstance(values, Tensor):
            values = values.tolist()
        self.values = tuple(values) if isinstance(values, Iterable) else (values,)
        flat = not any(isinstance(value, Iterable) for value in self.values)
        if not flat or len(self.values) < 2 or len(set(self.values)) < len(self.values):
            raise ValueError(
                f"values must list at least two different values, each once, but it is {values!r}."
            )

    def __repr__(self) -> str:
        return f"SingleSite({list(self.values)})"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        return Move(target(current.position.scatter(1, *self._draw(rng))))

    def _draw(self, rng: Random) -> tuple[Tensor, Tensor]:
        site, value = (rng.uniform(2) * self._choices).long().chunk(2, 1)
        return site, self._values.take(value)

    def where_it_moves(self, position: Tensor, target: Target) -> Reach:
        return "discrete"

    def for_run(self, start: Tensor, layout: Layout) -> SingleSite:
        exact = torch.tensor([float(value) for value in self.values], dtype=torch.float64)
        values = exact.to(start.dtype)
        for dtype in filter(None, layout.dtypes or [start.dtype]):
            if not dtype.is_floating_point and not torch.equal(widen(exact.to(dtype)), exact):
                raise ValueError(f"init is {dtype}, which cannot hold the values {self.values}.")
        frozen = copy.copy(self)
        frozen._values = values.to(start.device)
        frozen._choices = widen(torch.tensor([layout.size, len(values)], device=start.device))
        known = (start[..., None] == frozen._values).any(-1)
        if not known.all():
            raise ValueError(
                f"init has the value {start[~known][0].item()}, which is not among {self.values}. "
                "Start every site at one of the values."
            )
        return frozen
