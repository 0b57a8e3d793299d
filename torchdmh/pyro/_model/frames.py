"""The location and scale of a latent, and its value in partly centred coordinates.

A coordinate ``x`` whose location ``m`` and scale ``s`` depend on other latents is sampled as ``z``,
with ``x = (1 - c) m + s^(1 - c) z``. So ``c = 1`` is the model as written, and ``c = 0`` its
non-centred form. This is one more transform in front of the model, which keeps its own meaning.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import LogNormal, MultivariateNormal, constraints

from ..._torch.constraints import declared_support
from .sites import Site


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


def frame_at(site: Site, x: Tensor) -> Tensor:
    """``(2, size)``: the locations and log scales at an unconstrained value, or zeros."""
    frame = _frame(site, x.shape)
    return torch.stack((0 * x, 0 * x) if frame is None else _conditionals(x, *frame)).reshape(2, -1)


def uncentred(site: Site, z: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """``x``, and each coordinate's log Jacobian."""
    frame = _frame(site, z.shape)
    return (z, torch.zeros_like(z)) if frame is None else _centred(z, c, *frame)
