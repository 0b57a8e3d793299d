"""Runs a function on copies of the parameters that it captured."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .modes import ProbeMode


class StandIns(ProbeMode):
    """Replaces each captured tensor that requires grad with a leaf, made by ``change``.

    A trial backward pass then stops there, and fires none of the user's hooks.
    """

    def __init__(self, change: Callable[[Tensor], Tensor] = Tensor.detach) -> None:
        super().__init__()
        self._change, self._first_node = change, torch.autograd._get_sequence_nr()
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}

    @property
    def leaves(self) -> list[Tensor]:
        return [leaf for _, leaf in self._pairs.values()]

    def _swap(self, tensor: Tensor) -> Tensor:
        node: Any = tensor.grad_fn
        made_inside = node is not None and node._sequence_nr() >= self._first_node
        if made_inside or not tensor.requires_grad:
            return tensor
        if id(tensor) not in self._pairs:
            leaf = self._change(tensor.detach())
            leaf.requires_grad = True  # Unlike the method, the attribute is allowed under vmap.
            self._pairs[id(tensor)] = tensor, leaf
        return self._pairs[id(tensor)][1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._swap, (args, kwargs or {}))
        return func(*args, **kwargs)
