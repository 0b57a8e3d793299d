"""Compares the chains with each other, and each with its own past.

Every coordinate is looked at, and so is the log density. Each is first centred and given
logarithmic tails, which does the job of ArviZ's ranks without a sort, and its absolute value is
looked at too, which shows chains that differ in spread alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from .._precision import widen
from .stretch import QUARTERS, Stretch

# A chain is stuck if it stays put for this many steps, and this many times its usual wait.
_STUCK_STEPS, _STUCK_WAITS = 30, 18
_FALSE_ALARMS = 1e-3  # for one stretch, over all its coordinates
_REFERENCE_DRAWS = 1024
# The share of a chain's variance that lies within the quarters of a stretch. Drift gives 1/16,
# diffusion 1/4, and a stretch of six autocorrelation times 0.6.
_MIXED = 0.6
# In such a stretch, whole chains' means vary by up to this many times what their quarters imply.
_EXPECTED_SPREAD = 2
_LARGEST_EXCESS = 0.02  # of the variance, between chains and beyond that
# A stray chain stays outside the central 90% of the draws, and strays hold this much variance.
_TAIL, _STRAY_VARIANCE = 0.05, 0.1
_DRIFT_ERRORS = 5.5  # a drift counts if it is this many standard errors
_MANY_CHAINS = 16  # fewer cannot measure a drift or a memory


def _bounded(values: Tensor, quartiles: Tensor, fallback: Tensor) -> Tensor:
    spread = (quartiles[2] - quartiles[0]).where(quartiles[2] > quartiles[0], fallback)
    scaled = ((values - quartiles[1]) / spread.where(spread > 0, 1)).nan_to_num(0)
    bounded = scaled.clamp(-1e30, 1e30).float().asinh()
    return torch.cat([bounded, bounded.abs()], 2)


def _variance(values: Tensor, axis: int) -> Tensor:
    return (values - values.mean(axis, keepdim=True)).square().mean(axis)


def _noise(means: Tensor) -> Tensor:
    """The factor by which chance can inflate the variance of ``(count, columns)`` means."""
    squares = (means - means.mean(0)).square()
    kurtosis = (squares.square().mean(0) / squares.mean(0).square()).nan_to_num(3).clamp(min=3)
    freedom = (2 * (len(means) - 1) / (kurtosis - 1)).clamp(min=1)
    # Wilson and Hilferty's quantile of a chi-square.
    z, variance = NormalDist().inv_cdf(1 - _FALSE_ALARMS / means.shape[1]), 2 / (9 * freedom)
    return (1 - variance + z * variance.sqrt()) ** 3


def _time(in_snapshots: float, spacing: float) -> float:
    """The autocorrelation time in steps, if correlations fall geometrically."""
    if not in_snapshots < math.inf:
        return math.inf
    return spacing / math.atanh(1 / in_snapshots) if in_snapshots > 1 else 1.0


def _strays(values: Tensor, tails: Tensor, median: Tensor) -> Tensor:
    """``(chains, columns)``."""
    outside = (values.amax(1) < tails[0]) | (values.amin(1) > tails[1])
    if not outside.any():
        return outside
    squares = (values - median).square().mean(1)
    return outside & ((squares * outside).sum(0) > _STRAY_VARIANCE * squares.sum(0))


def _stuck(stretch: Stretch) -> float:
    steps = max(_STUCK_STEPS, _STUCK_WAITS / max(float(stretch.acceptance.mean()), 1e-3))
    position, count = stretch.position, stretch.log_prob.shape[1]
    lag = math.ceil(steps * count / stretch.steps)
    if lag >= count:
        return 0
    return float(widen((position[:, lag:] == position[:, :-lag]).all(2)).mean())


@dataclass(frozen=True)
class Agreement:
    """What a stretch shows. Column ``dim`` stands for the log density."""

    steps: int
    time: float  # the longest autocorrelation time that the chains' halves imply
    least_time: float  # the same, less what chance could add
    column: int  # the worst, or where the strays are
    memory: float  # the share of that column's variance that the first and last quarters share
    mixed: bool  # each chain has crossed its own range several times
    apart: bool  # the chains differ by more than their own motion explains
    strays: Tensor  # (chains,): mixed on their own, far from the rest
    drift: float  # of all chains together between the halves, in standard deviations
    stuck: float = 0  # the share of time that the chains spend stuck

    @classmethod
    def of(cls, stretch: Stretch, *, shared_target: bool = True) -> Agreement:
        position = stretch.position
        values = position if position.dtype == torch.float32 else widen(position)
        # The log density is centred before it is rounded to the states' dtype.
        log_prob = stretch.log_prob - stretch.log_prob[:, -1].median()
        values = torch.cat([values, log_prob[..., None].to(values.dtype)], 2)
        if not shared_target:
            values = values - values.mean(1, keepdim=True)
        found = cls.of_values(values, stretch.steps, shared_target=shared_target)
        return replace(found, stuck=_stuck(stretch))

    @classmethod
    def of_values(cls, values: Tensor, steps: int, *, shared_target: bool = True) -> Agreement:
        """``values`` is ``(chains, snapshots, columns)``."""
        (chains, count, columns), flat = values.shape, values.flatten(0, 1)
        # An odd stride takes turns through the snapshots.
        ordered = flat[:: len(flat) // _REFERENCE_DRAWS | 1].sort(0).values
        levels = ordered[[int(p * len(ordered)) for p in (0.25, 0.5, 0.75, _TAIL, 1 - _TAIL)]]
        bounded = _bounded(values, levels[:3], flat.amax(0) - flat.amin(0))

        parts = bounded.unflatten(1, (QUARTERS, -1))
        quarters, within = parts.mean(2), _variance(parts, 2).mean((0, 1))
        pairs = quarters.unflatten(1, (2, 2))
        halves, in_half = pairs.mean(2), within + _variance(pairs, 2).mean((0, 1))
        in_chain = within + _variance(quarters, 1).mean(0)
        between = _variance(quarters.mean(1), 0)
        total = in_chain + between
        moving = total > 1e-10
        mixed = bool((within >= _MIXED * in_chain)[moving].all())

        odds = halves.flatten(0, 1).var(0) / in_half
        times = torch.where(moving, (count / 2 - 1) * odds, 0)
        least, column = (times / _noise(halves.flatten(0, 1))).max(0)

        apart, strays, drift = False, torch.zeros_like(values[:, 0, 0], dtype=torch.bool), 0.0
        if shared_target and chains > 1:
            expected = _EXPECTED_SPREAD * (in_chain - within) / (QUARTERS - 1)
            excess = between * chains / (chains - 1) / _noise(quarters.mean(1)) - expected
            apart = bool((excess > _LARGEST_EXCESS * total)[moving].any())
            if mixed and (found := _strays(values, levels[3:], levels[1])).any():
                strays, column = found.any(1), found.any(0).byte().argmax()
        if chains >= _MANY_CHAINS:
            change = halves[:, 1] - halves[:, 0]
            size = change.mean(0).abs()
            real = moving & (size * math.sqrt(chains) > _DRIFT_ERRORS * change.std(0))
            drift = float(torch.where(real, size / total.sqrt(), 0).max())
        first, last = (x - x.mean() for x in (quarters[:, 0, column], quarters[:, -1, column]))
        memory = float((first * last).mean() / total[column]) if chains >= _MANY_CHAINS else 1.0
        longest, surely = (_time(float(x), steps / count) for x in (times.max(), least))
        return cls(
            steps,
            longest,
            surely,
            int(column) % columns,
            memory,
            mixed,
            apart,
            strays,
            drift,
        )

    def _r_hat(self, time: float) -> float:
        return math.sqrt(1 + max(time - 1, 0) / (self.steps / 2))

    @property
    def r_hat(self) -> float:
        """Split R-hat, for the worst coordinate."""
        return self._r_hat(self.time)

    @property
    def least_r_hat(self) -> float:
        return self._r_hat(self.least_time)

    @property
    def chains_agree(self) -> bool:
        return not self.apart and not self.strays.any()
