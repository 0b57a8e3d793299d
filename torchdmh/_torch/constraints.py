"""Questions about supports and other constraints, answered without reading any value."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    constraints,
    transform_to,
)

_SIMPLEX_TOLERANCE, _SYMMETRY_TOLERANCE = 1e-6, 1e-5


def is_dependent(constraint: Any) -> bool:
    # torch's own function is one that a user's torch.compile would not trace.
    return isinstance(constraint, type(constraints.dependent))


def declared_support(distribution: Any) -> constraints.Constraint | None:
    try:
        support = distribution.support
    except (NotImplementedError, AttributeError):
        return None
    return None if support is None or is_dependent(support) else support


def innermost(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def event_dim(constraint: Any) -> int:
    """Pyro's positive ordered vector declares none."""
    return constraint.event_dim + (type(innermost(constraint)).__name__ == "_PositiveOrderedVector")


def is_unbounded(constraint: Any) -> bool:
    return isinstance(innermost(constraint), type(constraints.real))


def satisfied(constraint: Any, value: Tensor) -> Tensor:
    """``constraint.check(value)``, in a form that vmap can batch and rounding does not trip."""
    value = value.detach()
    if isinstance(constraint, constraints.independent):
        valid = satisfied(constraint.base_constraint, value)
        axes = constraint.reinterpreted_batch_ndims
        return valid.flatten(-axes).all(-1) if axes else valid
    if isinstance(constraint, type(constraints.simplex)) and value.is_floating_point():
        tolerance = _SIMPLEX_TOLERANCE * max(value.shape[-1] / 4, 1)
        return (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < tolerance)
    if isinstance(constraint, type(constraints.symmetric)):
        size = value.abs().amax((-2, -1), keepdim=True)
        valid = ((value - value.mT).abs() <= _SYMMETRY_TOLERANCE * size).flatten(-2).all(-1)
        if isinstance(constraint, type(constraints.positive_definite)):
            return valid & (torch.linalg.cholesky_ex(value).info == 0)
        if isinstance(constraint, type(constraints.positive_semidefinite)):
            return valid & (torch.linalg.eigvalsh(value.nan_to_num(0)) >= 0).all(-1)
        return valid
    if type(constraint).__name__ == "_CorrMatrix":
        # Pyro's own check of this reads values.
        unit = ((value.diagonal(0, -2, -1) - 1).abs() < _SYMMETRY_TOLERANCE).all(-1)
        return unit & satisfied(constraints.positive_definite, value)
    return constraint.check(value)


def filler(support: Any, like: Tensor) -> Tensor:
    """A point inside ``support``, with ``like``'s dtype, that broadcasts with it."""
    base = innermost(support)
    joined = isinstance(base, (constraints.cat, constraints.stack))
    shape = like.shape if joined else like.shape[like.dim() - event_dim(base) :]
    zeros = torch.zeros(shape, dtype=like.dtype, device=like.device)
    if base.is_discrete and base.event_dim:
        return (torch.arange(shape[-1], device=like.device) == 0).to(like.dtype) + zeros
    if base.is_discrete:
        return torch.as_tensor(getattr(base, "lower_bound", 0), device=like.device).to(like.dtype)
    if base.event_dim == 2 and shape[0] == shape[1]:
        return torch.eye(shape[-1], dtype=like.dtype, device=like.device)
    if not like.is_floating_point():
        zeros = zeros.to(torch.get_default_dtype())
    low: Any
    high: Any
    low, high = getattr(base, "lower_bound", None), getattr(base, "upper_bound", None)
    if not base.event_dim and (low is not None or high is not None):
        low = high - 2 if low is None else low
        width = zeros + (2 if high is None else high - low)
        return (low + width.clamp(max=2) / 2).detach()
    try:
        transform = transform_to(base)
        return transform(zeros.new_zeros(transform.inverse_shape(shape))).detach()
    except NotImplementedError:
        return zeros.to(like.dtype) + 1
