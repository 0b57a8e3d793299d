"""Proposals, each with its coupling, and the interface for writing another."""

from ._base import Adaptation, Move, Point, Proposal, Target, Transition
from ._from_distribution import FromDistribution
from ._hmc import HMC
from ._independence import Independence
from ._mala import MALA
from ._mixture import Mixture
from ._random import Random
from ._random_walk import RandomWalk, TuningHistory
from ._single_site import SingleSite

__all__ = [
    "HMC",
    "MALA",
    "Adaptation",
    "FromDistribution",
    "Independence",
    "Mixture",
    "Move",
    "Point",
    "Proposal",
    "Random",
    "RandomWalk",
    "SingleSite",
    "Target",
    "Transition",
    "TuningHistory",
]
