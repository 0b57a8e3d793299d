"""The probability of following each branch point.

Any positive probabilities that depend on the tape alone leave the estimate unbiased. The best are
proportional to a branch point's weight, ``a * dr/dtheta``. Mostly ``a`` says enough, but for a
rarely visited state ``a`` is tiny and the weight is not. So improbable proposals get a floor, which
rises if a trial shows that they matter to any parameter.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._engine.rows import spread

# "auto" keeps a branch point with this many times its acceptance probability. Variance times cost
# is flat around it; see benchmarks/pruning.py.
_AUTO_SCALE = 1.5
_LEAST_FLOOR = 1 / 32
IMPROBABLE = _LEAST_FLOOR / _AUTO_SCALE
# So few alternatives cost little more than the calls that they need anyway.
_ALWAYS_AFFORDABLE = 1024


def least_share(count: int, keep: float | str) -> float:
    """Of ``count`` branch points, to be followed."""
    return _ALWAYS_AFFORDABLE / max(count, 1) if keep == "auto" else float(keep)


def _floor(size: Tensor, ratio: Tensor | float) -> Tensor:
    improbable = size < IMPROBABLE
    usual = size.masked_fill(improbable, 0).square().sum()
    floor = _AUTO_SCALE * (ratio * usual / improbable.sum()).sqrt().nan_to_num(1)
    # A power of two, so that rounding in the trial cannot reach the estimate.
    return floor.clamp(_LEAST_FLOOR, 1).log2().floor().exp2()


def keep_probabilities(
    weights: Tensor, keep: float | str, ratio: Tensor | float, keep_scale: float
) -> Tensor:
    """``ratio`` is what the improbable ones add to the variance, over what the others do.

    ``keep_scale`` scales down what ``"auto"`` keeps, but not its floor.
    """
    share, size = least_share(len(weights), keep), weights.abs()
    importance = (_AUTO_SCALE * keep_scale * size).clamp_(max=1).maximum(_floor(size, ratio))
    if keep == "auto" and share <= _LEAST_FLOOR:
        return importance
    # The least multiple that keeps the share, whichever number of the largest it takes to 1.
    sample = importance[spread(len(weights), 1 << 16, weights.device)].sort().values
    sure = torch.arange(len(sample) - 1, -1, -1, device=sample.device)
    multiple = ((share * len(sample) - sure.to(sample)) / sample.cumsum(0)).max()
    return (importance * multiple.clamp(min=float(keep == "auto"))).clamp_(max=1)
