"""Records a function's tensor operations as a graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.overrides import TorchFunctionMode

_DATA = vars(torch._C.TensorBase)["data"]


class BatchableForms(TorchFunctionMode):
    """Swaps a few operations for equivalents that vmap and the compiler can handle."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.linalg.cholesky:
            # A failure becomes NaN in its own row. Compiled code would drop the error.
            factor, info = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
            return torch.where((info == 0)[..., None, None], factor, math.nan)
        if func is Tensor.__setitem__:
            tensor, mask, value = args
            is_mask = isinstance(mask, Tensor) and mask.dtype == torch.bool
            if is_mask and mask.shape == tensor.shape and isinstance(value, (int, float)):
                tensor.masked_fill_(mask, value)
                return None
        if getattr(func, "__self__", None) is _DATA and func.__name__ == "__get__":
            return args[0].detach()
        return func(*args, **(kwargs or {}))


def trace(function: Callable[..., Any], *inputs: Tensor, may_read: bool = False) -> GraphModule:
    """Captured tensors are held by reference.

    Python code that reads a tensor's value is an error, unless ``may_read`` vouches that no such
    value depends on the inputs.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    def traced(*arguments: Tensor) -> Any:
        with BatchableForms():
            return function(*arguments)

    graph = make_fx(traced, _error_on_data_dependent_ops=not may_read)(*inputs)
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph
