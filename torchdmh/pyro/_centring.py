"""Partial centring of location-scale sites, after Gorinova, Moore and Hoffman (2020).

A coordinate ``x`` whose location ``m`` and scale ``s`` depend on other latents is sampled as ``z``,
with ``x = (1 - c) m + s^(1 - c) z``. So ``c = 1`` is the model as written, and ``c = 0`` its
non-centred form. This is one more transform in front of the model, which keeps its own meaning.

The transform is a traced graph with every captured tensor copied. So it cannot move with a
parameter, which would hide a jump in ``f`` from the gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import LogNormal, MultivariateNormal, constraints

from .._engine.warmup.shape import DENSE_LIMIT
from .._target.constraints import declared_support
from .._target.density import Model
from ._batching import Batching
from ._program import Program
from ._sites import Site

_CHOICES, _MOST_DRAWS, _DRAWS_PER_REGRESSOR = 11, 4096, 4
# The gain in nats that is worth new coordinates, and what noise adds to it for each draw less.
_LEAST_GAIN, _NOISY_GAIN = 0.02, 5


def _frame(site: Site, shape: torch.Size) -> tuple[Tensor, Tensor] | None:
    """The location of the unconstrained value, and its scale or Cholesky factor.

    Any functions of earlier sites give a valid transform, so going by attribute names is safe.
    """
    family: Any = site["fn"]
    location: Any
    scale: Any
    extra: tuple[int, ...]
    while hasattr(family, "base_dist") and not hasattr(family, "loc"):
        family = family.base_dist
    if isinstance(family, MultivariateNormal):
        location, scale, extra = family.loc, family.scale_tril, family.event_shape
    elif declared_support(family) is constraints.real or isinstance(family, LogNormal):
        location, scale, extra = getattr(family, "loc", None), getattr(family, "scale", None), ()
    else:
        return None
    if not isinstance(location, Tensor) or not isinstance(scale, Tensor):
        return None
    try:
        return location.expand(shape), scale.expand(shape + extra)
    except RuntimeError:
        # It has an axis for a discrete latent that is summed out.
        return None


def _conditionals(x: Tensor, location: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Each coordinate's location and log scale, given the earlier ones of a multivariate site."""
    if scale.dim() == x.dim():
        return location, scale.log()
    noise = torch.linalg.solve_triangular(scale, (x - location)[..., None], upper=False)[..., 0]
    diagonal = scale.diagonal(0, -2, -1)
    return x - diagonal * noise, diagonal.log()


