"""Runs a function on copies of the parameters that it captured."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._precision import widen
from .._torch.modes import FunctionMode
from .._torch.tensors import tree_map_only

_SMALL_TENSOR = 64


def multipliers(count: int, like: Tensor) -> Tensor:
    """``(count, *like.shape)`` fixed standard normals. No pattern in a sum's terms cancels them."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, *like.shape, generator=generator, device="cpu").to(like)


def nodes_of(tensors: Iterable[Tensor], known: Container[Any] = ()) -> Iterator[Any]:
    """The nodes of their graph. Those that are ``known`` come too, but nothing behind them."""
    seen, nodes = set(), [tensor.grad_fn for tensor in tensors]
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            nodes += () if node in known else (parent for parent, _ in node.next_functions)


def leaves_of(tensor: Tensor) -> list[Tensor]:
    """Those that ``tensor`` was computed from."""
    found = [node.variable for node in nodes_of([tensor]) if hasattr(node, "variable")]
    return [tensor] if tensor.is_leaf and tensor.requires_grad else found


class ParameterCopies(FunctionMode):
    """Replaces each captured tensor that requires grad with a leaf, made by ``change``.

    A trial backward pass then stops there, and fires none of the user's hooks. A recording could
    not serve: it holds neither a custom backward pass nor what Python does with other values.
    """

    def __init__(
        self, change: Callable[[Tensor], Tensor] = Tensor.detach, *, keep: Iterable[Tensor] = ()
    ) -> None:
        super().__init__()
        self._change = change
        self._inside: set[Any] = set()  # nodes that are known to come from our own leaves
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}
        self._own = {id(leaf): leaf for leaf in keep}  # and leaves that were made inside

    @property
    def leaves(self) -> list[Tensor]:
        return [leaf for _, leaf in self._pairs.values()]

    @property
    def originals(self) -> list[Tensor]:
        return [tensor for tensor, _ in self._pairs.values()]

    def squares(
        self, output: Tensor, cotangents: Iterable[Tensor], widest: float = _SMALL_TENSOR
    ) -> dict[int, Tensor]:
        """For each leaf that ``output`` reaches, its squared gradients summed over ``cotangents``.

        A tensor with more than ``widest`` entries has the sum over them.
        """
        if not (output.requires_grad and self._pairs):
            return {}
        passes = [
            torch.autograd.grad(output, self.leaves, x.to(output), True, allow_unused=True)
            for x in cotangents
        ]
        squares = {}
        for index, grads in enumerate(zip(*passes, strict=True)):
            if grads[0] is not None:
                square = widen(torch.stack([x.to_dense() for x in grads]).abs()).square()
                square = square.view(len(grads), -1)
                squares[index] = square.sum(0) if square.shape[1] <= widest else square.sum()[None]
        return squares

    def _is_inside(self, tensor: Tensor) -> bool:
        for node in nodes_of([tensor], self._inside):
            if node in self._inside or id(getattr(node, "variable", None)) in self._own:
                self._inside.add(tensor.grad_fn)
                return True
        return id(tensor) in self._own

    def _swap(self, tensor: Tensor) -> Tensor:
        if not tensor.requires_grad or (id(tensor) not in self._pairs and self._is_inside(tensor)):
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
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.grad_fn is not None:
            self._inside.add(result.grad_fn)
        return result
