"""The stage that turns a window into the proposal's next covariance."""

from __future__ import annotations

import math

from torch import Tensor

from ..stretch import Stretch
from . import shape
from .tuning import Family, Tuning

# A covariance is final once no variance changes by more than e^0.7 against another, beyond what
# noise explains: 5 sqrt(unknowns / draws). It must also rest on 30 draws and, without gradients, on
# 10 more for each unknown.
_STEADY_CHANGE, _NOISY_CHANGE, _FEWEST_DRAWS, _DRAWS_PER_UNKNOWN = 0.7, 5, 30, 10


def _deviations(stretch: Stretch, group: Tensor) -> Tensor:
    rows = stretch.rows.double()
    _, group, sizes = group.unique(return_inverse=True, return_counts=True)
    sums = rows.new_zeros(len(sizes), rows.shape[2]).index_add_(0, group, rows.mean(1))
    return (rows - (sums / sizes[:, None])[group, None]).flatten(0, 1)


def learn_covariance(
    family: Family, tuning: Tuning, stretch: Stretch, group: Tensor, *, mixed: bool, time: float
) -> tuple[Tuning, bool]:
    """Also returns whether it is final.

    Chains with the same ``group`` share a mean, and ``time`` is the proposal's mixing time.
    """
    deviations, draws, dim = _deviations(stretch, group), stretch.worth(time), stretch.dim
    unknowns = dim if tuning.tril.dim() == 2 else 1
    if deviations.shape[1] > dim:
        beyond = shape.beyond_draws(mixed=mixed, failures=stretch.failures)
        tril, needed = shape.from_gradients(tuning.tril, deviations, draws, beyond=beyond), 0
    else:
        tril, needed = shape.from_draws(tuning.tril, deviations, draws, inertia=dim), unknowns
    if tril is None:
        return tuning, False
    tuning, change = family.with_shape(tuning, tril, stretch.rows.dtype)
    steady = change < _STEADY_CHANGE + _NOISY_CHANGE * math.sqrt(unknowns / draws)
    return tuning, steady and draws >= _FEWEST_DRAWS + _DRAWS_PER_UNKNOWN * needed
