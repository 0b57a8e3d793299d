"""A proposal given by its distribution, with a generic maximal coupling."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._target.layout import Layout
from ._base import Move, Point, Proposal, Target, Transition
from ._distributions import RowDistribution
from ._random import Random

# Rounds of 2, 4, ... 512, 512, ... draws: about 130,000 in all.
_ROUNDS, _MOST_DRAWS = 256, 512


def _takes_context(fn: Callable[..., Distribution]) -> bool:
    """A second argument that has a default is the function's own, unless it is named for this."""
    try:
        signature = inspect.signature(fn.forward if isinstance(fn, torch.nn.Module) else fn)
    except (TypeError, ValueError):
        return False
    second = [*signature.parameters.values()][1:2]
    return any(
        x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)
        and (x.default is x.empty or x.name == "context")
        for x in second
    )


class FromDistribution(Proposal):
    """Proposes from ``fn(x)``, a distribution with the batch on its first axis.

    ``x`` is ``(batch, *event)``, or for dict states and Pyro models the flat ``(batch, dim)``. If
    there is a context and ``fn`` asks for a second argument, it gets the matching rows there.

    The coupling is maximal: an alternative takes the primal's proposal as often as its own
    distribution allows, and otherwise draws from what is left of that distribution.
    """

    _layout: Layout
    _takes_context: bool

    def __init__(self, fn: Callable[..., Distribution]) -> None:
        if not callable(fn):
            raise TypeError(
                f"fn must be a function of the state, but it is a {type(fn).__name__}. For one "
                "fixed distribution, use Independence."
            )
        self.fn = fn

    def __repr__(self) -> str:
        return f"FromDistribution({self.fn!r})"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        own = self._at(current.position, target)
        return self._move(current, own, own.sample(rng)[0], target, rng)

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        own, position = self._at(current.position, target), primal.proposed.position.clone()
        log_ratio = own.log_prob(position, rng) - self._at(
            primal.current.position, target
        ).log_prob(position, rng)
        rows = (rng.uniform()[:, 0].log() > log_ratio).nonzero()[:, 0]
        if len(rows):
            position[rows] = self._residual(
                current.position[rows],
                primal.current.position[rows],
                position[rows],
                target[rows],
                rng[rows],
            )
        return self._move(current, own, position, target, rng)

    def _residual(
        self, position: Tensor, primal: Tensor, result: Tensor, target: Target, rng: Random
    ) -> Tensor:
        """Draws, by rejection, from the part of ``fn(position)`` that lies above ``fn(primal)``."""
        rows = torch.arange(len(position), device=position.device)
        for attempt in range(1, _ROUNDS):
            count = min(2**attempt, _MOST_DRAWS)
            own, other = (self._at(x[rows], target[rows]) for x in (position, primal))
            drawn = own.sample(rng, count)
            log_ratio = other.log_prob(drawn, rng) - own.log_prob(drawn, rng)
            found, first = (rng.uniform(count).T.log() > log_ratio).max(0)
            result[rows[found]] = drawn[first, torch.arange(len(rows))][found]
            if found.all():
                break
            rows, rng = rows[~found], rng[~found]
        # Any row left has two distributions that only rounding tells apart, and takes the
        # primal's proposal.
        return result

    def _move(
        self, current: Point, own: RowDistribution, position: Tensor, target: Target, rng: Random
    ) -> Move:
        proposed = target(position)
        # fn need not make sense outside the target's support, where the move is rejected anyway.
        possible = proposed.log_prob.isfinite()
        back = self._at(torch.where(possible[:, None], proposed.position, current.position), target)
        correction = back.log_prob(current.position, rng) - own.log_prob(proposed.position, rng)
        return Move(proposed, correction.where(possible, 0))

    def _at(self, position: Tensor, target: Target) -> RowDistribution:
        state = position if self._layout.keys else self._layout.unflatten(position)
        context = [target.context] if self._takes_context and target.context is not None else []
        return RowDistribution(self.fn(state, *context), position)

    def _prepare(self, start: Tensor, layout: Layout) -> FromDistribution:
        frozen = copy.copy(self)
        frozen._layout, frozen._takes_context = layout, _takes_context(self.fn)
        return frozen

    @property
    def _is_ours(self) -> bool:
        return False
