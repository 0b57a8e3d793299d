"""Evaluates a program on a batch of states, as fast as the model allows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.utils._pytree import tree_leaves, tree_map

from .._errors import PerformanceWarning, first_line, warn
from .._target.checks import agree
from .._target.layout import Context
from .._target.simplify import simplify
from .._target.tracing import BatchableForms, fold_constants, freeze, trace
from ._program import Program

Function = Callable[..., Any]
PROBE_ROWS = 4


def looped(function: Function) -> Function:
    def batched(*inputs: Any) -> Any:
        rows = [
            function(*tree_map(lambda x, row=row: x[row], inputs)) for row in range(len(inputs[0]))
        ]
        return tree_map(lambda *values: torch.stack(values), *rows)

    return batched


def _mapped(function: Function) -> Function:
    def batched(*inputs: Any) -> Any:
        with BatchableForms():
            return torch.vmap(function)(*inputs)

    return batched


def _same(first: Any, second: Any) -> bool:
    pairs = zip(tree_leaves(first), tree_leaves(second), strict=True)
    return all(a.shape == b.shape and agree(a, b, relative=True) for a, b in pairs)


class Batching:
    """Chooses between ``vmap`` and a loop, by checking both on the first ``states``."""

    def __init__(self, program: Program, states: Tensor, context: Context) -> None:
        rows = torch.arange(PROBE_ROWS) % len(states)
        self._context = context
        self._probe = states[rows], *(tensor[rows] for tensor in context.tensors)
        expected = self._on_probe(looped(program.parts))
        self.vectorised = True
        # Some distributions validate by reading values, which only works in a loop.
        wanted = program.validate
        for program.validate in (wanted, False):
            try:
                if _same(expected, self._on_probe(_mapped(program.parts))):
                    return
                cause = "under vmap it gives other values"
            except Exception as error:
                cause = first_line(error.__cause__ or error)
        self.vectorised, program.validate = False, wanted
        warn(
            f"The model cannot be vectorised ({cause}), so it runs once for each state, which is "
            "far slower. Replace Python branches on values with torch.where, and writes into a "
            "tensor with torch.stack.",
            PerformanceWarning,
        )

    def _on_probe(self, function: Function) -> Any:
        return function(self._probe[0], *self._context.arguments(self._probe[1:]))

    def plain(self, function: Function) -> Function:
        """Runs the model itself, so that gradients reach whatever it uses."""
        return _mapped(function) if self.vectorised else looped(function)

    def quick(self, function: Function) -> Function | None:
        """Runs the tensor operations alone, without Pyro's handlers; ``None`` if that fails."""
        return self._traced(function, (), fold_constants)

    def frozen(self, function: Function, *shared: Tensor) -> Function | None:
        """Like ``quick``, with no tie left to any tensor that the model uses.

        The function's last arguments are like ``shared``, and are the same for all rows.
        """
        return self._traced(function, shared, freeze)

    def _traced(
        self, function: Function, shared: tuple[Tensor, ...], finish: Callable[[GraphModule], None]
    ) -> Function | None:
        if not self.vectorised:
            return None
        count = len(self._probe)

        def flat(state: Tensor, *rest: Tensor) -> Any:
            return function(state, *self._context.arguments(rest[: count - 1]), *rest[count - 1 :])

        try:
            # vmap has shown that no value which Python reads depends on the state.
            graph = trace(flat, *(x[0].clone() for x in self._probe), *shared, may_read=True)
            simplify(graph)
            finish(graph)
            axes = (0,) * count + (None,) * len(shared)
            quick = partial(_call_flat, torch.vmap(graph.forward, axes))
            expected = self._on_probe(looped(lambda *row: function(*row, *shared)))
            return quick if _same(expected, self._on_probe(lambda *x: quick(*x, *shared))) else None
        except Exception:
            return None


def _call_flat(function: Function, *inputs: Any) -> Any:
    return function(*tree_leaves(inputs))
