"""Takes a tape further while alternatives follow it, in the same calls of the density."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._graph.record import Batched
from .._kernels.records import Tape
from .primal import Start, Stepper

_Result = TypeVar("_Result")


class _Meeting:
    """Joins the first calls of two pieces of work, by doing the inner one inside the outer's."""

    def __init__(self, evaluate: Batched, inner: Callable[[Batched], Any]) -> None:
        self._evaluate, self._inner = evaluate, inner
        self._waiting: tuple[Tensor, ...] | None = None
        self._answer: tuple[Tensor, ...] | None = None
        self.results: list[Any] = []

    def outer(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        if self.results:
            return self._evaluate(*inputs)
        self._waiting = inputs
        with torch.no_grad():
            self.results.append(self._inner(self._both))
        return self._answer or self._evaluate(*inputs)

    def _both(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        waiting, self._waiting, rows = self._waiting, None, len(inputs[0])
        if waiting is None:
            return self._evaluate(*inputs)
        found = self._evaluate(*map(torch.cat, zip(inputs, waiting, strict=True)))
        self._answer = tuple(x[rows:] for x in found)
        return tuple(x[:rows] for x in found)


class Extension:
    """Its ``tape`` has so many more ``steps``, of which it stays one ahead of a pool."""

    def __init__(self, stepper: Stepper, tape: Tape, steps: int) -> None:
        self._stepper, self.tape, self._left = stepper, tape, steps
        # A list, so that the transitions need not refer back to this and keep the tape alive.
        self._evaluate = current = [stepper.density.evaluate]
        if steps:
            more = stepper.drawn(Start.after(tape, guess=False), steps)
            more.proposed_log_prob.fill_(math.nan)
            self.tape = tape.followed_by(more)
            self._transitions = stepper.transitions(
                self.tape, tape.steps, lambda *inputs: current[0](*inputs)
            )
            with stepper.density.frozen:
                self._step(stepper.density.evaluate)

    def _step(self, evaluate: Batched) -> None:
        self._evaluate[0], self._left = evaluate, self._left - 1
        next(self._transitions)

    def beside(self, work: Callable[[Batched], _Result]) -> _Result:
        """``work(evaluate)``, and the next transition if one is left."""
        meeting = _Meeting(evaluate := self._stepper.density.evaluate, work)
        if self._left:
            self._step(meeting.outer)
        return meeting.results[0] if meeting.results else work(evaluate)

    def finish(self) -> None:
        with self._stepper.density.frozen:
            while self._left:
                self._step(self._stepper.density.evaluate)
        self._stepper.check(self.tape)
