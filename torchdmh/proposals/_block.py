"""A proposal that moves only a part of the state."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from .._errors import check_count
from .._precision import widen
from .._target.axes import Reach
from .._target.layout import Layout
from .._torch.tensors import version
from ._base import (
    Adaptation,
    Frame,
    Move,
    Point,
    Proposal,
    Target,
    Traits,
    Transition,
    check_move,
    each_coordinate,
)
from ._mixture import Mixture
from ._place import Place, locate
from ._random import Random

Part = str | int | slice | Iterable[str] | Iterable[int] | Tensor | None


@dataclass
class _Within(Target):
    """The target as a function of one part, while the rest stays as it is in ``states``."""

    outer: Target
    states: Tensor
    place: Place
    run: Tensor | None  # (batch,): which of the part's runs each row moves
    other: Tensor | None = None  # the primal's states
    # The part's last position and its version, and the whole point there.
    last: tuple[Tensor, int, Point] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        runs = self.place.runs
        self._columns = runs.expand(len(self.states), -1) if self.run is None else runs[self.run]

    def __call__(self, position: Tensor) -> Point:
        whole = self.outer(self._put(position))
        own = self.point(whole)
        self.last = own.position, version(own.position), whole
        return own

    def __getitem__(self, rows: Tensor) -> Target:
        run, other = (x if x is None else x[rows] for x in (self.run, self.other))
        return _Within(self.outer[rows], self.states[rows], self.place, run, other)

    @property
    def context(self) -> Any:
        return self.outer.context

    @property
    def primal(self) -> Target:
        if self.other is None:
            return self
        return _Within(self.outer.primal, self.other, self.place, self.run)

    def frames(self, position: Tensor) -> list[Frame]:
        whole, frames = self._put(position), [Frame(position)]
        if self.run is not None:
            inside = torch.arange(len(self.place.columns), device=whole.device)
            frames.append(
                Frame(whole[:, self.place.columns], inside.view_as(self.place.runs)[self.run])
            )
        for rows, columns in self.outer.frames(whole):
            own = self._columns if columns is None else columns.gather(1, self._columns)
            frames.append(Frame(rows, own))
        return frames

    def _take(self, rows: Tensor) -> Tensor:
        span = self.place.span
        return rows.gather(1, self._columns) if span is None else rows[:, span].contiguous()

    def _put(self, position: Tensor) -> Tensor:
        span, position = self.place.span, position.to(self.states.dtype)
        if span is None:
            return self.states.scatter(1, self._columns, position)
        return self.states.slice_scatter(position, 1, span.start, span.stop)

    def point(self, whole: Point) -> Point:
        grad = None if whole.grad is None else self._take(whole.grad)
        return Point(self._take(whole.position).to(self.place.dtype), whole.log_prob, grad)

    def whole(self, move: Move) -> Move:
        position = move.point.position
        if self.last is not None and self.last[0] is position and self.last[1] == version(position):
            return Move(self.last[2], move.log_correction)
        # The point was pieced together, or is the primal's, whose other coordinates differ.
        return Move(self.outer(self._put(position)), move.log_correction)


class Block(Proposal):
    """Moves one part of the state by ``proposal``, and holds the rest.

    Args:
        proposal: It sees the part as its state. ``FromDistribution`` gives its function the whole
            state, so with a conditional distribution this is a Gibbs update.
        part: A dict key or Pyro site, a list of those, or flat indices. By default it is all.
        size: With a number, each step moves one of the part's consecutive runs of so many
            coordinates, such as one particle. Coupled chains pick the same run.
    """

    _place: Place | None = None

    def __init__(self, proposal: Proposal, part: Part = None, *, size: int | None = None) -> None:
        if not isinstance(proposal, Proposal):
            raise TypeError(
                f"proposal must be a Proposal instance, but it is {proposal!r}. For a Gibbs "
                "update, wrap the conditional in FromDistribution."
            )
        self.proposal, self.needs_grad = proposal, proposal.needs_grad
        self.size = None if size is None else check_count("size", size)
        self.part: Any = part.flatten().tolist() if isinstance(part, Tensor) else part
        if self.part is not None and not isinstance(part, slice):
            several = isinstance(self.part, Iterable) and not isinstance(part, str)
            self.part = [*cast(Any, self.part)] if several else [self.part]

    def __repr__(self) -> str:
        given = [repr(self.proposal)] + [repr(self.part)] * (self.part is not None)
        given += [f"size={self.size}"] * (self.size is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_place": self._place and vars(self._place)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        place = state.get("_place")
        vars(self).update(state, _place=Place(**place) if isinstance(place, dict) else place)

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        within = self._within(current.position, target, rng)
        own = within.point(current)
        move = self.proposal.propose(own, within, rng)
        return within.whole(check_move(self.proposal, move, own.position))

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        within = self._within(current.position, target, primal.rng)
        within.other, own = primal.current.position, within.point(current)
        part = Transition(within.point(primal.current), within.point(primal.proposed), primal.rng)
        move = self.proposal.couple(own, part, within, rng)
        return within.whole(check_move(self.proposal, move, own.position))

    def _within(self, states: Tensor, target: Target, rng: Random) -> _Within:
        assert self._place is not None
        count = len(self._place.runs)
        run = (rng.uniform()[:, 0] * count).long() if count > 1 else None
        return _Within(target, states, self._place, run)

    def _around(self, proposal: Proposal) -> Block:
        other = copy.copy(self)
        other.proposal = proposal
        return other

    def _spread(self) -> Proposal:
        """A block of a mixture is a mixture of blocks, each of which can then adapt."""
        inner = self.proposal._spread() if isinstance(self.proposal, Block) else self.proposal
        if isinstance(inner, Mixture) and type(inner).propose is Mixture.propose:
            return inner._with_parts(self._around(part)._spread() for part in inner.proposals)
        return self

    def for_run(self, start: Tensor, layout: Layout) -> Proposal:
        if (spread := self._spread()) is not self:
            return spread.for_run(start, layout)
        place = locate(self.part, self.size, start, layout)
        own = start[:, place.columns].to(place.dtype).reshape(-1, place.layout.size)
        frozen = self._around(self.proposal.for_run(own, place.layout))
        frozen._place = place
        return frozen

    def _width(self, dim: int) -> int:
        return dim if self._place is None else self._place.layout.size

    def adaptation(self, dim: int) -> Adaptation | None:
        return self.proposal.adaptation(self._width(dim))

    def with_scale(self, step: float, scale_tril: Tensor) -> Block:
        assert self._place is not None
        goal = self.proposal.adaptation(self._place.layout.size)
        if goal is not None and goal.scale_tril is None:
            scale_tril = _given_the_rest(scale_tril, self._place.runs)
        return self._around(self.proposal.with_scale(step, scale_tril))

    def traits(self, dim: int) -> Traits:
        inner = self.proposal.traits(self._width(dim))
        runs = 1 if self._place is None else len(self._place.runs)
        return Traits(inner.mixing_time * runs, inner.evaluations)

    def where_it_moves(self, position: Tensor, target: Target) -> Sequence[Reach]:
        assert self._place is not None
        first = torch.zeros_like(position[:, 0], dtype=torch.int64)
        within = _Within(target, position, self._place, first if self.size else None)
        own = within.point(Point(position, first)).position
        inner = each_coordinate(self.proposal.where_it_moves(own, within), own)
        found: list[Reach] = ["fixed"] * position.shape[1]
        for index, column in enumerate(self._place.columns.tolist()):
            found[column] = inner[index % len(inner)]
        return found


def _given_the_rest(tril: Tensor, runs: Tensor) -> Tensor:
    """The factor of a run's covariance given all other coordinates, pooled over the runs."""
    if tril.dim() == 1:
        return tril[runs].pow(-2).mean(0).rsqrt()
    precision = torch.cholesky_inverse(widen(tril))[runs[:, :, None], runs[:, None]].mean(0)
    return torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(precision))).to(tril)
