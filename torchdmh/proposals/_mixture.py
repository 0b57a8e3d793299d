"""A random choice between proposals."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._precision import widen
from .._target.axes import Reach, widest
from .._target.layout import Layout
from ._base import (
    Move,
    Point,
    Proposal,
    Target,
    Traits,
    Transition,
    check_move,
    each_coordinate,
    select,
)
from ._gaussian import as_numbers
from ._random import Random


class Mixture(Proposal):
    """Each step of each chain uses one of ``proposals``, the same for coupled chains.

    Args:
        proposals: Warm-up learns a step size for each one that has no scale, and one covariance
            that they share.
        weights: How often each is used, up to a factor. By default they are equal.
    """

    def __init__(
        self, proposals: Iterable[Proposal], weights: Sequence[float] | Tensor | None = None
    ) -> None:
        self.proposals = tuple(proposals) if isinstance(proposals, Iterable) else ()
        if not self.proposals or not all(isinstance(part, Proposal) for part in self.proposals):
            raise TypeError(
                "proposals must be a list of Proposal instances, such as [RandomWalk(), MALA()], "
                f"but it is {proposals!r}."
            )
        self.weights = (1.0,) * len(self.proposals) if weights is None else weights
        self._shares = self._checked_shares().detach()
        self.needs_grad = any(part.needs_grad for part in self.proposals)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_modes" in state:
            from ._jump import Jump, Modes, WithJump

            self.proposals += (Jump(Modes(**vars(self).pop("_modes"))),)
            self.__class__ = WithJump

    def _checked_shares(self) -> Tensor:
        weights = widen(as_numbers("weights", self.weights).cpu())
        fits = weights.shape == (len(self.proposals),)
        if not (fits and (weights >= 0).all() and 0 < weights.sum() < torch.inf):
            raise ValueError(
                f"weights is {weights.tolist()}; it must have a finite number for each of the "
                f"{len(self.proposals)} proposals, none negative and not all zero."
            )
        return weights / weights.sum()

    def __repr__(self) -> str:
        shares = [round(share, 4) for share in self._shares.tolist()]
        return f"Mixture({list(self.proposals)}, weights={shares})"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        def move(part: Proposal, rows: Tensor) -> Move:
            return part.propose(select(current, rows), target[rows], rng[rows])

        return self._joined(current, rng.choice(self._shares), move)

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        def move(part: Proposal, rows: Tensor) -> Move:
            before, after = select(primal.current, rows), select(primal.proposed, rows)
            own = Transition(before, after, primal.rng[rows])
            return part.couple(select(current, rows), own, target[rows], rng[rows])

        return self._joined(current, primal.rng.choice(self._shares), move)

    def _joined(
        self, like: Point, choice: Tensor, move: Callable[[Proposal, Tensor], Move]
    ) -> Move:
        point = Point(*(torch.empty_like(field) for field in like if field is not None))
        correction = torch.zeros_like(like.log_prob)
        for index, part in enumerate(self.proposals):
            rows = (choice == index).nonzero()[:, 0]
            if not len(rows):
                continue
            own = check_move(part, move(part, rows), like.position[: len(rows)])
            for whole, field in zip(point, own.point, strict=True):
                if whole is not None and field is not None:
                    whole.index_copy_(0, rows, field.to(whole))
            if own.log_correction is not None:
                correction.index_copy_(0, rows, own.log_correction.to(correction))
        return Move(point, correction)

    def _with_parts(self, proposals: Iterable[Proposal]) -> Mixture:
        other = copy.copy(self)
        other.proposals = tuple(proposals)
        return other

    def for_run(self, start: Tensor, layout: Layout) -> Mixture:
        frozen = self._with_parts(part.for_run(start, layout) for part in self.proposals)
        frozen._shares = self._checked_shares()
        return frozen

    def traits(self, dim: int) -> Traits:
        each = [part.traits(dim) for part in self.proposals]
        slowest = max(traits.mixing_time for traits in each) / max(self._shares.tolist())
        return Traits(slowest, sum(traits.evaluations for traits in each), each[0].noise)

    def where_it_moves(self, position: Tensor, target: Target) -> list[Reach]:
        used = zip(self.proposals, self._shares.tolist(), strict=True)
        each = (
            each_coordinate(x.where_it_moves(position, target), position)
            for x, share in used
            if share
        )
        return [widest(kinds) for kinds in zip(*each, strict=True)]
