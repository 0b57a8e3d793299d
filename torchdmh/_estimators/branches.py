"""Chooses the branch points to follow, and weighs them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._engine.rows import take_rows
from .._engine.run import Run
from .._kernels.records import Alternatives, Outcome, Purpose, Tape
from .._target.density import Density
from ..proposals import Random
from .pruning import keep_probabilities

_WIDEST_TIE = 1e-3


def branch_weights(log_ratio: Tensor, accepted: Tensor, tie: float) -> Tensor:
    """Signed derivative of the acceptance probability in log ratios of at most ``tie``."""
    # A tie sits on the kink of min(1, exp r), so each direction takes half.
    size = log_ratio.clamp(max=0).exp() * torch.where(log_ratio >= -tie, 0.5, 1.0)
    return torch.where(accepted, -size, size)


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
    def every(cls, run: Run, first_step: int) -> Branches:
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
            tape.log_ratio.take(move), tape.outcome.take(move) == Outcome.ACCEPTED, tie
        )
        return cls(tape, chain, step, weight)

    @classmethod
    def choose(cls, run: Run, first_step: int, keep: float | str, thrift: float = 1) -> Branches:
        every, tape = cls.every(run, first_step), run.tape
        log_ratios = partial(every.log_ratios, run.density)
        chunk_rows = run.density.eager_cost.chunk_rows // 2
        probability = keep_probabilities(every.weight, keep, log_ratios, chunk_rows, thrift)
        tag, step = torch.full_like(every.step, Purpose.PRUNE), tape.first_step + every.step
        uniform = Random(tape.seed, tape.chain_ids[every.chain], step, tag).uniform()
        kept = (uniform[:, 0] < probability).nonzero()[:, 0]
        return replace(every, weight=every.weight / probability)[kept]

    def log_ratios(self, density: Density, rows: Tensor) -> Tensor:
        states, chain, _ = self.points(rows)
        return self.join(density.of_chains(states[:, : self.tape.dim], self.tape.chain_ids[chain]))

    def points(self, rows: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
        """Some branch points' proposals and then states, with their chains and log densities."""
        tape, chain = self.tape, self.chain[rows]
        move = chain * tape.steps + self.step[rows]
        states = torch.cat([take_rows(tape.proposals, move), take_rows(tape.states, move + chain)])
        taped = torch.cat([tape.proposed_log_prob.take(move), tape.log_prob.take(move + chain)])
        return states, chain.repeat(2), taped

    @staticmethod
    def join(log_prob: Tensor) -> Tensor:
        """From the density at ``points`` to log ratios, less the proposal's frozen correction."""
        proposed, current = log_prob.chunk(2)
        return proposed - current

    def alternatives(self, span: int) -> Alternatives:
        """Each branch point's alternative, just after it took the other decision.

        Each carries the ``span`` states before that too.
        """
        tape, rejected = self.tape, self.weight > 0
        move = self.chain * tape.steps + self.step
        back = (torch.arange(span + 1, device=move.device) - 1).clamp(min=0)
        index = (move + self.chain)[:, None] - back.minimum(self.step[:, None])
        states = take_rows(tape.states, index.view(-1)).view(len(move), span + 1, tape.width)
        states[:, 0] = torch.where(rejected[:, None], take_rows(tape.proposals, move), states[:, 0])
        return Alternatives(
            self.chain.clone(),
            self.step + 1,
            age=torch.ones_like(self.step),
            streak=torch.zeros_like(self.step),
            log_prob=torch.where(
                rejected, tape.proposed_log_prob.take(move), tape.log_prob.take(move + self.chain)
            ),
            states=states,
        )
