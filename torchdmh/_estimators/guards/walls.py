"""Looks for a wall that moves with a parameter but has no comparison, as where a root is NaN."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.rows import spread, take_rows
from ..._errors import Warner
from ..._kernels.records import Outcome, Tape
from ..._run.run import Run
from ..._target.axes import Axes
from ..._target.parameters import ParameterCopies

_CROSSINGS, _BISECTIONS, _NUDGE = 32, 12, 0.01
# Where the density has fallen this far, as before an underflow, the wall carries no mass.
_NEGLIGIBLE = 12
_WIDEST = 1e3  # of a bracket, over the size of the state

# From positions and their global chains to a log density.
OfChains = Callable[[Tensor, Tensor], Tensor]


def _nudged(parameter: Tensor) -> Tensor:
    # Unequal amounts, so that a wall at a difference of two entries moves too.
    amounts = torch.arange(parameter.numel(), device=parameter.device).cos().add(2) * _NUDGE / 2
    return parameter + amounts.view(parameter.shape).to(parameter) * (parameter.abs() + 0.1)


class Crossings(NamedTuple):
    """Places where proposals left the support, and where the density had not faded by then."""

    state: Tensor
    inside: Tensor
    outside: Tensor
    chain_ids: Tensor

    @classmethod
    def of(cls, density: OfChains, tape: Tape, *, nan_only: bool = False) -> Crossings | None:
        left = tape.outcome == Outcome.NOT_A_NUMBER
        left = left if nan_only else left | (tape.outcome == Outcome.IMPOSSIBLE)
        move = left.view(-1).nonzero()[:, 0]
        if not len(move):
            return None
        move = move[spread(len(move), _CROSSINGS, move.device)]
        chain_ids = tape.chain_ids[move // tape.steps]
        state = inside = take_rows(tape.states, move + move // tape.steps)[:, : tape.dim]
        outside = take_rows(tape.proposals, move)[:, : tape.dim]
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            finite = density(middle, chain_ids).isfinite()[:, None]
            inside, outside = middle.where(finite, inside), outside.where(finite, middle)
        massive = density(inside, chain_ids) > density(state, chain_ids) - _NEGLIGIBLE
        # A trajectory that overflowed shows no wall.
        massive &= (outside - inside).norm(dim=1) < _WIDEST * (state.norm(dim=1) + 1)
        found = cls(*(x[massive] for x in (state, inside, outside, chain_ids)))
        return found if massive.any() else None


def warn_if_support_moves(run: Run, *, explained: bool) -> None:
    """If comparisons have ``explained`` some edge of the density, only NaN counts as a wall."""
    if run.worst_outcome > Outcome.ACCEPTED:
        with run.schedule.turn("support") as turn:
            if turn.due:
                warn_if_wall_moves(
                    run.density.of_chains, run.tape, run.density.axes, run.warn, nan_only=explained
                )


def warn_if_wall_moves(
    density: OfChains, tape: Tape, axes: Axes, warn: Warner, *, nan_only: bool = False
) -> None:
    """Pins down where rejected proposals left the support, then nudges the parameters."""
    if not len(axes.continuous) or not tape.states.is_floating_point():
        return
    if (found := Crossings.of(density, tape, nan_only=nan_only)) is None:
        return
    with torch.enable_grad(), ParameterCopies(_nudged):
        values = density(torch.cat(found[:3]), found.chain_ids.repeat(3))
    state_fits, inside_fits, outside_fits = values.isfinite().chunk(3)
    # If the state itself no longer fits, the nudge has only made a parameter invalid.
    if (state_fits & (outside_fits | ~inside_fits)).any():
        warn(
            "The support of log_prob moves with a tensor that requires grad, so the gradient in "
            "that tensor is wrong: it misses the mass that crosses the boundary. Under a "
            "stationary horizon, write the wall as a comparison, as by torch.where. Otherwise, "
            "sample a variable with a fixed support, and transform it inside log_prob and f."
        )
