"""Warnings about a finished tape."""

from __future__ import annotations

import torch

from .._errors import Warner, name_chains
from .._kernels.records import Outcome, Tape
from ..proposals import Proposal, RandomWalk

_COARSEST_ROUNDING = 0.01
_LOWEST_ACCEPTANCE, _HIGHEST_ACCEPTANCE = 0.01, 0.97
_ENOUGH_STEPS = 200
_MOST_DIVERGENT = 0.01


def check(tape: Tape, proposal: Proposal, dtype: torch.dtype, finite: bool, warn: Warner) -> None:
    """``dtype`` is that of the user's log density."""
    size = float(tape.log_prob[:, -1].abs().median())
    rounding = size * torch.finfo(dtype).eps
    if rounding > _COARSEST_ROUNDING:
        warn(
            f"log_prob is about {size:.2g} in size, so {dtype} rounds the log ratio by about "
            f"{rounding:.2g}, which biases draws and gradients. Use float64, or drop large "
            "constants from each term before summing."
        )
    # A finite-horizon gradient is exact however the chain behaves.
    if finite or tape.outcome.numel() < _ENOUGH_STEPS:
        return

    rates = (tape.outcome == Outcome.ACCEPTED).sum(1) / tape.steps
    rate, stuck = float(rates.mean()), rates < _LOWEST_ACCEPTANCE / 2
    if rate < _LOWEST_ACCEPTANCE:
        warn(
            f"The chains hardly move: {rate:.2%} of proposals were accepted. Use a smaller scale, "
            "or give none so that warm-up learns it."
        )
    elif tape.steps * rate >= 50 and stuck.any():
        warn(
            f"Some chains hardly move: {name_chains(stuck)} accepted almost nothing. Start them "
            "nearer the mode or, with context=, rescale the states so that one proposal fits all."
        )
    elif rate > _HIGHEST_ACCEPTANCE and isinstance(proposal, RandomWalk):
        warn(
            f"The chains hardly move: their steps are so small that {rate:.1%} were accepted. Use "
            "a larger scale, or give none so that warm-up learns it."
        )

    divergent = int((tape.outcome == Outcome.DIVERGENT).sum()) / tape.outcome.numel()
    if divergent > _MOST_DIVERGENT:
        warn(
            f"{divergent:.1%} of the transitions diverged, so part of the target may be out of "
            "reach. Use a smaller step_size, or reparametrise the model."
        )
