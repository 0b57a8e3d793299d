"""Tests whether autograd sees all of a function's dependence on the state."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._target.density import slopes
from ..._target.parameters import ParameterCopies, multipliers

_BISECTIONS = 14
_LARGEST_JUMP, _LARGEST_MISSING_SLOPE = 1e-3, 0.02
# Of the variation of a parameter's score. What is sharper than these bisections counts as a kink.
_LARGEST_MOVING_KINK, _KINK_BISECTIONS, _KINK_PASSES = 4e-3, 10, 3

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
    function: Sloped, a: Tensor, b: Tensor, bisections: int = _KINK_BISECTIONS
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
    if wrong.double().mean() > 0.2:
        return None

    # A jump is what stays unexplained however short a segment becomes.
    for _ in range(bisections):
        middle = at((low.position + high.position) / 2)
        left = low.unexplained(middle) > middle.unexplained(high)
        low, high = low.where(left, middle), middle.where(left, high)
    allowed = _LARGEST_JUMP * (ends - ends.mean()).abs().max() + rounding
    return (low.position, high.position) if low.unexplained(high).max() <= allowed else None


def is_smooth(function: Callable[[Tensor], Tensor], a: Tensor, b: Tensor) -> bool:
    def sloped(position: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            value = function(position)
            (grad,) = slopes(value, [position], graph=False)
        return value.detach(), grad.nan_to_num(0, 0, 0)

    return roughest(sloped, a, b, _BISECTIONS) is not None


def kink_moves(function: Sloped, whole: tuple[Tensor, Tensor], ends: tuple[Tensor, Tensor]) -> bool:
    """Whether a parameter's score jumps between the ``ends`` that ``roughest`` found.

    ``function`` has a graph to the parameters. ``whole`` are the segments that were searched.
    """
    with torch.enable_grad(), ParameterCopies() as copies:
        (first, _), (last, _), (low, below), (high, above) = map(function, (*whole, *ends))
        missed = high - low - ((below + above) / 2 * (ends[1] - ends[0])).sum(1)
        change = last - first
    noise = multipliers(_KINK_PASSES, missed)
    jumps, changes, sizes = (
        {key: square.sum().sqrt() for key, square in copies.squares(x, noise).items()}
        for x in (missed, change, first)
    )
    rounding = 100 * torch.finfo(whole[0].dtype).eps * max(sizes.values(), default=0)
    return any(not jumps[key] <= _LARGEST_MOVING_KINK * changes[key] + rounding for key in jumps)
