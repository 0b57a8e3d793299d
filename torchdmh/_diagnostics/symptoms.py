"""Looks at a finished tape for what would make its draws unreliable."""

from __future__ import annotations

import torch

from .._engine.primal import Stepper
from .._engine.rows import spread, take_rows
from .._errors import Warner, name_chains
from .._kernels.records import Outcome, Tape
from .._precision import widen
from .._target.density import slopes
from ..proposals._gaussian import Factor

_COARSEST_ROUNDING = 0.01
_COARSEST_STATE = 0.05  # of a step
_LOWEST_ACCEPTANCE, _HIGHEST_ACCEPTANCE = 0.01, 0.97
_ENOUGH_STEPS, _ENOUGH_MOVES = 200, 50
_MOST_DIVERGENT = 0.01
_FAILURE_PROBES, _FAILURE_DISTANCE, _MOST_FAILURES = 256, 1e-3, 0.03


def failure_rate(stepper: Stepper, tape: Tape, least: float) -> float:
    """How often the density fails right beside a draw, as a barely singular Cholesky does.

    It is only measured if more than ``least`` of the proposals failed.
    """
    failed = tape.outcome > Outcome.ACCEPTED
    continuous = stepper.traits.noise is not None and stepper.density.axes.periods is None
    if not continuous or not least * failed.numel() < failed.sum() < failed.numel():
        return 0
    # A little way towards a possible proposal, where there is no true wall.
    move = (~failed).view(-1).nonzero()[:, 0]
    move = move[spread(len(move), _FAILURE_PROBES, move.device)]
    chain = move // tape.steps
    beside = take_rows(tape.states, move + chain).lerp(
        take_rows(tape.proposals, move), _FAILURE_DISTANCE
    )
    (values,) = stepper.density.in_chunks(beside[:, : tape.dim], tape.chain_ids[chain])
    return float(widen(~values.isfinite()).mean())


def check_rounding(tape: Tape, dtype: torch.dtype, warn: Warner) -> None:
    """``dtype`` is that of the user's log density."""
    size = float(tape.log_prob[:, -1].abs().median())
    rounding = size * torch.finfo(dtype).eps
    if rounding > _COARSEST_ROUNDING:
        warn(
            f"log_prob is about {size:.2g} in size, so {dtype} rounds the log ratio by about "
            f"{rounding:.2g}, which biases draws and gradients. Use float64, or drop large "
            "constants from each term before summing."
        )


def _lost_in_rounding(stepper: Stepper, tape: Tape) -> str | None:
    if stepper.traits.noise is None:
        return None
    step = Factor(stepper.traits.noise).conditional_scales
    size = tape.states[:, -1, : tape.dim].abs().median(0).values
    coarseness, index = (size * torch.finfo(size.dtype).eps / step).max(0)
    if coarseness <= _COARSEST_STATE:
        return None
    return (
        f"{stepper.density.labels[index]} is about {size[index]:.2g}, where {size.dtype} cannot "
        "resolve a step. If the chains are running away along a flat or periodic direction, give "
        "it a proper density. Otherwise use float64, or centre that coordinate."
    )


def _standing_still(stepper: Stepper, tape: Tape, adapted: bool) -> str | None:
    rates = (tape.outcome == Outcome.ACCEPTED).sum(1) / tape.steps
    rate, stuck = float(rates.mean()), rates < _LOWEST_ACCEPTANCE / 2
    if rate < _LOWEST_ACCEPTANCE:
        fix = (
            "Warm up for longer."
            if adapted
            else "Use a smaller scale, or give none so that warm-up learns it."
        )
        return f"The chains hardly move: {rate:.2%} of proposals were accepted. {fix}"
    if tape.steps * rate >= _ENOUGH_MOVES and stuck.any():
        fix = (
            "Rescale the states so that one proposal fits every row of the context."
            if stepper.density.context
            else "Start them nearer the mode or, if they are in a funnel's neck, reparametrise."
        )
        return f"Some chains hardly move: {name_chains(stuck)} accepted almost nothing. {fix}"
    walks = stepper.traits.noise is not None and not stepper.proposal.needs_grad
    # Around a period, even the longest steps may all be accepted.
    if rate > _HIGHEST_ACCEPTANCE and walks and stepper.density.axes.are_open and not adapted:
        return (
            f"The chains hardly move: their steps are so small that {rate:.1%} were accepted. Use "
            "a larger scale, or give none so that warm-up learns it."
        )
    return None


