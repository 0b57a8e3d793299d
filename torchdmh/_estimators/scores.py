"""Parameters whose scores are known as functions of the state."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

from torch import Tensor

from .._graph.fixed import Fixed, values_of, with_slopes
from .._graph.record import Batched
from .._target.density import Density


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
        """``(rows, count)``, in float64."""
        return self._evaluator(slopes=False)(position)[0]

    def slopes(self, position: Tensor) -> Tensor:
        """``(rows, count, dim)``."""
        return self._evaluator(slopes=True)(position)[1]
