"""The least-variance mix of the coupled and the score estimates.

Both come as ``(groups, ...)`` contributions that sum to the estimate.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import torch
from torch import Tensor

from .._errors import Warner
from .batches import Groups

_FALSE_ALARMS = 1e-4


def residuals(parts: Tensor, shares: Tensor) -> Tensor:
    return parts - shares.view(-1, 1, 1) * parts.sum(0)


def standard_error(parts: Tensor, shares: Tensor) -> Tensor:
    return (residuals(parts, shares).square().sum(0) / (1 - shares.square().sum())).sqrt()


def threshold(entries: int, groups: int, false_alarms: float = _FALSE_ALARMS) -> float:
    """Student's quantile (Wallace's approximation), shared out over the entries."""
    z, freedom = NormalDist().inv_cdf(1 - false_alarms / (2 * entries)), max(groups - 1, 1)
    return math.sqrt(
        freedom * math.expm1((z * (8 * freedom + 3) / (8 * freedom + 1)) ** 2 / freedom)
    )


def _disagree(coupled: Tensor, score: Tensor, cancelled: Tensor, shares: Tensor) -> Tensor:
    gap, error = (coupled - score).sum(0).abs(), standard_error(coupled - score, shares)
    rounding = 1e-6 * (coupled.abs() + score.abs()).sum(0) + 1e-6 * cancelled
    # If only the alternatives ever saw f change, the score's error of zero means nothing.
    noise = standard_error(coupled, shares)
    blind = (standard_error(score, shares) < 1e-6 * noise) & (noise > 1e-6 * cancelled)
    return blind | (gap > threshold(gap.numel(), len(shares)) * error + rounding)


def combine(
    coupled: Tensor, score: Tensor, cancelled: Tensor, groups: Groups, warn: Warner
) -> Tensor:
    """``cancelled`` is the size of what cancelled in ``score``, which bounds its rounding error."""
    shares = groups.shares
    if (disagree := _disagree(coupled, score, cancelled, shares)).any():
        warn(
            f"The coupled and the score estimates disagree beyond their errors in "
            f"{int(disagree.sum())} of {disagree.numel()} entries, so the coupled estimate is "
            "returned. The chains mix poorly, or never visit states that matter."
        )
        return coupled
    if len(groups) < 4:
        return (coupled + score) / 2

    # Each weight is fitted without the chains it is applied to, or for one chain without the
    # stretch of time.
    folds = groups.bundles if groups.bundles > 1 else groups.batches

    def others(values: Tensor) -> Tensor:
        sums = values.unflatten(0, (folds, -1)).sum(1)
        return (sums.sum(0) - sums).repeat_interleave(len(groups) // folds, 0)

    size = shares.view(-1, 1, 1)
    own, gap = residuals(coupled, shares), residuals(coupled - score, shares)
    mean_own, mean_gap = (others(size * x) / others(size * size) for x in (own, gap))
    covariance = others(own * gap) - mean_own * mean_gap * others(size * size)
    variance = others(gap * gap) - mean_gap * mean_gap * others(size * size)
    weight = (covariance / variance).nan_to_num(0.5).clamp(0, 1)
    return torch.lerp(coupled, score, weight)