def _no_slope(stepper: Stepper, tape: Tape) -> str | None:
    """A gradient that is not finite is taped as zero, which suits a cusp and nothing else."""
    last, density = tape.states[:_FAILURE_PROBES, -1], stepper.density
    if tape.width == tape.dim or not (last[:, tape.dim :] == 0).all(0).any():
        return None
    rows = slice(density.eager_cost.chunk_rows)
    with torch.enable_grad():
        position = last[rows, : tape.dim].clone().requires_grad_()
        value = density.quick(position, *density.rows(tape.chain_ids[: len(last)][rows]))
        lost, index = (~slopes(value, [position], graph=False)[0].isfinite()).all(0).max(0)
    if not lost:
        return None
    return (
        f"The gradient of log_prob in {density.labels[index]} is NaN or infinite in every chain, "
        "so the proposal has no drift there. Look for the root or the norm of an exact zero, such "
        "as a particle's distance to itself, or a torch.where whose other branch is not finite."
    )


def _cut_by_a_period(stepper: Stepper, tape: Tape) -> str | None:
    """Whether proposals that were impossible would have been possible one period away."""
    periods, move = stepper.density.axes.periods, (tape.outcome == Outcome.IMPOSSIBLE).view(-1)
    if periods is None or not move.any():
        return None
    move = move.nonzero()[:, 0]
    move, columns = (
        move[spread(len(move), _FAILURE_PROBES, move.device)],
        stepper.density.axes.columns("periodic"),
    )
    turn = torch.arange(len(move), device=move.device)
    position, column = take_rows(tape.proposals, move)[:, : tape.dim], columns[turn % len(columns)]
    position[turn, column] -= periods[column]
    found = stepper.density.in_chunks(position, tape.chain_ids[move // tape.steps])[0].isfinite()
    if not found.any():
        return None
    return (
        f"The proposal keeps {stepper.density.labels[column[found][0]]} in [0, period), but the "
        "density's support lies partly below 0, and that part is never visited. Write the density "
        "for [0, period)."
    )


def symptoms(stepper: Stepper, tape: Tape, *, adapted: bool, chosen: bool) -> list[str]:
    """What the transitions show, each with its fix.

    Warm-up has set the scale if ``adapted``, and the proposal too if ``chosen``. Its trajectories
    vary their step so widely that the longest may diverge where the others do well.
    """
    if tape.outcome.numel() < _ENOUGH_STEPS:
        return []
    found = [_lost_in_rounding(stepper, tape), _standing_still(stepper, tape, adapted)]
    found += _no_slope(stepper, tape), _cut_by_a_period(stepper, tape)
    divergent = int((tape.outcome == Outcome.DIVERGENT).sum()) / tape.outcome.numel()
    if divergent > _MOST_DIVERGENT and not chosen:
        found.append(
            f"{divergent:.1%} of the transitions diverged, so part of the target may be out of "
            "reach. Use a smaller step_size, or reparametrise the model."
        )
    if (failures := failure_rate(stepper, tape, _MOST_FAILURES)) > _MOST_FAILURES:
        found.append(
            f"log_prob fails at {failures:.0%} of the points right beside the draws, which pushes "
            "them away from where it fails most. Use float64, or add more jitter before a Cholesky "
            "factorisation."
        )
    return [symptom for symptom in found if symptom]
