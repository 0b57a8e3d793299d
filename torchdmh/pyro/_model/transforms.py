"""From the unconstrained space onto supports for which torch's ``biject_to`` will not do."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.nn.functional import logsigmoid

from ..._torch.supports import is_angular

_FADE = 0.2  # radians over which one turn's weight passes to the next


class Wrapped(Transform):
    """Angles, from -pi to pi.

    They are declared real, where their density is periodic and so improper. In place of a Jacobian,
    this weighs the turns by a window whose copies, one turn apart, sum to 1. That makes the density
    proper, leaves the angle's law as it is, and puts no wall at pi.
    """

    domain = codomain = constraints.real

    def _call(self, x: Tensor) -> Tensor:
        return x - 2 * math.pi * (x / (2 * math.pi)).round().detach()

    _inverse = _call

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        # sigmoid(a) - sigmoid(b) is sigmoid(a) sigmoid(-b), times a constant within 1e-13 of 1.
        return logsigmoid((math.pi + x) / _FADE) + logsigmoid((math.pi - x) / _FADE)


class PositiveDefinite(Transform):
    """``L L'``, from the rows of ``L`` with the logarithm of its diagonal."""

    domain, codomain, bijective = constraints.real_vector, constraints.positive_definite, True

    def forward_shape(self, shape: Any) -> torch.Size:
        size = math.isqrt(2 * shape[-1])
        return torch.Size((*shape[:-1], size, size))

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))

    def _square(self, x: Tensor) -> Tensor:
        index = torch.arange(self.forward_shape(x.shape)[-1], device=x.device)
        return x[..., index.cumsum(0)[:, None] + index.minimum(index[:, None])]

    def _call(self, x: Tensor) -> Tensor:
        square = self._square(x)
        tril = square.tril(-1) + square.diagonal(0, -2, -1).exp().diag_embed()
        return tril @ tril.mT

    def _inverse(self, y: Tensor) -> Tensor:
        tril = torch.linalg.cholesky(y)
        square = tril.tril(-1) + tril.diagonal(0, -2, -1).log().diag_embed()
        rows, columns = torch.tril_indices(*y.shape[-2:], device=y.device)
        return square[..., rows, columns]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        powers = torch.arange(size + 1, 1, -1, device=x.device)
        return size * math.log(2) + (powers * self._square(x).diagonal(0, -2, -1)).sum(-1)


def _onto(support: Any) -> Transform:
    if isinstance(support, constraints.independent):
        base = _onto(support.base_constraint)
        return torch.distributions.IndependentTransform(base, support.reinterpreted_batch_ndims)
    if type(support).__name__ == "MixtureSameFamilyConstraint":
        # Bounds that differ by component leave the mixture with no one interval.
        if any(isinstance(bound, Tensor) for bound in vars(support.base_constraint).values()):
            raise NotImplementedError
        return _onto(support.base_constraint)
    return PositiveDefinite() if support is constraints.positive_definite else biject_to(support)


def onto(distribution: Any, support: Any) -> Transform:
    return Wrapped() if is_angular(distribution) else _onto(support)
