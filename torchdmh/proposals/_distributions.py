"""A batch of ``torch.distributions`` objects, as a proposal over flat rows."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._target.modes import unwatched
from ._families import can_give, log_prob_of, without_independent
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

    def log_probs(self, position: Tensor, rng: Random) -> Tensor:
        """``(..., batch, dim)`` to ``(..., batch, factors)``, and -inf outside the support."""
        rows = position.shape[:-1]
        value = position.reshape(rows[:-1] + self._shape)
        value = value if value.is_floating_point() else value.to(torch.get_default_dtype())
        inside = can_give(self.distribution, value)
        if inside.all():
            return log_prob_of(self.distribution, value).reshape(*rows, -1)
        # The distribution would raise on these factors, so they borrow from one of its own draws.
        with torch.no_grad(), unwatched():
            spare = self.sample(rng[torch.arange(rows[-1])])[0]
        inside = regrouped(inside.reshape(*rows, -1), position.shape[-1])
        value = torch.where(inside, position, spare).reshape(value.shape).to(value)
        log_probs = log_prob_of(self.distribution, value).reshape(*rows, -1)
        return log_probs.where(regrouped(inside, log_probs.shape[-1]), -math.inf)

    def log_prob(self, position: Tensor, rng: Random) -> Tensor:
        """Their float64 sum."""
        return self.log_probs(position, rng).sum(-1, dtype=torch.float64)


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
