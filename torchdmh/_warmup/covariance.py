"""The stage that turns a window into the proposal's next covariance."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from .._diagnostics.stretch import Stretch
from .._precision import widen
from .._target.density import Density
from . import shape
from .tuning import Family, Tuning

# A covariance is final once no variance changes by more than e^0.7 against another, beyond what
# noise explains: 5 sqrt(unknowns / draws). It must also rest on 30 draws and, without gradients, on
# 10 more for each unknown.
_SMALL_CHANGE, _NOISY_CHANGE, _FEWEST_DRAWS, _DRAWS_PER_UNKNOWN = 0.7, 5, 30, 10


def _deviations(stretch: Stretch, group: Tensor, density: Density) -> Tensor:
    rows = widen(stretch.rows)
    if density.axes.periods is not None:
        position = density.axes.gathered(
            rows[..., : stretch.dim], (0, 1) if density.is_shared else 1
        )
        rows = torch.cat([position, rows[..., stretch.dim :]], 2)
    _, group, sizes = group.unique(return_inverse=True, return_counts=True)
    sums = rows.new_zeros(len(sizes), rows.shape[2]).index_add_(0, group, rows.mean(1))
    return (rows - (sums / sizes[:, None])[group, None]).flatten(0, 1)


def learn_covariance(
    family: Family,
    tuning: Tuning,
    stretch: Stretch,
    group: Tensor,
    density: Density,
    *,
    mixed: bool,
    time: float,
) -> tuple[Tuning, bool]:
    """Also returns whether it is final.

    Chains with the same ``group`` share a mean, and ``time`` is the proposal's mixing time.
    """
    deviations, draws, dim = _deviations(stretch, group, density), stretch.worth(time), stretch.dim
    columns = density.axes.continuous
    unknowns = len(columns) if tuning.tril.dim() == 2 else 1
    if deviations.shape[1] > dim:
        beyond = shape.beyond_draws(mixed=mixed, failures=stretch.failures)
        fit, needed = partial(shape.from_gradients, draws=draws, beyond=beyond), 0
    else:
        fit, needed = partial(shape.from_draws, draws=draws, inertia=len(columns)), unknowns
    if (tril := shape.on_columns(fit, tuning.tril, deviations, columns)) is None:
        return tuning, not len(columns)
    tuning, change = family.with_shape(tuning, tril, stretch.rows.dtype)
    converged = change < _SMALL_CHANGE + _NOISY_CHANGE * math.sqrt(unknowns / draws)
    return tuning, converged and draws >= _FEWEST_DRAWS + _DRAWS_PER_UNKNOWN * needed
