"""``compile=True``: TorchInductor, behind a cache that cannot go stale.

``torch.compile`` checks its guards on every call, which costs more than a small density does. Here
the function runs eagerly once for each run, and the operations it performs are the cache key. Every
tensor it captured is an input of the compiled code, so updates and rebinding are both seen, while a
changed Python number changes the key.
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
from torch.utils._python_dispatch import TorchDispatchMode

from .._errors import PerformanceWarning, first_line, warn
from .checks import agree
from .cost import tensors_in
from .tracing import trace

Batched = Callable[..., tuple[Tensor, ...]]

# Primes, so that no other dimension is mistaken for the batch.
_PROBE_ROWS, _TYPICAL_ROWS, _TILE_ROWS = 7, 1021, 251
_MOST_VARIANTS, _MOST_CACHED = 4, 64
_OPTIONS: dict[str, Any] = {"size_asserts": False, "cpp.dynamic_threads": True}
_FRESH = (torch.ops.aten.lift_fresh.default, torch.ops.aten.lift_fresh_copy.default)

_cache: OrderedDict[Hashable, _Program | str] = OrderedDict()
_variants: Counter[Hashable] = Counter()


class _Recorder(TorchDispatchMode):
    """Notes the operations on tensors, apart from the Python values that they were given."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.structure: list[Hashable] = []
        self.constants: list[Hashable] = []
        self.captured: list[Tensor] = []
        self._seen: dict[int, tuple[int, Tensor]] = {}
        self._describe(inputs)
        self.captured.clear()

    def _add(self, tensor: Tensor) -> None:
        # Holding the tensor keeps its id from being reused.
        self._seen.setdefault(id(tensor), (len(self._seen), tensor))

    def _describe(self, value: Any) -> Hashable:
        if isinstance(value, (list, tuple)):
            return tuple(map(self._describe, value))
        if not isinstance(value, Tensor):
            self.constants.append(repr(value))
            return None
        if id(value) not in self._seen:
            self._add(value)
            self.captured.append(value)
            self.structure.append((value.shape, value.stride(), value.dtype, value.device))
        return self._seen[id(value)][0]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in _FRESH:
            self.constants.append((result.dtype, repr(result.tolist())))
        else:
            self.structure.append((func, self._describe((args, tuple((kwargs or {}).items())))))
        for tensor in tensors_in(result):
            self._add(tensor)
        return result


def _resized(inputs: Sequence[Tensor], rows: int) -> list[Tensor]:
    return [tensor[torch.arange(rows) % len(tensor)].detach().contiguous() for tensor in inputs]


def _inductor(module: torch.fx.GraphModule, inputs: list[Tensor]) -> Callable[[list[Tensor]], Any]:
    """Inductor's code, without autograd's wrappers where they would have nothing to do."""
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
    with torch._functorch.config.patch(enable_autograd_cache=False):
        wrapped: Any = compile_fx(module, inputs, inner_compile=keep, config_patches=_OPTIONS)
    return bare[0] if len(bare) == 1 else lambda arguments: wrapped(*arguments)


