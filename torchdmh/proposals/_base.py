"""The interface between a proposal and the engine."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._target.axes import Reach
from .._target.layout import Context, Layout
from .._torch.patching import owner
from ._random import Random


class Point(NamedTuple):
    """A batch of flat states with what the target said about them."""

    position: Tensor  # (batch, dim)
    log_prob: Tensor  # (batch,), in float64 if the device has it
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


class Traits(NamedTuple):
    """Rough facts about a proposal, by which warm-up, the checks and the batches are sized."""

    mixing_time: float  # steps between independent draws, on an easy target
    evaluations: float = 1  # calls of the target in one transition
    noise: Tensor | None = None  # the Cholesky factor of a Gaussian step, or its diagonal


class Frame(NamedTuple):
    """Some flat states, and the ``(batch, moved)`` columns of them that a proposal moves."""

    rows: Tensor
    columns: Tensor | None = None  # None is all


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

    def frames(self, position: Tensor) -> list[Frame]:
        """``position``, and then its place in each ``Block`` around it. The last is the state."""
        return [Frame(position)]

    @property
    def primal(self) -> Target:
        """In ``couple``, the primal's target. Only in a ``Block`` is it not this one."""
        return self


class Proposal(ABC):
    """The base class for a proposal and its coupling.

    States are flat, ``(batch, dim)``; a dict's entries are joined in the order of ``init``. Both
    methods run on batches of any size, and must take all their randomness from ``rng``. For the
    gradient of a finite run, ``propose`` runs again with a graph. Set ``needs_grad`` to have each
    ``Point`` carry the log density's gradient.
    """

    needs_grad: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parent's limits are safe to assume of new moves, but not that they reach everywhere.
        if is_stale(cls, "where_it_moves"):
            inherited = cls.where_it_moves

            def where_it_moves(
                self: Any, position: Tensor, target: Target
            ) -> Reach | Sequence[Reach]:
                kinds = each_coordinate(inherited(self, position, target), position)
                return ["unknown" if kind == "real" else kind for kind in kinds]

            cls.where_it_moves = where_it_moves  # type: ignore[method-assign]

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

    def for_run(self, start: Tensor, layout: Layout) -> Proposal:
        """The proposal that one run will use, checked against its ``(chains, dim)`` states.

        Return a copy if anything is set. It may be called again on its own result, and with grad
        enabled its parameters must keep their graph.
        """
        return self

    def traits(self, dim: int) -> Traits:
        """By default, those of a random walk."""
        return Traits(3 * dim + 3)

    def where_it_moves(self, position: Tensor, target: Target) -> Reach | Sequence[Reach]:
        """Where it can take a coordinate, or each one.

        That is anywhere (``"real"``), to some values (``"discrete"``), to those of other
        coordinates (``"swapped"``), nowhere (``"fixed"``), or around a period (a number).
        """
        return "unknown"


def is_stale(kind: type, method: str) -> bool:
    """Whether a method was written for a parent's ``propose``, which has been replaced since."""
    own, proposer = owner(kind, method), owner(kind, "propose")
    return own is not Proposal and kind.__mro__.index(proposer) < kind.__mro__.index(own)


def each_coordinate(reach: Reach | Sequence[Reach], position: Tensor) -> list[Reach]:
    return [reach] * position.shape[1] if isinstance(reach, (str, int, float)) else list(reach)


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
    return Point(*(field.index_select(0, rows) for field in point if field is not None))


def copied(point: Point) -> Point:
    """For a proposal of the user's, which may change its argument in place."""
    return Point(*(field.clone() for field in point if field is not None))


def check_one_kind(proposal: Proposal, layout: Layout, limit: str) -> None:
    """``limit`` says why the proposal cannot move a state of both integers and reals."""
    if layout.mixes_kinds:
        name, pairs = (
            type(proposal).__name__,
            zip(layout.keys or (), layout.dtypes or (), strict=True),
        )
        whole = [key for key, dtype in pairs if dtype is not None]
        real = [key for key in layout.keys or () if key not in whole]
        raise TypeError(
            f"{name} {limit}, but {whole} are not real. Give each kind a Block of its own, as in "
            f"Mixture([Block({name}(...), {real}), Block(SingleSite(values), {whole})])."
        )
