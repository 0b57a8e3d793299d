"""A tensor as nodes of a scalar graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.scalar import Graph


def _binary(name: str) -> Callable[[Nodes, Any], Nodes]:
    return lambda self, other: self.apply(name, other)


class Nodes:
    """Operators and ``apply`` broadcast, and take numbers too."""

    def __init__(self, graph: Graph, ids: Any) -> None:
        self.graph, self.ids = graph, np.asarray(ids)

    def of(self, value: Any) -> Nodes:
        return value if isinstance(value, Nodes) else self.like(self.graph.constants(value))

    def like(self, ids: Any) -> Nodes:
        return Nodes(self.graph, ids)

    def apply(self, name: str, *others: Any) -> Nodes:
        """``name`` is a row of the table in ``csrc/scalar_graph.h``."""
        each = [self.ids, *(self.of(other).ids for other in others)]
        operands = np.empty((len(each), *np.broadcast(*each).shape), np.int64)
        for index, ids in enumerate(each):
            operands[index] = ids
        return self.like(self.graph.apply(name, operands))

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = __and__ = _binary("mul")
    __sub__, __rsub__, __truediv__ = _binary("sub"), _binary("rsub"), _binary("div")
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("gt"), _binary("ge")
    __or__, eq, ne = _binary("maximum"), _binary("eq"), _binary("ne")

    def __neg__(self) -> Nodes:
        return self.apply("neg")

    def __getitem__(self, index: Any) -> Nodes:
        return self.like(self.ids[index])

    @property
    def transposed(self) -> Nodes:
        return self.like(self.ids.swapaxes(-1, -2))

    def choose(self, if_set: Any, otherwise: Any) -> Nodes:
        return self.apply("unless", otherwise, if_set)

    def fold(self, name: str, dim: Any = None, keepdim: bool = False) -> Nodes:
        ids = self.ids
        axes = [dim] if isinstance(dim, int) else dim or range(ids.ndim)
        axes = [axis % ids.ndim for axis in axes] if ids.ndim else []
        if not ids.size:
            # torch takes no extreme of nothing, so that is an `any`.
            return self.of(np.zeros(ids.shape).sum(tuple(axes), keepdims=keepdim) + (name == "mul"))
        moved = np.moveaxis(ids, axes, range(len(axes)))
        found = self.graph.apply(name, moved.reshape(-1, *moved.shape[len(axes) :]))
        return self.like(np.expand_dims(found, axes) if keepdim else found)

    def scan(self, dim: int, join: Callable[[Nodes, Nodes], Nodes]) -> Nodes:
        out = np.array(self.ids, ndmin=1)
        rows = np.moveaxis(out, dim, 0)
        for index in range(1, len(rows)):
            rows[index] = join(self.like(rows[index - 1]), self.like(rows[index])).ids
        return self.like(out.reshape(self.ids.shape))
