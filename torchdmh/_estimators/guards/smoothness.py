"""Tests whether autograd sees all of a function's dependence on the state."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_BISECTIONS = 14
_LARGEST_JUMP, _LARGEST_MISSING_SLOPE = 1e-3, 0.02


class _Probe(NamedTuple):
    position: Tensor  # (segments, size)
    value: Tensor  # (segments, 1)
    grad: Tensor

    def where(self, mask: Tensor, other: _Probe) -> _Probe:
        return _Probe(*(torch.where(mask, a, b) for a, b in zip(self, other, strict=True)))

    def unexplained(self, other: _Probe) -> Tensor:
        """The change in value that the trapezoid rule on the gradient misses."""
        predicted = ((self.grad + other.grad) / 2 * (other.position - self.position)).sum(1, True)
        return (other.value - self.value - predicted).abs()


def is_smooth(function: Callable[[Tensor], Tensor], a: Tensor, b: Tensor) -> bool:
    """Looks along the segments from rows of ``a`` to rows of ``b``. Kinks are allowed."""

    def at(position: Tensor) -> _Probe:
        with torch.enable_grad():
            position = position.detach().view_as(a).requires_grad_()
            value, grad = function(position), None
            if value.requires_grad:
                (grad,) = torch.autograd.grad(value.sum(), position, allow_unused=True)
        grad = torch.zeros_like(position) if grad is None else grad.nan_to_num(0, 0, 0)
        return _Probe(position.detach().flatten(1), value.detach()[:, None], grad.flatten(1))

    low, high = at(a), at(b)
    ends = torch.cat([low.value, high.value])
    rounding = 10 * torch.finfo(a.dtype).eps * ends.abs().max()

    # A detached part shows as a wrong slope over most short steps. They start inside the segments,
    # since a window of repeated states may sit on a kink.
    here, near = at(a.lerp(b, 0.3)), at(a.lerp(b, 0.304))
    change = (near.value - here.value).abs()
    wrong = here.unexplained(near) > _LARGEST_MISSING_SLOPE * change + rounding
    if wrong.double().mean() > 0.2:
        return False

    # A jump is what stays unexplained however short a segment becomes.
    for _ in range(_BISECTIONS):
        middle = at((low.position + high.position) / 2)
        left = low.unexplained(middle) > middle.unexplained(high)
        low, high = low.where(left, middle), middle.where(left, high)
    allowed = _LARGEST_JUMP * (ends - ends.mean()).abs().max() + rounding
    return bool(low.unexplained(high).max() <= allowed)
