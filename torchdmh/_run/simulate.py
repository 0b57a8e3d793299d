"""The order of events in a run."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from .._diagnostics.schedule import Schedule
from .._diagnostics.symptoms import check_rounding
from .._diagnostics.verdict import Verdict
from .._engine.primal import Start, Stepper
from .._engine.progress import Progress
from .._errors import Warner, warn
from .._kernels.records import Tape
from .._target.autocast import outside_autocast
from .._target.density import DoubtfulStart
from .._target.layout import flatten_init
from .._target.postponed import Postponed
from .._torch.modes import exact_mode, refuse_transforms
from .._warmup.effort import Effort
from .._warmup.ensemble import Ensemble
from .._warmup.stages import Warmup
from .._warmup.tuning import Tuning
from .run import Run, Settings
from .start import Begun, begin, first_chain_of, fixed_proposal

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


@dataclass(frozen=True)
class Choices:
    """What the user has left to us, or given us to go by."""

    effort: bool = False  # whether warm-up may replace the settings' MALA and thin
    chains: int | None = None  # that go on after warm-up; by default all
    guess: Tensor | None = None  # (draws, dim), from another fit
    # From a finished run to the draws of a fresh one that goes on from there, if one is needed.
    more_steps: Callable[[Run], int | None] = lambda _: None


def _sample(stepper: Stepper, start: Start, settings: Settings) -> Tape:
    with Progress(settings.progress, "sampling", settings.transitions) as progress:
        return stepper.run(start, settings.transitions, progress)


def _warm_up_and_sample(
    warmup: Warmup, settings: Settings, *, warm: bool
) -> tuple[Settings, Stepper, Tape]:
    """Does both again if the draws call for more effort."""
    while True:
        if not warm:
            with Progress(settings.progress, "warm-up", settings.warmup) as progress:
                warmup.run(settings.warmup, progress)
        warm = False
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


def _run(
    begun: Begun, origin: Tensor, settings: Settings, carried: Carried, choices: Choices, due: bool
) -> Run:
    def finished(
        settings: Settings, stepper: Stepper, tape: Tape, verdict: Verdict | None = None
    ) -> Run:
        fingerprint = begun.fingerprint(stepper, tape, warm=carried.warm, checked=due)
        found = fingerprint, origin, verdict, stepper.work.spent, begun.has_graph and not due
        return Run(settings, stepper, tape, *found, carried.schedule, carried.warn)

    if settings.finite:
        stepper = begun.stepper
        stepper = replace(stepper, proposal=fixed_proposal(settings.proposal, stepper.density))
        return finished(settings, stepper, _sample(stepper, begun.start, settings))
    ensemble = Ensemble.of(begun.stepper, begun.start, carried.tuning)
    if carried.warm and ensemble.family is None:
        tape = _sample(begun.stepper, begun.start, settings)
        return finished(settings, begun.stepper, tape, Verdict())
    effort = Effort(ensemble.dim, begun.tape_bytes) if choices.effort else None
    warmup, warm = Warmup(ensemble, effort, choices.chains, choices.guess), False
    while True:
        run = finished(*_warm_up_and_sample(warmup, settings, warm=warm), warmup.final_verdict())
        if (steps := choices.more_steps(run)) is None:
            run.family, run.tuning = ensemble.family, ensemble.tuning
            return run
        ensemble.start, warm = Start.after(run.tape), True
        settings = replace(settings, num_steps=steps)


def _simulate(
    log_prob: Any,
    settings: Settings,
    seed: int,
    carried: Carried,
    choices: Choices,
    init: Any,
    context: Any,
) -> Run:
    layout, origin = flatten_init(init)
    with exact_mode(origin.device), carried.schedule.turn("log_prob") as turn:
        first_chain = first_chain_of(carried.chains_per_rank or len(origin))
        routine = carried.warm and not turn.due
        with Postponed(enabled=routine) as postponed:
            begun = begin(log_prob, layout, origin, context, settings, seed, first_chain, turn)
            run = _run(begun, origin, settings, carried, choices, turn.due)
        if routine:
            postponed.settle()
            run.worst_outcome = run.stepper.work.worst_outcome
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
    choices: Choices | None = None,
) -> Run:
    refuse_transforms()
    carried, choices = carried or Carried(), choices or Choices()
    with suppress(DoubtfulStart):
        run = partial(_simulate, log_prob, settings, seed, carried, choices)
        return outside_autocast(run, init, context)
    return simulate(log_prob, init, context, settings, seed, replace(carried, warm=False), choices)
