"""Looks inside the proposals that hold others."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import torch
from torch import Tensor

from .._target.axes import Reach
from ._base import Proposal
from ._block import Block
from ._exchange import Exchange
from ._from_distribution import FromDistribution
from ._independence import Independence
from ._mixture import Mixture
from ._random import Random


def leaves(proposal: Proposal) -> list[Proposal]:
    """The proposals inside any depth of mixtures, or the proposal itself."""
    proposal = proposal._spread() if isinstance(proposal, Block) else proposal
    if not isinstance(proposal, Mixture):
        return [proposal]
    return [leaf for part in proposal.proposals for leaf in leaves(part)]


def with_leaves(proposal: Proposal, new: Iterator[Proposal]) -> Proposal:
    if not isinstance(proposal, Mixture):
        return next(new)
    return proposal._with_parts(with_leaves(part, new) for part in proposal.proposals)


def with_site_indices(proposal: Proposal, sites: Mapping[str, range]) -> Proposal:
    """For a flat state whose parts have names: each ``Block`` of those gets their columns."""
    if isinstance(proposal, Mixture):
        return proposal._with_parts(with_site_indices(x, sites) for x in proposal.proposals)
    if not isinstance(proposal, Block) or not isinstance(proposal.part, list):
        return proposal
    if not any(isinstance(name, str) for name in proposal.part):
        return proposal
    if not set(proposal.part) <= set(sites):
        raise ValueError(f"part is {proposal.part!r}, but the sampled sites are {list(sites)}.")
    indexed = copy.copy(proposal)
    indexed.part = [column for name in proposal.part for column in sites[name]]
    return indexed


def leaf_used(proposal: Proposal, rng: Random, like: Tensor) -> Tensor:
    """Replays the choices: which of the ``leaves`` each row of ``rng`` was given."""
    used, first = torch.zeros_like(like), 0
    if isinstance(proposal, Mixture):
        choice = rng.choice(proposal._shares)
        for index, part in enumerate(proposal.proposals):
            rows = (choice == index).nonzero()[:, 0]
            used[rows] = first + leaf_used(part, rng[rows], rows)
            first += len(leaves(part))
    return used


def nested(proposal: Proposal) -> list[Proposal]:
    """The proposal and all those inside it, outermost first."""
    inside = [proposal.proposal] if isinstance(proposal, Block) else []
    inside = list(proposal.proposals) if isinstance(proposal, Mixture) else inside
    return [proposal, *(found for part in inside for found in nested(part))]


def _placed(proposal: Proposal, columns: list[int]) -> Iterator[tuple[Proposal, list[int]]]:
    """Each move that a run's proposal can pick, with the columns that it may change."""
    if isinstance(proposal, Mixture):
        for part in compress(proposal.proposals, proposal._shares.tolist()):
            yield from _placed(part, columns)
    elif isinstance(proposal, Block) and proposal._place is not None:
        for run in proposal._place.runs.tolist():
            yield from _placed(proposal.proposal, [columns[index] for index in run])
    else:
        yield proposal, columns


def swap_pools(proposal: Proposal, reaches: Sequence[Reach]) -> list[list[int]]:
    """The sets of columns that each keep their own counts, as two species of particle do."""
    swapped = {column for column, reach in enumerate(reaches) if reach == "swapped"}
    if not swapped:
        return []
    pools: list[set[int]] = []
    for move, columns in _placed(proposal, list(range(len(reaches)))):
        # An Exchange also carries in the new values that other moves give to its sites.
        linked = set(columns) if isinstance(move, Exchange) else swapped.intersection(columns)
        joined = linked.union(*(pool for pool in pools if pool & linked))
        pools = [pool for pool in pools if not pool & linked] + [joined] * bool(joined)
    return [sorted(pool) for pool in pools if pool <= swapped]


def is_described(proposal: Proposal) -> bool:
    """Whether it draws from a distribution of the user's."""
    return any(isinstance(part, (Independence, FromDistribution)) for part in nested(proposal))


def is_ours(proposal: Proposal, *also: str) -> bool:
    """Whether ``propose``, and ``also`` some other methods, run no code of the user's."""
    methods = (getattr(x, name) for x in nested(proposal) for name in ("propose", *also))
    ours = all(getattr(x, "__module__", "").startswith(f"{__package__}.") for x in methods)
    return ours and not is_described(proposal)
