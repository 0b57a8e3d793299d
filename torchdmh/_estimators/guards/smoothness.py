"""Tests whether autograd sees all of a function's dependence on the state."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._target.density import slopes
from ..._target.parameters import ParameterCopies, multipliers
from ..._target.roughness import Sloped, roughest

_BISECTIONS = 14
# Of the variation of a parameter's score. What is sharper than these bisections counts as a kink.
_LARGEST_MOVING_KINK, KINK_BISECTIONS, _KINK_PASSES = 4e-3, 10, 3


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
        {key: square.sqrt() for key, square in copies.squares(x, noise, torch.inf).items()}
        for x in (missed, change, first)
    )
    eps, largest = (
        torch.finfo(whole[0].dtype).eps,
        max((x.max() for x in sizes.values()), default=0),
    )
    # Entry by entry, or one with a large score would hide the others.
    allowed = lambda key: _LARGEST_MOVING_KINK * changes[key] + eps * (100 * sizes[key] + largest)
    return any(not (jumps[key] <= allowed(key)).all() for key in jumps)
