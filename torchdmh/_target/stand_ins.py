"""Runs a function on copies of the parameters that it captured."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .modes import ProbeMode

_SMALL_TENSOR = 64


def multipliers(count: int, like: Tensor) -> Tensor:
    """``(count, *like.shape)`` fixed standard normals. No pattern in a sum's terms cancels them."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, *like.shape, generator=generator, device="cpu").to(like)


def leaves_of(tensor: Tensor) -> list[Tensor]:
    """Those that ``tensor`` was computed from."""
    found, seen, nodes = (
        [tensor] * (tensor.is_leaf and tensor.requires_grad),
        set(),
        [tensor.grad_fn],
    )
    while nodes:
        node: Any = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            nodes += [parent for parent, _ in node.next_functions]
    return found


class StandIns(ProbeMode):
    """Replaces each captured tensor that requires grad with a leaf, made by ``change``.

    A trial backward pass then stops there, and fires none of the user's hooks.
    """

    def __init__(
        self, change: Callable[[Tensor], Tensor] = Tensor.detach, *, keep: Iterable[Tensor] = ()
    ) -> None:
        super().__init__()
        self._change, self._first_node = change, torch.autograd._get_sequence_nr()
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}
        self._own = {id(leaf): leaf for leaf in keep}  # and leaves that were made inside

    @property
    def leaves(self) -> list[Tensor]:
        return [leaf for _, leaf in self._pairs.values()]

    @property
    def originals(self) -> list[Tensor]:
        return [tensor for tensor, _ in self._pairs.values()]

    def squares(self, output: Tensor, cotangents: Iterable[Tensor]) -> dict[int, Tensor]:
        """For each leaf that ``output`` reaches, its squared gradients summed over ``cotangents``.

        A small tensor keeps its entries apart, and a large one has their sum.
        """
        squares: dict[int, Tensor] = {}
        for cotangent in cotangents if output.requires_grad and self._pairs else ():
            grads = torch.autograd.grad(
                output, self.leaves, cotangent.to(output), retain_graph=True, allow_unused=True
            )
            for index, grad in enumerate(grads):
                if grad is not None:
                    square = grad.to_dense().abs().double().square().flatten()
                    square = square if len(square) <= _SMALL_TENSOR else square.sum(0, True)
                    squares[index] = squares.get(index, 0) + square
        return squares

    def _swap(self, tensor: Tensor) -> Tensor:
        node: Any = tensor.grad_fn
        made_inside = node is not None and node._sequence_nr() >= self._first_node
        if made_inside or id(tensor) in self._own or not tensor.requires_grad:
            return tensor
        if id(tensor) not in self._pairs:
            leaf = self._change(tensor.detach())
            leaf.requires_grad = True  # Unlike the method, the attribute is allowed under vmap.
            self._pairs[id(tensor)], self._own[id(leaf)] = (tensor, leaf), leaf
        return self._pairs[id(tensor)][1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.requires_grad_ and not args[0].requires_grad:
            self._own[id(args[0])] = args[0]
        args, kwargs = tree_map_only(Tensor, self._swap, (args, kwargs or {}))
        return func(*args, **kwargs)
