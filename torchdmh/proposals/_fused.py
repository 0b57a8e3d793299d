"""Which proposals the engine can run without calling their methods."""

from __future__ import annotations

from .._kernels.records import Fused
from ._base import Proposal
from ._gaussian import Factor
from ._mala import MALA
from ._random_walk import RandomWalk
from ._single_site import SingleSite

# Beyond this, torch's matrix product over the whole batch beats the kernels' for each row.
_WIDEST_DENSE_LANGEVIN = 96


def _is_plain(proposal: Proposal, family: type[Proposal]) -> bool:
    kind = type(proposal)
    return (kind.propose, kind.couple, proposal.needs_grad) == (
        family.propose,
        family.couple,
        family.needs_grad,
    )


def single_site(proposal: Proposal) -> SingleSite | None:
    """Its sites and values do not depend on the state, so they can be drawn ahead."""
    return (
        proposal if isinstance(proposal, SingleSite) and _is_plain(proposal, SingleSite) else None
    )


def walk_factor(proposal: Proposal) -> Factor | None:
    if isinstance(proposal, RandomWalk) and _is_plain(proposal, RandomWalk):
        return proposal._factor if proposal._periods is None else None
    return None


def fused(proposal: Proposal, *, coupled: bool = False) -> Fused:
    """The record for a primal chain, or for ``coupled`` alternatives."""
    if (factor := walk_factor(proposal)) is not None:
        return factor.coupled_walk if coupled else factor.walk
    if isinstance(proposal, MALA) and _is_plain(proposal, MALA):
        factor = proposal._factor
        if not factor.dense or len(factor.entries) <= _WIDEST_DENSE_LANGEVIN:
            return factor.langevin
    return Fused()
