"""Looks at the density near the chains, mostly along the axes through one state."""

from __future__ import annotations

import torch
from torch import Tensor

from .._diagnostics.stretch import Stretch
from .._engine.primal import Start
from .._engine.rows import spread
from .._precision import widen
from .._target.density import Density
from .._target.roughness import roughest

MOST_AXES = 2048
# No whole number, whose powers could all meet a periodic density at one phase.
_FACTOR, _ROUNDS = 2.93, 30
# In scales. No simple ratios, so that they meet a periodic density at unrelated phases.
_NEAR = (3.1, 4.3, 5.9, 7.7, 10.3, 13.7)
_FAR_OVER_NEAR = 317.0
_SEGMENTS, _BISECTIONS = 64, 16
_SCALES_IN_PERIOD = 8  # a first guess


def typical_chain(start: Start) -> Start:
    """One that is neither lagging behind, nor in the narrowest place that any has found."""
    order = start.log_prob.argsort(descending=True, stable=True)
    return start.of_chains(order[len(order) // 4][None])


def _rises(density: Density, at: Start, axes: Tensor, offsets: Tensor) -> Tensor:
    """The change in log density at ``(tries, axes)`` offsets."""
    position = at.states[:, : density.layout.size].repeat(offsets.numel(), 1)
    position.scatter_add_(
        1, axes.repeat(len(offsets))[:, None], offsets.reshape(-1, 1).to(position)
    )
    (values,) = density.in_chunks(position, at.chain_ids.expand(len(position)))
    return (values - at.log_prob).view(offsets.shape)


def bends(density: Density, at: Start) -> Tensor:
    """Along each axis, the distance over which the density bends, or 1 if it never does.

    A second difference does not depend on how far off the mode is, so this finds a Gaussian's
    conditional scales from anywhere.
    """
    position = at.states[0, : density.layout.size]
    scales = widen(torch.ones_like(position))
    if density.axes.periods is not None:
        scales = (widen(density.axes.periods) / _SCALES_IN_PERIOD).nan_to_num(posinf=1)
    axes = density.axes.columns("real", "unknown")
    if not 0 < len(axes) <= MOST_AXES or not position.is_floating_point():
        return scales
    eps = torch.finfo(position.dtype).eps
    threshold = max(1.0, 100 * eps * abs(float(at.log_prob)))
    factors, began_wide = torch.ones_like(scales), torch.zeros_like(scales, dtype=torch.bool)
    for attempt in range(_ROUNDS):
        rise = _rises(density, at, axes, torch.stack([scales[axes], -scales[axes]]))
        inside = rise.isfinite()
        wide = ~inside.any(0) | (rise.where(inside, 0).sum(0).abs() > threshold)
        if not attempt:
            began_wide[axes], factors[axes] = wide, _FACTOR ** (1 - 2 * widen(wide))
        axes = axes[wide == began_wide[axes]]
        if not len(axes):
            break
        scales[axes] *= factors[axes]
    # The crossing lies between the last two tries.
    scales /= factors.sqrt()
    scales[axes] = 1
    return scales


def unconfined(density: Density, at: Start, axes: Tensor, scales: Tensor) -> Tensor:
    """Whether, along each of ``axes``, the density is much the same however far out it is seen.

    That is so where it is flat or periodic, on either side.
    """
    near = torch.outer(scales.new_tensor(_NEAR), scales)
    offsets = torch.cat([near, -near, _FAR_OVER_NEAR * near, -_FAR_OVER_NEAR * near])
    close, far = _rises(density, at, axes, offsets).view(2, 2, len(_NEAR), -1)
    overlap = (far.amax(1) >= close.amin(1) - 1) & (far.amin(1) <= close.amax(1) + 1)
    bounded = far.abs().median(1).values <= 3 * close.abs().amax(1) + 1
    return (overlap & bounded & far.isfinite().any(1)).any(0)


def has_steps(density: Density, stretch: Stretch) -> bool:
    """Whether the density jumps by a finite amount, between two states of some chain."""
    rows, walls = spread(len(stretch.rows), _SEGMENTS, stretch.rows.device), []
    before, after = stretch.position[rows, -1], stretch.last(2).position[rows, 0]

    def sloped(position: Tensor) -> tuple[Tensor, ...]:
        found = density.in_chunks(position, density.first_chain + rows, grad=True)
        walls.append(not found[0].isfinite().all())
        return found

    return roughest(sloped, before, after, _BISECTIONS) is None and not any(walls)
