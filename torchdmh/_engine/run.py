"""One whole run: its settings, its start-up checks and the record that it leaves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._errors import Warner, check_choice, check_count, warn
from .._kernels.records import Tape
from .._target.autocast import outside_autocast
from .._target.checks import Fingerprint, changed_error
from .._target.density import Density, Model
from .._target.distributions import install
from .._target.layout import Context, flatten_init
from .._target.modes import exact_mode, refuse_transforms
from ..proposals import Proposal, RandomWalk
from . import health, memory, speculation
from .inspection import FINGERPRINT_ROWS, axes_of, fingerprint_of, wrap_start
from .primal import Start, Stepper
from .progress import Progress
from .trust import Verdict
from .vigil import Vigil
from .warmup.effort import Effort
from .warmup.ensemble import Ensemble
from .warmup.stages import Warmup
from .warmup.tuning import Family, Tuning

# Counted nanoseconds, beside which the checks of the draws cost nothing.
_LONG_RUN = 5e7
_CALLS_FOR_FINGERPRINT = 2


@dataclass(frozen=True)
class Settings:
    """The arguments of ``sample`` that do not describe the target."""

    num_steps: int
    warmup: int | None = None
    proposal: Proposal | None = None
    horizon: str = "stationary"
    compile: bool = False
    progress: bool | None = None
    max_meeting_time: int | None = None
    speculate: int | None = None
    thin: int = 1

    def __post_init__(self) -> None:
        counts = {"num_steps": 1, "thin": 1, "max_meeting_time": 1, "warmup": 0, "speculate": 1}
        for name, minimum in counts.items():
            if getattr(self, name) is not None or name in ("num_steps", "thin"):
                object.__setattr__(
                    self, name, check_count(name, getattr(self, name), minimum=minimum)
                )
        for name, most in (("speculate", speculation.MOST_NODES), ("max_meeting_time", 1 << 27)):
            if (getattr(self, name) or 0) > most:
                raise ValueError(f"{name} must be at most {most}, but it is {getattr(self, name)}.")
        check_choice("horizon", self.horizon, ("stationary", "finite"))
        if self.proposal is not None and not isinstance(self.proposal, Proposal):
            raise TypeError(
                f"proposal must be a Proposal instance, such as RandomWalk(), but it is "
                f"{self.proposal!r}. Wrap a distribution in Independence or FromDistribution."
            )

    @property
    def finite(self) -> bool:
        return self.horizon == "finite"


@dataclass
class Run:
    """A finished run, with all that its gradients need."""

    settings: Settings
    stepper: Stepper
    tape: Tape
    burn: int  # warm-up transitions at the start of the tape
    fingerprint: Fingerprint
    origin: Tensor  # the flat init, with its graph
    family: Family | None  # the proposal before adaptation, if it adapts
    tuning: Tuning | None
    verdict: Verdict | None  # of warm-up; a finite run has none
    warn: Warner
    vigil: Vigil
    work: float  # of warm-up and sampling, in counted nanoseconds
    has_graph: bool  # whether the density is known to have one, with no check due
    meeting_times: Tensor | None = None  # of the alternatives last followed; -1 if never
    control: str = "none, since no gradient has been taken"  # in the last one

    def __post_init__(self) -> None:
        self._draws_version, self._context_versions = (
            self.tape.states._version,
            self.density.context.versions(),
        )

    def __getstate__(self) -> dict[str, Any]:
        self.check_draws()
        # The flat init's graph cannot travel.
        return {**vars(self), "origin": self.origin.detach()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def density(self) -> Density:
        return self.stepper.density

    @cached_property
    def doubt(self) -> str | None:
        """Why the draws may be wrong."""
        with exact_mode(self.tape.states.device):
            return self.verdict.doubt(self.stepper, self.tape) if self.verdict else None

    @property
    def kept(self) -> slice:
        """The draws among the tape's states."""
        return slice(self.burn + self.settings.thin, None, self.settings.thin)

    def check_draws(self) -> None:
        if self.tape.states._version != self._draws_version:
            raise RuntimeError(
                "Chains.draws was changed in place, which spoils the tape. Work on draws.clone()."
            )

    def verify(self) -> Tensor:
        """Raises if the density has changed. Returns a few of its values, with their graph."""
        self.check_draws()
        # The fingerprint covers only a few chains.
        if self.density.context.versions() != self._context_versions:
            raise changed_error("log_prob")
        return self.fingerprint.verify()


def choose_seed(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**63 - 1, (), device="cpu"))
    return check_count("seed", seed, minimum=0) % 2**63


def first_chain_of(chains: int) -> int:
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return torch.distributed.get_rank() * chains if distributed else 0


def fixed_proposal(given: Proposal | None, density: Density) -> Proposal:
    """For a run that never adapts. It has a graph if grad is enabled."""
    template = (given or RandomWalk()).for_run(density.start, density.layout)
    if (family := Family.of(template, density.layout.size)) is None:
        return template
    return family.member(family.standard(torch.ones_like(density.start[0])), density)


