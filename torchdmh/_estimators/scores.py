"""Parameters whose scores are known as functions of the state."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from .._graph.fixed import Fixed, values_of, with_slopes
from .._graph.record import Batched
from .._precision import widen
from .._target.density import Density, slopes


class Scores:
    """The log density's derivatives in ``count`` parameters, from ``(rows, dim)`` positions.

    ``function`` has a graph to its argument alone. If it ``is_fixed``, its steps never change.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], count: int, density: Density, *, is_fixed: bool
    ) -> None:
        self.function, self.count, self.is_fixed, self._density = function, count, is_fixed, density

    @cached_property
    def _fixed(self) -> Fixed | None:
        return Fixed(self.function, self._density.inputs) if self.is_fixed else None

    def _evaluator(self, *, slopes: bool) -> Batched:
        if self._fixed:
            return self._fixed.evaluator(slopes=slopes)
        return partial(
            self._density.eager_cost.in_chunks,
            partial(with_slopes if slopes else values_of, self.function),
        )

    def __call__(self, position: Tensor) -> Tensor:
        """``(rows, count)``, wide."""
        return self._evaluator(slopes=False)(position)[0]

    def slopes(self, position: Tensor) -> Tensor:
        """``(rows, count, dim)``."""
        return self._evaluator(slopes=True)(position)[1]


class Derivatives(Scores):
    """Of ``log_prob(position, parameters)``, at ``(rows, count)`` parameters of 0."""

    def __init__(
        self,
        log_prob: Callable[[Tensor, Tensor], Tensor],
        count: int,
        density: Density,
        *,
        is_fixed: bool,
    ) -> None:
        super().__init__(self._by_autograd, count, density, is_fixed=is_fixed)
        self._log_prob = log_prob

    def _by_autograd(self, position: Tensor) -> Tensor:
        with torch.enable_grad():
            parameters = position.new_zeros(len(position), self.count, requires_grad=True)
            value = self._log_prob(position, parameters)
            return slopes(value, [parameters], graph=position.requires_grad)[0]

    @cached_property
    def _joint(self) -> Fixed:
        """Of the parameters and then the position."""
        start = self._density.start
        return Fixed(
            lambda parameters, x: self._log_prob(x, parameters),
            (start.new_zeros(len(start), self.count), start),
        )

    def _evaluator(self, *, slopes: bool) -> Batched:
        if slopes or not self.is_fixed:
            cost = self._joint.tensor_cost if self.is_fixed else self._density.eager_cost
            return partial(
                cost.in_chunks, partial(with_slopes if slopes else values_of, self.function)
            )
        gradient = self._joint.evaluator(slopes=True)
        return lambda x: (widen(gradient(x.new_zeros(len(x), self.count), x)[1]),)
