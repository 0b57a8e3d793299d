"""Graphs whose activations are dropped, and rebuilt piece by piece in the backward pass.

``torch.utils.checkpoint`` would run a piece again for every gradient that is taken inside it, and a
stretch of MALA takes one at each step. Here a piece keeps its activations until the next begins.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._graph.record import record
from .._target.parameters import nodes_of
from .._torch.modes import exact_mode
from .._torch.tensors import saved_by, tensors_in, version

_Result = TypeVar("_Result")


class Rebuilder:
    """Holds the activations of the first piece, and of one other at a time.

    A piece must not refer to its own result: the collector cannot see a cycle through a graph.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._started, self._hooks_allowed = device, False, True
        self._owner: object = None
        self._saved: list[tuple[Tensor, int]] = []

    def __call__(self, piece: Callable[[], _Result]) -> _Result:
        # The first piece fills whatever caches there are, so that the others all run alike.
        if not self._started:
            self._started = True
            return piece()
        try:
            return self._run(piece, [])
        except RuntimeError as error:
            if not self._hooks_allowed or "saved tensor hooks" not in str(error):
                raise
        self._hooks_allowed = False
        return self._run(piece, [])

    def _run(self, piece: Callable[[], _Result], counts: list[int]) -> _Result:
        """``counts`` stands for the piece, and has how many tensors each of its runs saved."""

        def pack(tensor: Tensor) -> int:
            self._saved.append((tensor.detach(), version(tensor)))
            return len(self._saved) - 1

        def unpack(index: Any) -> Tensor:
            if self._owner is not counts:
                self._run(piece, counts)
            tensor, before = self._saved[index]
            if version(tensor) != before:
                raise RuntimeError("A tensor that the gradient needs was changed in place.")
            return tensor

        self._owner, self._saved = counts, []
        with exact_mode(self._device, grad=True):
            if self._hooks_allowed:
                with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
                    result = piece()
            else:
                # torch.func cannot run under the hooks, but its graph takes them afterwards.
                recording, result = record(piece)
                earlier = {tensor.grad_fn for tensor in recording.captured.values()}
                own = [x for x in nodes_of(tensors_in(result), earlier) if x not in earlier]
                for saved in (saved for node in own for saved in saved_by(node)):
                    # This refuses an optional tensor that is absent, and one with hooks already.
                    with suppress(RuntimeError):
                        saved.register_hooks(pack, unpack)
        counts.append(len(self._saved))
        if counts[-1] != counts[0]:
            self._owner = None
            raise RuntimeError(
                "log_prob, f or the proposal ran other operations in the backward pass than in the "
                "forward pass. Call backward() before changing anything."
            )
        return result