def _sample(stepper: Stepper, start: Start, steps: int, settings: Settings) -> Tape:
    with Progress(settings.progress, "sampling", steps) as progress:
        return stepper.run(start, steps, progress)


def _sample_warm(warmup: Warmup, settings: Settings) -> tuple[Settings, Stepper, Tape]:
    """Warms up and samples, and does both again if the draws call for more effort."""
    while True:
        with Progress(settings.progress, "warm-up", settings.warmup) as progress:
            warmup.run(settings.warmup, progress)
        if warmup.effort is not None:
            settings = replace(settings, thin=warmup.effort.thin)
        stepper = warmup.ensemble.frozen()
        tape = _sample(stepper, warmup.ensemble.start, settings.num_steps * settings.thin, settings)
        if settings.warmup is not None or not warmup.works_harder(tape):
            return settings, stepper, tape


def simulate(
    log_prob: Any, init: Any, context: Any, settings: Settings, seed: int, **options: Any
) -> Run:
    """Checks the inputs, warms up and samples. The options are those of ``_simulate``."""
    refuse_transforms()
    return outside_autocast(partial(_simulate, log_prob, settings, seed, **options), init, context)


def _simulate(
    log_prob: Any,
    settings: Settings,
    seed: int,
    init: Any,
    context: Any,
    *,
    tuning: Tuning | None = None,
    vigil: Vigil | None = None,
    chains_per_rank: int | None = None,
    warn: Warner = warn,
    chooses_effort: bool = False,
    warm: bool = False,
) -> Run:
    """A ``Sampler`` passes its last ``tuning``, its ``vigil``, and whether ``init`` is ``warm``.

    With ``chooses_effort``, warm-up may replace the settings' ``MALA`` and ``thin``.
    """
    layout, origin = flatten_init(init)
    chains, device, vigil = len(origin), origin.device, vigil or Vigil()
    burn = (settings.warmup or 0) if settings.finite else 0
    steps = burn + settings.num_steps * settings.thin
    with exact_mode(device), vigil.turn("log_prob") as turn:
        if turn.due:
            install()
        position = origin.detach().clone(memory_format=torch.contiguous_format)
        template = (settings.proposal or RandomWalk()).for_run(position, layout)
        row_bytes = layout.size * position.element_size() * (1 + template.needs_grad)
        tape_bytes = memory.check_tape_fits(chains, steps, row_bytes, device)

        first_chain = first_chain_of(chains_per_rank or chains)
        density = Density(
            Model.of(log_prob), layout, Context.of(context, chains), position, first_chain
        )
        # The first call has a graph, so that whatever it caches has one too.
        with torch.enable_grad():
            at_start = density.check_start()
        has_graph, at_start = at_start.requires_grad and not turn.due, at_start.detach()
        known = None if turn.due else turn.axes
        density.axes = known.at(position) if known else axes_of(template, density)
        # A period may be changed between calls, as a box is.
        turn.axes = density.axes if density.axes.periods is None else None
        at_start = wrap_start(density, at_start)
        if turn.due:
            density.check_rowwise()
        density.eager_cost = turn.cost = turn.cost or density.eager_cost
        density.prepare(needs_grad=template.needs_grad, compile=settings.compile)

        stepper = Stepper(density, template, settings.speculate)
        start, family = Start.of(density, seed, at_start), Family.of(template, layout.size)
        if settings.finite:
            stepper = replace(stepper, proposal=fixed_proposal(settings.proposal, density))
            tape, family, tuning = _sample(stepper, start, steps, settings), None, None
            verdict = None
        else:
            ensemble = Ensemble(stepper, start, family, tuning if family else None)
            effort = Effort(layout.size, tape_bytes) if chooses_effort else None
            settings, stepper, tape = _sample_warm(warmup := Warmup(ensemble, effort), settings)
            family, tuning, verdict = ensemble.family, ensemble.tuning, warmup.final_verdict()

        # Warm states, evaluated already, serve as a fingerprint, unless they are few or costly.
        reuse = warm and chains >= FINGERPRINT_ROWS
        reuse &= chains * turn.cost.row <= _CALLS_FOR_FINGERPRINT * turn.cost.call
        if turn.due or not reuse:
            fingerprint = fingerprint_of(stepper, tape)
        if reuse:
            inputs = position, start.chain_ids
            fingerprint = Fingerprint("log_prob", density.of_chains, inputs, at_start.clone())
        found = fingerprint, origin, family, tuning, verdict
        run = Run(settings, stepper, tape, burn, *found, warn, vigil, stepper.work.spent, has_graph)
        if turn.due or run.work > _LONG_RUN:
            health.check_rounding(tape, fingerprint.values.dtype, warn)
            if run.doubt is not None:
                warn(run.doubt)
        return run
