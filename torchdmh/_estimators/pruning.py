"""The probability of following each branch point.

Any positive probabilities that depend on the tape alone leave the estimate unbiased. The best are
proportional to a branch point's weight, ``a * dr/dtheta``. Mostly ``a`` says enough, but for a
rarely visited state ``a`` is tiny and the weight is not. So improbable proposals get a floor, which
rises if a sample of them shows that they matter to any parameter.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._engine.rows import spread
from .._target.parameters import ParameterCopies, multipliers

# "auto" keeps a branch point with this many times its acceptance probability. Variance times cost
# is flat around it; see benchmarks/pruning.py.
_AUTO_SCALE = 1.5
_LEAST_FLOOR = 1 / 32
# So few alternatives cost little more than the calls that they need anyway.
_ALWAYS_AFFORDABLE = 1024
_PILOT_BATCHES, _PILOT_ROWS = 4, 256

# From indices of branch points to their log ratios, with a graph.
LogRatios = Callable[[Tensor], Tensor]


def _mean_squares(
    log_ratios: LogRatios, size: Tensor, rows: Tensor, copies: ParameterCopies
) -> dict[int, Tensor]:
    """For each stand-in, the weights' mean square, from sums with random multipliers."""
    squares: dict[int, Tensor] = {}
    scaled = size[rows] * multipliers(1, size[rows])[0] / math.sqrt(len(rows))
    for batch, cotangent in zip(*(x.chunk(_PILOT_BATCHES) for x in (rows, scaled)), strict=True):
        with torch.enable_grad(), copies:
            values = log_ratios(batch)
        for index, square in copies.squares(values, [cotangent]).items():
            squares[index] = squares.get(index, 0) + square
    return squares


def relative_square(
    log_ratios: LogRatios, size: Tensor, improbable: Tensor, chunk_rows: int
) -> float:
    """The mean square of the ``improbable`` branch points' weights, over that of the others.

    It is the largest over the parameters, from a sample of each kind.
    """
    wanted, copies = _PILOT_BATCHES * min(_PILOT_ROWS, chunk_rows), ParameterCopies()
    rare, usual = (
        _mean_squares(log_ratios, size, rows[spread(len(rows), wanted, rows.device)], copies)
        for rows in (improbable.nonzero()[:, 0], (~improbable).nonzero()[:, 0])
    )
    ratios = ((rare[key] / usual.get(key, 0)).nan_to_num(0).max().item() for key in rare)
    return max(ratios, default=0)


def _floor(log_ratios: LogRatios, size: Tensor, chunk_rows: int) -> float:
    improbable = _AUTO_SCALE * size < _LEAST_FLOOR
    if improbable.all() or not improbable.any():
        return 1.0 if improbable.any() else _LEAST_FLOOR
    ratio = relative_square(log_ratios, size, improbable, chunk_rows)
    floor = _AUTO_SCALE * math.sqrt(float(size[~improbable].square().mean()) * ratio)
    # A power of two, so that rounding in the sample cannot reach the estimate.
    return 2.0 ** math.floor(math.log2(min(max(floor, _LEAST_FLOOR), 1)))


def keep_probabilities(
    weights: Tensor, keep: float | str, log_ratios: LogRatios, chunk_rows: int, keep_scale: float
) -> Tensor:
    """``keep_scale`` scales down what ``"auto"`` keeps, but not its floor."""
    share = _ALWAYS_AFFORDABLE / max(len(weights), 1) if keep == "auto" else float(keep)
    if share >= 1 or not len(weights):
        return torch.ones_like(weights)
    size = weights.abs()
    importance = (_AUTO_SCALE * keep_scale * size).clamp_(_floor(log_ratios, size, chunk_rows), 1)
    if keep == "auto" and importance.mean() >= share:
        return importance
    sample = importance[spread(len(weights), 1 << 16, weights.device)]
    low, high = 0.0, 1 / _LEAST_FLOOR
    for _ in range(24):
        middle = (low + high) / 2
        too_few = (middle * sample).clamp_(max=1).mean() < share
        low, high = (middle, high) if too_few else (low, middle)
    return (high * importance).clamp_(max=1)
