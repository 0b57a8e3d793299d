"""Decides whether a run's draws can be trusted, and words the one warning if they cannot."""

from __future__ import annotations

from dataclasses import dataclass

from .._engine.primal import Stepper
from .._errors import name_chains
from .._kernels.records import Tape
from ..proposals._jump import WithJump
from .agreement import Agreement
from .stretch import Stretch
from .symptoms import symptoms

# A stretch shorter than this many steps, or mixing times, cannot tell slow chains from short ones.
_FEWEST_STEPS, _FEWEST_TIMES = 100, 2
_HIGHEST_R_HAT = 1.05
# Short chains raise R-hat even when all is well. So it must also imply an autocorrelation time this
# many times the proposal's own on an easy target, and this many times what a settled warm-up saw.
_SLOWER_THAN_EASY, _SLOWER_THAN_SEEN = 4, 2
# A stretch of fewer mixing times, such as one call of a Sampler, gets more room in proportion.
_LONG = 20
# Chains that forget where they began a stretch get this many times the room.
_FORGOTTEN, _FORGETFUL_ROOM = 0.03, 3
_LARGEST_DRIFT = 0.25  # standard deviations
_MOST_STUCK = 5e-3  # of the time, with a Langevin or Hamiltonian step that was fitted


@dataclass(frozen=True)
class Verdict:
    """What warm-up leaves for the check of the run that follows."""

    agreement: Agreement | None = None  # of its last window
    settled: bool = False
    gave_up: bool = False  # automatic warm-up reached its limit
    adapted: bool = False
    longest_time: float | None = None  # that may pass, if the effort was ours to choose
    of_draws: Agreement | None = None  # of the run that followed, if warm-up has looked at that

    def _is_slow(self, found: Agreement, mixing_time: float) -> bool:
        if found.least_r_hat <= _HIGHEST_R_HAT and not (found.mixed and found.apart):
            return False
        if self.longest_time is not None:
            return found.least_time > self.longest_time
        room = max(
            _LONG * mixing_time / found.steps, _FORGETFUL_ROOM if found.memory < _FORGOTTEN else 1
        )
        seen = self.agreement.time if self.agreement and self.settled else 0
        return found.least_time > max(
            room * _SLOWER_THAN_EASY * mixing_time, _SLOWER_THAN_SEEN * seen
        )

    def _sticks(self, found: Agreement, stepper: Stepper) -> bool:
        return self.adapted and stepper.proposal.needs_grad and found.stuck > _MOST_STUCK

    def _disagreement(self, stepper: Stepper, tape: Tape) -> Agreement | None:
        mixing_time, shared = stepper.traits.mixing_time, stepper.density.is_shared
        fewest = max(_FEWEST_STEPS, _FEWEST_TIMES * mixing_time)
        own = None
        if shared and tape.steps >= fewest:
            own = self.of_draws or Agreement.of(Stretch.of(tape))
        earlier = self.agreement if self.gave_up or (shared and not self.settled) else None
        for found in (own, earlier):
            if found is None or found.steps < fewest:
                continue
            slow = self._is_slow(found, mixing_time)
            if (
                slow
                or self._sticks(found, stepper)
                or found.strays.any()
                or found.drift > _LARGEST_DRIFT
            ):
                return found
            if found.mixed:
                # Long enough to speak for itself, whatever warm-up saw.
                return None
        return None

    def _cause(self, found: Agreement, stepper: Stepper) -> str:
        learn = "give the proposal no scale and leave warmup=None, so that warm-up"
        if found.strays.any():
            fix = (
                "start near the main mode, or try HMC()" if self.adapted else f"{learn} moves them"
            )
            strays = name_chains(found.strays)
            return f"Probably {strays} sat in a local mode, or far out in a tail: {fix}."
        if found.mixed and found.apart:
            if isinstance(stepper.proposal, WithJump) or (self.adapted and self.gave_up):
                fix = "break the symmetry, as by ordering labels, or raise thin="
            elif stepper.density.axes.are_open and stepper.density.start.is_floating_point():
                fix = f"{learn} adds jumps between them"
            else:
                fix = "add a move between them, in a Mixture"
            return f"They are probably in separate modes, whose weights are then wrong: {fix}."
        if self._sticks(found, stepper):
            return (
                f"For {found.stuck:.1%} of the time they are stuck, so a narrow region such as a "
                "funnel's neck is probably being missed: reparametrise it, or use HMC with a small "
                "step_size."
            )
        if found.drift:
            fix = "check that the density is proper, and start nearer its mode"
            fix = fix if self.gave_up else "raise warmup=, or leave it None"
            return f"They are still drifting, so results depend on init: {fix}."
        walks = stepper.density.axes.kinds == {"real"} and not stepper.proposal.needs_grad
        faster = "try MALA() or HMC() if it is smooth, " * walks
        fix = "raise thin=" if self.gave_up else "raise warmup= or thin="
        return (
            "They mix slowly, as in a funnel or along a ridge or flat direction: check that the "
            f"density is proper, {faster}reparametrise it, or {fix}."
        )

    def doubt(self, stepper: Stepper, tape: Tape) -> str | None:
        """Why the draws on ``tape`` may be wrong."""
        found, chosen = self._disagreement(stepper, tape), self.longest_time is not None
        seen = symptoms(stepper, tape, adapted=self.adapted, chosen=chosen)
        if found is None:
            return " ".join(seen) or None
        place = [*stepper.density.labels, "the log density"][found.column]
        when = f" had not settled after {tape.first_step:,} steps of warm-up, and" * self.gave_up
        r_hat = f"{found.r_hat:.2f}" if found.r_hat < 100 else "over 100"
        opening = f"The chains{when} disagree: R-hat is {r_hat} for {place}."
        return " ".join([opening, *(seen or [self._cause(found, stepper)])])
