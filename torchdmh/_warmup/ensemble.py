"""The chains during warm-up, and the single things that can be done to them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._diagnostics.stretch import Recorder, Stretch
from .._diagnostics.symptoms import failure_rate
from .._engine.primal import Start, Stepper
from .._engine.progress import SILENT, Progress
from .._kernels.records import Tape
from ..proposals._jump import Jump, Modes
from .tuning import Family, Tuning, keeping_up

PARTS = 8  # of a window; the step size changes after each
_TAPE_ELEMENTS = 1 << 22
_STEP_INERTIA = 10  # in transitions
_MANY_FAILURES, _LEAST_REACHABLE = 0.1, 0.1


@dataclass
class Ensemble:
    """``stepper`` holds the proposal as it was given. With a ``family``, ``tuning`` scales it."""

    stepper: Stepper
    start: Start
    family: Family | None
    tuning: Tuning | None
    progress: Progress = SILENT
    evaluations: float = 0  # of the density so far, for each chain

    @classmethod
    def of(cls, stepper: Stepper, start: Start, tuning: Tuning | None) -> Ensemble:
        family = Family.of(stepper.proposal, stepper.density.layout.size)
        return cls(stepper, start, family, tuning if family else None)

    @property
    def chains(self) -> int:
        return len(self.start.states)

    @property
    def dim(self) -> int:
        return self.stepper.density.layout.size

    @property
    def mixing_time(self) -> float:
        return self.stepper.traits.mixing_time

    def frozen(self, *, jumps: bool = True) -> Stepper:
        if self.family is None or self.tuning is None:
            return self.stepper
        tuning = self.tuning if jumps else replace(self.tuning, modes=None)
        return replace(self.stepper, proposal=self.family.member(tuning, self.stepper.density))

    def _run(self, stepper: Stepper, steps: int) -> Tape:
        tape = stepper.run(self.start, steps, self.progress)
        self.start = Start.after(tape)
        self.evaluations += steps * stepper.traits.evaluations
        return tape

    def _parts(self, steps: int) -> list[int]:
        longest = max(_TAPE_ELEMENTS // self.start.states.numel(), 1)
        count = max(math.ceil(steps / longest), 1 if self.family is None else PARTS)
        return [size for index in range(count) if (size := (steps + index) // count)]

    def _advance(self, steps: int, *, jumps: bool, inertia: float) -> Tape:
        stepper, density = self.frozen(jumps=jumps), self.stepper.density
        chains = keeping_up(self.start.log_prob, self.dim) if density.is_shared else slice(None)
        tape = self._run(stepper, steps)
        if self.family is not None and self.tuning is not None:
            # Failures that no step is small enough to avoid must not shrink the step.
            reachable = max(1 - failure_rate(stepper, tape, _MANY_FAILURES), _LEAST_REACHABLE)
            tuning = self.family.with_acceptance(
                self.tuning,
                stepper.proposal,
                tape,
                inertia=inertia,
                chains=chains,
                reachable=reachable,
            )
            self.tuning = self.family.confined(tuning, density, self.start)
        return tape

    def window(self, steps: int, *, jumps: bool = False) -> Stretch:
        """Takes ``steps`` steps, and fits the step size on the way."""
        recorder = Recorder(steps, *self.start.states.shape)
        for size in self._parts(steps):
            recorder.add(self._advance(size, jumps=jumps, inertia=_STEP_INERTIA))
        return recorder.stretch()

    def settle(self, steps: int) -> None:
        """Takes ``steps`` steps with the whole kernel, and fits the step size ever more gently."""
        taken = 0
        for size in self._parts(steps):
            self._advance(size, jumps=True, inertia=_STEP_INERTIA + self.chains * taken / 4)
            taken += size

    def jump(self, modes: Modes, steps: int, resting: Tensor) -> None:
        """Takes ``steps`` jumps, in all but the ``resting`` chains."""
        before = self.start
        for size in self._parts(steps):
            self._run(replace(self.stepper, proposal=Jump(modes)), size)
        self.start = replace(
            self.start,
            states=before.states.where(resting[:, None], self.start.states),
            log_prob=before.log_prob.where(resting, self.start.log_prob),
            acceptance=before.acceptance,
        )

    def narrow(self, count: int, label: Tensor) -> None:
        """Keeps ``count`` chains, taking turns between the groups that ``label`` gives."""
        turn = torch.nn.functional.one_hot(label).cumsum(0).gather(1, label[:, None])[:, 0]
        self.start = self.start.of_chains(turn.argsort(stable=True)[:count])

    def keep(self, chain_ids: Tensor) -> None:
        """Goes on with as many chains as there are ``chain_ids``, which are the run's first."""
        rows = torch.arange(len(chain_ids), device=chain_ids.device)
        if len(rows) < len(self.stepper.density.start):
            self.start = replace(self.start.of_chains(rows), chain_ids=chain_ids)
            self.stepper = replace(self.stepper, density=self.stepper.density.of_first(len(rows)))

    def fan_out(self, stretch: Stretch, chain_ids: Tensor) -> None:
        """Starts all of ``chain_ids`` from snapshots that are as far apart in time as can be."""
        index = torch.arange(len(chain_ids), device=chain_ids.device)
        (pilots, count), rounds = stretch.log_prob.shape, math.ceil(len(index) / self.chains)
        place = index % pilots, count - 1 - index // pilots * count // rounds
        self.start = replace(
            self.start,
            states=stretch.rows[place],
            log_prob=stretch.log_prob[place],
            chain_ids=chain_ids,
        )
