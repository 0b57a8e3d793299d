"""Runs a recording as straight-line Python, without vmap, autograd or a compiler.

On a small batch those layers take most of a Pyro density's time. This is only for a function whose
operations never change, since nothing notices if they do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .checks import agree
from .recording import Batched, Recording, Size, Slot, Unrecordable, record_any_size, resized

_CHECK_ROWS = 7


def _slots(value: Any) -> set[int]:
    if isinstance(value, tuple):
        return set().union(*map(_slots, value))
    return {value.index} if isinstance(value, Slot) else set()


def _straight(recording: Recording, captured: list[Tensor]) -> Batched:
    """Steps that nothing needs are left out, and a tensor is dropped after its last use."""
    names: dict[str, Any] = {}

    def text(value: Any) -> str:
        if isinstance(value, Slot):
            return f"t{value.index}"
        if isinstance(value, Size):
            return f"{value.per_row} * rows + {value.rest}"
        if isinstance(value, tuple):
            return f"[{', '.join(map(text, value))}]"
        names[name := f"c{len(names)}"] = value
        return name

    held = [results[0] for operation, _, _, results in recording.steps if operation is None]
    names |= {f"t{index}": tensor for index, tensor in zip(held, captured, strict=True)}
    needed, lines = _slots(recording.outputs) | set(held), [f"return {text(recording.outputs)}"]
    for operation, args, kwargs, results in reversed(recording.steps):
        # A write may reach a later step through a view.
        if operation is None or not (needed & set(results) or operation._schema.is_mutable):
            continue
        last = _slots((args, kwargs)) - needed
        needed |= last
        lines += [f"del t{index}" for index in last]
        targets = ", ".join(f"t{index}" for index in results)
        single = [str(kind.type) for kind in operation._schema.returns] == ["Tensor"]
        arguments = [*map(text, args), *(f"{key}={text(value)}" for key, value in kwargs)]
        call = f"{text(operation._op)}({', '.join(arguments)})"
        lines.append(f"{targets} = {call}" if single else f"{targets}, = flat({call})")
    inputs = ", ".join(f"t{index}" for index in range(recording.inputs))
    body = "\n    ".join(["rows = t0.shape[0]", *reversed(lines)])
    names["flat"] = lambda results: [x for x in results if x is not None]
    exec(f"def run({inputs}):\n    {body}", names)
    return names["run"]


def played_back(function: Batched, inputs: Sequence[Tensor]) -> Batched | None:
    """``function`` without a graph, or ``None`` if it cannot be played back."""
    probe = resized(inputs, _CHECK_ROWS)
    try:
        recording, captured = record_any_size(function, inputs)
        if recording is None:
            return None
        straight = _straight(recording, captured)
        pairs = zip(straight(*probe), function(*probe), strict=True)
        if not all(a.shape == b.shape and agree(a, b, relative=True) for a, b in pairs):
            return None
    except (Unrecordable, RuntimeError):
        return None

    def run(*tensors: Tensor) -> tuple[Tensor, ...]:
        # An axis of one row could be squeezed away.
        if tensors[0].shape[0] < 2:
            return function(*tensors)
        return tuple(straight(*(tensor.detach().contiguous() for tensor in tensors)))

    return run
