"""Chooses the branch points to follow, and weighs them."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import torch
from torch import Tensor

from .._engine.run import Run, spread
from .._kernels.records import Alternatives, Outcome, Purpose, Tape
from ..proposals import Random

# A rule in the acceptance probability alone would starve rare states, where that probability is
# tiny and its derivative is not. The floor bounds what they can lose.
_FLOOR = 0.03
# "auto" keeps a branch point with this many times its acceptance probability. Variance times cost
# is flat around it; see benchmarks/pruning.py.
_AUTO_SCALE = 1.5
# So few alternatives cost little more than the calls that they need anyway.
_ALWAYS_AFFORDABLE = 1024
_WIDEST_TIE = 1e-3


def check_keep(keep: object) -> None:
    is_number = isinstance(keep, numbers.Real) and not isinstance(keep, bool)
    if not (0 < float(keep) <= 1 if is_number else keep == "auto"):  # type: ignore[arg-type]
        raise ValueError(f"keep must be 'auto' or a share in (0, 1], but it is {keep!r}.")


def branch_weights(log_ratio: Tensor, accepted: Tensor, tie: float) -> Tensor:
    """Signed derivative of the acceptance probability in log ratios of at most ``tie``."""
    # A tie sits on the kink of min(1, exp r), so each direction takes half.
    size = log_ratio.clamp(max=0).exp() * torch.where(log_ratio >= -tie, 0.5, 1.0)
    return torch.where(accepted, -size, size)


def keep_probabilities(weights: Tensor, keep: float | str) -> Tensor:
    """Any positive probabilities that depend on the tape alone leave the estimate unbiased."""
    importance = (_AUTO_SCALE * weights.abs()).clamp_(_FLOOR, 1)
    if keep == "auto":
        if importance.sum() >= _ALWAYS_AFFORDABLE:
            return importance
        keep = _ALWAYS_AFFORDABLE / max(len(weights), 1)
    share = float(keep)
    if share >= 1 or not len(weights):
        return torch.ones_like(weights)
    sample = (
        importance
        if len(weights) <= 1 << 16
        else importance[spread(len(weights), 1 << 16, weights.device)]
    )
    low, high = 0.0, 1 / _FLOOR
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if (middle * sample).clamp_(max=1).mean() < share else (low, middle)
        )
    return (high * importance).clamp_(max=1)


@dataclass(frozen=True)
class Branches:
    """Kept branch points. ``weight`` includes the division by the probability of being kept."""

    tape: Tape
    chain: Tensor
    step: Tensor
    weight: Tensor

    def __len__(self) -> int:
        return len(self.chain)

    def __getitem__(self, rows: Tensor) -> Branches:
        return Branches(self.tape, self.chain[rows], self.step[rows], self.weight[rows])

    @classmethod
    def choose(cls, run: Run, first_step: int, keep: float | str) -> Branches:
        tape = run.tape
        limits = torch.finfo(run.fingerprint.values.dtype)
        # Rounding must not decide which side of the kink a true tie falls on. Halving a band that
        # is symmetric about 0 changes no stationary expectation.
        tie = min(8 * limits.eps * (float(run.fingerprint.values.abs().median()) + 1), _WIDEST_TIE)
        # Lower, the probability is 0 in the density's dtype, and 0 * inf must not arise.
        lowest = math.log(min(limits.tiny, torch.finfo(torch.float32).tiny))
        possible = (tape.log_ratio <= tie) & (tape.log_ratio > lowest)
        possible[:, :first_step] = False
        chain, step = (tape.log_ratio == 0).nonzero(as_tuple=True)
        stayed = (tape.proposals[chain, step] == tape.states[chain, step])[:, : tape.dim].all(1)
        possible[chain[stayed], step[stayed]] = False

        move = possible.view(-1).nonzero()[:, 0]
        chain, step = move // tape.steps, move % tape.steps
        weight = branch_weights(
            tape.log_ratio.take(move), tape.outcome.take(move) == Outcome.ACCEPTED, tie)
        probability = keep_probabilities(weight, keep)
        tag = torch.full_like(step, Purpose.PRUNE)
        uniform = Random(tape.seed, tape.chain_ids[chain], tape.first_step + step, tag).uniform()
        return cls(tape, chain, step, weight / probability)[
            (uniform[:, 0] < probability).nonzero()[:, 0]
        ]

    def alternatives(self, lag: int) -> Alternatives:
        """Each branch point's alternative, just after it took the other decision."""
        tape, here = self.tape, (self.chain, self.step)
        rejected = tape.outcome[here] != Outcome.ACCEPTED
        back = (torch.arange(lag + 1, device=self.step.device) - 1).clamp(min=0)
        states = tape.states[self.chain[:, None], (self.step[:, None] - back).clamp(min=0)]
        states[rejected, 0] = tape.proposals[self.chain[rejected], self.step[rejected]]
        return Alternatives(
            self.chain.clone(),
            self.step + 1,
            age=torch.ones_like(self.step),
            streak=torch.zeros_like(self.step),
            log_prob=torch.where(rejected, tape.proposed_log_prob[here], tape.log_prob[here]),
            states=states,
        )
