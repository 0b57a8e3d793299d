"""Sizes a run to the error that is wanted.

A short first stage gives the size of a fresh one. Stopping at the first error that looks small
enough would bias the errors.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._errors import warn
from .._estimators.functional import Functional
from .._estimators.gradient import estimate_mean
from .._run.run import Run

# Enough chains for error bars, and enough draws in each to check that they agree.
CHAINS, FIRST_STEPS = 64, 100
_MARGIN = 1.25  # for the noise in both stages' errors
_MOST_GROWTH = 20  # from stage to stage; a larger one may allow control variates
_MOST_TAPE_BYTES, _BYTES_PER_TRANSITION = 2 << 30, 33
_STEPS_IN_DOUBT = 1000  # more would not make such a run right


def worst(stderr: Tensor, sd: Tensor) -> float:
    """In standard deviations, over the quantities that vary."""
    return float((stderr / sd).nan_to_num(0, 0).max())


def error_of_means(run: Run) -> float:
    mean, sd = estimate_mean(Functional(run, None, 0))
    return worst(mean.stderr, sd)


@dataclass
class Tolerance:
    """``most_steps`` is the user's limit."""

    wanted: float
    most_steps: int | None
    _stages: int = 0

    def __post_init__(self) -> None:
        wanted: object = self.wanted
        if isinstance(wanted, Tensor) and wanted.numel() == 1:
            wanted = float(wanted)
        if (
            isinstance(wanted, bool)
            or not isinstance(wanted, numbers.Real)
            or not 0 < float(wanted) < math.inf
        ):
            raise ValueError(
                "tolerance must be a positive number of posterior standard deviations, such as "
                f"0.05, but it is {self.wanted!r}."
            )
        self.wanted = float(wanted)

    @property
    def first_steps(self) -> int:
        return min(FIRST_STEPS, self.most_steps or FIRST_STEPS)

    def steps_for(self, run: Run, error: float) -> int:
        return max(
            math.ceil(run.settings.num_steps * min(_MARGIN * error / self.wanted, 1e6) ** 2),
            FIRST_STEPS,
        )

    def limit(self, run: Run) -> int:
        tape = run.tape
        each = 2 * tape.width * tape.states.element_size() + _BYTES_PER_TRANSITION
        return self.most_steps or _MOST_TAPE_BYTES // (each * tape.chains * run.settings.thin)

    def more_steps(self, error_of: Callable[[Run], float], run: Run) -> int | None:
        """For the next stage. ``None`` if ``run`` is the last."""
        error, steps, limit = error_of(run), run.settings.num_steps, self.limit(run)
        self._stages += 1
        if run.doubt is not None:
            limit = min(limit, _STEPS_IN_DOUBT)
        if steps < limit and (self._stages == 1 or error > self.wanted):
            return min(self.steps_for(run, error), _MOST_GROWTH * steps, limit)
        if error > self.wanted and run.doubt is None:
            fix = "Raise num_steps or num_chains, or leave them out"
            if self.most_steps is None:
                fix = f"That takes over {_MOST_TAPE_BYTES >> 30} GB; pass num_steps to allow it"
            warn(
                f"The largest standard error is {error:.2g} posterior standard deviations, over "
                f"the tolerance of {self.wanted:g}, after {steps:,} draws in each of "
                f"{run.tape.chains} chains. It needs about {self.steps_for(run, error):,}. {fix}."
            )
        return None
