"""Evaluates a program on a batch of states, as fast as the model allows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from .._errors import PerformanceWarning, first_line, warn
from .._target.checks import agree
from .._target.layout import Context
from .._target.simplify import simplify
from .._target.tracing import BatchableForms, BatchedBuffers, freeze, trace
from ._program import Program

Function = Callable[..., Any]
PROBE_ROWS = 4
_warn_of_loops = vars(torch._C._functorch)["_set_vmap_fallback_warning_enabled"]


@contextmanager
def _quiet_vmap() -> Iterator[None]:
    """For an operation that it has no rule for, vmap loops, gives the right values and warns."""
    _warn_of_loops(False)
    try:
        yield
    finally:
        _warn_of_loops(True)


def _loop(function: Function, *inputs: Any) -> Any:
    rows = [function(*tree_map(lambda x, row=row: x[row], inputs)) for row in range(len(inputs[0]))]
    return tree_map(lambda *values: torch.stack(values), *rows)


def looped(function: Function) -> Function:
    return partial(_loop, function)


def _one_row(function: Function, writes: bool, state: Tensor, *rest: Any) -> Any:
    with BatchableForms(), BatchedBuffers(state) if writes else nullcontext():
        return function(state, *rest)


def _map(function: Function, writes: bool, *inputs: Any) -> Any:
    with _quiet_vmap():
        return torch.vmap(partial(_one_row, function, writes))(*inputs)


def _same(first: Any, second: Any) -> bool:
    pairs = zip(tree_leaves(first), tree_leaves(second), strict=True)
    return all(a.shape == b.shape and agree(a, b, relative=True) for a, b in pairs)


class Batching:
    """Chooses between ``vmap`` and a loop, by checking both on the first ``states``.

    The functions that it makes can be pickled, if the model can.
    """

    def __init__(self, program: Program, states: Tensor, context: Context) -> None:
        rows = torch.arange(PROBE_ROWS) % len(states)
        self.context = context
        self.probe = states[rows], *(tensor[rows] for tensor in context.tensors)
        expected = self.on_probe(looped(program.log_prob))
        # Batched buffers let a model write into a tensor, but stop it from reading one.
        for writes in (False, True):
            try:
                if _same(expected, self.on_probe(partial(_map, program.log_prob, writes))):
                    self.vectorised, self.writes = True, writes
                    return
                cause = "under vmap it gives other values"
            except Exception as error:
                cause = first_line(error.__cause__ or error)
        self.vectorised = self.writes = False
        warn(
            f"The model cannot be vectorised ({cause}), so it runs once for each state, which is "
            "far slower. Replace Python branches on values with torch.where, and NumPy arrays with "
            "tensors.",
            PerformanceWarning,
        )

    def on_probe(self, function: Function) -> Any:
        return function(self.probe[0], *self.context.arguments(self.probe[1:]))

    def plain(self, function: Function) -> Function:
        """Runs the model itself, so that gradients reach whatever it uses."""
        return partial(_map, function, self.writes) if self.vectorised else looped(function)

    def checked(self, function: Function) -> Function:
        """Like ``plain``, for a function that runs more than the model's density does."""
        try:
            self.on_probe(self.plain(function))
        except RuntimeError:
            return looped(function)
        return self.plain(function)

    def quick(self, function: Function, *shared: Tensor) -> Function | None:
        """Runs the tensor operations alone, without Pyro's handlers; ``None`` if that fails.

        It has copies of the tensors that the model uses, so it is a function of its arguments only.
        The last of those are like ``shared``, and are the same for all rows.
        """
        if not self.vectorised:
            return None
        try:
            quick = _Traced(self, function, shared)
            expected = self.on_probe(looped(lambda *row: function(*row, *shared)))
            return quick if _same(expected, self.on_probe(lambda *x: quick(*x, *shared))) else None
        except Exception:
            return None


@dataclass(eq=False)
class _Traced:
    batching: Batching
    function: Function
    shared: tuple[Tensor, ...]

    @cached_property
    def _mapped(self) -> Function:
        batching, count = self.batching, len(self.batching.probe)

        def flat(state: Tensor, *rest: Tensor) -> Any:
            arguments = *batching.context.arguments(rest[: count - 1]), *rest[count - 1 :]
            return _one_row(self.function, batching.writes, state, *arguments)

        # vmap has shown that no value which Python reads depends on the state.
        with torch.no_grad():
            graph = trace(
                flat, *(x[0].clone() for x in batching.probe), *self.shared, may_read=True
            )
            simplify(graph)
            freeze(graph)
        return torch.vmap(graph.forward, (0,) * count + (None,) * len(self.shared))

    def __call__(self, *inputs: Any) -> Any:
        with _quiet_vmap():
            return self._mapped(*tree_leaves(inputs))

    def __getstate__(self) -> dict[str, Any]:
        """A graph cannot be pickled, so it is traced again when it is next needed."""
        return {name: value for name, value in vars(self).items() if name != "_mapped"}
