"""The interface between a proposal and the engine."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from .._target.layout import Context, Layout
from ._random import Random


class Point(NamedTuple):
    """A batch of flat states with what the target said about them."""

    position: Tensor  # (batch, dim)
    log_prob: Tensor  # (batch,), float64
    grad: Tensor | None = None  # (batch, dim), if the proposal needs it


class Move(NamedTuple):
    """A proposed point and ``log q(current | proposed) - log q(proposed | current)``.

    ``None`` is a symmetric proposal. NaN rejects the row and counts it as a divergence.
    """

    point: Point
    log_correction: Tensor | None = None


class Transition(NamedTuple):
    """What the primal chain did at this step. ``rng`` replays the numbers that it drew."""

    current: Point
    proposed: Point
    rng: Random


class Adaptation(NamedTuple):
    """What warm-up should aim for, in a proposal that leaves its scale open."""

    step: float  # the best step size on a standard Gaussian
    acceptance: float  # the acceptance rate to reach
    order: float = 1  # the rejection rate grows roughly as the step size to this power
    scale_tril: Tensor | None = None  # if given, only the step size is learned


class Target:
    """The log density of a batch of chains: ``target(position)`` is a ``Point``."""

    def __init__(
        self,
        evaluate: Callable[..., tuple[Tensor, ...]],
        context: tuple[Tensor, ...] = (),
        keys: tuple[str, ...] | None = None,
    ) -> None:
        self._evaluate, self._context, self._keys = evaluate, context, keys

    def __call__(self, position: Tensor) -> Point:
        return Point(position, *self._evaluate(position, *self._context))

    def __getitem__(self, rows: Tensor) -> Target:
        """The target of some rows, for evaluating only those."""
        other = copy.copy(self)
        other._context = tuple(tensor[rows] for tensor in self._context)
        return other

    @property
    def context(self) -> Any:
        """These rows of the context, as ``log_prob`` gets them, or ``None``."""
        return Context(self._keys).arguments(self._context)[0] if self._context else None


class Proposal(ABC):
    """The base class for a proposal and its coupling.

    States are flat, ``(batch, dim)``; a dict's entries are joined in the order of ``init``. Both
    methods run on batches of any size, and must take all their randomness from ``rng``. For the
    gradient of a finite run, ``propose`` runs again with a graph. Set ``needs_grad`` to have each
    ``Point`` carry the log density's gradient.
    """

    needs_grad: bool = False

    @abstractmethod
    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        """Proposes a move from each row of ``current``."""

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        """Proposes a move for alternatives at ``current``, given the primal's transition.

        Averaged over the primal's proposal, the result must be distributed as ``propose(current)``.
        Chains meet when their states are exactly equal, so copy the primal's proposal where they
        should. ``rng`` is the alternative's own. The default reuses the primal's random numbers,
        which is always valid, but meets only if a proposal can forget where it started.
        """
        return self.propose(current, target, primal.rng)

    def adaptation(self, dim: int) -> Adaptation | None:
        """Asks warm-up to learn a scale for ``with_scale``. With ``None`` it is used as given."""
        return None

    def with_scale(self, step: float, scale_tril: Tensor) -> Proposal:
        """A copy with this step size, for a target whose covariance has this Cholesky factor.

        ``scale_tril`` is ``(dim, dim)`` or, in high dimensions, the ``(dim,)`` diagonal.
        """
        raise NotImplementedError(
            f"{type(self).__name__} asks for adaptation, so it must define with_scale too."
        )

    def _prepare(self, start: Tensor, layout: Layout) -> Proposal:
        """This proposal, checked against the ``(chains, dim)`` states and frozen for one run.

        Its parameters keep their graph if grad is enabled.
        """
        return self

    @property
    def _is_ours(self) -> bool:
        """Whether ``propose`` runs no code of the user's."""
        return type(self).propose.__module__.startswith(f"{__package__}.")

    def _mixing_time(self, dim: int) -> float:
        """Roughly the steps between independent draws on an easy target."""
        return 3 * dim + 3

    @property
    def _evaluations(self) -> float:
        """Calls of the target in one transition."""
        return 1


def check_move(proposal: Proposal, move: Move, like: Tensor) -> Move:
    """Raises unless ``move`` suits the positions ``like``."""
    if not isinstance(move, Move) or not isinstance(move.point, Point):
        raise TypeError(
            f"{type(proposal).__name__} returned a {type(move).__name__}; it must return "
            "Move(target(position), log_correction)."
        )
    (position, log_prob, _), correction = move
    numbers = [log_prob] if correction is None else [log_prob, correction]
    fits = position.shape == like.shape and position.dtype == like.dtype
    if not fits or any(tensor.shape != like.shape[:1] for tensor in numbers):
        raise ValueError(
            f"{type(proposal).__name__} returned {position.dtype} positions of shape "
            f"{tuple(position.shape)} and a correction of shape {tuple(numbers[-1].shape)}. They "
            f"must match current.position, which is {like.dtype}, and ({len(like)},)."
        )
    return move


def select(point: Point, rows: Tensor) -> Point:
    grad = None if point.grad is None else point.grad[rows]
    return Point(point.position[rows], point.log_prob[rows], grad)
