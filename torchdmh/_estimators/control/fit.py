"""Least squares on the features."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._precision import in_float64, widen
from ..functional import Functional, chunks
from .basis import Basis, Degree, Fields
from .folds import Draws

_RIDGE = 1e-11


def values_at(functional: Functional, draws: Draws) -> Tensor:
    windows = functional.windows
    if functional.is_small:
        draw = (draws.state - windows.first) // windows.thin
        return functional.stored(windows.index[draws.chain, draw])

    def evaluate(part: Draws) -> Tensor:
        context = functional.run.density.rows(part.chain_ids)
        return functional.evaluate(part.position[:, None], part.chain_ids, *context)

    return torch.cat([evaluate(draws[x]) for x in chunks(len(draws), functional.cost.chunk_rows)])


class Regression:
    """On the features at ``draws``, with an intercept."""

    def __init__(self, degree: Degree, draws: Draws) -> None:
        position = widen(draws.position)
        self.draws, self.basis = draws, Basis(degree, position)
        features = in_float64(self.basis.features(position, draws.gradient))
        mean = features.mean(0)
        self._design = features - mean
        gram = self._design.T @ self._design
        # Measured from zero, a feature that never varied stays small and gets no coefficient.
        size = (gram.diagonal() + len(draws) * mean.square()).sqrt()
        self._scale = 1 / size.where(size > 0, 1)[:, None]
        gram = gram * self._scale * self._scale.T
        gram.diagonal().add_(_RIDGE)
        self._cholesky = torch.linalg.cholesky(gram)

    def _solve(self, columns: Tensor) -> Tensor:
        return self._scale * torch.cholesky_solve(self._scale * columns, self._cholesky)

    def fields(self, values: Tensor) -> Fields:
        """Fitted to ``(draws, outputs)`` values."""
        # Less the first row, a constant is exactly zero.
        coefficients = self._solve(self._design.T @ in_float64(values - values[0]))
        return self.basis.fields(widen(coefficients, values.device))

    def weights(self, totals: Tensor) -> Tensor:
        """From ``(count, features)`` sums of features elsewhere to ``(count, draws)`` weights.

        Applied to any values at these draws, they give the sums of those values' fit there.
        """
        return widen(self._design @ self._solve(in_float64(totals.T)), totals.device).T

    def unexplained(self, values: Tensor) -> Tensor:
        """What the fit leaves of ``(count, draws)`` values."""
        totals = widen(in_float64(values) @ self._design, values.device)
        return values - values.mean(1, keepdim=True) - self.weights(totals)
