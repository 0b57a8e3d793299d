"""Small teams of chains with one target, whose members lend each other states.

Teams are independent, so their spread gives a standard error. They form two halves, each of which
makes choices for the other: a choice that looked at a chain's own draws would bias its estimate.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.rows import turns
from .._run.run import Run

# A team of m has up to m / (m - 1) times the noise of a large one. A target with at least these
# numbers of chains has teams of 4 and of 8, and otherwise of 2.
_FOR_FOURS, _FOR_EIGHTS = 64, 256


class Teams(NamedTuple):
    """Each field has a row for each chain."""

    number: Tensor  # of its team, among its target's
    total: Tensor  # of its target's teams
    half: Tensor  # 0 or 1
    others: Tensor  # (chains, 1): how many more chains its team has
    members: Tensor  # (chains, 16): its team over and over, beginning after itself
    alone: Tensor  # whether it is its whole team
    unjudged: Tensor  # whether it is alone, or the other half is empty

    @classmethod
    def of(cls, run: Run) -> Teams:
        if run.density.is_shared:
            return _of_one_target(run.tape.chains, run.tape.states.device)
        return _of_targets(run.density.targets)

    def partners(self, turns: Tensor) -> Tensor:
        """``(chains, turns)``: the other members in turn. A chain that is alone has itself."""
        return self.members.gather(1, turns % self.others.clamp(min=1))


def _of_targets(target: Tensor) -> Teams:
    (order, first, rank), chains = turns(target), target.bincount()[target]
    count = (chains >> 1 + (chains >= _FOR_FOURS).long() + (chains >= _FOR_EIGHTS)).clamp(min=1)
    number = rank * count // chains
    begin, end = (-(-(number + x) * chains // count)[:, None] for x in (0, 1))
    place = (rank[:, None] - begin + torch.arange(1, 17, device=rank.device)) % (end - begin)
    members = order[first[:, None] + begin + place]
    half, alone = (number + target) & 1, chains == 1
    unjudged = alone | (half == half[0]).all()
    return Teams(number, count, half, end - begin - 1, members, alone, unjudged)


@lru_cache(4)
def _of_one_target(chains: int, device: torch.device) -> Teams:
    return _of_targets(torch.zeros(chains, dtype=torch.int64, device=device))
