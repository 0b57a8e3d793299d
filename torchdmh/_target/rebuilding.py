"""Graphs whose activations are dropped, and rebuilt piece by piece in the backward pass.

``torch.utils.checkpoint`` would run a piece again for every gradient that is taken inside it, and a
stretch of MALA takes one at each step. Here a piece keeps its activations until the next begins.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from .cost import tensors_in
from .modes import exact_mode

_Result = TypeVar("_Result")


@cache
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _saved_by(result: Any, first_node: int) -> Iterator[Any]:
    """The ``SavedTensor`` objects in the part of a graph that begins at ``first_node``."""
    nodes: list[Any] = [tensor.grad_fn for tensor in tensors_in(result)]
    seen = set()
    while nodes:
        node = nodes.pop()
        if node is None or node in seen or node._sequence_nr() < first_node:
            continue
        seen.add(node)
        nodes += [parent for parent, _ in node.next_functions]
        for name in _saved_names(node.__class__):
            saved = getattr(node, name)
            yield from saved if isinstance(saved, (tuple, list)) else [saved]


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
            self._saved.append((tensor.detach(), tensor._version))
            return len(self._saved) - 1

        def unpack(index: Any) -> Tensor:
            if self._owner is not counts:
                self._run(piece, counts)
            tensor, version = self._saved[index]
            if tensor._version != version:
                raise RuntimeError("A tensor that the gradient needs was changed in place.")
            return tensor

        self._owner, self._saved = counts, []
        with exact_mode(self._device, grad=True):
            if self._hooks_allowed:
                with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
                    result = piece()
            else:
                # torch.func cannot run under the hooks, but its graph takes them afterwards.
                first_node = torch.autograd._get_sequence_nr()
                for saved in _saved_by(result := piece(), first_node):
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
