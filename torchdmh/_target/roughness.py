"""Finds where a function's values and its gradients part ways."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._precision import widen

_LARGEST_JUMP, _LARGEST_MISSING_SLOPE = 1e-3, 0.02

# From positions to values and their gradients.
Sloped = Callable[[Tensor], tuple[Tensor, ...]]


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


def roughest(
    function: Sloped, a: Tensor, b: Tensor, bisections: int
) -> tuple[Tensor, Tensor] | None:
    """Narrows the segments from rows of ``a`` to rows of ``b`` down to their least smooth places.

    ``None`` means that there is a jump, or a wrong slope. Kinks are allowed.
    """

    def at(position: Tensor) -> _Probe:
        value, grad = function(position.view_as(a))
        return _Probe(position.flatten(1), value[:, None], grad.flatten(1))

    low, high = at(a), at(b)
    ends = torch.cat([low.value, high.value])
    rounding = 10 * torch.finfo(a.dtype).eps * ends.abs().max()

    # A detached part shows as a wrong slope over most short steps. They start inside the segments,
    # since a window of repeated states may sit on a kink.
    here, near = at(a.lerp(b, 0.3)), at(a.lerp(b, 0.304))
    change = (near.value - here.value).abs()
    wrong = here.unexplained(near) > _LARGEST_MISSING_SLOPE * change + rounding
    if widen(wrong).mean() > 0.2:
        return None

    # A jump is what stays unexplained however short a segment becomes.
    for _ in range(bisections):
        middle = at((low.position + high.position) / 2)
        left = low.unexplained(middle) > middle.unexplained(high)
        low, high = low.where(left, middle), middle.where(left, high)
    allowed = _LARGEST_JUMP * (ends - ends.mean()).abs().max() + rounding
    return (low.position, high.position) if low.unexplained(high).max() <= allowed else None
