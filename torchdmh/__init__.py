"""Differentiable Metropolis-Hastings for PyTorch."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from ._anneal import Annealed, anneal
from ._chains import Chains
from ._check_proposal import check_proposal
from ._errors import PerformanceWarning, SamplingWarning
from ._errors import publish as _publish
from ._estimators.gradient import Estimate
from ._reweight import Reweighted
from ._sample import sample
from ._sampler import Sampler
from ._storage.format_1 import add_old_names as _add_old_names
from ._summary import Summary
from ._tune import tune
from .proposals import (
    HMC,
    MALA,
    Block,
    Exchange,
    FromDistribution,
    Independence,
    Mixture,
    Proposal,
    RandomWalk,
    SingleSite,
)

__version__ = "0.2.0"

__all__ = [
    "HMC",
    "MALA",
    "Annealed",
    "Block",
    "Chains",
    "Estimate",
    "Exchange",
    "FromDistribution",
    "Independence",
    "Mixture",
    "PerformanceWarning",
    "Proposal",
    "RandomWalk",
    "Reweighted",
    "Sampler",
    "SamplingWarning",
    "SingleSite",
    "Summary",
    "anneal",
    "check_proposal",
    "sample",
    "tune",
]
_publish(__name__, __all__)
_add_old_names(__name__)


def __getattr__(name: str) -> _ModuleType:
    # These load an extra, so they are imported on first use.
    if name in ("plot", "pyro"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
