"""Hamiltonian Monte Carlo."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._errors import check_count
from .._target.axes import Reach
from .._target.layout import Layout
from ._base import Move, Point, Target, Traits, Transition, select
from ._mala import MALA, kinetic_loss
from ._random import Random

_LANGEVIN_SHARE = 0.25
# Jittered, this is about a quarter turn on a well-scaled Gaussian, which pulls coupled chains
# together fastest.
_DURATION = 2.0
_MOST_LEAPFROGS = 32
_DIVERGENCE = 1000.0


class HMC(MALA):
    """Hamiltonian trajectories of jittered length, with common momenta for coupled chains.

    Common momenta bring two chains close but never together, so one transition in four is a
    coupled ``MALA`` step. Its clipped drift also frees a chain from where every trajectory
    overshoots, as beside a wall. A divergent trajectory is rejected and counted.

    Args:
        step_size: With ``None``, warm-up learns it, and ``scale_tril`` too unless that is given.
            Each trajectory uses between 0.6 and 1 times it.
        num_leapfrog: With ``None``, about ``2 / step_size``, and at most 32.
        scale_tril: The Cholesky factor of the inverse mass matrix.
    """

    _order = 2
    _shortest_step = 0.6

    def __init__(
        self,
        step_size: float | Tensor | None = None,
        num_leapfrog: int | None = None,
        *,
        scale_tril: Tensor | None = None,
    ) -> None:
        super().__init__(step_size, scale_tril=scale_tril)
        self.num_leapfrog = (
            None if num_leapfrog is None else check_count("num_leapfrog", num_leapfrog)
        )

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        momentum, langevin, jitter = self._randomness(current, rng)
        velocity = momentum + jitter * self._half_kick(current, langevin)
        position = current.position + self._factor.times(jitter * velocity)
        return self._finish(current, momentum, velocity, position, langevin, jitter, target)

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        momentum, langevin, jitter = self._randomness(current, primal.rng)
        kick = jitter * self._half_kick(current, langevin)
        reflected = self._reflected(current, primal, momentum, rng)
        velocity = torch.where(
            langevin, self._factor.solve(reflected - current.position), momentum + kick
        )
        position = torch.where(
            langevin, reflected, current.position + self._factor.times(jitter * velocity)
        )
        return self._finish(current, velocity - kick, velocity, position, langevin, jitter, target)

    def _randomness(self, current: Point, rng: Random) -> tuple[Tensor, Tensor, Tensor]:
        momentum = self._noise(current, rng)
        kind, length = rng.uniform(2).split(1, 1)
        langevin = kind < _LANGEVIN_SHARE
        jitter = torch.where(langevin, 1, self._shortest_step + (1 - self._shortest_step) * length)
        return momentum, langevin, jitter.to(momentum.dtype)

    def _finish(
        self,
        current: Point,
        momentum: Tensor,
        velocity: Tensor,
        position: Tensor,
        langevin: Tensor,
        jitter: Tensor,
        target: Target,
    ) -> Move:
        """Completes trajectories whose first leapfrog step has led to ``position``."""
        point = target(position)
        final = velocity + jitter * self._half_kick(point, langevin)
        rows = (~langevin[:, 0] & point.log_prob.isfinite()).nonzero()[:, 0]
        if len(rows) and self.num_leapfrog != 1:
            end, last = self._leapfrog(
                select(point, rows), velocity[rows], jitter[rows], target[rows]
            )
            pairs: Any = zip((*point, final), (*end, last), strict=True)
            *fields, final = (whole.index_copy(0, rows, part) for whole, part in pairs)
            point = Point(*fields)
        correction = kinetic_loss(momentum, final)
        error = point.log_prob - current.log_prob + correction
        # Such a move would never be accepted anyway, so naming it leaves the kernel as it is.
        # One that left the support is counted as that, whether the density there is -inf or NaN.
        diverged = ~(error > -_DIVERGENCE) & (point.log_prob > -math.inf)
        return Move(point, correction.masked_fill_(diverged, math.nan))

    def _leapfrog(
        self, point: Point, velocity: Tensor, jitter: Tensor, target: Target
    ) -> tuple[Point, Tensor]:
        assert self.num_leapfrog is not None
        for _ in range(self.num_leapfrog - 1):
            velocity = torch.addcmul(velocity, jitter, self._half_kick(point, False), value=2)
            position = point.position + self._factor.times(jitter * velocity)
            # A trajectory that meets a non-finite density stays there, and is rejected.
            point = target(
                torch.where(point.log_prob.isfinite()[:, None], position, point.position)
            )
        return point, velocity + jitter * self._half_kick(point, False)

    def _ideal(self, dim: int) -> tuple[float, float]:
        return 1.4 * dim**-0.25, 0.8

    def traits(self, dim: int) -> Traits:
        return Traits(3, self.num_leapfrog or 1, self._noise_factor)

    def where_it_moves(self, position: Tensor, target: Target) -> Reach:
        return "real"

    def for_run(self, start: Tensor, layout: Layout) -> HMC:
        frozen = super().for_run(start, layout)
        assert isinstance(frozen, HMC)
        if frozen.num_leapfrog is None and frozen.step_size is not None:
            frozen.num_leapfrog = min(
                max(round(_DURATION / float(frozen.step_size)), 1), _MOST_LEAPFROGS
            )
        return frozen
