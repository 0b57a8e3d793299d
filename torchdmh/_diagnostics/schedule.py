"""When the costly checks are due, over the calls of a ``Sampler``.

They run on the first calls, and then ever more rarely. They only raise or warn, so no result
depends on this schedule. What notices a changed parameter is cheap, and is not on it.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from .._graph.cost import Cost
from .._target.axes import Axes

_MOST_SUBJECTS, _DEEPEST = 256, 3


@dataclass
class Turn:
    """One of the times that a subject comes up."""

    number: int = 1
    cost: Cost | None = None  # as it was first measured
    axes: Axes | None = None  # as the proposal last described them
    compares: bool = False  # whether the functions compare the state with a tensor
    rare: bool = False  # whether rarely visited states came close to mattering

    @property
    def due(self) -> bool:
        """On turns 1, 2, 4, 8 and so on."""
        return self.number & (self.number - 1) == 0


class Schedule:
    def __init__(self, *, repeated: bool = False) -> None:
        self.repeated = repeated  # whether this is a training loop
        self._turns: dict[Hashable, Turn] = {}

    @contextmanager
    def turn(self, *subject: Hashable) -> Iterator[Turn]:
        """It counts only if nothing is raised, so a check that failed is due again."""
        turn = self._turns.get(subject) or Turn()
        yield turn
        if self.repeated:
            if len(self._turns) >= _MOST_SUBJECTS:
                self._turns.clear()
            self._turns[subject] = Turn(**{**vars(turn), "number": turn.number + 1})


def identity(function: Any, depth: int = _DEEPEST) -> Hashable:
    """The same for a lambda that a loop makes afresh, unless it calls other functions."""
    if isinstance(function, functools.partial):
        inner = [function.func, *function.args, *function.keywords.values()]
        return tuple(identity(x, depth - 1) for x in inner if callable(x) and depth)
    code = getattr(function, "__code__", None)
    if code is None:
        return id(function)
    inner = [getattr(function, "__self__", None), *(function.__defaults__ or ())]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            inner.append(cell.cell_contents)
    return hash(code), *(identity(x, depth - 1) for x in inner if callable(x) and depth)
