"""The Metropolis-adjusted Langevin algorithm."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from .._kernels.records import LARGEST_KICK
from .._precision import widen
from .._target.axes import Reach
from .._target.layout import Layout
from ._base import Move, Point, Target, Traits, Transition
from ._gaussian import Factor, Gaussian, check_positive, check_tril, reflect
from ._random import Random


class MALA(Gaussian):
    """Langevin steps, with the reflection-maximal coupling of their drifted means.

    With ``A = step_size * scale_tril``, the proposal is ``x + A (clip(A' grad(x) / 2) + z)``.
    Each entry is clipped at 1.5, after Roberts and Tweedie (1996): where a density falls faster
    than a Gaussian, the full drift overshoots every time and alternatives there never return.

    Args:
        step_size: With ``None``, warm-up learns it, and ``scale_tril`` too unless that is given.
        scale_tril: The Cholesky factor of a guess at the target's covariance.
    """

    needs_grad = True
    _order = 3

    def __init__(
        self, step_size: float | Tensor | None = None, *, scale_tril: Tensor | None = None
    ) -> None:
        if step_size is not None and check_positive("step_size", step_size).numel() != 1:
            raise ValueError("step_size must be one number. Other scales go in scale_tril=.")
        if scale_tril is not None:
            check_tril(scale_tril)
        self.step_size, self.scale_tril = step_size, scale_tril

    def __repr__(self) -> str:
        given = {k: v for k, v in vars(self).items() if v is not None and not k.startswith("_")}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in given.items())})"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        velocity = self._noise(current, rng) + self._half_kick(current)
        position = current.position + self._factor.times(velocity)
        return self._move(current, velocity, target(position))

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        position = self._reflected(current, primal, self._noise(current, primal.rng), rng)
        velocity = self._factor.solve(position - current.position)
        return self._move(current, velocity, target(position))

    @staticmethod
    def _noise(current: Point, rng: Random) -> Tensor:
        return rng.normal(current.position.shape[1]).to(current.position.dtype)

    def _half_kick(self, point: Point, clipped: Tensor | bool = True) -> Tensor:
        """``clipped`` may differ by row, as ``(batch, 1)``."""
        assert point.grad is not None
        kick = self._factor.transposed_times(point.grad) * 0.5
        if isinstance(clipped, Tensor):
            return torch.where(clipped, kick.clamp(-LARGEST_KICK, LARGEST_KICK), kick)
        return kick.clamp(-LARGEST_KICK, LARGEST_KICK) if clipped else kick

    def _reflected(self, current: Point, primal: Transition, noise: Tensor, rng: Random) -> Tensor:
        """The alternative's Langevin proposal, given that the primal's used ``noise``."""
        drift = self._half_kick(current) - self._half_kick(primal.current)
        gap = self._factor.solve(current.position - primal.current.position) + drift
        offset, proposed = self._factor.times(gap), primal.proposed.position
        return reflect(noise, gap, offset, proposed, rng.uniform()[:, 0])[0]

    def _move(self, current: Point, velocity: Tensor, proposed: Point) -> Move:
        before, after = velocity - self._half_kick(current), velocity + self._half_kick(proposed)
        return Move(proposed, kinetic_loss(before, after))

    @property
    def _adapts(self) -> bool:
        return self.step_size is None

    def _ideal(self, dim: int) -> tuple[float, float]:
        return 1.6 * dim ** (-1 / 6), 0.6

    def traits(self, dim: int) -> Traits:
        return Traits(3 * dim ** (1 / 3), noise=self._noise_factor)

    def where_it_moves(self, position: Tensor, target: Target) -> Reach:
        return "real"

    def with_scale(self, step: float, scale_tril: Tensor) -> MALA:
        tuned = copy.copy(self)
        tuned.step_size, tuned.scale_tril = step, scale_tril
        return tuned

    def for_run(self, start: Tensor, layout: Layout) -> MALA:
        self._check_states(start, layout)
        frozen = copy.copy(self)
        tril = start.new_ones(layout.size)
        if self.scale_tril is not None:
            frozen.scale_tril = tril = check_tril(self.scale_tril, layout.size).to(start).clone()
        if self.step_size is not None:
            step = check_positive("step_size", self.step_size).reshape(())
            frozen.step_size, frozen._factor = float(step.detach()), Factor(step.to(tril) * tril)
        return frozen


def kinetic_loss(before: Tensor, after: Tensor) -> Tensor:
    return widen(torch.linalg.vecdot(before - after, before + after)).mul_(0.5)
