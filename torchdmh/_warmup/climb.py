"""Brings chains that start far out near their own modes, by L-BFGS on all of them at once.

torch's L-BFGS has one history and one line search for all its parameters, so the slowest chain
would set every other's pace and could drag it across a valley.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import vecdot

from .._engine.primal import Start
from .._precision import widen
from .._target.density import Density
from ..proposals._gaussian import Factor

_HISTORY, _MOST_ITERATIONS = 8, 200
# A chain stops when this many iterations have gained less than `_worthwhile`.
_PATIENCE = 8


def _worthwhile(dim: int) -> float:
    """A mode is about dim / 2 above typical draws, and a funnel's neck is higher without end.

    So the climb ends short of the top, and a chain that gained less stays where it was.
    """
    return 2 * dim + 10


def _direction(slope: Tensor, moves: Tensor, turns: Tensor, size: Tensor) -> Tensor:
    """The two-loop recursion. Histories are ``(history, chains, dim)``, newest first."""
    inverse = (1 / vecdot(moves, turns)).nan_to_num(0, 0, 0)[..., None]
    shares = []
    for move, turn, weight in zip(moves, turns, inverse, strict=True):
        shares.append(weight * vecdot(move, slope)[:, None])
        slope = slope - shares[-1] * turn
    slope = size[:, None] * slope
    for index in reversed(range(len(moves))):
        share = shares[index] - inverse[index] * vecdot(turns[index], slope)[:, None]
        slope = slope + share * moves[index]
    return slope


def climb(density: Density, start: Start, tril: Tensor) -> Start | None:
    """``None`` if no chain was far out. The search is in the coordinates that ``tril`` whitens."""
    dim, factor = density.layout.size, Factor(tril)
    rows, log_prob = start.states.clone(), start.log_prob.clone()
    moves, turns = log_prob.new_zeros(2, _HISTORY, len(rows), dim)
    # The radius of trust starts small, so that a chain stays in its own basin.
    size, radius = torch.ones_like(log_prob), torch.full_like(log_prob, math.sqrt(dim))
    active, heights = torch.arange(len(rows), device=rows.device), [start.log_prob]

    for _ in range(_MOST_ITERATIONS):
        slope = factor.transposed_times(widen(rows[active, dim:]))
        move = _direction(slope, moves[:, active], turns[:, active], size[active])
        move = (move * (radius[active] / move.norm(dim=1)).clamp(max=1)[:, None]).nan_to_num(
            0, 0, 0
        )
        position = (rows[active, :dim] + factor.times(move)).to(rows.dtype)
        value, grad = density.evaluate(position)
        better = value.isfinite() & (value > log_prob[active])
        radius[active] = move.norm(dim=1) * torch.where(better, 3.0, 0.25)

        turn = slope - factor.transposed_times(widen(grad))
        bent = better & (vecdot(move, turn) > 0)
        for history, newest in ((moves, move), (turns, turn)):
            history[:, active[bent]] = torch.cat([newest[None, bent], history[:-1, active[bent]]])
        size[active[bent]] = (vecdot(move, turn) / vecdot(turn, turn))[bent]
        # Where the density does not bend down, only the radius limits the next move.
        size[active[better & ~bent]] *= 3
        rows[active[better]] = torch.cat([position, grad], 1)[better]
        log_prob[active[better]] = value[better]

        heights = [log_prob.clone(), *heights[:_PATIENCE]]
        if len(heights) > _PATIENCE:
            active = active[(log_prob - heights[-1])[active] > _worthwhile(dim)]
            if not len(active):
                break

    far = log_prob - start.log_prob > _worthwhile(dim)
    if not far.any():
        return None
    states = rows.where(far[:, None], start.states)
    return replace(start, states=states, log_prob=log_prob.where(far, start.log_prob))