class _Program:
    """Compiled code for a batch of any size, or of one size if the function insists on it."""

    def __init__(self, function: Batched, inputs: Sequence[Tensor], captured: list[Tensor]) -> None:
        for rows in (_TYPICAL_ROWS, _TILE_ROWS):
            shapes = symbolic_shapes.ShapeEnv()
            mode = FakeTensorMode(shape_env=shapes, allow_non_fake_inputs=True, static_shapes=True)
            fakes = [self._fake(mode, tensor) for tensor in _resized(inputs, rows)]
            with mode:
                module = trace(function, *fakes)
            # len(x) and the like fix the size; a smaller tile then wastes less on padding.
            if not symbolic_shapes.is_concrete_int(fakes[0].shape[0]):
                break
        fakes += self._lift(module, captured, mode)
        # A new module keeps only the constants still in use, so the cache holds no user tensor.
        module = torch.fx.GraphModule(module, module.graph)
        with torch.no_grad(), torch._guards.tracing(torch._guards.TracingContext(mode)):
            self._run = _inductor(module, fakes)
        size: Any = fakes[0].shape[0]
        self._tile, self._size = rows, size.node.expr
        self._guards = [guard.expr for guard in shapes.guards]
        self._fits = functools.cache(self._satisfies_guards)

    @staticmethod
    def _fake(mode: FakeTensorMode, tensor: Tensor) -> Tensor:
        kinds = symbolic_shapes.DimDynamic
        sizes = [kinds.DUCK] + [kinds.STATIC] * (tensor.dim() - 1)
        context: Any = symbolic_shapes.StatelessSymbolicContext(dynamic_sizes=sizes)
        return mode.from_tensor(tensor, static_shapes=False, symbolic_context=context)

    @staticmethod
    def _lift(module: Any, captured: list[Tensor], mode: FakeTensorMode) -> list[Tensor]:
        """Turns the captured tensors from constants of the graph into its last inputs."""
        graph, inputs, fakes = module.graph, {}, []
        body = next(node for node in graph.nodes if node.op != "placeholder")
        for index, tensor in enumerate(captured):
            with graph.inserting_before(body):
                inputs[id(tensor)] = node = graph.placeholder(f"captured_{index}")
            node.meta["val"] = mode.from_tensor(tensor.detach(), static_shapes=True)
            fakes.append(node.meta["val"])
        for node in graph.find_nodes(op="get_attr"):
            replacement = inputs.get(id(getattr(module, node.target)))
            if replacement is not None:
                node.replace_all_uses_with(replacement)
                graph.erase_node(node)
            elif any(user.target not in _FRESH for user in node.users):
                raise RuntimeError("it uses a tensor that is made outside torch on each call")
        return fakes

    def _satisfies_guards(self, rows: int) -> bool:
        if self._size.is_number:
            return rows == self._size
        return rows > 1 and all(guard.subs(self._size, rows) == True for guard in self._guards)  # noqa: E712

    def __call__(self, captured: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        rows = inputs[0].shape[0]
        if self._fits(rows):
            results = self._run([tensor.contiguous() for tensor in inputs] + captured)
            return tuple([result.contiguous() for result in results])
        size = 2 if rows == 1 and self._fits(2) else self._tile
        tiles = zip(*(tensor.split(size) for tensor in inputs), strict=True)
        pieces = [self._run(_resized(tile, size) + captured) for tile in tiles]
        return tuple(torch.cat(parts)[:rows] for parts in zip(*pieces, strict=True))


def _program(function: Batched, probe: list[Tensor], recorder: _Recorder) -> _Program | str:
    """The program for what was recorded, or the reason why there is none."""
    structure = tuple(recorder.structure)
    key = structure, tuple(recorder.constants)
    if key not in _cache:
        if _variants[structure] >= _MOST_VARIANTS:
            return "a Python number in it keeps changing; hold that number in a tensor"
        try:
            _cache[key] = _Program(function, probe, recorder.captured)
        except Exception as error:
            _cache[key] = first_line(error)
        _variants[structure] += 1
        if len(_cache) > _MOST_CACHED:
            _cache.popitem(last=False)
    _cache.move_to_end(key)
    return _cache[key]


def compiled(name: str | None, function: Batched, *inputs: Tensor) -> Batched | None:
    """``function`` compiled for this run, without a graph; or ``None``, with a warning if named."""
    probe = _resized(inputs, _PROBE_ROWS)
    with _Recorder(probe) as recorder:
        expected = function(*probe)
    program = _program(function, probe, recorder)
    if not isinstance(program, str):
        run = functools.partial(program, [tensor.detach() for tensor in recorder.captured])
        if all(agree(a, b, relative=True) for a, b in zip(run(*probe), expected, strict=True)):
            return run
        program = "the compiled code gave other values"
    if name is not None:
        warn(f"{name} could not be compiled ({program}), so it runs eagerly.", PerformanceWarning)
    return None
