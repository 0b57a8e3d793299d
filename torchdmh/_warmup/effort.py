"""How hard each draw is worked for, where the user has left that to us."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._diagnostics.agreement import Agreement
from ..proposals import HMC, MALA
from .tuning import Family

MOST_LEAPFROGS, MOST_THIN, MOST_EVALUATIONS = 32, 8, 64  # the last, for each draw
_FEWEST_LEAPFROGS = 3
_MOST_TAPE_BYTES = 2 << 30
# Autocorrelation times, in draws, or as multiples of MALA's on a Gaussian of that dimension. Above
# the first we work harder, and above the second we warn: 12 is an R-hat of 1.05 in 250 draws.
_SLOW, _TOO_SLOW = (8, 1.5), (12, 2)
_WANTED_TIME = 4
# Where chains get stuck, they also seldom enter. In benchmarks/posteriors, a larger share of time
# spent stuck went with means that were some standard errors off.
_STICKY = 5e-4
_ACCEPTANCES, _ACCEPTANCE_AT_STEPS = (0.85, 0.94, 0.98), 0.3
# A target that is hard for MALA bends more in some places than in others, so steps vary widely.
_SHORTEST_STEP = 0.2


@dataclass(frozen=True)
class Effort:
    """MALA, then trajectories of more and of shorter steps, then thinning.

    Where the density has steps, no trajectory is accurate however short its own are. So MALA then
    takes the bolder moves that suit a random walk, and only thinning follows.
    """

    dim: int
    tape_bytes: int  # without thinning
    leapfrogs: int = 1
    caution: int = 0  # picks the acceptance rate
    thin: int = 1
    has_steps: bool = False

    def family(self) -> Family:
        if self.has_steps:
            goal = MALA().adaptation(self.dim)
            return Family(
                MALA(), (goal and goal._replace(acceptance=_ACCEPTANCE_AT_STEPS, order=1),)
            )
        proposal = HMC(None, self.leapfrogs)
        proposal._shortest_step = _SHORTEST_STEP
        goal = proposal.adaptation(self.dim)
        return Family(proposal, (goal and goal._replace(acceptance=_ACCEPTANCES[self.caution]),))

    def _steps(self, draws: float, multiple: float) -> float:
        return self.thin * max(draws, multiple * MALA().traits(self.dim).mixing_time)

    @property
    def longest_time(self) -> float:
        return self._steps(*_TOO_SLOW)

    def _is_slow(self, found: Agreement) -> bool:
        return found.least_time > self._steps(*_SLOW)

    def is_enough(self, found: Agreement) -> bool:
        return not self._is_slow(found) and found.stuck <= _STICKY

    def raised(self, found: Agreement, *, jumps: bool) -> Effort:
        """The next rung for what was ``found``. At the limit it is this one."""
        slowness = min(found.time, 1e6) / _WANTED_TIME
        growth, caution = 1.0, self.caution
        if self._is_slow(found) and not jumps:
            # Diffusion takes the square of the steps that a straight trajectory does.
            growth = max(math.sqrt(slowness), 2)
        if found.stuck > _STICKY and caution + 1 < len(_ACCEPTANCES):
            growth, caution = max(growth, 1.5), caution + (self.leapfrogs > 1)
        leapfrogs = max(round(growth * self.leapfrogs), _FEWEST_LEAPFROGS) if growth > 1 else 0
        leapfrogs = min(leapfrogs, MOST_LEAPFROGS, MOST_EVALUATIONS // self.thin)
        if not self.has_steps and (leapfrogs > self.leapfrogs or caution > self.caution):
            return replace(self, leapfrogs=leapfrogs, caution=caution)
        affordable = min(MOST_EVALUATIONS // self.leapfrogs, _MOST_TAPE_BYTES // self.tape_bytes)
        thin = min(math.ceil(slowness), MOST_THIN, affordable) if self._is_slow(found) else 0
        return replace(self, thin=max(thin, self.thin))
