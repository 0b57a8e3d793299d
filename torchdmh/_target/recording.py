"""Records a batched function as a plain value, from which it can be run again.

A ``Recording`` lists the operations that the function ran, down to every Python number, and which
of their results it returned. It holds no tensor: those that the function captured are further
inputs. So equal recordings are the same function, and one can be its own cache key.

``make_fx`` gives such a graph too, but takes a hundred times as long, and a ``Sampler`` needs one
for every call.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .cost import tensors_in
from .modes import ProbeMode
from .tracing import BatchableForms

Batched = Callable[..., tuple[Tensor, ...]]
# Primes, so that no other dimension is mistaken for the batch.
_PROBE_ROWS = 37, 43
_aten = torch.ops.aten
_FRESH = (_aten.lift_fresh.default, _aten.lift_fresh_copy.default)
_ESCAPES = ("numpy", "__array__", "tolist", "data_ptr", "__dlpack__")


class Unrecordable(Exception):
    """The function does something that a list of operations cannot hold."""


@dataclass(frozen=True)
class Slot:
    """A tensor: an input, a captured one or a result, numbered in the order they appeared."""

    index: int


@dataclass(frozen=True)
class Size:
    per_row: int
    rest: int


class Recording(NamedTuple):
    inputs: int
    # (operation, args, kwargs, slots of its results). A captured tensor's operation is None.
    steps: tuple[tuple[Any, Any, Any, tuple[int, ...]], ...]
    outputs: tuple[Slot, ...]

    def replay(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Takes the inputs, then the captured tensors."""
        slots, captured = dict(enumerate(tensors[: self.inputs])), iter(tensors[self.inputs :])

        def real(value: Any) -> Any:
            if isinstance(value, Slot):
                return slots[value.index]
            if isinstance(value, Size):
                return value.per_row * tensors[0].shape[0] + value.rest
            return [real(item) for item in value] if isinstance(value, tuple) else value

        for operation, args, kwargs, results in self.steps:
            if operation is None:
                found = next(captured)
            else:
                found = operation(*real(args), **dict(real(kwargs)))
            slots.update(zip(results, tensors_in(found), strict=True))
        return tuple(real(self.outputs))


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[tuple[Any, Any, Any, tuple[int, ...]]] = []
        self.captured: list[Tensor] = []
        # Holding each tensor keeps its id from being reused.
        self._slots: dict[int, tuple[int, Tensor]] = {}
        self._count = 0
        self._moving: set[int] = set()  # storages whose values depend on the inputs
        self._add(inputs, moving=True)

    def _add(self, tensors: Any, *, moving: bool) -> tuple[int, ...]:
        first = self._count
        for tensor in tensors_in(tensors):
            self._slots[id(tensor)], self._count = (self._count, tensor), self._count + 1
            self._moving.update([storage(tensor)] if moving else [])
        return tuple(range(first, self._count))

    def moves(self, tensors: Any) -> bool:
        return any(storage(tensor) in self._moving for tensor in tensors_in(tensors))

    def _capture(self, tensor: Tensor, kept: Tensor, *more: Any) -> None:
        strides = kept.stride() if kept.layout == torch.strided else kept.layout
        kind = repr((kept.shape, strides, kept.dtype, kept.device))
        self.steps.append((None, kind, more, self._add(tensor, moving=False)))
        self.captured.append(kept)

    def describe(self, value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return tuple(map(self.describe, value))
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self._slots:
            self._capture(value, value)
        return Slot(self._slots[id(value)][0])

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _FRESH:
            # It was made from Python numbers or a NumPy array, which may change under it.
            (fresh,) = args
            data = fresh.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy()
            self._capture(fresh, fresh.clone(), hashlib.blake2b(data.tobytes()).hexdigest())
            func, kwargs = _aten.clone.default, None
        described = self.describe(args), self.describe(tuple((kwargs or {}).items()))
        moving, result = self.moves((args, kwargs)), func(*args, **(kwargs or {}))
        if results := self._add(result, moving=moving):
            self.steps.append((func, *described, results))
        elif moving and result is not None:
            raise Unrecordable("Python reads a value that depends on the state")
        return result


def storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


class NoEscape(ProbeMode):
    """Raises if a tensor that ``moves`` with the state leaves torch, or is given ``hooks``."""

    def __init__(self, moves: Callable[[Any], bool], *, hooks: bool = False) -> None:
        super().__init__()
        self._moves, self._hooks = moves, hooks

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _ESCAPES and self._moves(args):
            raise Unrecordable("it takes the state out of torch")
        if self._hooks and name == "register_hook" and self._moves(args):
            raise Unrecordable("a hook may change its gradient")
        return func(*args, **(kwargs or {}))


def record(function: Batched, inputs: Sequence[Tensor]) -> tuple[Recording, list[Tensor]]:
    """For batches of this size. Also returns the captured tensors."""
    recorder = _Recorder(inputs)
    with NoEscape(recorder.moves), BatchableForms(), recorder:
        results = function(*inputs)
    outputs = recorder.describe(results)
    captured = [tensor.detach() for tensor in recorder.captured]
    return Recording(len(inputs), tuple(recorder.steps), outputs), captured


def _for_any_size(first: Recording, second: Recording, rows: tuple[int, int]) -> Recording | None:
    """One recording from two, if they differ only in whole numbers that grow with the rows."""

    def merged(a: Any, b: Any) -> Any:
        if isinstance(a, tuple) and isinstance(b, tuple):
            return tuple(merged(*pair) for pair in zip(a, b, strict=True))
        if a is b or repr(a) == repr(b):
            return a
        if type(a) is type(b) is int and (b - a) % (rows[1] - rows[0]) == 0:
            per_row = (b - a) // (rows[1] - rows[0])
            return Size(per_row, a - per_row * rows[0])
        raise ValueError

    try:
        return Recording(*merged(tuple(first), tuple(second)))
    except ValueError:
        return None


def resized(inputs: Sequence[Tensor], rows: int) -> list[Tensor]:
    return [tensor[torch.arange(rows) % len(tensor)].detach().contiguous() for tensor in inputs]


def record_any_size(
    function: Batched, inputs: Sequence[Tensor]
) -> tuple[Recording | None, list[Tensor]]:
    """``None`` if the operations depend on the number of rows."""
    (first, captured), (second, _) = (record(function, resized(inputs, n)) for n in _PROBE_ROWS)
    return _for_any_size(first, second, _PROBE_ROWS), captured
