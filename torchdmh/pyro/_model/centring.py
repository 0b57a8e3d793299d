"""Partial centring of location-scale sites, after Gorinova, Moore and Hoffman (2020).

The transform is a recording with every captured tensor copied. So it cannot move with a
parameter, which would hide a jump in ``f`` from the gradient.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._precision import widen
from ..._warmup.shape import DENSE_LIMIT
from .batching import Batching

_CHOICES, _MOST_DRAWS, _DRAWS_PER_REGRESSOR = 11, 4096, 4
# The gain in nats that is worth new coordinates, and what noise adds to it for each draw less.
_LEAST_GAIN, _NOISY_GAIN = 0.02, 5


def _sampled(x: Tensor, frames: Tensor, c: Tensor | float) -> Tensor:
    location, log_scale = frames.unbind(1)
    return (x - (1 - c) * location) * ((c - 1) * log_scale).exp()


@dataclass(frozen=True)
class Centring:
    """The coordinates that ``c`` gives."""

    batching: Batching
    moving: Tensor  # (dim,): where the location or the scale depends on other latents
    c: Tensor

    @classmethod
    def of(cls, batching: Batching) -> Centring | None:
        """``None`` if no site has a centring to choose, or no recording stands for the model."""
        if not batching.of("frames").is_recorded:
            return None
        state = batching.example
        shift = torch.arange(4 * len(state), device=state.device).sin().view(4, -1).to(state)
        seen = batching("frames", state + 0.1 * shift, frozen=True)
        moving = (seen != seen[0]).any(1).any(0)
        return cls(batching, moving, torch.ones_like(state)) if moving.any() else None

    @cached_property
    def is_written(self) -> bool:
        return bool((self.c == 1).all())

    def _frames(self, x: Tensor) -> Tensor:
        return self.batching("frames", x, frozen=True)

    def to_sampled(self, x: Tensor) -> Tensor:
        return _sampled(x, self._frames(x), self.c).to(x.dtype)

    def to_written(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        """Also the log Jacobian, unless the coordinates are the model's own."""
        if self.is_written:
            return z, None
        function = self.batching.as_written(self.moving).batched("as_written", frozen=True)
        x, log_jacobian = function(z, self.c.expand(z.shape[0], -1)).unbind(1)
        return x, log_jacobian.sum(1)

    def improved(self, z: Tensor, draws: float) -> Centring | None:
        """Minimises ``log sd(z) + (1 - c) mean(log s)``, how far each ``z`` is from a Gaussian.

        A dense covariance takes care of what earlier coordinates explain linearly. Where there are
        draws enough to tell, that part is left out of ``sd(z)``.
        """
        z = z[:: len(z) // _MOST_DRAWS | 1]
        x = self.to_written(z)[0]
        x, frames = widen(x), widen(self._frames(x))
        regressed = z.shape[1] <= DENSE_LIMIT and draws >= _DRAWS_PER_REGRESSOR * z.shape[1]
        basis = torch.linalg.qr(widen(z) - widen(z).mean(0)).Q if regressed else None

        def loss(c: Tensor | float) -> Tensor:
            sampled = _sampled(x, frames, c)
            sampled = sampled - sampled.mean(0)
            if basis is not None:
                sampled = sampled - basis @ (basis.T @ sampled).triu(1)
            return sampled.norm(dim=0).log() + (1 - c) * frames[:, 1].mean(0)

        choices = torch.linspace(1, 0, _CHOICES, dtype=x.dtype, device=x.device)
        least, best = torch.stack([loss(c) for c in choices]).min(0)
        gain = (loss(self.c) - least).where(self.moving, 0).nan_to_num(0, 0, 0)
        if gain.max() <= _LEAST_GAIN + _NOISY_GAIN / draws:
            return None
        return replace(self, c=choices[best].to(self.c).where(gain > 0, self.c))
