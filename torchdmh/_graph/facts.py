"""What depends on what in a recording, and whether it can stand for its function."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import reduce
from operator import or_

import torch

from .known import SHAPE_ONLY
from .record import ATTACH, DETACH, ESCAPE, HOOK, RAISE, READ, Recording, Slot, Step, slots_in

_DECISIONS = {
    READ: "Python reads a value that depends on the state, as for control flow",
    ESCAPE: "it takes the state out of torch",
}


def dependence(recording: Recording) -> Iterator[tuple[Step, list[Slot]]]:
    """Each step, with those of its arguments whose values depend on the inputs."""
    moving = {slot.memory for slot in recording.inputs}
    for step in recording.steps:
        found = [slot for slot in step.reads if slot.memory in moving]
        if found and step.operation.name not in SHAPE_ONLY:
            changed = step.written if step.operation.written else ()
            moving.update(slot.memory for slot in (*step.results, *changed))
            yield step, found
        else:
            yield step, []


def sources(recording: Recording, marks: Mapping[Slot, int]) -> dict[Slot, int]:
    """For the slots of a ``functional`` recording, the union of the marks' bits that reach them."""
    found = dict(marks)
    for step in recording.steps:
        if step.operation.name not in SHAPE_ONLY:
            bits = reduce(or_, (found.get(slot, 0) for slot in step.reads), 0)
            found.update({slot: bits | marks.get(slot, 0) for slot in step.results})
    return found


def _sizes_move(step: Step, moving: list[Slot]) -> bool:
    if step.operation.name == "index":
        return any(
            x in moving and x.dtype in (torch.bool, torch.uint8) for x in slots_in(step.args[1])
        )
    return step.kwargs.get("output_size") is None


def objection(recording: Recording) -> str | None:
    """Why the function may do something else on other inputs than these steps would.

    A step that raises is no objection while nothing follows it: it raises when played too, and
    the function itself must then be asked.
    """
    foreign = {slot.memory for slot in (*recording.inputs, *recording.captured)}
    made = {
        x.memory for step in recording.steps if not step.operation.is_view for x in step.results
    }
    for step, moving in dependence(recording):
        operation = step.operation
        if operation.written and any(slot.memory in foreign for slot in step.written):
            return "it changes a tensor in place that it did not make"
        if moving and operation in _DECISIONS:
            return _DECISIONS[operation]
        if moving and operation is RAISE and (recording.outputs or step is not recording.steps[-1]):
            return "Python catches an exception that depends on the state"
        if moving and operation.sizes_by_values and _sizes_move(step, moving):
            return f"the shape of a tensor depends on the state ({operation.name})"
    shared = made | {slot.memory for slot in recording.inputs}
    if any(slot.memory in shared for slot in recording.captured):
        return "it shares a tensor's memory in a way that no operation shows"
    return None


class Graphs:
    """Which slots autograd can see through, as it is shown the steps in order."""

    def __init__(self, recording: Recording) -> None:
        given = *recording.inputs, *recording.captured
        self._memories = {slot.memory for slot in given if slot.requires_grad}
        # Views that lack their memory's graph, and whether only `detach` took it.
        self.cut = {x: False for x in given if not x.requires_grad and x.memory in self._memories}

    def __contains__(self, slot: Slot) -> bool:
        return slot.memory in self._memories and slot not in self.cut

    def show(self, step: Step) -> None:
        if step.operation is ATTACH and self.cut.get(step.reads[0]):
            # autograd detaches a result to save it, and restores its graph for a second derivative.
            return
        if step.operation.is_view:
            if step.operation is DETACH or not step.grad_enabled or step.reads[0] in self.cut:
                detached = step.operation is DETACH and step.grad_enabled
                self.cut.update(dict.fromkeys(step.results, detached))
        elif step.grad_enabled and step.operation.name not in SHAPE_ONLY:
            connected = any(slot in self for slot in step.reads)
            self._memories.update(slot.memory for slot in step.results if connected)


def hides_gradients(recording: Recording) -> bool:
    """Whether autograd would give these steps other gradients than it gives the function."""
    graphs = Graphs(recording)
    for step in recording.steps:
        if step.operation in (ATTACH, HOOK):
            return True
        # A write through a detached view gives that view a graph which its memory lacks.
        through_cut = step.operation.written and any(x in graphs.cut for x in step.written)
        if through_cut and step.grad_enabled and any(x in graphs for x in step.reads):
            return True
        graphs.show(step)
    return False
