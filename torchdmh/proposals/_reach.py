"""Which states a proposal is known to reach."""

from __future__ import annotations

from enum import Enum, auto

from torch.distributions import Distribution

from .._target.constraints import declared_support, is_unbounded
from .._target.density import Density
from ._base import Proposal, Target
from ._from_distribution import FromDistribution
from ._hmc import HMC
from ._independence import Independence
from ._jump import Jump
from ._mala import MALA
from ._mixture import Mixture
from ._random_walk import RandomWalk
from ._single_site import SingleSite


class Reach(Enum):
    EVERYWHERE = auto()
    DISCRETE = auto()
    UNKNOWN = auto()


def _of_distribution(distribution: Distribution) -> Reach:
    support = declared_support(distribution)
    if support is not None and support.is_discrete:
        return Reach.DISCRETE
    return Reach.EVERYWHERE if is_unbounded(support) else Reach.UNKNOWN


def reach(proposal: Proposal, density: Density) -> Reach:
    """For a prepared proposal. A subclass with its own ``propose`` may go anywhere or nowhere."""
    method = type(proposal).propose
    if isinstance(proposal, Mixture) and method is Mixture.propose:
        used = zip(proposal.proposals, proposal._shares, strict=True)
        found = {reach(part, density) for part, share in used if share > 0}
        return next(x for x in (Reach.DISCRETE, Reach.EVERYWHERE, Reach.UNKNOWN) if x in found)
    if isinstance(proposal, Independence) and method is Independence.propose:
        return _of_distribution(proposal.distribution)
    if isinstance(proposal, FromDistribution) and method is FromDistribution.propose:
        target = Target(density.evaluate, density.context.tensors, density.context.keys)
        return _of_distribution(proposal._at(density.start, target).distribution)
    if isinstance(proposal, SingleSite):
        return Reach.DISCRETE
    free = method in (RandomWalk.propose, MALA.propose, HMC.propose, Jump.propose)
    return Reach.EVERYWHERE if free else Reach.UNKNOWN
