"""Records what a function does to tensors, as a plain value.

A ``Recording`` lists ATen's operations in order, down to every Python number. It also has a step
wherever something happened that no operation holds, as when Python read a value. The recorder
judges nothing: every question is a pass over the recording.

``make_fx`` gives such a graph too, but takes a hundred times as long, and a ``Sampler`` with
``compile=True`` needs one for every call.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch.modes import DispatchMode, FunctionMode, is_dual, is_transformed, unrecorded
from .._torch.operations import Operation, aten, operation_of
from .._torch.tensors import is_differentiated, memory_of, tensors_in, unwrapped

Batched = Callable[..., tuple[Tensor, ...]]

# Steps that are no operation of ATen's.
READ = Operation("read")  # Python has seen a value
ESCAPE = Operation("escape")  # a tensor has left torch, or gone where the recorder cannot follow
RAISE = Operation("raise")  # its one argument is the operation that raised an exception
HOOK = Operation("hook")  # a tensor's gradient may be changed
ATTACH = Operation("attach", is_view=True)  # it has gained a graph, as from a custom backward

DETACH, _CLONE = aten("detach"), aten("clone")
_LITERALS = aten("lift_fresh"), aten("lift_fresh_copy")
# torch's functions that do such things below the dispatcher's sight.
_UNSEEN = {
    **dict.fromkeys(("numpy", "__array__", "tolist", "data_ptr", "__dlpack__"), ESCAPE),
    **dict.fromkeys(("untyped_storage", "apply_", "map_"), ESCAPE),
    **dict.fromkeys(("__float__", "__int__", "__complex__", "__index__"), READ),
    "register_hook": HOOK,
}
_DATA = vars(Tensor.__base__)["data"]
_FROM_LISTS = ("tensor", "as_tensor", "asarray", "new_tensor")


@dataclass(eq=False, slots=True)
class Slot:
    """A tensor at one time. A change in place gives it a new slot, with the same ``memory``."""

    index: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    memory: int
    requires_grad: bool = False  # known only of an input or a captured tensor
    is_literal: bool = False  # it was made from Python numbers or a NumPy array

    def __repr__(self) -> str:
        return f"t{self.index}"


@dataclass(frozen=True)
class Size:
    """A whole number that grows with the rows of the batch."""

    per_row: int
    rest: int


class Step(NamedTuple):
    """Its arguments have slots for tensors, and tuples for lists."""

    operation: Operation
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: tuple[Slot, ...]
    reads: tuple[Slot, ...]  # all the slots among its arguments
    grad_enabled: bool = True

    @property
    def written(self) -> list[Slot]:
        places = self.operation.written
        return slots_in(
            [self.args[n] if n < len(self.args) else self.kwargs.get(k) for n, k in places]
        )


@dataclass(frozen=True)
class Recording:
    inputs: tuple[Slot, ...]
    captured: dict[Slot, Tensor]  # what the function found elsewhere, by reference
    steps: list[Step]
    outputs: tuple[Slot, ...]
    # If asked for: each step's `reads` and then its `results`, as they were at that step.
    values: list[list[Tensor]] = field(default_factory=list)


def slots_in(value: Any) -> list[Slot]:
    if isinstance(value, (tuple, list)):
        return [slot for item in value for slot in slots_in(item)]
    return [value] if isinstance(value, Slot) else []


def _node_of(tensor: Tensor) -> Any:
    try:
        return tensor.grad_fn if tensor.requires_grad else None
    except RuntimeError:
        # A view that was made and written to under no_grad.
        return None


class _Recorder(DispatchMode):
    def __init__(self, keeps_values: bool) -> None:
        super().__init__()
        self.recording = Recording((), {}, [], ())
        # Holding each tensor keeps its id, and its memory's, from being reused.
        self._slots: dict[int, tuple[Slot, Tensor]] = {}
        self._count = 0
        self.differentiated: set[int] = set()  # in forward mode or under torch.func
        self._graphless: dict[
            Slot, Any
        ] = {}  # those that their step gave no node, with any old one
        self._keeps_values = keeps_values
        self._shown: defaultdict[int, list[tuple[list[Tensor], int]]] = defaultdict(list)

    def add(self, tensor: Tensor, requires_grad: bool = False) -> Slot:
        self._count += 1
        kind = tensor.shape, tensor.dtype, tensor.device
        slot = Slot(self._count, *kind, memory_of(tensor), requires_grad)
        self._slots[id(tensor)] = slot, tensor
        return slot

    def slot_of(self, tensor: Tensor) -> Slot:
        if (known := self._slots.get(id(tensor))) is None:
            slot = self.add(tensor, tensor.requires_grad or id(tensor) in self.differentiated)
            self.recording.captured[slot] = tensor
            return slot
        slot = known[0]
        if slot in self._graphless and _node_of(tensor) is not self._graphless[slot]:
            before, slot = slot, self.add(tensor)
            self._append(Step(ATTACH, (before,), {}, (slot,), (before,)), [tensor, tensor])
        return slot

    def _described(self, value: Any, slots: list[Slot], tensors: list[Tensor]) -> Any:
        if isinstance(value, Tensor):
            slots.append(slot := self.slot_of(value))
            tensors.append(value)
            return slot
        if isinstance(value, (list, tuple)):
            return tuple([self._described(item, slots, tensors) for item in value])
        return value

    def _append(self, step: Step, tensors: list[Tensor]) -> None:
        self.recording.steps.append(step)
        if self._keeps_values:
            self.recording.values.append(tensors)
            for place, tensor in enumerate(tensors):
                self._shown[memory_of(tensor)].append((tensors, place))

    def note(self, operation: Operation, arguments: Any, *args: Any) -> None:
        tensors = list(map(unwrapped, tensors_in(arguments)))
        self._append(Step(operation, args, {}, (), tuple(map(self.slot_of, tensors))), tensors)

    def _is_new(self, slot: Slot) -> bool:
        """torch's factories detach their result when someone else holds it, as we do."""
        steps = self.recording.steps
        fresh = bool(steps) and steps[-1].results == (slot,)
        return fresh and (not steps[-1].reads or steps[-1].operation.name.endswith("_like"))

    def _before_write(self, step: Step, tensors: list[Tensor]) -> None:
        for memory in {slot.memory for slot in step.written}:
            own = [(tensors, n) for n, slot in enumerate(step.reads) if slot.memory == memory]
            for values, place in self._shown.pop(memory, []) + own:
                values[place] = values[place].clone()

    def run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if not hasattr(func, "overloadpacket"):
            # An operation that takes functions, such as torch.cond.
            self.note(ESCAPE, (args, kwargs))
            return func(*args, **kwargs)
        operation, given = operation_of(func), args
        if operation in _LITERALS:
            # A NumPy array may change under it.
            operation, given = _CLONE, (args[0].clone(),)
            self.slot_of(given[0]).is_literal = True
        slots: list[Slot] = []
        tensors: list[Tensor] = []
        described = self._described(given, slots, tensors)
        named = {key: self._described(value, slots, tensors) for key, value in kwargs.items()}
        step = Step(operation, described, named, (), tuple(slots), torch.is_grad_enabled())
        if operation.written and self._keeps_values:
            self._before_write(step, tensors)
        try:
            result = func(*args, **kwargs)
        except Exception:
            self.note(RAISE, (args, kwargs), operation)
            raise
        made = [result] if operation.returns_one and result is not None else [*tensors_in(result)]
        if not made and result is not None:
            if operation.reads_values or operation.name == "_nnz":
                self.note(READ, tensors)
            return result
        if any(tensor.layout != torch.strided for tensor in made):
            # The number of a sparse tensor's entries is a shape, which Python may read unseen.
            self.note(READ, tensors)
        if operation is DETACH and self._is_new(slots[0]):
            self._slots[id(result)] = slots[0], result
            return result
        results = tuple(map(self.add, made))
        if operation is DETACH or not step.grad_enabled:
            self._graphless.update(zip(results, map(_node_of, made), strict=True))
        self._append(Step(*step[:3], results, *step[4:]), tensors + made)
        return result


