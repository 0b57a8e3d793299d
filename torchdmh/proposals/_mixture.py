"""A random choice between proposals."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from .._target.layout import Layout
from ._base import Move, Point, Proposal, Target, Transition, check_move, select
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

    def _checked_shares(self) -> Tensor:
        weights = as_numbers("weights", self.weights).double().cpu()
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

        return self._joined(current, self._choose(rng), move)

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        def move(part: Proposal, rows: Tensor) -> Move:
            before, after = select(primal.current, rows), select(primal.proposed, rows)
            own = Transition(before, after, primal.rng[rows])
            return part.couple(select(current, rows), own, target[rows], rng[rows])

        return self._joined(current, self._choose(primal.rng), move)

    def _choose(self, rng: Random) -> Tensor:
        uniform = rng.uniform()[:, 0]
        shares = self._shares.to(uniform.device)
        choice = torch.bucketize(uniform, shares.detach().cumsum(0)[:-1])
        if shares.requires_grad:
            rng._add_score(shares[choice].log())
        return choice

    def _joined(
        self, like: Point, choice: Tensor, move: Callable[[Proposal, Tensor], Move]
    ) -> Move:
        point = Point(*(torch.empty_like(field) for field in like if field is not None))
        correction = torch.zeros_like(like.log_prob)
        for index, part in enumerate(self.proposals):
            rows = (choice == index).nonzero()[:, 0]
            if not len(rows):
                continue
            own = check_move(part, move(part, rows), like.position[rows])
            for whole, field in zip(point, own.point, strict=True):
                if whole is not None and field is not None:
                    whole[rows] = field
            if own.log_correction is not None:
                correction[rows] = own.log_correction.to(correction)
        return Move(point, correction)

    def _with_parts(self, proposals: Iterable[Proposal]) -> Mixture:
        other = copy.copy(self)
        other.proposals = tuple(proposals)
        return other

    def _prepare(self, start: Tensor, layout: Layout) -> Mixture:
        frozen = self._with_parts(part._prepare(start, layout) for part in self.proposals)
        frozen._shares = self._checked_shares()
        return frozen

    def _mixing_time(self, dim: int) -> float:
        return max(part._mixing_time(dim) for part in self.proposals) / float(self._shares.max())

    @property
    def _is_ours(self) -> bool:
        # Each part gets a copy of its own rows, and is checked on its own.
        return type(self).propose is Mixture.propose

    @property
    def _evaluations(self) -> float:
        return sum(part._evaluations for part in self.proposals)


def leaves(proposal: Proposal) -> list[Proposal]:
    """The proposals inside any depth of mixtures, or the proposal itself."""
    if not isinstance(proposal, Mixture):
        return [proposal]
    return [leaf for part in proposal.proposals for leaf in leaves(part)]


def with_leaves(proposal: Proposal, new: Iterator[Proposal]) -> Proposal:
    if not isinstance(proposal, Mixture):
        return next(new)
    return proposal._with_parts(with_leaves(part, new) for part in proposal.proposals)


def leaf_used(proposal: Proposal, rng: Random, like: Tensor) -> Tensor:
    """Replays the choices: which of the ``leaves`` each row of ``rng`` was given."""
    used, first = torch.zeros_like(like), 0
    if isinstance(proposal, Mixture):
        choice = proposal._choose(rng)
        for index, part in enumerate(proposal.proposals):
            rows = (choice == index).nonzero()[:, 0]
            used[rows] = first + leaf_used(part, rng[rows], rows)
            first += len(leaves(part))
    return used
