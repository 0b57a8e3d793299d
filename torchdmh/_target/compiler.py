"""``compile=True``: TorchInductor, behind a cache that cannot go stale.

``torch.compile`` checks its guards on every call, which costs more than a small density does. Here
the function is recorded once for each run. The recording is the cache's key, and also all that
the compiler sees, so code and key cannot differ. Every tensor that the function captured is an
input, so updates and rebinding are both seen, while a changed Python number changes the key.
"""

from __future__ import annotations

import functools
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
import torch._functorch.config
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental import symbolic_shapes

from .._errors import PerformanceWarning, first_line, warn
from .checks import agree
from .recording import Batched, Recording, Unrecordable, record, record_any_size, resized
from .tracing import trace

# Primes, so that no other dimension is mistaken for the batch.
_CHECK_ROWS, _TYPICAL_ROWS, _TILE_ROWS = 7, 1021, 251
_MOST_VARIANTS, _MOST_CACHED = 4, 64
_OPTIONS: dict[str, Any] = {"size_asserts": False, "cpp.dynamic_threads": True}

_cache: OrderedDict[Hashable, _Program | str] = OrderedDict()
_variants: Counter[Hashable] = Counter()


def _inductor(module: torch.fx.GraphModule, inputs: list[Tensor]) -> Callable[[list[Tensor]], Any]:
    """Inductor's code, without autograd's wrappers where they would have nothing to do."""
    from torch._dynamo.utils import get_metrics_context
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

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


class _Program:
    """Compiled code for a batch of any size, or of one size if ``rows`` says so."""

    def __init__(
        self,
        recording: Recording,
        inputs: Sequence[Tensor],
        captured: list[Tensor],
        rows: int | None,
    ) -> None:
        self._tile, shapes = rows or _TYPICAL_ROWS, symbolic_shapes.ShapeEnv()
        mode = FakeTensorMode(shape_env=shapes, allow_non_fake_inputs=True, static_shapes=True)
        fake = mode.from_tensor if rows else functools.partial(self._fake, mode)
        fakes = [fake(tensor) for tensor in resized(inputs, self._tile)]
        fakes += [mode.from_tensor(tensor) for tensor in captured]
        with torch.no_grad():
            with mode:
                module = trace(lambda *tensors: recording.replay(*tensors), *fakes)
            with torch._guards.tracing(torch._guards.TracingContext(mode)):
                self._run = _inductor(module, fakes)
        size: Any = fakes[0].shape[0]
        self._size = None if symbolic_shapes.is_concrete_int(size) else size.node.expr
        self._guards = [guard.expr for guard in shapes.guards]
        self.fits = functools.cache(self._satisfies_guards)

    @staticmethod
    def _fake(mode: FakeTensorMode, tensor: Tensor) -> Tensor:
        kinds = symbolic_shapes.DimDynamic
        sizes = [kinds.DUCK] + [kinds.STATIC] * (tensor.dim() - 1)
        context: Any = symbolic_shapes.StatelessSymbolicContext(dynamic_sizes=sizes)
        return mode.from_tensor(tensor, static_shapes=False, symbolic_context=context)

    def _satisfies_guards(self, rows: int) -> bool:
        if self._size is None:
            return rows == self._tile
        return rows > 1 and all(guard.subs(self._size, rows) == True for guard in self._guards)  # noqa: E712

    def __call__(self, captured: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        rows = inputs[0].shape[0]
        if self.fits(rows):
            results = self._run([tensor.contiguous() for tensor in inputs] + captured)
            return tuple([result.contiguous() for result in results])
        size = 2 if rows == 1 and self.fits(2) else self._tile
        tiles = zip(*(tensor.split(size) for tensor in inputs), strict=True)
        pieces = [self._run(resized(tile, size) + captured) for tile in tiles]
        return tuple(torch.cat(parts)[:rows] for parts in zip(*pieces, strict=True))


def _compile(function: Batched, inputs: Sequence[Tensor], sums: bool) -> Batched | str:
    """The function compiled, or the reason why it is not."""
    (recording, captured), rows = record_any_size(function, inputs), None
    if recording is None:
        (recording, captured), rows = record(function, resized(inputs, _TILE_ROWS)), _TILE_ROWS
    kinds = [(tensor.shape[1:], tensor.dtype, tensor.device) for tensor in inputs]
    key = repr((recording, rows, kinds, torch.get_default_dtype()))
    if key not in _cache:
        structure = repr(
            (kinds, [step[0] or step[1] for step in recording.steps], recording.outputs)
        )
        if _variants[structure] >= _MOST_VARIANTS:
            return "a Python number in it keeps changing; hold that number in a tensor"
        try:
            _cache[key] = _Program(recording, inputs, captured, rows)
        except Exception as error:
            _cache[key] = first_line(error)
        _variants[structure] += 1
        if len(_cache) > _MOST_CACHED:
            _cache.popitem(last=False)
    _cache.move_to_end(key)
    program = _cache[key]
    if sums and not isinstance(program, str) and not program.fits(len(inputs[0])):
        return "its code does not suit this many rows"
    return program if isinstance(program, str) else functools.partial(program, captured)


def compiled(
    name: str | None, function: Batched, *inputs: Tensor, sums: bool = False
) -> Batched | None:
    """``function`` compiled for this run, without a graph; or ``None``, with a warning if named.

    A function that ``sums`` over its rows cannot run in tiles, and serves this many rows only.
    """
    try:
        fast = _compile(function, inputs, sums)
    except Unrecordable as error:
        fast = str(error)
    if not isinstance(fast, str):
        probe = [tensor.flip(0) for tensor in resized(inputs, _CHECK_ROWS)]
        pairs = zip(fast(*probe), function(*probe), strict=True)
        if all(a.shape == b.shape and agree(a, b, relative=True) for a, b in pairs):
            return fast
        fast = "the compiled code gave other values"
    if name is not None:
        warn(f"{name} could not be compiled ({fast}), so it runs eagerly.", PerformanceWarning)
    return None
