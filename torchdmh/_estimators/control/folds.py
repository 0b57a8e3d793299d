"""Keeps the draws that a field is fitted on apart from those that it is applied to.

Each target's chains form three folds, and each fold takes its field from the next. No two folds
then use each other, so their errors are uncorrelated, and the spread across chains has all of the
fit's noise in it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._engine.rows import spread, take_rows, turns
from ..._precision import widen
from ..._run.run import Run

FOLDS = 3
# Draws that are closer than a mixing time over this add little to a mean.
_PER_MIXING_TIME = 5
# Where a fold would have many times this number, the spacing grows by the root of that, up to a
# limit.
_PLENTY, _WIDEST = 10_000, 4


@dataclass(frozen=True)
class Draws:
    """Some of a run's draws. ``chain`` is a row of the tape, and ``state`` an index along it."""

    run: Run
    chain: Tensor
    state: Tensor

    def __len__(self) -> int:
        return len(self.chain)

    def __getitem__(self, rows: Tensor | slice) -> Draws:
        return Draws(self.run, self.chain[rows], self.state[rows])

    @property
    def chain_ids(self) -> Tensor:
        return self.run.tape.chain_ids[self.chain]

    @property
    def index(self) -> Tensor:
        return self.chain * (self.run.tape.steps + 1) + self.state

    @cached_property
    def states(self) -> Tensor:
        return take_rows(self.run.tape.states, self.index)

    @property
    def position(self) -> Tensor:
        return self.states[:, : self.run.tape.dim]

    @cached_property
    def gradient(self) -> Tensor:
        """The log density's, widened."""
        density, dim = self.run.density, self.run.tape.dim
        if self.run.tape.width > dim:
            return widen(self.states[:, dim:])
        return widen(density.in_chunks(self.states, self.chain_ids, grad=True)[1])


class Folds:
    """The folds of a run, and evenly spaced draws along each chain."""

    def __init__(self, run: Run) -> None:
        tape, thin = run.tape, run.settings.thin
        self.run, self._target = run, run.density.targets
        self._sizes = self._target.bincount()
        self.fewest_chains = int(self._sizes.min())
        self.count = FOLDS * len(self._sizes)
        spacing = run.stepper.traits.mixing_time / (_PER_MIXING_TIME * thin)
        self._stride = thin * math.ceil(spacing)
        plenty = self.fewest_chains // FOLDS * tape.steps / (_PLENTY * self._stride)
        self._stride *= min(1 + int(math.sqrt(plenty)), _WIDEST)
        self.per_chain = math.ceil((tape.steps - run.burn) / self._stride)

    @cached_property
    def _turn(self) -> tuple[Tensor, Tensor, Tensor]:
        return turns(self._target)

    @cached_property
    def of_chain(self) -> Tensor:
        return FOLDS * self._target + FOLDS * self._turn[2] // self._sizes[self._target]

    @property
    def fewest_draws(self) -> int:
        return self.fewest_chains // FOLDS * self.per_chain

    def _along(self, chains: Tensor, most: int | None) -> Draws:
        count = len(chains) * self.per_chain
        index = spread(count, count if most is None else most, chains.device)
        if len(index) < count:
            # Taking the chains in turn spreads a sample over all of them, and over time.
            turn = torch.arange(len(index), device=chains.device)
            chain = spread(len(chains), len(index), chains.device)
            chain, back = chain[turn % len(chain)], index // len(chains)
        else:
            chain, back = index // self.per_chain, index % self.per_chain
        return Draws(self.run, chains[chain], self.run.tape.steps - self._stride * back)

    def draws(self, fold: int | None = None, most: int | None = None) -> Draws:
        """Those of one fold or of all, or a sample of at ``most`` so many."""
        inside = self.of_chain >= 0 if fold is None else self.of_chain == fold
        return self._along(inside.nonzero()[:, 0], most)

    @staticmethod
    def source(fold: int) -> int:
        """The fold whose draws this one's field is fitted on."""
        return fold - fold % FOLDS + (fold + 1) % FOLDS

    def partners(self, draws: Draws) -> Draws:
        """For each draw, one from another chain with the same target."""
        order, first, rank = self._turn
        partner = order[first + (rank + 1) % self._sizes[self._target]]
        return Draws(self.run, partner[draws.chain], draws.state)

    def split(self, chain: Tensor) -> Iterator[tuple[int, Tensor | slice]]:
        """The folds among some rows of the tape, each with its places there."""
        fold = self.of_chain[chain]
        counts = fold.bincount().tolist()
        if counts[-1] == len(chain):
            yield len(counts) - 1, slice(None)
            return
        parts = fold.argsort(stable=True).split(counts)
        yield from ((index, rows) for index, rows in enumerate(parts) if len(rows))
