"""A stretch of the chains, kept as evenly spaced snapshots."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._kernels.records import Outcome, Tape
from .._target.density import Density

QUARTERS = 4
# More snapshots than this, over all chains, would sharpen no decision.
_SNAPSHOTS, _FEWEST_PER_CHAIN, _MOST_PER_CHAIN = 8192, 32, 1024
_MOST_ELEMENTS = 1 << 23


@dataclass(frozen=True)
class Stretch:
    """The number of snapshots is a multiple of ``QUARTERS``."""

    rows: Tensor  # (chains, snapshots, width), as on a tape
    log_prob: Tensor  # (chains, snapshots)
    dim: int
    steps: int
    acceptance: Tensor  # (chains,)
    failures: float  # the share of proposals that left the support or diverged

    @classmethod
    def of(cls, tape: Tape) -> Stretch:
        recorder = Recorder(tape.steps, tape.chains, tape.width)
        recorder.add(tape)
        return recorder.stretch()

    @classmethod
    def of_draws(cls, density: Density, position: Tensor, mixing_time: float) -> Stretch:
        """From ``(draws, dim)`` taken to be independent, under a density with no context."""
        chains, dim = len(position) // QUARTERS, position.shape[1]
        rows = position.new_empty(chains, QUARTERS, dim * (1 + density.needs_grad))
        steps = QUARTERS * math.ceil(mixing_time)
        blank = cls(rows, rows[..., 0], dim, steps, torch.ones_like(rows[:, 0, 0]), 0)
        return blank.moved_to(density, position[: chains * QUARTERS])

    @property
    def position(self) -> Tensor:
        return self.rows[..., : self.dim]

    def of_chains(self, chains: Tensor) -> Stretch:
        return replace(
            self,
            rows=self.rows[chains],
            log_prob=self.log_prob[chains],
            acceptance=self.acceptance[chains],
        )

    def moved_to(self, density: Density, position: Tensor) -> Stretch:
        """With other ``(chains * snapshots, dim)`` positions, under a density with no context."""
        chain_ids = torch.zeros_like(position[:, 0], dtype=torch.int64)
        log_prob, *grad = density.in_chunks(position, chain_ids, grad=self.rows.shape[2] > self.dim)
        rows = torch.cat([position, *grad], 1).view_as(self.rows)
        return replace(self, rows=rows, log_prob=log_prob.view_as(self.log_prob))

    def last(self, quarters: int) -> Stretch:
        """The start of a stretch still shows where the chains came from."""
        count = self.log_prob.shape[1] // QUARTERS * quarters
        steps = self.steps * quarters // QUARTERS
        return replace(
            self, rows=self.rows[:, -count:], log_prob=self.log_prob[:, -count:], steps=steps
        )

    def worth(self, mixing_time: float) -> float:
        """Roughly how many independent draws this is."""
        chains, count = self.log_prob.shape
        return chains * min(max(self.steps / mixing_time, 1), count)


class Recorder:
    """Collects a ``Stretch`` of ``steps`` transitions from successive tapes."""

    def __init__(self, steps: int, chains: int, width: int) -> None:
        wanted = min(max(_SNAPSHOTS // chains, _FEWEST_PER_CHAIN), _MOST_PER_CHAIN)
        affordable = max(_MOST_ELEMENTS // (chains * width), 4 * QUARTERS)
        count = QUARTERS * (min(wanted, affordable, steps) // QUARTERS)
        self._places = [math.ceil((index + 1) * steps / count) for index in range(count)]
        self._pieces: list[tuple[Tensor, Tensor, Tensor]] = []
        self._done = self._failed = 0

    def add(self, tape: Tape) -> None:
        at = [n - self._done for n in self._places if 0 < n - self._done <= tape.steps]
        accepted = (tape.outcome == Outcome.ACCEPTED).sum(1, keepdim=True)
        self._pieces.append((tape.states[:, at], tape.log_prob[:, at], accepted))
        self._failed += int((tape.outcome > Outcome.ACCEPTED).sum())
        self._done, self._dim = self._done + tape.steps, tape.dim

    def stretch(self) -> Stretch:
        rows, log_prob, accepted = (torch.cat(x, 1) for x in zip(*self._pieces, strict=True))
        acceptance, failures = accepted.sum(1) / self._done, self._failed / self._done / len(rows)
        return Stretch(rows, log_prob, self._dim, self._done, acceptance, failures)
