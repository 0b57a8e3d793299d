"""Makes one recording from another that has the same values."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._torch.operations import LINALG_CHECK, Operation, aten
from .facts import dependence
from .play import pruned, straight
from .record import DETACH, Recording, Slot, Step, record, slots_in

_VIEWS = aten("view"), aten("_unsafe_view")
_SCATTERS = {
    "select_scatter": "select.int",
    "slice_scatter": "slice.Tensor",
    "diagonal_scatter": "diagonal",
    "as_strided_scatter": "as_strided",
}
_LOOKUPS = "index", "gather", "index_select", "embedding"
_memories = itertools.count(-1, -1)


class Builder:
    """Writes a new recording, step by step. ``new`` says what became of the old one's slots."""

    def __init__(self, old: Recording) -> None:
        self.old, self.captured = old, dict(old.captured)
        self.steps: list[Step] = []
        self.new: dict[Slot, Slot] = {}

    def renamed(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple([self.renamed(item) for item in value])
        return self.new.get(value, value) if isinstance(value, Slot) else value

    def read(self, step: Step) -> Step:
        """An old step, on the new slots."""
        kwargs = {key: self.renamed(value) for key, value in step.kwargs.items()}
        return Step(
            step[0], self.renamed(step.args), kwargs, step.results, self.renamed(step.reads)
        )

    def append(self, step: Step) -> Sequence[Slot]:
        self.steps.append(step)
        return step.results

    def add(
        self,
        operation: Operation | str,
        *args: Any,
        like: Slot | None = None,
        shape: Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        kwargs: dict[str, Any] | None = None,
    ) -> Slot:
        """The result is ``like`` a slot, by default the first argument, in what is not given."""
        reads, index = slots_in([args, *(kwargs or {}).values()]), next(_memories)
        like = like or reads[0]
        size = like.shape if shape is None else torch.Size(shape)
        result = Slot(index, size, dtype or like.dtype, like.device, index)
        operation = aten(operation) if isinstance(operation, str) else operation
        return self.append(Step(operation, args, kwargs or {}, (result,), tuple(reads)))[0]

    def finish(self, *more: Slot) -> Recording:
        outputs = *self.renamed(self.old.outputs), *more
        return pruned(Recording(self.old.inputs, self.captured, self.steps, outputs))


def _unseen_write(builder: Builder, step: Step, target: Slot) -> None:
    """One that autograd does not see. It changes the values of ``target``, and leaves its graph."""
    copy = builder.add("clone", builder.add(DETACH, target))
    value = builder.add(
        DETACH, builder.add(step.operation, copy, *step.args[1:], kwargs=step.kwargs)
    )
    zero = builder.add("nan_to_num", builder.add("sub.Tensor", target, builder.add(DETACH, target)))
    builder.add("copy_", target, builder.add("add.Tensor", value, zero))


def _with_detach(recording: Recording) -> Recording:
    """What ran without a graph is detached instead."""
    builder = Builder(recording)
    attached: dict[Slot, Slot] = {}  # for each detached view, the same view with its graph
    for old in recording.steps:
        step, first = builder.read(old), old.args[0] if old.args else None
        behind = attached.get(first) if isinstance(first, Slot) else None
        in_place = step.operation.written[:1] == ((0, "self"),) and isinstance(first, Slot)
        if in_place and (behind or not old.grad_enabled) and step.args[0].dtype.is_floating_point:
            _unseen_write(builder, step, target := behind or step.args[0])
            builder.new[old.results[0]] = step.args[0]
            attached.update({old.results[0]: target} if behind else {})
            continue
        builder.append(step)
        if step.operation.is_view and (behind or step.operation is DETACH or not old.grad_enabled):
            twins = [behind or step.args[0]]
            if step.operation is not DETACH:
                twins = [replace(slot, index=next(_memories)) for slot in step.results]
                args = behind or step.args[0], *step.args[1:]
                builder.append(Step(step[0], args, step.kwargs, (*twins,), (*slots_in(args),)))
            attached.update(zip(old.results, twins, strict=True))
        if not old.grad_enabled:
            builder.new.update({slot: builder.add(DETACH, slot) for slot in step.results})
    return builder.finish()


def _scattered(builder: Builder, step: Step) -> Slot:
    """A write through a view, by its flat places. Under vmap, torch's own has a wrong gradient."""
    base, source, *where = step.args
    places = torch.arange(base.shape.numel(), device=base.device).view(base.shape)
    places = aten(_SCATTERS[step.operation.name]).call(places, *where, **step.kwargs)
    index = Slot(n := next(_memories), torch.Size([places.numel()]), places.dtype, base.device, n)
    builder.captured[index] = places.flatten().clone()
    source = builder.add("to.dtype", source, base.dtype, dtype=base.dtype)
    flat, values = (
        builder.add("reshape", x, (-1,), shape=[x.shape.numel()]) for x in (base, source)
    )
    flat = builder.add("scatter.src", flat, 0, index, values)
    return builder.add("reshape", flat, tuple(base.shape), like=base)


def functional(recording: Recording, *inputs: Tensor) -> Recording:
    """With the same gradients too, in a form that vmap can batch: nothing is written in place.

    ``inputs`` are those that it was recorded on.
    """
    recording = _with_detach(recording)
    if any(step.operation.written for step in recording.steps):
        tensors = [tensor.detach() for tensor in (*inputs, *recording.captured.values())]
        with torch.no_grad():
            again, _ = record(torch.func.functionalize(straight(recording)), *tensors)
        captured = dict(zip(again.inputs[len(inputs) :], recording.captured.values(), strict=True))
        recording = Recording(
            again.inputs[: len(inputs)], captured | again.captured, again.steps, again.outputs
        )
    builder = Builder(recording)
    for step in map(builder.read, recording.steps):
        name, args = step.operation.name, step.args
        masks = [x for x in slots_in(args[1:2]) if x.dtype == torch.bool and name == "index_put"]
        if step.operation in _VIEWS:
            # Strides differ in a batch.
            builder.append(step._replace(operation=aten("reshape")))
        elif name in _SCATTERS:
            builder.new[step.results[0]] = _scattered(builder, step)
        elif name == "copy":
            source = builder.add("to.dtype", args[1], args[0].dtype, dtype=args[0].dtype)
            builder.new[step.results[0]] = builder.add(
                "expand", source, args[0].shape, like=args[0]
            )
        elif masks and args[1] == (masks[0],) and not args[2].shape and not any(args[3:]):
            # How many entries a mask picks differs from row to row.
            shape = (*masks[0].shape, *(1,) * (len(args[0].shape) - len(masks[0].shape)))
            mask = builder.add("reshape", masks[0], shape, shape=shape)
            builder.new[step.results[0]] = builder.add(
                "where.self", mask, args[2], args[0], like=args[0]
            )
        else:
            builder.append(step)
    return builder.finish()


def _held_in_range(builder: Builder, step: Step, moving: list[Slot], failures: list[Slot]) -> Step:
    def held(index: Slot | None, size: int, lowest: int) -> Slot | None:
        if index is None or index.dtype not in (torch.int32, torch.int64) or index not in moving:
            return index
        inside = builder.add("clamp", index, lowest, size - 1)
        failures.append(builder.add("ne.Tensor", inside, index, dtype=torch.bool))
        return inside

    name, (table, *args) = step.operation.name, step.args
    if name == "index":
        args[0] = tuple(held(x, n, -n) for x, n in zip(args[0], table.shape, strict=False))
    elif name == "embedding":
        args[0] = held(args[0], table.shape[0], 0)
    else:
        args[1] = held(args[1], (table.shape or [1])[args[0]], 0)
    return step._replace(args=(table, *args), reads=(table, *slots_in(args)))


def with_failures(recording: Recording) -> Recording:
    """Raises nothing where a factorisation fails or a table is indexed out of range.

    If that can happen, a last output says for each such step, in order, whether it did.
    """
    builder, failures = Builder(recording), list[Slot]()
    for step, moving in dependence(recording):
        if step.operation is LINALG_CHECK:
            failures += [builder.add("ne.Scalar", step.args[0], 0, dtype=torch.bool)] * bool(moving)
        elif moving and step.operation.name in _LOOKUPS:
            builder.append(_held_in_range(builder, step, moving, failures))
        else:
            builder.append(step)
    each = tuple(builder.add("any", failed, shape=()) for failed in failures)
    return builder.finish(*[builder.add("stack", each, shape=[len(each)])] if each else ())
