"""The slow adaptation between two calls of a ``Sampler``, whose target moves."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from torch import Tensor

from .._engine.primal import Start, Stepper
from .._kernels.records import Tape
from .._precision import widen
from ..proposals._jump import Modes
from . import shape
from .tuning import Family, Tuning

# In transitions, and in independent draws for each dimension.
_STEP_INERTIA, _SHAPE_INERTIA = 200, 50
# A short stretch of fewer chains would show much less spread than the target has.
_ENOUGH_CHAINS, _ENOUGH_TIMES = 8, 10
_MOST_SNAPSHOTS = 1024
_STRIDE, _FIRST_CALLS, _SHORT = 4, 16, 50


def _followed(modes: Modes, states: Tensor, label: Tensor, draws: float, ceiling: Tensor) -> Modes:
    """Each mode moves towards its own ``states``. One that has none stays as it is."""
    means, trils = modes.means.clone(), modes.trils.clone()
    for index in label.unique().tolist():
        own, dim = states[label == index], states.shape[1]
        worth = draws * len(own) / len(states)
        means[index] = means[index].lerp(own.mean(0), worth / (worth + dim))
        if worth >= _ENOUGH_CHAINS:
            inertia = _SHAPE_INERTIA * dim
            tril = shape.from_draws(trils[index], own - means[index], worth, inertia=inertia)
            if tril is not None and (shape.marginal_scales(tril) <= ceiling).all():
                trils[index] = tril
    return Modes(modes.weights, means, trils)


def follow_target(
    family: Family, tuning: Tuning, stepper: Stepper, tape: Tape, call: int
) -> Tuning:
    """Short calls take turns, since a fit would cost as much as their steps."""
    stride = _STRIDE if call >= _FIRST_CALLS and tape.steps <= _SHORT else 1
    if call % stride:
        return tuning
    tuning = family.with_acceptance(tuning, stepper.proposal, tape, inertia=_STEP_INERTIA / stride)
    mixing_time, density = stepper.traits.mixing_time, stepper.density
    states = widen(tape.states[:, 1 :: tape.steps // _MOST_SNAPSHOTS + 1, : tape.dim])
    draws = tape.chains * tape.steps / mixing_time
    if tuning.modes is None:
        over = (0, 1) if density.is_shared else 1
        states = density.axes.gathered(states, over)
        centres = states.mean(over, keepdim=True)
    else:
        label = tuning.modes.nearest(states)
        modes = _followed(
            tuning.modes, states.flatten(0, 1), label.flatten(), draws, tuning.ceiling
        )
        tuning, centres = replace(tuning, modes=modes), modes.means[label]
    many = tape.chains >= _ENOUGH_CHAINS and density.is_shared
    if family.shaped and (many or tape.steps >= _ENOUGH_TIMES * mixing_time):
        deviations, inertia = (states - centres).flatten(0, 1), _SHAPE_INERTIA * tape.dim / stride
        fit = partial(shape.from_draws, draws=draws, inertia=inertia)
        tril = shape.on_columns(fit, tuning.tril, deviations, density.axes.continuous)
        if tril is not None:
            tuning, _ = family.with_shape(tuning, tril, tape.states.dtype)
    return family.confined(tuning, density, Start.after(tape))
