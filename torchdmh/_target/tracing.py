"""Records a function's tensor operations as a graph."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node
from torch.overrides import TorchFunctionMode

_DATA = vars(torch._C.TensorBase)["data"]
_BUFFERS = ("empty", "zeros", "ones", "full", "eye")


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


class BatchedBuffers(TorchFunctionMode):
    """Under vmap, gives each row its own copy of a new tensor, so that it can be written to."""

    def __init__(self, row: Tensor) -> None:
        super().__init__()
        self._row = row

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").removeprefix("new_").removesuffix("_like")
        if name in _BUFFERS and result.is_floating_point():
            return self._row.new_empty(result.shape, dtype=result.dtype).copy_(result)
        return result


def trace(function: Callable[..., Any], *inputs: Tensor, may_read: bool = False) -> GraphModule:
    """Captured tensors are held by reference.

    Python code that reads a tensor's value is an error, unless ``may_read`` vouches that no such
    value depends on the inputs.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    def traced(*arguments: Tensor) -> Any:
        with BatchableForms():
            return function(*arguments)

    # With no table, torch 2.14 turns detach into a view that passes gradients on.
    graph = make_fx(traced, decomposition_table={}, _error_on_data_dependent_ops=not may_read)(
        *inputs
    )
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph


def is_mutating(node: Node) -> bool:
    return bool(getattr(getattr(node.target, "_schema", None), "is_mutable", False))


def fold_constants(module: GraphModule) -> None:
    """Computes now what does not depend on the inputs, which fixes the captured values."""
    nodes: Any = list(module.graph.nodes)
    constant: set[Node] = set()
    for node in nodes:
        if node.op in ("get_attr", "call_function") and constant.issuperset(node.all_input_nodes):
            constant.add(node)
    writes = filter(is_mutating, nodes)
    if any(node not in constant and node.args[0] in constant for node in writes):
        return
    interpreter = Interpreter(module, garbage_collect_values=False)
    for node in filter(constant.__contains__, nodes):
        interpreter.env[node] = interpreter.run_node(node)
    for node in filter(constant.__contains__, reversed(nodes)):
        value = interpreter.env[node]
        if node.users and isinstance(value, Tensor):
            module.register_buffer(f"_folded_{node.name}", value.detach())
            with module.graph.inserting_before(node):
                folded = module.graph.get_attr(f"_folded_{node.name}")
            folded.meta["val"] = value
            node.replace_all_uses_with(folded)
        if not node.users:
            module.graph.erase_node(node)
    module.recompile()


def freeze(module: GraphModule) -> None:
    """Copies every captured tensor, so that no gradient and no later change reaches the graph."""
    for node in module.graph.find_nodes(op="get_attr"):
        copy = operator.attrgetter(str(node.target))(module).detach().clone()
        node.target = f"_frozen_{node.name}"
        module.register_buffer(node.target, copy)
    module.recompile()
