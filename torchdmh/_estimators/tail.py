"""What all alternatives would add after their first K steps, in closed form.

In stationarity that is ``Cov(s(X[t]), f(X[t + K]))``, with ``s`` the score. It is estimated by a
*restart*: an alternative ``Y`` that begins at another chain's draw, and is coupled like any other.

    (s(Y[t]) - s(X[t])) * (f(Y[t + K]) - f(X[t + K])) / 2

has that mean. It is 0 if the two have met, so the tail's noise fades as the tail does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.rows import take_rows
from .._kernels.records import Alternatives
from .._run.run import Run
from .branches import Branches
from .teams import Teams
from .terms import AtPoints, AtStates, Index
from .windows import Windows

# The alternatives may cost this many forward passes, if there are so many for each transition.
_BUDGET, _ALTERNATIVES_PER_STEP = 3, 1.5
_PER_ELEMENT = 12  # counted nanoseconds, to move one coordinate
# A tape this many times as long as K loses little by starting no alternative in its last K steps.
_LONG_TAPE = 16


class Reach(NamedTuple):
    """How far alternatives are followed. None of it depends on the draws."""

    steps: int  # K, a multiple of thin
    draws: int  # how many of each chain's draws have alternatives
    extension: int  # transitions that are needed beyond the tape

    @classmethod
    def of(cls, run: Run) -> Reach:
        # Eager costs, so that compiling does not change the estimate.
        tape, cost, thin = run.tape, run.density.eager_cost, run.settings.thin
        rows = tape.chains * (cost.row + _PER_ELEMENT * tape.dim / cost.factor)
        forward = tape.steps * (cost.call + rows)
        step = cost.call + (_ALTERNATIVES_PER_STEP * tape.steps + 1) * rows
        # On an easy target, about half of the alternatives meet in half the mixing time.
        half = (run.stepper.traits.mixing_time + 1) / 2
        wanted = min(half, _BUDGET * forward / step, tape.steps + 3)
        wanted = min(max(int(wanted), 1), run.settings.max_meeting_time or math.inf)
        steps, draws = thin * math.ceil(wanted / thin), run.settings.num_steps
        if tape.steps >= _LONG_TAPE * steps:
            return cls(steps, draws - steps // thin, 0)
        return cls(steps, draws, steps)


class Restarts(AtPoints):
    """One at every ``stride``-th draw. Its term is the log ratio of the two chains' states."""

    def __init__(self, run: Run, teams: Teams, reach: Reach, stride: int) -> None:
        super().__init__(run)
        tape, device = run.tape, run.tape.states.device
        self.draw = torch.arange(0, reach.draws, stride, device=device)
        self.partner = teams.partners(self.draw // stride)
        own = torch.arange(tape.chains, device=device)[:, None].expand_as(self.partner)
        step = ((self.draw + 1) * run.settings.thin - 1).expand_as(own)
        self.chain, self.step = own.flatten(), step.flatten()
        self.chunk_rows = run.density.eager_cost.chunk_rows // 2
        # A row of the context that requires grad must see both ends of a restart itself.
        self.are_whole = any(x.requires_grad for x in run.density.context.tensors)

    def _places(self, chain: Tensor, rows: Index) -> Tensor:
        return torch.add(self.step[rows] + 1, chain.view(-1)[rows], alpha=self.run.tape.steps + 1)

    def _points(self, rows: Index) -> tuple[Tensor, Tensor, Tensor]:
        at = torch.cat([self._places(self.partner, rows), self._places(self.chain, rows)])
        tape = self.run.tape
        return take_rows(tape.states, at), self.chain[rows].repeat(2), tape.log_prob.take(at)

    def _join(self, values: Tensor) -> Tensor:
        return Branches.join(values)

    def alternatives(self) -> Alternatives:
        tape, at = self.run.tape, self._places(self.partner, slice(None))
        age, states = torch.ones_like(at), take_rows(tape.states, at)[:, None]
        return Alternatives(self.chain, self.step + 1, age, age - 1, tape.log_prob.take(at), states)

    def merged(
        self, weights: Tensor, group: Tensor, windows: Windows
    ) -> tuple[AtPoints, Tensor, Tensor]:
        """Fewer terms with their weights and groups, whose sum in each ``group`` is the same."""
        if self.are_whole:
            return self, weights, group
        rows, count = weights.any(1).nonzero()[:, 0], len(windows)
        draw = self.step[rows] // windows.thin
        ends = [windows.index[chain[rows], draw] for chain in (self.partner.view(-1), self.chain)]
        key, place = (torch.stack(ends) + count * group[rows]).unique(return_inverse=True)
        sums, weights = weights.new_zeros(len(key), weights.shape[1]), weights[rows]
        sums.index_add_(0, place[0], weights).index_add_(0, place[1], weights, alpha=-1)
        states = AtStates(self.run, windows.chain[key % count], windows.step[key % count] - 1)
        return states, sums, key // count


class DistinctPoints(AtPoints):
    """The log density at the branch points' proposals, the distinct draws and the start.

    With no thinning, every log ratio is a difference of two of these, which are far fewer.
    """

    def __init__(self, run: Run, branches: Branches, windows: Windows) -> None:
        super().__init__(run)
        self._branches, self._windows = branches, windows
        self._every = every = torch.arange(run.tape.chains, device=windows.chain.device)
        self.chain = torch.cat([branches.chain, windows.chain, every])
        self.step = torch.cat([branches.step, windows.step - 1, torch.full_like(every, -1)])
        self.chunk_rows = run.density.eager_cost.chunk_rows

    def _points(self, rows: Index) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(rows, slice)
        tape, chain = self.run.tape, self.chain[rows]
        move, count = self.step[rows].add(chain, alpha=tape.steps), len(self._branches) - rows.start
        move, at = move[: max(count, 0)], (move + chain + 1)[max(count, 0) :]
        states = torch.cat([take_rows(tape.proposals, move), take_rows(tape.states, at)])
        return states, chain, torch.cat([tape.proposed_log_prob.take(move), tape.log_prob.take(at)])

    def cotangent(self, own: Tensor, restarts: Restarts, tail: Tensor) -> Tensor:
        """From those of the branch points and of the restarts."""
        count, branches = len(self._windows), self._branches
        index = torch.cat([self._every[:, None] + count, self._windows.index], 1)
        chain = torch.cat([branches.chain, restarts.chain, restarts.partner.view(-1)])
        state = torch.cat([branches.step, (restarts.step + 1).repeat(2)])
        sums = own.new_zeros(count + len(self._every))
        return torch.cat(
            [own, sums.index_add_(0, index[chain, state], -torch.cat([own, tail, -tail]))]
        )
