"""Chooses the branch points to follow, and weighs them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._engine.rows import take_rows
from .._kernels.records import Alternatives, Outcome, Purpose, Tape
from ..proposals import Random

_WIDEST_TIE = 1e-3
# Lower, a probability is 0 in float32, and 0 * inf must not arise.
LOWEST_LOG_RATIO = math.log(torch.finfo(torch.float32).tiny)


def branch_weights(log_ratio: Tensor, accepted: Tensor, tie: Tensor) -> Tensor:
    """Signed derivative of the acceptance probability in log ratios of at most ``tie``.

    Above that it is the probability itself, 1, which only a score multiplies.
    """
    # A tie sits on the kink of min(1, exp r), so each direction takes half.
    size = log_ratio.clamp(max=0).exp() * torch.where(log_ratio.abs() <= tie, 0.5, 1.0)
    return torch.where(accepted, -size, size)


@dataclass(frozen=True)
class Branches:
    """Kept branch points. ``weight`` includes the division by the probability of being kept."""

    tape: Tape
    chain: Tensor
    step: Tensor
    weight: Tensor
    tie: Tensor  # a log ratio within this of 0 is on the kink

    def __len__(self) -> int:
        return len(self.chain)

    def __getitem__(self, rows: Tensor | slice) -> Branches:
        return replace(self, chain=self.chain[rows], step=self.step[rows], weight=self.weight[rows])

    @classmethod
    def every(cls, tape: Tape, typical: Tensor, first_step: int, scored: bool = False) -> Branches:
        """``typical`` are values of the density. If ``scored``, sure moves count too."""
        # Rounding must not decide which side of the kink a true tie falls on. Halving a band that
        # is symmetric about 0 changes no stationary expectation.
        size = typical.abs().median().to(tape.log_ratio) + 1
        tie = (8 * torch.finfo(typical.dtype).eps * size).clamp_(max=_WIDEST_TIE)
        possible = tape.log_ratio > LOWEST_LOG_RATIO
        if not scored:
            possible &= tape.log_ratio <= tie
        possible[:, :first_step] = False
        possible &= (tape.proposals[..., : tape.dim] != tape.states[:, :-1, : tape.dim]).any(2)

        move = possible.view(-1).nonzero()[:, 0]
        chain, step = move // tape.steps, move % tape.steps
        weight = branch_weights(
            tape.log_ratio.take(move), tape.outcome.take(move) == Outcome.ACCEPTED, tie
        )
        return cls(tape, chain, step, weight, tie)

    def uniforms(self) -> Tensor:
        """``(branches, 2)``: one to prune by, and one to spare."""
        tag, step = torch.full_like(self.step, Purpose.PRUNE), self.tape.first_step + self.step
        return Random(self.tape.seed, self.tape.chain_ids[self.chain], step, tag).uniform(2)

    def pruned(self, probability: Tensor) -> Branches:
        kept = (self.uniforms()[:, 0] < probability).nonzero()[:, 0]
        return replace(self, weight=self.weight / probability)[kept]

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
