"""The order of events in a run."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from .._diagnostics.schedule import Schedule
from .._diagnostics.symptoms import check_rounding
from .._engine.primal import Start, Stepper
from .._engine.progress import Progress
from .._errors import Warner, warn
from .._kernels.records import Tape
from .._target.autocast import outside_autocast
from .._target.layout import flatten_init
from .._torch.modes import exact_mode, refuse_transforms
from .._warmup.effort import Effort
from .._warmup.ensemble import Ensemble
from .._warmup.stages import Warmup
from .._warmup.tuning import Tuning
from .run import Run, Settings
from .start import begin, first_chain_of, fixed_proposal

# Counted nanoseconds, beside which the checks of the draws cost nothing.
_LONG_RUN = 5e7


@dataclass(frozen=True)
class Carried:
    """What a ``Sampler`` brings to a run from its earlier ones."""

    schedule: Schedule = field(default_factory=Schedule)
    warn: Warner = warn
    tuning: Tuning | None = None
    chains_per_rank: int | None = None
    warm: bool = False  # whether the start is draws from the target


def _sample(stepper: Stepper, start: Start, settings: Settings) -> Tape:
    with Progress(settings.progress, "sampling", settings.transitions) as progress:
        return stepper.run(start, settings.transitions, progress)


def _warm_up_and_sample(warmup: Warmup, settings: Settings) -> tuple[Settings, Stepper, Tape]:
    """Does both again if the draws call for more effort."""
    while True:
        with Progress(settings.progress, "warm-up", settings.warmup) as progress:
            warmup.run(settings.warmup, progress)
        if warmup.effort is not None:
            settings = replace(settings, thin=warmup.effort.thin)
        stepper = warmup.ensemble.frozen()
        tape = _sample(stepper, warmup.ensemble.start, settings)
        if settings.warmup is not None or not warmup.works_harder(tape):
            return settings, stepper, tape


def _judge(run: Run) -> None:
    check_rounding(run.tape, run.fingerprint.values.dtype, run.warn)
    if run.doubt is not None:
        run.warn(run.doubt)


def _simulate(
    log_prob: Any,
    settings: Settings,
    seed: int,
    carried: Carried,
    chooses_effort: bool,
    init: Any,
    context: Any,
) -> Run:
    layout, origin = flatten_init(init)
    with exact_mode(origin.device), carried.schedule.turn("log_prob") as turn:
        first_chain = first_chain_of(carried.chains_per_rank or len(origin))
        begun = begin(log_prob, layout, origin, context, settings, seed, first_chain, turn)
        stepper, verdict, family, tuning = begun.stepper, None, None, None

        if settings.finite:
            stepper = replace(stepper, proposal=fixed_proposal(settings.proposal, stepper.density))
            tape = _sample(stepper, begun.start, settings)
        else:
            ensemble = Ensemble.of(stepper, begun.start, carried.tuning)
            warmup = Warmup(
                ensemble, Effort(layout.size, begun.tape_bytes) if chooses_effort else None
            )
            settings, stepper, tape = _warm_up_and_sample(warmup, settings)
            verdict, family, tuning = warmup.final_verdict(), ensemble.family, ensemble.tuning

        fingerprint = begun.fingerprint(stepper, tape, warm=carried.warm, checked=turn.due)
        found = fingerprint, origin, verdict, stepper.work.spent, begun.has_graph and not turn.due
        run = Run(settings, stepper, tape, *found, carried.schedule, carried.warn, family, tuning)
        if turn.due or run.work > _LONG_RUN:
            _judge(run)
        return run


def simulate(
    log_prob: Any,
    init: Any,
    context: Any,
    settings: Settings,
    seed: int,
    carried: Carried | None = None,
    *,
    chooses_effort: bool = False,
) -> Run:
    """With ``chooses_effort``, warm-up may replace the settings' ``MALA`` and ``thin``."""
    refuse_transforms()
    run = partial(_simulate, log_prob, settings, seed, carried or Carried(), chooses_effort)
    return outside_autocast(run, init, context)
