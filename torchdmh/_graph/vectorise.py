"""Turns a function of one row into functions of a batch, from one recording of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from .._errors import first_line
from .._torch.modes import exact_mode, quiet_vmap, unrecorded
from .._torch.operations import LINALG_CHECK
from .._torch.tensors import tensors_in, tree_flatten, tree_map
from .compare import all_agree, identical
from .cost import Cost
from .facts import hides_gradients, objection
from .play import bound, pruned
from .record import RAISE, Recording, record
from .rewrite import functional, with_failures
from .simplify import simplified

# Gives a dict with the wanted keys, from tensors without a batch axis.
OfRow = Callable[..., dict[str, Any]]
_DIFFERS = "as a batch it gives other values"


def _stacked(rows: Sequence[Any], join: Callable[..., Tensor] = torch.stack) -> Any:
    return tree_map(lambda *values: join(values), *rows)


def _slope(outputs: Any, state: Tensor) -> list[Tensor]:
    """Of their sum, if they have one."""
    with suppress(RuntimeError):
        parts = [x.sum() for x in tensors_in(outputs)]
        return list(torch.autograd.grad(parts, state, retain_graph=True))
    return []


class Vectorised:
    """``function(keys, *row)`` for some ``keys``. It is run on each of two ``examples``.

    Attributes:
        cause: Why it must run once for each row, if it must.
        is_recorded: Whether the recording stands for it. If not, it may still run under vmap, which
            can batch a custom backward pass, and indexing by one number that depends on the row.
    """

    def __init__(self, function: OfRow, keys: Sequence[str], *examples: Tensor) -> None:
        self._function, self.keys, self.is_recorded = function, keys, False
        self._parts: dict[tuple[str, bool], Callable[..., Any]] = {}
        self._tried: set[int] = set()  # steps whose failure the function has been shown
        with exact_mode(examples[0].device, grad=True), unrecorded():
            try:
                self.cause = self._record(*examples)
            except Exception as error:
                self.cause, self.is_recorded = first_line(error.__cause__ or error), False

    def _record(self, *examples: Tensor) -> str | None:
        function = partial(self._function, self.keys)
        first = [x[0].detach().clone().requires_grad_(x.is_floating_point()) for x in examples]
        recording, result = record(function, *first)
        self._first = first, result[self.keys[0]].detach()
        rows, cause = [result], objection(recording)
        with torch.no_grad(), suppress(Exception):
            rows.append(function(*(x[1] for x in examples)))
        expected, inputs = [*tensors_in(_stacked(rows))], [x[: len(rows)] for x in examples]
        same = lambda found: all_agree(expected, [*tensors_in(found)][: len(expected)])
        if cause is not None or hides_gradients(recording):
            try:
                return None if same(self._mapped(self.keys, *inputs)) else cause or _DIFFERS
            except Exception as error:
                return cause or first_line(error)

        self._trees, self._outputs, count = {}, {}, 0
        for key, part in result.items():
            leaves, self._trees[key] = tree_flatten(part)
            self._outputs[key] = slice(count, count := count + len(leaves))
        live = with_failures(functional(recording, *first))
        self._recordings = {False: live, True: simplified(live)}
        # For each step that can fail, whether that is known to end the function.
        self._uncaught = [
            first[0].new_zeros(x.shape, dtype=torch.bool) for x in live.outputs[count:]
        ]
        # torch's rules for vmap have had wrong gradients, so the first output's is compared too.
        slope, self.is_recorded = _slope(result[self.keys[0]], first[0]), True
        for rewritten in self._recordings.values():
            state = inputs[0].detach().requires_grad_(first[0].requires_grad)
            found = quiet_vmap(bound(rewritten), state, *inputs[1:])
            own = _slope([x[0] for x in found[self._outputs[self.keys[0]]]], state)
            self.is_recorded &= same(found) and all_agree(slope, [x[0] for x in own][: len(slope)])
        return None if self.is_recorded else _DIFFERS

    def _in_halves(self, keys: Sequence[str], again: Callable[..., Any], *inputs: Tensor) -> Any:
        """A step has raised in some row, and only the function knows what follows."""
        if len(inputs[0]) == 1:
            return _stacked([self._function(keys, *(x[0] for x in inputs))])
        halves = zip(*(x.chunk(2) for x in inputs), strict=True)
        return _stacked([again(*half) for half in halves], torch.cat)

    def _mapped(self, keys: Sequence[str], *inputs: Tensor) -> Any:
        function = partial(quiet_vmap, partial(self._function, keys))
        recording, result = record(function, *inputs, catch=(RuntimeError, IndexError))
        if any(step.operation is RAISE for step in recording.steps):
            return self._in_halves(keys, partial(self._mapped, keys), *inputs)
        if isinstance(result, Exception):
            raise result
        return result

    def _one(self, key: str, *row: Tensor) -> Any:
        return self._function([key], *row)[key]

    def _looped(self, key: str, *inputs: Tensor) -> Any:
        return _stacked(
            [self._one(key, *(x[row] for x in inputs)) for row in range(len(inputs[0]))]
        )

    def _is_uncaught(self, key: str, *row: Tensor) -> bool:
        with unrecorded():
            recording, result = record(partial(self._one, key), *row, catch=(LinAlgError,))
        return isinstance(result, LinAlgError) and objection(recording) is None

    def _played(self, key: str, play: Callable[..., Any], *inputs: Tensor) -> dict[str, Any]:
        try:
            found = quiet_vmap(play, *inputs)
        except (RuntimeError, IndexError):
            return self._in_halves([key], partial(self._played, key, play), *inputs)
        if self._uncaught:
            found = self._mended(key, inputs, *found)
        return {key: self._trees[key].unflatten(found)}

    def _mended(self, key: str, inputs: Sequence[Tensor], *outputs: Tensor) -> list[Tensor]:
        """A row in which a step failed gets NaN, or what the function does on catching that."""
        (*found, failures), (uncaught,) = outputs, self._uncaught
        first, failed = failures & (failures.cumsum(1) == 1), failures.any(1)
        try:
            # An operation, and no Python branch, so that this can be recorded in its turn.
            LINALG_CHECK.call((first & ~uncaught).any().int(), "cholesky", is_matrix=True)
        except LinAlgError:
            step = first.byte().argmax(1)
            for row in failed.nonzero()[:, 0].tolist():
                own = [x[row] for x in inputs]
                if int(step[row]) not in self._tried:
                    self._tried.add(int(step[row]))
                    uncaught[step[row]] = self._is_uncaught(key, *own)
                if not uncaught[step[row]]:
                    values = zip(found, tensors_in(self._one(key, *own)), strict=True)
                    found = [x.select_scatter(value.to(x), 0, row) for x, value in values]
            failed = failed & uncaught[step]
        lost = lambda x: x.masked_fill(failed.view(-1, *[1] * (x.dim() - 1)), math.nan)
        return [lost(x) if x.is_floating_point() else x for x in found]

    def slots(self, key: str) -> tuple[Recording, Any]:
        """The recording, and one key's value with slots for tensors."""
        recording = self._recordings[False]
        return recording, self._trees[key].unflatten(recording.outputs[self._outputs[key]])

    def is_unchanged(self) -> bool:
        """Whether the function itself still gives what it gave, for the first key."""
        with exact_mode(self._first[0][0].device, grad=True), unrecorded():
            now = self._function(self.keys, *self._first[0])[self.keys[0]]
        return identical(self._first[1], now.detach())

    @cached_property
    def chunk_rows(self) -> int:
        """For one call."""
        return Cost.of_row(self._recordings[True]).chunk_rows if self.is_recorded else 1 << 16

    def batched(self, key: str, *, frozen: bool = False) -> Callable[..., Any]:
        """One key's value for a batch. Where a factorisation fails and that ends it, it is NaN.

        A ``frozen`` one is quicker, and has no graph to anything but its arguments.
        """
        if self.cause is not None:
            return partial(self._looped, key)
        if not self.is_recorded:
            return lambda *inputs: self._mapped([key], *inputs)[key]
        if (key, frozen) not in self._parts:
            whole = self._recordings[frozen]
            outputs = whole.outputs[self._outputs[key]] + whole.outputs[-1:] * len(self._uncaught)
            self._parts[key, frozen] = bound(pruned(whole, outputs))
        return lambda *inputs: self._played(key, self._parts[key, frozen], *inputs)[key]
