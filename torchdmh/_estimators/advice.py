"""Says when the coupled estimator is costly, and the score would have done."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from .._errors import PerformanceWarning
from .functional import Functional
from .guards.rarity import rare_states_matter, unvisited_states_matter
from .terms import Score

_MOST_TIMES_FORWARD = 20
# Counted nanoseconds that any forward pass takes beside its transitions.
_PER_FORWARD = 500_000


def _score_would_do(functional: Functional, per_chain: bool) -> bool:
    run = functional.run
    if run.settings.finite or functional.lag or run.doubt is not None:
        return False
    try:
        Score(functional, per_chain=per_chain)
    except ValueError:
        return False
    return not (rare_states_matter(functional) or unvisited_states_matter(run))


def advising(
    weigh: Callable[[Tensor], Sequence[Tensor]], functional: Functional, per_chain: bool
) -> Callable[[Tensor], Sequence[Tensor]]:
    """``weigh``, which follows the alternatives, with the advice after it."""
    run = functional.run
    forward = run.work + len(functional.windows) * functional.cost.row + _PER_FORWARD

    def advised(directions: Tensor) -> Sequence[Tensor]:
        before = run.stepper.work.spent
        cotangents = weigh(directions)
        times = (run.stepper.work.spent - before) / forward
        if times > _MOST_TIMES_FORWARD:
            with run.schedule.turn("advice") as turn:
                if turn.due and _score_would_do(functional, per_chain):
                    run.warn(
                        f"Following the alternatives took about {times:.0f} times the work of "
                        "the forward pass. No rare state seems to matter here, so "
                        "estimator='score' would give the same gradient for a small part of that.",
                        PerformanceWarning,
                    )
        return cotangents

    return advised