def _centred(z: Tensor, c: Tensor, location: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """``x``, and each coordinate's log Jacobian."""
    diagonal = scale if scale.dim() == z.dim() else scale.diagonal(0, -2, -1)
    log_jacobian = (1 - c) * diagonal.log()
    if scale.dim() == z.dim():
        return (1 - c) * location + log_jacobian.exp() * z, log_jacobian
    # The same rule on the conditionals, solved for all of them at once.
    system = c[..., None] * scale + ((1 - c) * diagonal).diag_embed()
    known = (log_jacobian.exp() * z - c * location)[..., None]
    noise = torch.linalg.solve_triangular(system, known, upper=False)
    return location + (scale @ noise)[..., 0], log_jacobian


def _frames(program: Program, state: Tensor) -> Tensor:
    """``(2, dim)`` locations and log scales at a state of the model as written. Others have 0."""

    def visit(site: Site, x: Tensor) -> tuple[Tensor, Tensor]:
        frame = _frame(site, x.shape)
        return x, torch.stack((0 * x, 0 * x) if frame is None else _conditionals(x, *frame))

    return torch.cat([part.reshape(2, -1) for part in program.visit(state, visit).values()], 1)


def _as_written(program: Program, names: list[str], state: Tensor, c: Tensor) -> Tensor:
    """``(2, dim)``: the state of the model as written, and the log Jacobians."""

    def visit(site: Site, z: Tensor) -> tuple[Tensor, Tensor]:
        x, log_jacobian = z, torch.zeros_like(z)
        if site["name"] in names and (frame := _frame(site, z.shape)):
            x, log_jacobian = _centred(z, program.latents[site["name"]].of(c), *frame)
        return x, torch.stack([x, log_jacobian])

    return torch.cat([part.reshape(2, -1) for part in program.visit(state, visit).values()], 1)


def _sampled(x: Tensor, frames: Tensor, c: Tensor | float) -> Tensor:
    location, log_scale = frames.unbind(1)
    return (x - (1 - c) * location) * ((c - 1) * log_scale).exp()


@dataclass(frozen=True)
class Centring:
    """A model in the coordinates that ``c`` gives."""

    written: Model
    moving: Tensor  # (dim,): where the location or the scale depends on other latents
    frames: Callable[[Tensor], Tensor]
    as_written: Callable[[Tensor, Tensor], Tensor]
    c: Tensor

    @classmethod
    def of(
        cls, model: Model, program: Program, batching: Batching, start: Tensor
    ) -> Centring | None:
        """``None`` if no site has a centring to choose, or the model cannot be traced."""
        if not batching.vectorised:
            return None
        # Chains may all start at one point.
        shift = torch.arange(4 * program.dim, device=start.device).sin().view(4, -1).to(start)
        seen = batching.plain(partial(_frames, program))(start[0] + 0.1 * shift)
        moving = (seen != seen[0]).any(1).any(0)
        names = [name for name, latent in program.latents.items() if latent.of(moving).any()]
        if not names:
            return None
        c = torch.ones_like(start[0])
        frames = batching.quick(partial(_frames, program))
        as_written = batching.quick(partial(_as_written, program, names), c / 2)
        return cls(model, moving, frames, as_written, c) if frames and as_written else None

    def to_sampled(self, x: Tensor) -> Tensor:
        return _sampled(x, self.frames(x), self.c).to(x.dtype)

    def to_written(self, z: Tensor) -> Tensor:
        return z if (self.c == 1).all() else self.as_written(z, self.c)[:, 0]

    def _density(self, log_prob: Callable[..., Tensor], z: Tensor) -> Tensor:
        x, log_jacobian = self.as_written(z, self.c).unbind(1)
        return log_prob(x) + log_jacobian.sum(1)

    def _through(self, function: Callable[..., Any], z: Tensor) -> Any:
        return function(self.to_written(z))

    def model(self) -> Model:
        model = replace(self.written, centring=self)
        if (self.c == 1).all():
            return model

        return replace(
            model,
            log_prob=partial(self._density, model.log_prob),
            quick_log_prob=model.quick_log_prob and partial(self._density, model.quick_log_prob),
            decode=model.decode and partial(self._through, model.decode),
            quick_decode=model.quick_decode and partial(self._through, model.quick_decode),
            groups={
                name: partial(self._through, part) for name, part in (model.groups or {}).items()
            },
        )

    def improved(self, z: Tensor, draws: float) -> tuple[Model, Callable[[Tensor], Tensor]] | None:
        """Minimises ``log sd(z) + (1 - c) mean(log s)``, how far each ``z`` is from a Gaussian.

        A dense covariance takes care of what earlier coordinates explain linearly. Where there are
        draws enough to tell, that part is left out of ``sd(z)``.
        """
        z = z[:: len(z) // _MOST_DRAWS | 1]
        x = self.to_written(z)
        x, frames = x.double(), self.frames(x).double()
        regressed = z.shape[1] <= DENSE_LIMIT and draws >= _DRAWS_PER_REGRESSOR * z.shape[1]
        basis = torch.linalg.qr(z.double() - z.double().mean(0)).Q if regressed else None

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
        better = replace(self, c=choices[best].to(self.c).where(gain > 0, self.c))
        return better.model(), lambda z: better.to_sampled(self.to_written(z))
