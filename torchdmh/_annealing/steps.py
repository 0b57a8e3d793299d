"""One Metropolis-Hastings transition at one temperature, for chains that step together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.rows import chosen
from .._kernels.records import Outcome, Purpose, Tape
from .._kernels.twin import decide
from .._target.density import infinite_density_error
from ..proposals import Move, Point, Proposal, Random
from ..proposals._base import check_move
from .bridge import Bridge, Ends, Tempered


class Step(NamedTuple):
    before: Ends
    proposed: Ends
    log_ratio: Tensor
    log_uniform: Tensor
    outcome: Tensor
    after: Ends


@dataclass(frozen=True)
class Streams:
    """The random numbers of some chains."""

    seed: int
    chain_ids: Tensor

    def __call__(self, step: int, tag: int | Tensor) -> Random:
        tags = tag if isinstance(tag, Tensor) else torch.full_like(self.chain_ids, tag)
        return Random(self.seed, self.chain_ids, torch.full_like(self.chain_ids, step), tags)


def point_for(ends: Ends, beta: Tensor) -> Point:
    # A proposal of the user's may change its argument in place.
    return ends._replace(position=ends.position.clone()).at(beta)


def settle(
    proposal: Proposal, move: Move, before: Ends, target: Tempered, log_uniform: Tensor
) -> Step:
    point, correction = check_move(proposal, move, before.position)
    current = before.base + target.beta * before.gap
    outcome, log_ratio = decide(point.log_prob, current, correction, log_uniform)
    proposed = target.ends_of(point.position)
    after = chosen(outcome == Outcome.ACCEPTED, proposed, before)
    return Step(before, proposed, log_ratio, log_uniform, outcome, after)


def check_finite(outcome: Tensor) -> None:
    if outcome.max() == Outcome.INFINITE:
        raise infinite_density_error("a proposal")


def take_step(
    bridge: Bridge,
    proposal: Proposal,
    beta: Tensor,
    before: Ends,
    rows: tuple[Tensor, ...],
    streams: Streams,
    index: int,
) -> Step:
    target, rng = Tempered(bridge, beta, rows), streams(index, Purpose.PROPOSE)
    move = proposal.propose(point_for(before, beta), target, rng)
    return settle(
        proposal, move, before, target, streams(index, Purpose.ACCEPT).uniform()[:, 0].log()
    )


def tape_of(steps: Sequence[Step], streams: Streams, first_step: int = 0) -> Tape:
    """Its log densities are the target's."""

    def stacked(ends: list[Ends]) -> tuple[Tensor, Tensor]:
        positions = torch.stack([x.position for x in ends], 1)
        return positions, torch.stack([x.base for x in ends], 1) + torch.stack(
            [x.gap for x in ends], 1
        )

    states, log_prob = stacked([*(step.before for step in steps), steps[-1].after])
    proposals, proposed = stacked([step.proposed for step in steps])
    rest = (torch.stack(field, 1) for field in zip(*(step[2:5] for step in steps), strict=True))
    chains, _, dim = states.shape
    sizes = chains, len(steps), dim, dim, streams.seed, first_step
    return Tape(*sizes, streams.chain_ids, states, proposals, log_prob, proposed, *rest)
