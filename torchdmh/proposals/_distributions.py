"""A batch of ``torch.distributions`` objects, as a proposal over flat rows."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._target.constraints import declared_support
from .._target.modes import unwatched
from ._random import Random


class RowDistribution:
    """One distribution for each row of ``like``, which is ``(batch, dim)``."""

    def __init__(self, distribution: Distribution, like: Tensor) -> None:
        self._shape = check_distribution(distribution).batch_shape + distribution.event_shape
        if distribution.batch_shape[:1] != like.shape[:1] or self._shape.numel() != like.numel():
            raise ValueError(
                f"The proposal's distribution has batch shape {tuple(distribution.batch_shape)} "
                f"and event shape {tuple(distribution.event_shape)}, but it must describe "
                f"{len(like)} states of {like.shape[1]} coordinates, along its first batch axis."
            )
        self.distribution, self._like = distribution, like

    def sample(self, rng: Random, count: int = 1) -> Tensor:
        """``(count, batch, dim)``."""
        drawn = rng.sample(self.distribution, count)
        return drawn.reshape(count, *self._like.shape).to(self._like.dtype)

    def log_prob(self, position: Tensor, rng: Random) -> Tensor:
        """``(..., batch, dim)`` to ``(..., batch)``, in float64, and -inf outside the support."""
        rows = position.shape[:-1]
        value = position.reshape(rows[:-1] + self._shape)
        value = value if value.is_floating_point() else value.to(torch.get_default_dtype())
        support = declared_support(self.distribution) or constraints.real
        inside = support.check(value).reshape(*rows, -1).all(-1)
        if not inside.all():
            # The distribution would raise on these rows, so they borrow one of its own draws.
            with torch.no_grad(), unwatched():
                spare = self.sample(rng[torch.arange(rows[-1])])[0]
            value = torch.where(inside[..., None], position, spare).reshape(value.shape).to(value)
        log_prob = self.distribution.log_prob(value).double().reshape(*rows, -1).sum(-1)
        return log_prob.where(inside, -math.inf)


def check_distribution(distribution: Distribution) -> Distribution:
    if not isinstance(distribution, Distribution):
        raise TypeError(
            "A proposal's distribution must come from torch.distributions, but it is a "
            f"{type(distribution).__name__}."
        )
    return distribution
