"""``f`` less its control variates, as a function that either estimator can take."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._graph.cost import PASSES_FOR_GRADIENT
from ..functional import Evaluator, Functional
from ..windows import Windows
from .basis import Degree, Fields
from .folds import Folds

# Counted nanoseconds, as in Cost.
_PER_PRODUCT, _PER_ELEMENT = 0.08, 1.5


def row_cost(functional: Functional, degree: Degree, outputs: int) -> float:
    """What the control variates add to ``f``, for each state."""
    tape, density = functional.run.tape, functional.run.density
    widest = tape.dim * min(outputs, tape.dim) if degree is Degree.TWO else tape.dim
    cost = _PER_PRODUCT * degree.products(tape.dim) * outputs
    cost += _PER_ELEMENT * (widest + 4 * (tape.dim + outputs))
    gradient = PASSES_FOR_GRADIENT * density.eager_cost.row * (tape.width == tape.dim)
    return cost / density.eager_cost.factor + gradient


class Residual(Functional):
    """Each chain has the fields of its own fold."""

    by_chain = True

    def __init__(
        self, inner: Functional, folds: Folds, degree: Degree, fields: list[Fields]
    ) -> None:
        self._inner, self._folds, self._fields = inner, folds, fields
        self.run, self.lag, self.windows = inner.run, inner.lag, inner.windows
        self.layout, tape = inner.layout, inner.run.tape
        self._sloped = tape.width == tape.dim and self.run.density.evaluator(grad=True, hot=True)
        size = 32.0 * (tape.dim + self.layout.size)
        size += 2 * self.run.density.quick_cost.row_bytes * (tape.width == tape.dim)
        self.cost = replace(
            inner.cost,
            row=inner.cost.row + row_cost(inner, degree, self.layout.size),
            row_bytes=inner.cost.row_bytes + size,
        )

    @property
    def width(self) -> int:
        return self.run.tape.width

    def _less_fit(
        self, values: Tensor, windows: Tensor, chain_ids: Tensor, *rows: Tensor
    ) -> Tensor:
        position, gradient = windows[:, 0].tensor_split([self.run.tape.dim], 1)
        if self._sloped:
            gradient = self._sloped(position, *rows)[1]
        residual = torch.empty_like(values, memory_format=torch.contiguous_format)
        for fold, own in self._folds.split(chain_ids - self.run.density.first_chain):
            residual[own] = values[own] - self._fields[fold](position[own], gradient[own])
        return residual

    def evaluate(self, windows: Tensor, chain_ids: Tensor, *rows: Tensor) -> Tensor:
        values = self._inner.evaluate(windows[:, :, : self.run.tape.dim], chain_ids, *rows)
        return self._less_fit(values, windows, chain_ids, *rows)

    def on(self, windows: Windows, rows: slice, evaluate: Evaluator) -> Tensor:
        if windows is self.windows and evaluate == self.evaluate and self._inner.is_small:
            evaluate = partial(self._less_fit, self._inner.stored(rows))
        return super().on(windows, rows, evaluate)
