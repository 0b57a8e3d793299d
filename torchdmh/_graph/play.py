"""Runs a recording as straight-line Python, without the layers that its function went through.

On a small batch, Pyro's handlers, vmap and autograd take most of a density's time.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._torch.tensors import tensors_in
from .facts import objection
from .record import ATTACH, Batched, Recording, Size, Slot, record, resized

# Primes, so that no other axis is mistaken for the batch.
_RECORDED_ROWS = 37, 43


def pruned(recording: Recording, outputs: Sequence[Slot] | None = None) -> Recording:
    """Without what the outputs do not need. Checks stay, and so does a write, for its views."""
    outputs = recording.outputs if outputs is None else tuple(outputs)
    needed, steps = set(outputs), []
    for step in reversed(recording.steps):
        acts = step.operation.call is not None and (step.operation.written or not step.results)
        if acts or not needed.isdisjoint(step.results):
            steps.append(step)
            needed.update(step.reads)
    captured = {slot: tensor for slot, tensor in recording.captured.items() if slot in needed}
    return Recording(recording.inputs, captured, steps[::-1], outputs)


def straight(recording: Recording) -> Batched:
    """A function of the inputs and then the captured tensors. It frees each after its last use."""
    names: dict[str, Any] = {"flat": tensors_in}
    variables: dict[Slot, str] = {}

    def text(value: Any) -> str:
        if isinstance(value, Slot):
            return variables.setdefault(value, f"t{len(variables)}")
        if isinstance(value, Size):
            return f"{value.per_row} * rows + {value.rest}"
        if isinstance(value, tuple):
            return f"[{', '.join(map(text, value))}]"
        names[name := f"c{id(value)}"] = value
        return name

    given = *recording.inputs, *recording.captured
    head = f"def run({', '.join(map(text, given))}):\n    rows = t0.shape[0]"
    live, lines = {*recording.outputs, *given}, [f"return tuple({text(recording.outputs)})"]
    for operation, args, kwargs, results, reads, _ in reversed(recording.steps):
        lines += [f"del {text(slot)}" for slot in set(reads) - live]
        live.update(reads)
        arguments = ", ".join([*map(text, args), *(f"{k}={text(v)}" for k, v in kwargs.items())])
        call = arguments if operation is ATTACH else f"{text(operation.call)}({arguments})"
        single = results and (operation.returns_one or operation is ATTACH)
        lines.append(
            f"{text(results[0])} = {call}" if single else f"{text(results)} = flat({call})"
        )
    exec("\n    ".join([head, *reversed(lines)]), names)
    return names["run"]


def bound(recording: Recording) -> Batched:
    """A function of the inputs alone."""
    run, captured = straight(recording), tuple(recording.captured.values())
    return lambda *inputs: run(*inputs, *captured)


def _for_any_size(first: Recording, second: Recording) -> Recording | None:
    """One recording from two, if they differ only in whole numbers that grow with the rows."""
    few, more = _RECORDED_ROWS

    def merged(a: Any, b: Any) -> Any:
        if isinstance(a, tuple) and isinstance(b, tuple):
            return tuple([merged(*pair) for pair in zip(a, b, strict=True)])
        if a is b or repr(a) == repr(b):
            return a
        if type(a) is type(b) is int and (b - a) % (more - few) == 0:
            return Size(per_row := (b - a) // (more - few), a - per_row * few)
        raise ValueError

    try:
        for (slot, x), y in zip(first.captured.items(), second.captured.values(), strict=True):
            if x.shape != y.shape or (slot.is_literal and digest(x) != digest(y)):
                return None
        steps = []
        for a, b in zip(first.steps, second.steps, strict=True):
            _, args, named = merged(*((x[0], x.args, tuple(x.kwargs.items())) for x in (a, b)))
            steps.append(a._replace(args=args, kwargs=dict(named)))
        return replace(first, steps=steps, outputs=merged(first.outputs, second.outputs))
    except ValueError:
        return None


def digest(tensor: Tensor) -> int:
    return hash(tensor.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().tobytes())


def record_batches(
    function: Batched, inputs: Sequence[Tensor], rows: int | None = None
) -> Recording | str | None:
    """A recording that stands for the function on this many ``rows``, or on any number.

    A string is the reason why there is none. ``None`` means that its steps depend on the number.
    """
    found = []
    for count in (rows,) if rows else _RECORDED_ROWS:
        recording, _ = record(function, *resized(inputs, count))
        if cause := objection(recording):
            return cause
        detached = {slot: tensor.detach() for slot, tensor in recording.captured.items()}
        found.append(pruned(replace(recording, captured=detached)))
    return found[0] if rows else _for_any_size(*found)


def played_back(function: Batched, inputs: Sequence[Tensor]) -> Batched | None:
    """``function`` without a graph, or ``None`` if it cannot be played back.

    It is only for functions of our own making, since nothing notices if their steps change.
    """
    recording = record_batches(function, inputs)
    if not isinstance(recording, Recording):
        return None
    fast = bound(recording)

    def run(*tensors: Tensor) -> tuple[Tensor, ...]:
        # An axis of one row could be squeezed away.
        if tensors[0].shape[0] > 1:
            # Only the function itself knows what follows when one of its steps raises.
            with suppress(RuntimeError, IndexError):
                return fast(*(tensor.detach().contiguous() for tensor in tensors))
        return function(*tensors)

    return run
