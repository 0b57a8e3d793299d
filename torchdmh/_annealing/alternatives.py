"""Follows the alternatives of an annealing run.

They all step together, since the density changes with each step. An alternative need not meet its
primal chain, as the run ends anyway, but following each to the end would cost the square of the
run's length. So an old one is dropped at random, and counts for more while it lasts.
"""

from __future__ import annotations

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
        move = proposal.couple(
            point_for(proposal, before, beta), primal, target, streams(index, tag)
        )
        found = settle(proposal, move, before, target, step.log_uniform[chain])[-2:]
    check_finite(found[0])
    return found[1]


def follow(history: History, branches: Branches, other_start: Ends | None) -> tuple[Tensor, Tensor]:
    """What each alternative's log weight exceeds its primal chain's by.

    The second result is for alternatives that begin at ``other_start``, one for each chain.
    """
    steps, count, device = history.steps, len(branches), branches.chain.device
    every = torch.arange(0 if other_start is None else branches.tape.chains, device=device)
    chain = torch.cat([branches.chain, every])
    born = torch.cat([branches.step, every * 0 - 1])
    # Those from the start are few, and are never dropped.
    life = torch.cat([_YOUTH / branches.uniforms()[:, 1], every + torch.inf])
    youth = torch.cat([torch.full_like(life[:count], _YOUTH), life[count:]])
    newborn = branches.step.argsort(stable=True).split(
        branches.step.bincount(minlength=len(steps)).tolist()
    )
    totals, rises = torch.zeros_like(life), history.betas.detach().diff().tolist()
    owner = count + every
    ends = steps[0].before.rows(every) if other_start is None else other_start
    with Progress(history.progress, "alternatives", len(steps)) as progress:
        for index, step in enumerate(steps):
            own, age = chain[owner], index - born[owner]
            apart = (ends.position != step.before.position.index_select(0, own)).any(1) & (
                age <= life[owner]
            )
            rows = apart.nonzero()[:, 0]
            owner, own, age, ends = owner[rows], own[rows], age[rows], ends.rows(rows)
            weight = rises[index] * (age / youth[owner]).clamp(min=1)
            totals.index_add_(0, owner, weight * (ends.gap - step.before.gap[own]))
            if index + 1 == len(steps):
                break
            if len(owner):
                ends = _advanced(history, index, own, age, ends)
            other = chosen(step.outcome != Outcome.ACCEPTED, step.proposed, step.before)
            owner = torch.cat([owner, newborn[index]])
            ends = ends.joined(other.rows(chain[newborn[index]]))
            progress.advance(1)
    return totals[:count], totals[count:]
