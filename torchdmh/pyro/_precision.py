"""Evaluates in float64 the sites for which float32 is not enough."""

from __future__ import annotations

import copy
from typing import Any

from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

# The sum of more log densities than this is rounded by over a thousandth in float32.
LONGEST_SUM = 20_000


class LogGammaSpy(TorchFunctionMode):
    """Log-gamma terms are those that cancel: a Binomial's are near a million at 100,000 trials."""

    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.found |= getattr(func, "__name__", "") in ("lgamma", "special_gammaln", "mvlgamma")
        return func(*args, **(kwargs or {}))


def widened(value: Any) -> Any:
    """A tensor, or a copy of a distribution, in float64."""
    if isinstance(value, Tensor):
        return value.double() if value.is_floating_point() else value
    if not isinstance(value, Distribution):
        return value
    wide = copy.copy(value)
    vars(wide).update({name: widened(part) for name, part in vars(value).items()})
    return wide