def _fills_mask(tensor: Tensor, mask: Any, value: Any) -> bool:
    is_mask = isinstance(mask, Tensor) and mask.dtype == torch.bool
    return is_mask and mask.shape == tensor.shape and isinstance(value, (int, float))


class _Unseen(FunctionMode):
    """The recorder's upper half."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder, self._other_derivatives = recorder, is_transformed() or is_dual()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if self._other_derivatives:
            with unrecorded():
                found = filter(is_differentiated, tensors_in((args, kwargs)))
                self._recorder.differentiated.update(id(unwrapped(x)) for x in found)
        if name in _UNSEEN:
            self._recorder.note(_UNSEEN[name], args)
        elif name == "__set__" and func.__self__ is _DATA:
            self._recorder.note(ESCAPE, args)
        elif name == "__setitem__" and _fills_mask(*args):
            # The same write. torch's own would read a mask of one entry, and fail under vmap.
            return args[0].masked_fill_(*args[1:])
        elif name == "__get__" and func.__self__ is _DATA and unwrapped(args[0]) is not args[0]:
            return args[0].detach()
        elif name in _FROM_LISTS:
            lists = [x for x in (*args, *(kwargs or {}).values()) if isinstance(x, (list, tuple))]
            if any(True for _ in tensors_in(lists)):
                self._recorder.note(READ, lists)
        return func(*args, **(kwargs or {}))


def record(
    function: Callable[..., Any],
    *inputs: Tensor,
    values: bool = False,
    catch: tuple[type[Exception], ...] = (),
) -> tuple[Recording, Any]:
    """Runs the function once, and also returns its result, or an exception of a kind to ``catch``.

    The outputs are the tensors in the result, which may be nested.
    """
    recorder = _Recorder(values)
    slots = tuple(recorder.add(unwrapped(x), x.requires_grad) for x in inputs)
    try:
        with _Unseen(recorder), recorder:
            result = function(*inputs)
    except catch as error:
        result = error
    outputs = tuple(recorder.slot_of(unwrapped(x)) for x in tensors_in(result))
    return replace(recorder.recording, inputs=slots, outputs=outputs), result


def resized(inputs: Sequence[Tensor], rows: int) -> list[Tensor]:
    return [tensor[torch.arange(rows) % len(tensor)].detach().contiguous() for tensor in inputs]
