"""What a run finds out about its proposal and density, before and after it samples."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._kernels.records import Outcome, Tape
from .._target.axes import Axes, check_reach, wrapped
from .._target.checks import Fingerprint, agree, mixing_error
from .._target.density import Density
from ..proposals import Proposal, Target
from ..proposals._base import each_coordinate
from ..proposals._parts import is_ours, swap_pools
from .primal import Stepper
from .rows import spread

FINGERPRINT_ROWS = 16


def axes_of(proposal: Proposal, density: Density) -> Axes:
    start, context = density.start, density.context
    with density.steady:
        found = proposal.where_it_moves(
            start, Target(density.evaluate, context.tensors, context.keys)
        )
    check_reach(reaches := each_coordinate(found, start), density.layout.size)
    if density.layout.dtypes is not None:
        pairs = zip(reaches, density.layout.is_real(start), strict=True)
        reaches = [x if real or x in ("fixed", "swapped") else "discrete" for x, real in pairs]
    return Axes(reaches, start, swap_pools(proposal, reaches))


def within_periods(
    density: Density, function: Callable[[Tensor], Tensor], values: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The start after wrapping, if that moves it, and ``function`` there. It must be the same."""
    periods = density.axes.periods
    if periods is None or torch.equal(inside := wrapped(density.start, periods), density.start):
        return None
    with torch.enable_grad():
        there = function(inside).detach()
    if not agree(values, there):
        raise ValueError(
            "The chains start outside [0, period), where the proposal keeps them, and the density "
            "is not the same one period away. Start inside, and write it for that range."
        )
    return inside, there


def wrap_start(density: Density, log_prob: Tensor) -> Tensor:
    """Brings periodic coordinates into their period, and returns the log density there."""
    inside = within_periods(density, lambda x: density(x, *density.context.tensors), log_prob)
    if inside is None:
        return log_prob
    density.start.copy_(inside[0])
    return inside[1]


def fingerprint_of(stepper: Stepper, tape: Tape) -> Fingerprint:
    """Raises unless it agrees with the tape."""
    density = stepper.density
    move = spread(tape.outcome.numel(), FINGERPRINT_ROWS, tape.states.device)
    chain, step = move // tape.steps, move % tape.steps
    # Proposals reach further than states do, but far out a density may be all rounding error.
    usable = (tape.outcome[chain, step] <= Outcome.ACCEPTED) & (tape.log_ratio[chain, step] > -50)
    position = torch.cat([tape.states[chain, step + 1], tape.proposals[chain, step][usable]])
    chain_ids = tape.chain_ids[torch.cat([chain, chain[usable]])]
    fingerprint = Fingerprint.take(
        "log_prob", density.of_chains, position[:, : tape.dim].contiguous(), chain_ids
    )
    taped = torch.cat([tape.log_prob[chain, step + 1], tape.proposed_log_prob[chain, step][usable]])
    if not agree(fingerprint.values, taped):
        if is_ours(stepper.proposal):
            raise mixing_error("log_prob", "it now gives other values than it did during the run")
        raise ValueError(
            f"{type(stepper.proposal).__name__} returned a log_prob that is not that of its "
            "position, or log_prob does not treat each row on its own. Return target(position)."
        )
    return fingerprint
