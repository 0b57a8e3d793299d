"""The stage that jumps between the chains' modes, and decides whether the jump must stay."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._diagnostics.agreement import Agreement
from .._diagnostics.stretch import QUARTERS, Stretch
from ..proposals._jump import Modes
from .ensemble import Ensemble
from .modes import Survey

JUMPS = 30
# Chains whose density still rises may be on their way to a real mode, so in this many searches they
# do not jump.
SEARCHES_TO_ARRIVE = 4
# Modes are separate if the local proposal takes this many of its mixing times to change them.
_SEPARATE = 6


def _rising(stretch: Stretch) -> Tensor:
    """By about three times a Gaussian's spread in log density, between the last two quarters."""
    quarters = stretch.log_prob.unflatten(1, (QUARTERS, -1)).mean(2)
    return quarters[:, -1] - quarters[:, -2] > 3 + 2 * math.sqrt(stretch.dim)


def _are_separate(modes: Modes, stretch: Stretch, mixing_time: float) -> bool:
    visits = torch.nn.functional.one_hot(modes.nearest(stretch.position), len(modes)).float()
    if not visits.sum((0, 1)).all():
        return True
    return Agreement.of_values(visits, stretch.steps).time > _SEPARATE * mixing_time


@dataclass
class ModeSearch:
    """Remembers modes from round to round, so that a small one outlasts its last chain."""

    known: Modes | None = None
    searches: int = 0
    separate_for: int = 0  # rounds in a row

    def visit(self, ensemble: Ensemble, stretch: Stretch, jumps: int) -> Survey | None:
        """Fits the modes of ``stretch``, a window of the local proposal, and jumps between them."""
        assert ensemble.tuning is not None
        density, time = ensemble.stepper.density, ensemble.mixing_time
        survey = Survey.of(density, stretch.last(2), ensemble.tuning.tril, self.known, time)
        self.searches, self.known = self.searches + 1, None
        if survey is not None:
            resting = _rising(stretch) & (self.searches <= SEARCHES_TO_ARRIVE)
            ensemble.jump(survey.modes, jumps, resting)
            self.known = survey.remaining(ensemble.start.states[:, : stretch.dim])
        separate = self.known is not None and _are_separate(self.known, stretch, time)
        self.separate_for = self.separate_for + 1 if separate else 0
        return survey
