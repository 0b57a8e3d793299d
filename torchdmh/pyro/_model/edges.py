"""Latents whose mass can lie closer to an edge than any float can.

A Beta of concentration 0.1 has 3% of its mass within 1e-16 of 1. So these families' log densities
are taken from the unconstrained value, in float64, rather than from the rounded constrained one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma, Independent
from torch.nn.functional import logsigmoid, pad

from ..._precision import widen


class Exact(NamedTuple):
    value: Tensor
    log_prob: Tensor  # of the site's batch shape
    log_jacobian: Tensor


def _on_simplex(concentration: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    a = widen(concentration)
    return ((a - 1) * logs - a.lgamma()).sum(-1) + a.sum(-1).lgamma(), logs.sum(-1)


def _broken_stick(u: Tensor) -> Tensor:
    """The logarithm of torch's ``StickBreakingTransform``."""
    u = u - torch.arange(u.shape[-1], 0, -1, dtype=u.dtype, device=u.device).log()
    return pad(logsigmoid(u), (0, 1)) + pad(logsigmoid(-u).cumsum(-1), (1, 0))


def _is_plain(distribution: Any, family: type) -> bool:
    return isinstance(distribution, family) and type(distribution).log_prob is family.log_prob  # type: ignore[attr-defined]


def exact(distribution: Any, unconstrained: Tensor) -> Exact | None:
    """``None`` for other families. The value is that of ``biject_to``, kept off the edge."""
    family, u, limits = distribution, widen(unconstrained), torch.finfo(unconstrained.dtype)
    while isinstance(family, Independent):
        family = family.base_dist
    if _is_plain(family, Beta):
        logs = logsigmoid(torch.stack([u, -u], -1))
        value = logs[..., 0].exp().clamp(max=1 - limits.eps)
        concentration = torch.stack([family.concentration1, family.concentration0], -1)
        log_prob, log_jacobian = _on_simplex(concentration, logs)
    elif _is_plain(family, Dirichlet):
        logs = _broken_stick(u)
        value, (log_prob, log_jacobian) = logs.exp(), _on_simplex(family.concentration, logs)
    elif _is_plain(family, Gamma):
        a, rate, value, log_jacobian = (
            widen(family.concentration),
            widen(family.rate),
            u.exp(),
            u,
        )
        log_prob = a * rate.log() + (a - 1) * u - rate * value - a.lgamma()
    else:
        return None
    if axes := len(distribution.event_shape) - len(family.event_shape):
        log_prob = log_prob.flatten(-axes).sum(-1)
    dtype = unconstrained.dtype
    return Exact(value.to(dtype).clamp(min=limits.tiny), log_prob.to(dtype), log_jacobian.to(dtype))
