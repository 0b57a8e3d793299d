"""Evaluates a program on a batch of states, from one recording where the model allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._graph.vectorise import Vectorised
from ..._target.layout import Context
from ..._torch.tensors import tensors_in
from .program import Program


class Batching:
    """``example`` is a state with a finite density, for the first row of the context."""

    def __init__(self, program: Program, example: Tensor, context: Context) -> None:
        self.program, self.example, self.context = program, example, context
        self._found: dict[str, Vectorised] = {}

    def vectorised(
        self, function: Callable[..., Any], keys: Sequence[str], *more: Tensor
    ) -> Vectorised:
        """``function`` takes keys, a state, one row like each of ``more``, and the context's."""
        state, count = self.example, len(more)
        shift = 0.05 * torch.arange(1, len(state) + 1, device=state.device).sin().to(state)
        rows = (tensor[[0, -1]] for tensor in (*more, *self.context.tensors))

        def flat(keys: Sequence[str], state: Tensor, *rest: Tensor) -> Any:
            return function(keys, state, *rest[:count], *self.context.arguments(rest[count:]))

        return Vectorised(flat, keys, torch.stack([state, state + shift]), *rows)

    def of(self, key: str) -> Vectorised:
        """For one of ``Program.outputs``."""
        if "log_prob" not in self._found:
            keys = ["log_prob", "values", "pointwise", "parts", "frames", "links"]
            whole = self.vectorised(self.program.outputs, keys)
            # What stands in the way may lie in a density that only the powers need.
            if not whole.is_recorded:
                whole = self.vectorised(self.program.outputs, keys[:2])
            self._found |= dict.fromkeys(whole.keys, whole)
        if key not in self._found:
            main = self._found["log_prob"]
            self._found[key] = main if main.cause else self.vectorised(self.program.outputs, [key])
        return self._found[key]

    def check_unchanged(self) -> None:
        """Before the model is run again, long after it was recorded."""
        if (main := self.of("log_prob")).is_recorded and not main.is_unchanged():
            raise RuntimeError(
                "The model no longer gives the density that it was sampled with. Were its data "
                "changed, or a variable that it uses rebound? Restore them, or sample again."
            )

    def __call__(self, key: str, states: Tensor, *context: Any, frozen: bool = False) -> Any:
        return self.of(key).batched(key, frozen=frozen)(states, *tensors_in(context))

    def as_written(self, moving: Tensor) -> Vectorised:
        """A function of states and their centrings."""
        if "as_written" not in self._found:
            program, half = self.program, torch.full_like(self.example, 0.5)
            names = [name for name, place in program.latents.items() if place.of(moving).any()]
            function = lambda _, *row: {"as_written": program.as_written(names, *row)}
            self._found["as_written"] = self.vectorised(function, ["as_written"], half[None])
        return self._found["as_written"]
