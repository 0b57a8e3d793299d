"""The probability of following each branch point.

Any positive probabilities that depend on the tape alone leave the estimate unbiased. The best are
proportional to a branch point's weight, ``a * dr/dtheta``. Mostly ``a`` says enough, but for a
rarely visited state ``a`` is tiny and the weight is not. So improbable proposals get a floor, which
rises if a sample of them shows that they matter to any parameter.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._engine.rows import spread
from .._target.stand_ins import StandIns

# "auto" keeps a branch point with this many times its acceptance probability. Variance times cost
# is flat around it; see benchmarks/pruning.py.
_AUTO_SCALE = 1.5
_LEAST_FLOOR = 1 / 32
# So few alternatives cost little more than the calls that they need anyway.
_ALWAYS_AFFORDABLE = 1024
_PILOT_BATCHES, _PILOT_ROWS, _SMALL_TENSOR = 4, 256, 64

# From indices of branch points to their log ratios, with a graph.
LogRatios = Callable[[Tensor], Tensor]


def check_keep(keep: Any) -> None:
    is_number = isinstance(keep, numbers.Real) and not isinstance(keep, bool)
    if not (0 < float(keep) <= 1 if is_number else keep == "auto"):
        raise ValueError(f"keep must be 'auto' or a share in (0, 1], but it is {keep!r}.")


def _mean_squares(
    log_ratios: LogRatios, size: Tensor, rows: Tensor, stand_ins: StandIns
) -> dict[int, Tensor]:
    """For each stand-in, the weights' mean square, from sums with alternating signs."""
    squares: dict[int, Tensor] = {}
    for batch in rows.chunk(_PILOT_BATCHES):
        with torch.enable_grad(), stand_ins:
            values = log_ratios(batch)
        if not values.requires_grad or not stand_ins.leaves:
            continue
        signed = size[batch] * (1 - 2 * (torch.arange(len(batch), device=batch.device) % 2))
        grads = torch.autograd.grad(values, stand_ins.leaves, signed.to(values), allow_unused=True)
        for index, grad in enumerate(grads):
            if grad is not None:
                square = grad.to_dense().abs().double().square().flatten() / len(rows)
                square = square if len(square) <= _SMALL_TENSOR else square.sum(0, True)
                squares[index] = squares.get(index, 0) + square
    return squares


def _floor(log_ratios: LogRatios, size: Tensor, chunk_rows: int) -> float:
    improbable = _AUTO_SCALE * size < _LEAST_FLOOR
    wanted = _PILOT_BATCHES * min(_PILOT_ROWS, chunk_rows)
    low, high = (mask.nonzero()[:, 0] for mask in (improbable, ~improbable))
    if not len(low) or not len(high):
        return 1.0
    low, high = (rows[spread(len(rows), wanted, rows.device)] for rows in (low, high))
    stand_ins = StandIns()
    rare, usual = (_mean_squares(log_ratios, size, rows, stand_ins) for rows in (low, high))
    ratios = [(rare[key] / usual.get(key, 0)).nan_to_num(0).max().item() for key in rare]
    floor = _AUTO_SCALE * math.sqrt(float(size[high].square().mean()) * max(ratios, default=0))
    # A power of two, so that rounding in the sample cannot reach the estimate.
    return 2.0 ** math.floor(math.log2(min(max(floor, _LEAST_FLOOR), 1)))


def keep_probabilities(
    weights: Tensor, keep: float | str, log_ratios: LogRatios, chunk_rows: int
) -> Tensor:
    share = _ALWAYS_AFFORDABLE / max(len(weights), 1) if keep == "auto" else float(keep)
    if share >= 1 or not len(weights):
        return torch.ones_like(weights)
    size = weights.abs()
    importance = (_AUTO_SCALE * size).clamp_(_floor(log_ratios, size, chunk_rows), 1)
    if keep == "auto" and importance.mean() >= share:
        return importance
    sample = importance[spread(len(weights), 1 << 16, weights.device)]
    low, high = 0.0, 1 / _LEAST_FLOOR
    for _ in range(24):
        middle = (low + high) / 2
        too_few = (middle * sample).clamp_(max=1).mean() < share
        low, high = (middle, high) if too_few else (low, middle)
    return (high * importance).clamp_(max=1)
