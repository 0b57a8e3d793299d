"""The settings of a run, and the record that it leaves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._diagnostics.schedule import Schedule
from .._diagnostics.verdict import Verdict
from .._engine import speculation
from .._engine.primal import Stepper
from .._errors import Warner, check_choice, check_count, warn
from .._kernels.records import Tape
from .._target.checks import Fingerprint, changed_error
from .._target.density import Density
from .._torch.modes import exact_mode
from .._torch.tensors import version
from .._warmup.tuning import Family, Tuning
from ..proposals import Proposal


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

    @cached_property
    def warm(self) -> Settings:
        return replace(self, warmup=0)

    @property
    def finite(self) -> bool:
        return self.horizon == "finite"

    @property
    def burn(self) -> int:
        """Warm-up transitions at the start of the tape."""
        return (self.warmup or 0) if self.finite else 0

    @property
    def transitions(self) -> int:
        return self.burn + self.num_steps * self.thin


@dataclass
class Run:
    """A finished run, with all that its gradients need."""

    settings: Settings
    stepper: Stepper
    tape: Tape
    fingerprint: Fingerprint
    origin: Tensor  # the flat init, with its graph
    verdict: Verdict | None  # of warm-up; a finite run has none
    work: float  # of warm-up and sampling, in counted nanoseconds
    has_graph: bool  # whether the density is known to have one, with no check due
    schedule: Schedule
    warn: Warner = warn
    family: Family | None = None  # the proposal before adaptation, if it adapts
    tuning: Tuning | None = None
    meeting_times: Tensor | None = None  # of the alternatives last followed to the end; -1 if never
    early_meetings: Tensor | None = None  # of those last followed for a few steps
    control: str = "none, since no gradient has been taken"  # in the last one
    is_smooth: bool = False  # whether the density has passed the checks of control variates

    def __post_init__(self) -> None:
        self._draws_version, self._context_versions = (
            version(self.tape.states),
            self.density.context.versions(),
        )

    @property
    def burn(self) -> int:
        return self.settings.burn

    @property
    def density(self) -> Density:
        return self.stepper.density

    @cached_property
    def doubt(self) -> str | None:
        """Why the draws may be wrong."""
        with exact_mode(self.tape.states.device):
            return self.verdict.doubt(self.stepper, self.tape) if self.verdict else None

    @cached_property
    def worst_outcome(self) -> int:
        return int(self.tape.outcome.max())

    @property
    def kept(self) -> slice:
        """The draws among the tape's states."""
        return slice(self.burn + self.settings.thin, None, self.settings.thin)

    def check_draws(self) -> None:
        if version(self.tape.states) != self._draws_version:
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
