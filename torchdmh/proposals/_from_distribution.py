"""A proposal given by its distribution, with a generic coupling."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._target.axes import Reach
from .._target.layout import Layout
from .._torch.supports import reach_of
from ._base import Move, Point, Proposal, Target, Transition
from ._conditional import Conditional, bounded
from ._distributions import log_correction, regrouped
from ._gaussian import reflect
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

    ``x`` is the whole state, also inside a ``Block``: ``(batch, *event)``, or for dict states and
    Pyro models the flat ``(batch, dim)``, where ``x[key]`` gives a dict's entry. If there is a
    context and ``fn`` asks for a second argument, it gets the matching rows there.

    Each independent factor of the distribution is coupled on its own: an alternative takes the
    primal's value as often as it can, and otherwise draws from what is left. Normals of equal
    scale are reflected instead, which also pulls distant chains together.
    """

    _layout: Layout
    _takes_context: bool
    _factorised: dict[type, bool]

    def __init__(self, fn: Callable[..., Distribution]) -> None:
        if not callable(fn):
            raise TypeError(
                f"fn must be a function of the state, but it is a {type(fn).__name__}. For one "
                "fixed distribution, use Independence."
            )
        self.fn = fn

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.fn!r})"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        own = self._at(current.position, target)
        return self._move(current, own, own.sample(rng)[0], target)

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        own = self._at(current.position, target)
        if own.is_bernoulli:
            # Here the same uniforms are a maximal coupling already.
            return self._move(current, own, own.sample(primal.rng)[0], target)
        other, proposed = self._at(primal.current.position, target.primal), primal.proposed.position
        position, reflected = self._reflect(own, other, proposed, rng)
        if reflected.all():
            return self._move(current, own, position, target)

        refused = self._refused(other, own, proposed[None], rng)[0] & ~reflected
        rows = refused.any(1).nonzero()[:, 0]
        if len(rows):
            states = current.position[rows], primal.current.position[rows]
            position[rows] = self._residual(
                *states, position[rows], refused[rows], target[rows], rng[rows]
            )
        return self._move(current, own, position, target)

    @staticmethod
    def _reflect(
        own: Conditional, other: Conditional, proposed: Tensor, rng: Random
    ) -> tuple[Tensor, Tensor]:
        """The primal's proposals, reflected in the ``(batch, 1)`` rows that allow it."""
        if not (own.is_normal and other.is_normal and proposed.is_floating_point()):
            return proposed.clone(), torch.zeros_like(proposed[:, :1], dtype=torch.bool)
        scale, mean = other.parameter("scale"), other.parameter("loc")
        offset, noise = own.parameter("loc") - mean, (proposed - mean) / scale
        position = reflect(noise, offset / scale, offset, proposed, rng.uniform()[:, 0])[0]
        same = (own.parameter("scale") == scale).all(1, keepdim=True)
        return position.where(same, proposed), same

    def _refused(
        self, source: Conditional, other: Conditional, drawn: Tensor, rng: Random
    ) -> Tensor:
        """Which coordinates of ``source``'s ``(count, batch, dim)`` draws lie above ``other``."""
        family = type(source.distribution)
        if family not in self._factorised:
            # Streams of its own, so that the chains' numbers do not depend on who asks first.
            chain = torch.arange(drawn.shape[1], device=drawn.device)
            self._factorised[family] = source.is_factorised(Random(0, chain, chain, 0 * chain))
        log_ratio = other.log_probs(drawn) - source.log_probs(drawn)
        log_ratio = log_ratio if self._factorised[family] else log_ratio.sum(2, keepdim=True)
        count, rows, factors = log_ratio.shape
        uniform = rng.uniform(count * factors).view(rows, count, factors).movedim(1, 0)
        return regrouped(uniform.log() > log_ratio, drawn.shape[2])

    def _residual(
        self,
        position: Tensor,
        primal: Tensor,
        result: Tensor,
        missing: Tensor,
        target: Target,
        rng: Random,
    ) -> Tensor:
        """Draws, by rejection, from the part of ``fn(position)`` that lies above ``fn(primal)``."""
        rows = torch.arange(len(position), device=position.device)
        for attempt in range(1, _ROUNDS):
            own = self._at(position[rows], target[rows])
            drawn = own.sample(rng, min(2**attempt, _MOST_DRAWS))
            other = self._at(primal[rows], target[rows].primal)
            found, first = self._refused(own, other, drawn, rng).max(0)
            result[rows] = drawn.gather(0, first[None])[0].where(found & missing, result[rows])
            missing = missing & ~found
            if not (left := missing.any(1)).any():
                break
            rows, missing, rng = rows[left], missing[left], rng[left]
        # Any factor left has two distributions that only rounding tells apart, and takes the
        # primal's proposal.
        return result

    def _move(self, current: Point, own: Conditional, position: Tensor, target: Target) -> Move:
        proposed = target(position)
        before, after = current.position, proposed.position
        if own.is_bernoulli and own.ignores_position:
            logits = bounded(own.parameter("logits"))
            change = before.to(logits.dtype) - after.to(logits.dtype)
            return Move(proposed, (change * logits).sum(1))
        # fn need not make sense outside the target's support, where the move is rejected anyway.
        possible = proposed.log_prob.isfinite()
        back = own
        if not own.ignores_position:
            back = self._at(torch.where(possible[:, None], after, before), target)
        correction = log_correction(back, own, current, after, target)
        return Move(proposed, correction.where(possible, 0))

    def _call(self, state: Any, target: Target) -> Distribution:
        context = target.context if self._takes_context else None
        return self.fn(state) if context is None else self.fn(state, context)

    def _at(self, position: Tensor, target: Target) -> Conditional:
        return Conditional(self._call, position, target, self._layout)

    def where_it_moves(self, position: Tensor, target: Target) -> Reach:
        return reach_of(self._at(position, target).distribution)

    def for_run(self, start: Tensor, layout: Layout) -> FromDistribution:
        frozen = copy.copy(self)
        frozen._layout, frozen._takes_context = layout, _takes_context(self.fn)
        frozen._factorised = {}
        return frozen
