"""Proposals, each with its coupling, and the interface for writing another."""

from .._errors import publish as _publish
from .._target.layout import Layout
from ._base import Adaptation, Frame, Move, Point, Proposal, Target, Traits, Transition
from ._block import Block
from ._exchange import Exchange
from ._from_distribution import FromDistribution
from ._gaussian import reflect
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
    "Block",
    "Exchange",
    "Frame",
    "FromDistribution",
    "Independence",
    "Layout",
    "Mixture",
    "Move",
    "Point",
    "Proposal",
    "Random",
    "RandomWalk",
    "SingleSite",
    "Target",
    "Traits",
    "Transition",
    "TuningHistory",
    "reflect",
]
_publish(__name__, __all__)
