"""Records a function's tensor operations as a graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.overrides import TorchFunctionMode


class _CholeskyByRow(TorchFunctionMode):
    """A failed factorisation becomes NaN in its own row. Compiled code would drop the error."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **(kwargs or {}))
        factor, info = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
        return torch.where((info == 0)[..., None, None], factor, math.nan)


def trace(function: Callable[..., Any], *inputs: Tensor, may_read: bool = False) -> GraphModule:
    """Captured tensors are held by reference.

    Python code that reads a tensor's value is an error, unless ``may_read`` vouches that no such
    value depends on the inputs.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    def traced(*arguments: Tensor) -> Any:
        with _CholeskyByRow():
            return function(*arguments)

    graph = make_fx(traced, _error_on_data_dependent_ops=not may_read)(*inputs)
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph
