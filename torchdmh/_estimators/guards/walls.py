"""Looks for a support that moves with a parameter, whose effect no estimator here can see."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._engine.rows import spread, take_rows
from ..._engine.run import Run
from ..._kernels.records import Outcome
from ..._target.stand_ins import StandIns
from ...proposals import SingleSite
from ...proposals._mixture import leaves

_CROSSINGS, _BISECTIONS, _NUDGE = 32, 12, 0.01
# Where the density has fallen this far, as before an underflow, the wall carries no mass.
_NEGLIGIBLE = 12


def nudged(parameter: Tensor, amount: float = 1) -> Tensor:
    # Unequal amounts, so that a wall at a difference of two entries moves too.
    amounts = (
        torch.arange(parameter.numel(), device=parameter.device).cos().add(2) * _NUDGE / 2 * amount
    )
    return parameter + amounts.view(parameter.shape).to(parameter) * (parameter.abs() + 0.1)


def warn_if_support_moves(run: Run) -> None:
    """Pins down where rejected proposals left the support, then nudges the parameters."""
    tape, density = run.tape, run.density
    discrete = all(isinstance(part, SingleSite) for part in leaves(run.stepper.proposal))
    if discrete or not tape.states.is_floating_point():
        return
    left = (tape.outcome == Outcome.IMPOSSIBLE) | (tape.outcome == Outcome.NOT_A_NUMBER)
    move = left.view(-1).nonzero()[:, 0]
    if not len(move):
        return
    move = move[spread(len(move), _CROSSINGS, move.device)]
    at, chain_ids = move + move // tape.steps, tape.chain_ids[move // tape.steps]
    state = inside = take_rows(tape.states, at)[:, : tape.dim]
    outside = take_rows(tape.proposals, move)[:, : tape.dim]
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        finite = density.of_chains(middle, chain_ids).isfinite()[:, None]
        inside, outside = middle.where(finite, inside), outside.where(finite, middle)
    massive = density.of_chains(inside, chain_ids) > tape.log_prob.take(at) - _NEGLIGIBLE

    with torch.enable_grad(), StandIns(nudged):
        values = density.of_chains(torch.cat([state, inside, outside]), chain_ids.repeat(3))
    state_fits, inside_fits, outside_fits = values.isfinite().chunk(3)
    # If the state itself no longer fits, the nudge has only made a parameter invalid.
    if (massive & state_fits & (outside_fits | ~inside_fits)).any():
        run.warn(
            "The support of log_prob moves with a tensor that requires grad, so the gradient in "
            "that tensor is wrong: it misses the mass that crosses the boundary. Sample a "
            "variable with a fixed support, and transform it inside log_prob and f."
        )
