"""The steps of a recording whose result jumps as the state and a parameter move.

A comparison's *gap* is the difference of its two sides. Rounding, signs and buckets have one too.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._precision import widen
from .known import ORDERINGS, SHAPE_ONLY, STEPS
from .play import pruned, straight
from .record import ATTACH, DETACH, READ, Recording, Slot, Step

_STATE, _PARAMETER, _CAPTURED = 1, 2, 4
# They jump at no one place, or at one that shows as a wall.
_NO_EDGE = "any", "all", "isnan", "isinf", "linalg_cholesky_ex", "linalg_inv_ex", "_linalg_solve_ex"


class Gap(NamedTuple):
    """``left - right``, which broadcast. Beyond ``reach``, another threshold is the nearer."""

    left: Tensor
    right: Tensor | float
    reach: float = math.inf


def _whole(x: Tensor, offset: float = 0) -> Gap:
    return Gap(x, (x.detach() - offset).round() + offset, 0.5)


def _quotient(a: Any, b: Any, **_: Any) -> Gap:
    return _whole(a / b)


def _bucket(x: Tensor, bounds: Tensor, *_: Any, **__: Any) -> Gap:
    rows = bounds.detach().contiguous()
    if rows.shape[-1] == 1:
        return Gap(x, bounds)
    index = torch.searchsorted(
        ((rows[..., 1:] + rows[..., :-1]) / 2).to(x), x.detach().contiguous()
    )
    nearest = bounds[index] if bounds.dim() == 1 else bounds.gather(-1, index)
    return Gap(x, nearest, float(rows.diff().min()) / 2)


_GAPS: dict[str, Callable[..., Gap]] = {
    **dict.fromkeys(ORDERINGS, lambda a, b: Gap(a, b)),
    **dict.fromkeys(("sign", "sgn", "signbit", "heaviside"), lambda x, *_: Gap(x, 0)),
    **dict.fromkeys(("floor", "ceil", "trunc", "frac"), _whole),
    **dict.fromkeys(("floor_divide", "div", "remainder", "fmod"), _quotient),
    "_to_copy": lambda x, **_: _whole(x),
    "round": lambda x, decimals=0: _whole(x * 10**decimals, 0.5),
    "copysign": lambda _, x: Gap(x, 0),
    "threshold": lambda x, limit, _: Gap(x, limit),
    "threshold_backward": lambda _, x, limit: Gap(x, limit),
    "hardshrink": lambda x, limit=0.5: Gap(x.abs(), limit),
    "bucketize": _bucket,
    "searchsorted": lambda bounds, x, **_: _bucket(x, bounds),
}


class Comparison(NamedTuple):
    """Of the state with something that the function captured."""

    step: int
    result: Slot
    name: str
    moves: bool  # whether that something depends on a tensor that requires grad
    has_gap: bool
    detached: dict[Slot, int]  # operands that depend on the state, and the steps that detached them


def _jumping(step: Step) -> Slot | None:
    """The result of it that may jump."""
    name, choices = step.operation.name, [x for x in step.results if not x.dtype.is_floating_point]
    if (
        name in SHAPE_ONLY
        or name in _NO_EDGE
        or not any(x.dtype.is_floating_point for x in step.reads)
    ):
        return None
    if name in ("eq", "ne") and step.args[0] is step.args[1]:
        return None
    if choices:
        return (
            None
            if choices[0].dtype.is_complex
            or (name == "_to_copy" and choices[0].dtype == torch.bool)
            else choices[0]
        )
    plain = name == "_to_copy" or (name == "div" and not step.kwargs.get("rounding_mode"))
    return step.results[0] if (name in _GAPS or name == "histc") and not plain else None


def comparisons(recording: Recording) -> list[Comparison]:
    """Those whose results are used. A detached parameter is no parameter."""
    flows = dict.fromkeys(recording.inputs, _STATE)
    for slot in recording.captured:
        if slot.dtype.is_floating_point and not slot.is_literal:
            flows[slot] = _CAPTURED | _PARAMETER * slot.requires_grad
    written, last_write, found = defaultdict[int, int](int), dict[int, int](), []
    detached: dict[Slot, int] = {}
    for index, step in enumerate(recording.steps):
        flow = 0
        for slot in () if step.operation.name in SHAPE_ONLY else step.reads:
            flow |= flows.get(slot, 0) | written[slot.memory]
        # A custom backward pass gives a graph to what was made without one.
        if step.operation is ATTACH and flow & _CAPTURED and not flow & _STATE:
            flow |= _PARAMETER
        if flow & _STATE and flow & _CAPTURED and (result := _jumping(step)):
            found.append((index, result, step, bool(flow & _PARAMETER)))
        if step.operation is DETACH and flow & _STATE:
            detached[step.results[0]] = detached.get(step.reads[0], index)
        cut = (step.operation is DETACH or not step.grad_enabled) and not flow & _STATE
        for slot in step.results:
            flat = cut or not slot.dtype.is_floating_point or step.operation.name in STEPS
            flows[slot] = flow & ~_PARAMETER if flat else flow
        for slot in step.written if step.operation.written and step.results else ():
            written[slot.memory] |= flows[step.results[0]]
            last_write[slot.memory] = index
    used = {slot.memory for slot in recording.outputs}
    for step in reversed(recording.steps if found else ()):
        if step.operation is READ or any(slot.memory in used for slot in step.results):
            used.update(slot.memory for slot in step.reads)
    # What is overwritten afterwards has lost its graph.
    intact = lambda index, step: all(last_write.get(x.memory, -1) < index for x in step.reads)
    return [
        Comparison(
            index,
            result,
            step.operation.name,
            moves,
            step.operation.name in _GAPS and intact(index, step),
            {x: detached[x] for x in step.reads if x in detached},
        )
        for index, result, step, moves in found
        if result.memory in used
    ]


def result_of(recording: Recording, comparison: Comparison) -> Tensor:
    step = recording.steps[comparison.step]
    return recording.values[comparison.step][
        len(step.reads) + step.results.index(comparison.result)
    ]


def gap_of(recording: Recording, comparison: Comparison) -> Gap:
    """From a recording with values. It has their graph."""
    step = recording.steps[comparison.step]
    values = dict(zip(step.reads, recording.values[comparison.step], strict=False))
    # A mask has no use for a graph, so detaching its operand does not mean to hold the edge still.
    values |= {slot: recording.values[index][0] for slot, index in comparison.detached.items()}
    args = (values[x] if isinstance(x, Slot) else x for x in step.args)
    left, right, reach = _GAPS[comparison.name](*args, **step.kwargs)
    return Gap(left if left.is_floating_point() else widen(left), right, reach)


def forced(recording: Recording, comparison: Comparison, result: Tensor, *inputs: Tensor) -> Tensor:
    """The first output of a recording that stands for its function, had that been the result."""
    steps = [x for index, x in enumerate(recording.steps) if index != comparison.step]
    other = pruned(
        Recording(
            (*recording.inputs, comparison.result), recording.captured, steps, recording.outputs[:1]
        )
    )
    with torch.no_grad():
        return straight(other)(*inputs, result, *other.captured.values())[0]
