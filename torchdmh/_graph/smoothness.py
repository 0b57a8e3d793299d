"""Finds, from a function's operations, where it may not be smooth.

It is recorded twice, at two sets of points. An operation that is not smooth is a *site*, and counts
only if its result reaches the function's and it went another way the second time. So the checks
that ``torch.distributions`` makes, and a clamp that nothing comes near, are harmless.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import known
from .facts import Graphs
from .record import ESCAPE, HOOK, READ, Recording, Slot, Step, record

# A comparison whose two sides come this much closer than usual may fail on a narrow band.
_NEAR_MISS = 0.01
_BYPASS = "detach, no_grad or a custom backward"
_ESCAPES = {ESCAPE: "it takes the state out of torch", HOOK: "a hook may change its gradient"}


class Flaw(Enum):
    JUMP = auto()
    KINK = auto()
    HIDDEN = auto()  # from autograd
    UNKNOWN = auto()
    SINGULAR = auto()  # smooth but for a point, as a square root is


class Finding(NamedTuple):
    flaw: Flaw
    operation: str
    state: bool = True  # whether it depends on the state, and on a parameter
    parameter: bool = False


class _Flow(NamedTuple):
    """What a tensor's values depend on."""

    state: bool = False
    parameter: bool = False
    sites: int = 0  # a bit for each

    def __or__(self, other: _Flow) -> _Flow:
        return _Flow(*(a | b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


class _Site(NamedTuple):
    finding: Finding
    way: Tensor | None = None  # which way it went; None if it always counts
    margin: Tensor | None = None  # of a comparison

    def differs(self, other: _Site) -> bool:
        if self.way is None or other.way is None or not torch.equal(self.way, other.way):
            return True
        if self.margin is None or other.margin is None:
            return False
        ratio = self.margin / other.margin
        return bool(((ratio < _NEAR_MISS) | (ratio > 1 / _NEAR_MISS)).any())


def _is_number(slot: Slot) -> bool:
    return slot.dtype.is_floating_point or slot.dtype.is_complex


def _kind(step: Step, result: Tensor) -> str:
    """The name under which ``known`` has this use of an operation."""
    name, args = step.operation.name, step.args
    if name == "div" and step.kwargs.get("rounding_mode"):
        return "floor_divide"
    if name == "elu" and all(number == 1 for number in args[1:]):
        return "celu"
    if name == "linalg_vector_norm" and args[1:2] in ((), (2,)):
        return "hypot"
    if name == "pow" and not isinstance(args[0], (int, float)):
        whole = isinstance(args[1], (int, float)) and args[1] == int(args[1])
        name = name if whole else "sqrt"
    if result.is_floating_point() and result.element_size() < 4:
        return f"{name} in {result.dtype}"
    return name


class _Audit:
    """``sites`` are those that reach the result, or whose values Python has seen."""

    def __init__(self, recording: Recording, parameters_move: bool) -> None:
        self._sites: list[_Site] = []
        self._seen, self._parameters_move, self._graphs = 0, parameters_move, Graphs(recording)
        self._flows = {x.memory: _Flow(state=x.requires_grad) for x in recording.inputs}
        self.escape: str | None = None
        for step, values in zip(recording.steps, recording.values, strict=True):
            if step.operation.name not in known.SHAPE_ONLY:
                self._visit(step, dict(zip(step.reads + step.results, values, strict=True)))
            self._graphs.show(step)
        reached = self._used(recording.outputs[0], True).sites | self._seen
        self.sites = [site for index, site in enumerate(self._sites) if reached >> index & 1]

    def _own(self, slot: Slot) -> _Flow:
        return self._flows.get(slot.memory) or _Flow(parameter=slot.requires_grad)

    def _moves(self, slot: Slot) -> bool:
        flow = self._own(slot)
        return flow.state or (flow.parameter and self._parameters_move)

    def _with_site(self, flow: _Flow, flaw: Flaw, operation: str, *ways: Tensor | None) -> _Flow:
        self._sites.append(_Site(Finding(flaw, operation, flow.state, flow.parameter), *ways))
        return flow | _Flow(sites=1 << len(self._sites) - 1)

    def _used(self, slot: Slot, grad_enabled: bool) -> _Flow:
        if _is_number(slot) and self._moves(slot) and not (grad_enabled and slot in self._graphs):
            return self._with_site(self._own(slot), Flaw.HIDDEN, _BYPASS)
        return self._own(slot)

    def _number(self, name: str, flow: _Flow, first: Any, result: Tensor) -> _Flow:
        if name in known.SMOOTH:
            return flow
        if name in known.KINKS or name in known.KINKED:
            way = (first > 0 if name == "elu" else result == first) if name in known.KINKS else None
            return self._with_site(flow, Flaw.KINK, name, way)
        if name in known.STEPS or name == "nan_to_num":
            way = result if name in known.STEPS else result == first
            return self._with_site(flow, Flaw.JUMP, name, way)
        return self._with_site(
            flow, Flaw.SINGULAR if name in known.SINGULAR else Flaw.UNKNOWN, name
        )

    def _choice(self, step: Step, flow: _Flow, values: dict[Slot, Tensor], result: Tensor) -> _Flow:
        """An integer or a truth value is constant between jumps, however its numbers came about."""
        numbers = [x for x in step.reads if self._moves(x) and _is_number(x)]
        if not numbers:
            return _Flow(sites=flow.sites)
        name, margin = step.operation.name, None
        # Our own checks of supports compare detached values. Positive numbers come near zero.
        if name in known.ORDERINGS and all(x in self._graphs for x in numbers):
            left, right = (torch.as_tensor(values.get(x, x)) for x in step.args[:2])
            margin = torch.where((left == 0) | (right == 0), 1, left - right)
        site = self._with_site(flow._replace(sites=0), Flaw.JUMP, name, result, margin)
        return _Flow(sites=site.sites)

    def _visit(self, step: Step, values: dict[Slot, Tensor]) -> None:
        operation, moves = step.operation, any(map(self._moves, step.reads))
        if operation.is_view or not (moves or any(self._own(x).sites for x in step.reads)):
            if any(self._own(slot).parameter for slot in step.reads):
                for slot in step.results:
                    self._flows[slot.memory] = self._own(slot) | _Flow(parameter=True)
            return
        self.escape = self.escape or _ESCAPES.get(operation)
        flow = reduce(or_, (self._used(slot, step.grad_enabled) for slot in step.reads))
        if operation is READ:
            # A number that Python has read comes back as a constant.
            self._seen |= (self._with_site(flow, Flaw.HIDDEN, "item") if moves else flow).sites
        for slot in step.results:
            own, result = flow, values[slot]
            if not _is_number(slot):
                own = self._choice(step, flow, values, result)
            elif moves:
                own = self._number(_kind(step, result), flow, values[step.reads[0]], result)
            self._flows[slot.memory] = own | self._flows.get(slot.memory, _Flow())


def findings(
    function: Callable[[Tensor], Tensor],
    a: Tensor,
    b: Tensor,
    *,
    state_moves: bool = True,
    parameters_move: bool = False,
) -> tuple[list[Finding], bool]:
    """What lies between rows of ``a`` and of ``b``, and whether the function is finite at ``b``.

    Only operations on what moves count.
    """
    audits = []
    for position in (a, b):
        with torch.enable_grad():
            position = position.detach().clone().requires_grad_(state_moves)
            recording, result = record(function, position, values=True)
        with torch.no_grad():
            audits.append(audit := _Audit(recording, parameters_move))
        if audit.escape is not None:
            return [Finding(Flaw.HIDDEN, audit.escape)], True
    first, second, finite = audits[0].sites, audits[1].sites, bool(result.isfinite().all())
    if [site.finding for site in first] != [site.finding for site in second]:
        return [Finding(Flaw.JUMP, "it runs other code for other states")], finite
    return [x.finding for x, y in zip(first, second, strict=True) if x.differs(y)], finite
