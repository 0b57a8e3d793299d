"""Follows the alternatives of an annealing run.

They all step together, since the density changes with each step. An alternative need not meet its
primal chain, as the run ends anyway, but following each to the end would cost the square of the
run's length. So an old one is dropped at random, and counts for more while it lasts.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.progress import Progress
from .._engine.rows import chosen
from .._estimators.branches import Branches
from .._kernels.records import Outcome, Purpose
from ..proposals import Transition
from .bridge import Ends, Tempered
from .run import History
from .steps import Streams, check_finite, point_for, settle

# An alternative reaches the age t with probability _YOUTH / t.
_YOUTH = 16


def _advanced(history: History, index: int, chain: Tensor, age: Tensor, before: Ends) -> Ends:
    step, proposal = history.steps[index], history.proposals[index]
    beta, density = history.betas[index + 1].detach(), history.bridge.density
    streams = Streams(history.streams.seed, history.streams.chain_ids[chain])
    rows, tag = density.rows(streams.chain_ids), age << 4 | Purpose.COUPLE
    fused, found = history.fused, None
    if fused is not None:
        found = fused.advanced(index, step, chain, streams(index, tag).uniform(), before, rows)
    if found is None:
        current, proposed = (ends.rows(chain).at(beta) for ends in (step.before, step.proposed))
        primal = Transition(current, proposed, streams(index, Purpose.PROPOSE))
        target = Tempered(history.bridge, beta, rows)
        move = proposal.couple(point_for(before, beta), primal, target, streams(index, tag))
        found = settle(proposal, move, before, target, step.log_uniform[chain])[-2:]
    check_finite(found[0])
    return found[1]


class _Live(NamedTuple):
    """What alternatives carry besides their states."""

    owner: Tensor  # which total it adds to
    chain: Tensor
    born: Tensor  # the step at which it branched off
    last: Tensor  # the step after which it is dropped


def _follow(history: History, everyone: _Live, ends: Ends, youth: float) -> Tensor:
    """``ends`` are those of the first alternatives, which are born before the first step."""
    steps, rises = history.steps, history.betas.detach().diff().tolist()
    counts = (everyone.born + 1).bincount(minlength=len(steps) + 1).tolist()
    cohorts = torch.stack(everyone)[:, everyone.born.argsort(stable=True)].split(counts, 1)
    totals, table = ends.gap.new_zeros(len(everyone.owner)), cohorts[0]
    with Progress(history.progress, "alternatives", len(steps)) as progress:
        for index, step in enumerate(steps):
            live = _Live(*table)
            age = index - live.born
            excess = ends.gap - step.before.gap.index_select(0, live.chain)
            totals.index_add_(0, live.owner, rises[index] * (age / youth).clamp(min=1) * excess)
            if index + 1 == len(steps):
                break
            if len(age):
                ends = _advanced(history, index, live.chain, age, ends)
            apart = (ends.position != step.after.position.index_select(0, live.chain)).any(1)
            rows, new = (apart & (live.last > index)).nonzero()[:, 0], cohorts[index + 1]
            chain = _Live(*new).chain
            rejected = step.outcome[chain] != Outcome.ACCEPTED
            ends = ends.joined(
                rows, chosen(rejected, step.proposed.rows(chain), step.before.rows(chain))
            )
            table = torch.cat([table.index_select(1, rows), new], 1)
            progress.advance(1)
    return totals


def follow(history: History, branches: Branches) -> Tensor:
    """What each alternative's log weight exceeds its primal chain's by."""
    life = (_YOUTH / branches.uniforms()[:, 1]).clamp(max=len(history.steps)).long()
    owner = torch.arange(len(branches), device=life.device)
    everyone = _Live(owner, branches.chain, branches.step, branches.step + life)
    return _follow(history, everyone, history.steps[0].before.rows(owner[:0]), _YOUTH)


def follow_from(history: History, start: Ends) -> Tensor:
    """The same for alternatives that begin at another ``start``. None of these is dropped."""
    chain, steps = torch.arange(len(start.gap), device=start.gap.device), len(history.steps)
    everyone = _Live(chain, chain, torch.full_like(chain, -1), torch.full_like(chain, steps))
    return _follow(history, everyone, start, steps)
