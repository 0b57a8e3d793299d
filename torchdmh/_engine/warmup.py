"""Warm-up: windows of growing length, each ending in a new covariance if the proposal adapts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._errors import warn
from .._kernels.records import Outcome, Tape
from ..proposals._gaussian import Gaussian
from .adaptation import DENSE_LIMIT, Moments, Tuning
from .primal import Start, Stepper
from .progress import Progress

_PARTS = 8  # of a window; the step size changes after each
_GROWTH = 1.4
_TAPE_ELEMENTS = 1 << 22
# Shares of a window's variance that lie within its quarters. Drift gives 1/16, diffusion 1/4, and
# a window of about six autocorrelation times 0.6.
_MIXED, _UNMIXED = 0.6, 0.35


class _Mixing:
    """Compares each chain's spread within the quarters of a window with that over all of it."""

    def __init__(self) -> None:
        self._parts: list[tuple[Tensor, Tensor]] = []
        self.accepted: Tensor | int = 0

    def add(self, tape: Tape) -> None:
        values = torch.cat([tape.states[:, 1:, : tape.dim].double(), tape.log_prob[:, 1:, None]], 2)
        mean = values.mean(1)
        self._parts.append((values.sub_(mean[:, None]).square_().mean((0, 1)), mean))
        self.accepted = self.accepted + (tape.outcome == Outcome.ACCEPTED).sum(1)

    def share(self) -> float:
        """For the worst coordinate, the log density included."""
        within = torch.stack([variance for variance, _ in self._parts]).mean(0)
        means = torch.stack([mean for _, mean in self._parts])
        quarters = within + means.unflatten(0, (4, -1)).var(1, correction=0).mean((0, 1))
        whole = within + means.var(0, correction=0).mean(0)
        return float(torch.where(whole > 0, quarters / whole, 1).nan_to_num(0).min())


@dataclass
class Warmup:
    """Moves ``start`` on. With a ``tuning``, the proposal adapts and ``tuning`` follows."""

    stepper: Stepper
    start: Start
    tuning: Tuning | None
    progress: Progress

    def __post_init__(self) -> None:
        self._chains, self._dim = len(self.start.states), self.stepper.density.layout.size
        self._mixing_time = self.stepper.proposal._mixing_time(self._dim)
        self._longest_tape = max(_TAPE_ELEMENTS // self.start.states.numel(), 1)
        self._learns_shape = self.tuning is not None and self._adaptive.scale_tril is None

    @property
    def _adaptive(self) -> Gaussian:
        assert isinstance(self.stepper.proposal, Gaussian)
        return self.stepper.proposal

    def frozen(self) -> Stepper:
        if self.tuning is None:
            return self.stepper
        return replace(
            self.stepper, proposal=self.tuning.applied(self._adaptive, self.stepper.density)
        )

    def run(self, steps: int | None) -> None:
        """Takes exactly ``steps`` steps or, for ``None``, goes on until the chains have settled."""
        if steps is None:
            self._until_settled()
        elif self.tuning is None:
            while steps:
                steps -= self._advance(min(steps, self._longest_tape)).steps
        else:
            self._for(steps)

    def _advance(self, steps: int, inertia: float = 10) -> Tape:
        tape = self.frozen().run(self.start, steps, self.progress)
        self.start = Start.after(tape)
        if self.tuning is not None:
            self.tuning = self.tuning.with_acceptance(self._adaptive, tape, inertia=inertia)
        return tape

    def _first_window(self) -> float:
        return max(2 * self._mixing_time, 32, 128 / self._chains)

    def _window(self, length: float) -> tuple[float, bool]:
        """Runs about ``length`` steps. Returns how well they mixed, and if the shape is final."""
        parts = _PARTS * math.ceil(length / _PARTS / self._longest_tape)
        mixing, moments = _Mixing(), Moments(within_chains=bool(self.stepper.density.context))
        for part in range(parts):
            tape = self._advance(max(int(length / parts), 1))
            mixing.add(tape)
            # The first quarter still shows where the chains came from.
            if self._learns_shape and 4 * part >= parts:
                moments.add(tape)
        if self.tuning is None:
            return mixing.share(), True
        rescued = self._rescue(torch.as_tensor(mixing.accepted))
        if not self._learns_shape:
            return mixing.share(), not rescued
        draws = self._chains * max(moments.steps / self._mixing_time, 1)
        self.tuning, change = self.tuning.with_covariance(
            moments.covariance(), draws, inertia=self._dim
        )
        unknowns = self._dim if self._dim <= DENSE_LIMIT else 1
        # Sampling noise alone changes the shape by about 5 sqrt(unknowns / draws).
        steady = change < 0.7 + 5 * math.sqrt(unknowns / draws)
        return mixing.share(), steady and draws >= 10 * unknowns + 30 and not rescued

    def _rescue(self, accepted: Tensor) -> bool:
        """Moves chains that the shared step size has left stuck to where other chains are."""
        stuck = accepted == 0
        if self.stepper.density.context or not stuck.any() or accepted.median() < 16:
            return False
        source, moving = torch.arange(self._chains, device=stuck.device), (~stuck).nonzero()[:, 0]
        source[stuck] = moving[: int(stuck.sum())]
        self.start = replace(self.start.of_chains(source), chain_ids=self.start.chain_ids)
        return True

    def _settle_step(self, steps: int) -> None:
        """Fits the step size alone, ever more gently."""
        taken = 0
        while taken < steps:
            length = min(math.ceil(steps / _PARTS), steps - taken, self._longest_tape)
            self._advance(length, inertia=10 + self._chains * taken / 4)
            taken += length

    def _for(self, steps: int) -> None:
        end, length = self.start.step + steps, self._first_window()
        last = steps // 8
        while (room := end - last - self.start.step) >= 2 * _PARTS:
            self._window(room if room < length * (1 + _GROWTH) else length)
            length *= _GROWTH
        self._settle_step(end - self.start.step)

    def _until_settled(self) -> None:
        limit = self._mixing_time * max(400, 100 * self._dim / self._chains)
        limit = self.start.step + min(max(limit, 50_000 / math.sqrt(self._chains), 5000), 300_000)
        length, first = self._first_window(), self.start.step
        while True:
            share, final = self._window(length)
            if share >= _MIXED and final:
                break
            length *= _GROWTH
            if self.start.step + length > limit:
                if share < _UNMIXED:
                    warn(
                        f"The chains had not settled after {self.start.step - first:,} steps of "
                        "warm-up, so results may depend on init. Check that the density is "
                        "proper, start nearer its mode, try another proposal, or set warmup=."
                    )
                break
        if self.tuning is not None:
            self._settle_step(max(1024 // self._chains, 2 * _PARTS))
