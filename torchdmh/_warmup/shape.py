"""Estimates the Cholesky factor of a target's covariance. A vector stands for a diagonal one."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._graph.cost import Cost
from .._precision import in_float64, widen
from ..proposals._gaussian import Factor

# Above this dimension only the diagonal is learned, as a dense product would rival the density.
DENSE_LIMIT = 256
_COSTLY_DENSE_LIMIT, _NANOSECONDS_PER_ENTRY = 1024, 0.05
# Directions that the draws and gradients do not show keep their old length, with a weight of this
# many draws for each dimension.
_OLD_SHAPE_DRAWS = 0.05
_BEYOND_MIXED, _BEYOND_UNMIXED = 1.5, 16
_WALLS = 0.01  # the share of failed proposals that shows one
_LARGEST_MISFIT = 0.5  # in standard deviations, or as a share of a variance
_LONGEST_GRADIENT = 10  # in medians; beside a wall, their variance can be infinite


def is_affordable(dim: int, cost: Cost) -> bool:
    """Whether a dense factor is cheap beside the density, even above ``DENSE_LIMIT``."""
    return dim <= _COSTLY_DENSE_LIMIT and _NANOSECONDS_PER_ENTRY * dim**2 <= cost.row


def marginal_scales(tril: Tensor) -> Tensor:
    return tril.norm(dim=1) if tril.dim() == 2 else tril


def stretches(old: Tensor, new: Tensor) -> Tensor:
    """The factors by which the shape's principal directions changed."""
    if old.dim() == 1:
        return new / old
    return torch.linalg.svdvals(torch.linalg.solve_triangular(old, new, upper=False))


def _times(tril: Tensor, update: Tensor) -> Tensor | None:
    """``tril`` times the Cholesky factor of ``update``, if both are sound."""
    factor, failed = torch.linalg.cholesky_ex(update)
    return None if failed or not factor.isfinite().all() else tril @ factor


def _power(matrix: Tensor, exponent: float, least: float = 0) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=least) ** exponent @ vectors.T


def from_draws(tril: Tensor, deviations: Tensor, draws: float, *, inertia: float) -> Tensor | None:
    """Blends in ``(rows, dim)`` deviations worth this many ``draws``, against ``inertia``."""
    dim, dense = len(tril), tril.dim() == 2
    growth = deviations.square().mean(0) / marginal_scales(tril).square()
    if not (growth.isfinite() & (growth > 0)).all():
        return None
    # Variances need far fewer draws than correlations do, so they move first and further.
    typical = growth.log().median().exp()
    stretch = (typical * (growth / typical) ** (draws / (draws + inertia / dim + 2))).sqrt()
    if not dense:
        return tril * stretch
    tril = tril * stretch[:, None]
    white = Factor(tril).solve(deviations)
    covariance, weight = white.T @ white / len(white), draws / (draws + inertia)
    # Overlong directions inflate the variances, so the old shape enters at the size of the typical
    # direction.
    size = torch.linalg.eigvalsh(covariance).clamp(min=0).quantile(0.5 + 0.5 * (1 - weight))
    return _times(tril, weight * covariance + ((1 - weight) * size).expand(dim).diag())


def beyond_draws(*, mixed: bool, failures: float) -> float:
    """How far gradients may be trusted to see further than the draws have been."""
    return _BEYOND_MIXED if mixed or failures > _WALLS else _BEYOND_UNMIXED


def from_gradients(
    tril: Tensor, deviations: Tensor, draws: float, *, beyond: float
) -> Tensor | None:
    """The geometric mean of the draws' covariance and the inverse of their gradients'.

    ``deviations`` is ``(rows, 2 dim)``: of positions, then of gradients. On a Gaussian the result
    is exact for any draws that span the space, mixed or not. Gradients do not see a wall, so the
    variance in any direction is at most ``beyond`` times that of the draws.
    """
    dim, factor = len(tril), Factor(tril)
    x, g = factor.solve(deviations[:, :dim]), factor.transposed_times(deviations[:, dim:])
    length = g.norm(dim=1, keepdim=True)
    weight = (_LONGEST_GRADIENT * length.median() / length).nan_to_num(1).clamp(max=1)
    x, g = weight * x, weight * g
    spread, steepness = x.square().mean(0), g.square().mean(0)
    if not (spread.isfinite() & (spread > 0) & steepness.isfinite()).all():
        return None
    stretch = (spread / steepness).sqrt().minimum(beyond * spread).sqrt()
    if tril.dim() == 1:
        return tril * stretch
    x, g = x / stretch, g * stretch
    ridge = (_OLD_SHAPE_DRAWS * dim / draws * x.square().mean(0)).diag()
    root = _power(x.T @ x / len(x) + ridge, 0.5)
    inner = _power(root @ (g.T @ g / len(g) + ridge) @ root, -0.5, beyond**-2)
    return _times(tril * stretch, root @ inner @ root)


def are_from_target(tril: Tensor, rows: Tensor) -> bool:
    """Whether positions with gradients have about the location and the spread that those imply."""
    if rows.shape[1] == (dim := len(tril)):
        return False
    x, factor = rows[:, :dim], Factor(tril)
    x, g = factor.solve(x - x.mean(0)), factor.transposed_times(rows[:, dim:])
    # Each has mean zero under the target.
    return bool(torch.cat([g, x * g + 1], 1).mean(0).abs().max() < _LARGEST_MISFIT)


def on_columns(
    fit: Callable[[Tensor, Tensor], Tensor | None],
    tril: Tensor,
    deviations: Tensor,
    columns: Tensor,
) -> Tensor | None:
    """``fit(tril, deviations)`` for some coordinates, which ``tril`` keeps apart from the rest."""
    if len(columns) == len(tril):
        found = fit(in_float64(tril), in_float64(deviations))
        return None if found is None else widen(found, tril.device)
    place = (columns[:, None], columns) if tril.dim() == 2 else (columns,)
    own = deviations.unflatten(1, (-1, len(tril)))[..., columns].flatten(1)
    found = on_columns(fit, tril[place], own, columns) if len(columns) else None
    return None if found is None else tril.index_put(place, found)


def limited(tril: Tensor, limits: Tensor) -> Tensor:
    """As if a Gaussian with these scales held the coordinates too. Short directions stay."""
    if tril.dim() == 1:
        return tril.minimum(limits)
    held = tril / limits[:, None]
    identity = torch.eye(len(tril), dtype=tril.dtype, device=tril.device)
    shorter = _times(tril, _power(identity + held.T @ held, -1, 1))
    return (
        tril * (limits / marginal_scales(tril)).clamp(max=1)[:, None]
        if shorter is None
        else shorter
    )
