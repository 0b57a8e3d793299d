"""A batch of ``torch.distributions`` objects, as a proposal over flat rows."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._graph.compare import agree
from .._precision import widen
from .._torch.distributions import log_density
from .._torch.supports import period_of, without_independent
from ._base import Point, Target
from ._random import Random


class RowDistribution:
    """One distribution for each row of ``like``, which is ``(batch, dim)``.

    It is a product of *factors*, each over a run of coordinates: one for each of its further batch
    entries, and one if it has none.
    """

    def __init__(self, distribution: Distribution, like: Tensor) -> None:
        self._shape = check_distribution(distribution).batch_shape + distribution.event_shape
        if distribution.batch_shape[:1] != like.shape[:1] or self._shape.numel() != like.numel():
            raise ValueError(
                f"The proposal's distribution has batch shape {tuple(distribution.batch_shape)} "
                f"and event shape {tuple(distribution.event_shape)}, but it must describe "
                f"{len(like)} states of {like.shape[1]} coordinates, along its first batch axis."
            )
        self.distribution, self._like = without_independent(distribution), like

    def sample(self, rng: Random, count: int = 1) -> Tensor:
        """``(count, batch, dim)``."""
        drawn = rng.sample(self.distribution, count)
        return drawn.reshape(count, *self._like.shape).to(self._like.dtype)

    def log_probs(self, position: Tensor, *, periodic: bool = False) -> Tensor:
        """``(..., batch, dim)`` to ``(..., batch, factors)``, and -inf outside the support."""
        rows = position.shape[:-1]
        value = position.reshape(rows[:-1] + self._shape)
        value = value if value.is_floating_point() else value.to(torch.get_default_dtype())
        return log_density(self.distribution, value, periodic=periodic).reshape(*rows, -1)


def log_correction(
    back: Any, forward: Any, current: Point, after: Tensor, target: Target
) -> Tensor:
    """Of a move to ``after``, from two things with a ``distribution`` and ``log_probs``."""
    before, period = current.position, period_of(back.distribution)
    reverse = back.log_probs(before)
    # Another move has left an angle's own turn. On a periodic target, all turns are one.
    if period is not None and reverse.isinf().any():
        periodic = agree(target(before + period).log_prob, current.log_prob)
        reverse = back.log_probs(before, periodic=periodic)
    correction = (widen(reverse) - forward.log_probs(after)).sum(1)
    # Rounding can put a distribution's own draw outside its support.
    return correction.masked_fill(correction == math.inf, -math.inf)


def regrouped(mask: Tensor, width: int) -> Tensor:
    """A mask over equal runs of coordinates, as one over ``width`` runs that it wholly covers."""
    if mask.shape[-1] <= width:
        return mask.repeat_interleave(width // mask.shape[-1], -1)
    return mask.unflatten(-1, (width, -1)).all(-1)


def check_distribution(distribution: Distribution) -> Distribution:
    if not isinstance(distribution, Distribution):
        raise TypeError(
            "A proposal's distribution must come from torch.distributions, but it is a "
            f"{type(distribution).__name__}."
        )
    return distribution
