"""TorchInductor's code for a function of batches, without ``torch.compile``'s guards."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch._functorch.config
from torch import Tensor
from torch._dynamo.utils import get_metrics_context
from torch._inductor.compile_fx import compile_fx, compile_fx_inner
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental import symbolic_shapes
from torch.fx.experimental.proxy_tensor import make_fx

_OPTIONS: dict[str, Any] = {"size_asserts": False, "cpp.dynamic_threads": True}


def _inductor(module: torch.fx.GraphModule, inputs: list[Tensor]) -> Callable[[list[Tensor]], Any]:
    """Without autograd's wrappers, where they would have nothing to do."""

    def arity(module: Any) -> tuple[int, int]:
        (output,) = module.graph.find_nodes(op="output")
        return len(module.graph.find_nodes(op="placeholder")), len(output.args[0])

    wanted, bare = arity(module), []

    def keep(lowered: Any, *args: Any, **kwargs: Any) -> Any:
        unchanged = arity(lowered) == wanted
        code: Any = compile_fx_inner(lowered, *args, **kwargs)
        bare.extend([code.current_callable] if unchanged else [])
        return code

    # A hit in autograd's cache would skip `keep`. Inductor's own cache still serves.
    with torch._functorch.config.patch(enable_autograd_cache=False), get_metrics_context():
        wrapped: Any = compile_fx(module, inputs, inner_compile=keep, config_patches=_OPTIONS)
    return bare[0] if len(bare) == 1 else lambda arguments: wrapped(*arguments)


def _of_any_length(mode: FakeTensorMode, tensor: Tensor) -> Tensor:
    kinds = symbolic_shapes.DimDynamic
    sizes = [kinds.DUCK] + [kinds.STATIC] * (tensor.dim() - 1)
    context: Any = symbolic_shapes.StatelessSymbolicContext(dynamic_sizes=sizes)
    return mode.from_tensor(tensor, static_shapes=False, symbolic_context=context)


def lowered(
    function: Callable[..., Any],
    batches: Sequence[Tensor],
    others: Sequence[Tensor],
    any_size: bool,
) -> tuple[Callable[[list[Tensor]], Any], Callable[[int], bool]]:
    """The code, which takes a list of all the tensors, and whether it suits a number of rows."""
    shapes = symbolic_shapes.ShapeEnv()
    mode = FakeTensorMode(shape_env=shapes, allow_non_fake_inputs=True, static_shapes=True)
    fakes = [_of_any_length(mode, x) if any_size else mode.from_tensor(x) for x in batches]
    fakes += map(mode.from_tensor, others)
    with torch.no_grad():
        with mode:
            module = make_fx(lambda *tensors: function(*tensors), decomposition_table={})(*fakes)
        with torch._guards.tracing(torch._guards.TracingContext(mode)):
            code = _inductor(module, fakes)
    size: Any = fakes[0].shape[0]
    if symbolic_shapes.is_concrete_int(size):
        return code, len(batches[0]).__eq__
    symbol, guards = size.node.expr, [guard.expr for guard in shapes.guards]
    holds = lambda rows: rows > 1 and all(x.subs(symbol, rows) == True for x in guards)  # noqa: E712
    return code, functools.cache(holds)
