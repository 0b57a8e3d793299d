"""Splits a run into nearly independent groups, whose spread gives a standard error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._engine.rows import turns
from .._precision import widen
from .._run.run import Run
from .functional import Functional
from .teams import Teams

_ENOUGH_GROUPS, _MOST_GROUPS, _FEW_GROUPS = 32, 64, 8
_MANY_GROUPS = 256
_TIMES_PER_BATCH = 8
_MOST_NUMBERS = 1 << 22


def autocorrelation_time(functional: Functional) -> float:
    """A batch-means estimate for the slowest of the log density and the first outputs of ``f``.

    It cannot exceed a quarter of the chain's length, so that value means "at least".
    """
    windows, tape = functional.windows, functional.run.tape
    draws = windows.per_chain
    if draws < 8:
        return float(draws)
    chains = max(_MOST_NUMBERS // (16 * draws), 1)
    index = windows.index[:chains]
    table = (
        functional.values
        if functional.is_small
        else functional.table(windows, lambda *x: functional.evaluate(*x)[:, :15])
    )
    log_prob = tape.log_prob[:chains, windows.first :: windows.thin, None]
    values = torch.cat([table[:, :15][index], log_prob], 2)
    values = values - values[:, :1]
    values -= values.mean(1, keepdim=True)
    variance = values.square().mean((0, 1))
    batches = 256 if len(values) == 1 else 64
    while True:
        batches = min(batches, draws // 2)
        length = draws // batches
        means = values[:, : batches * length].unflatten(1, (batches, length)).mean(2)
        time = float((length * means.var(1).mean(0) / variance).nan_to_num(1).max())
        if time <= length / 4 or batches <= 4:
            return max(time, 1.0)
        batches = max(batches // 2, 4)


@dataclass(frozen=True)
class Groups:
    """``bundles`` sets of chains, each cut into ``batches`` stretches of time.

    Targets differ by design, so every bundle has the same share of each target's chains.
    """

    rank: Tensor  # (chains,): among those with the same target
    size: Tensor  # (chains,): how many those are
    first_step: int
    draws: int
    thin: int
    bundles: int
    batches: int
    end_to_end: bool  # whether a target's chains are joined, and cut into equal lengths

    @classmethod
    def of(cls, functional: Functional, *, many: bool = False) -> Groups:
        """``many`` is for a table of so many entries that Student's tails would show in some."""
        return cls.plan(functional, many).checked(functional.run)

    @classmethod
    def plan(cls, functional: Functional, many: bool, teams: Teams | None = None) -> Groups:
        """Given ``teams``, each counts as one chain."""
        run, windows = functional.run, functional.windows
        target, draws = run.density.targets, windows.per_chain
        # A finite run differs by design along time too, and is often too short to cut.
        by_chain = run.settings.finite and run.tape.chains >= _FEW_GROUPS
        if by_chain and target.bincount().min() < _FEW_GROUPS:
            target = torch.zeros_like(target)
        rank, size = (turns(target)[2], target.bincount()[target]) if teams is None else teams[:2]
        fewest = int(size.min())
        end_to_end = not run.settings.finite and 4 <= fewest < int(size.max())
        # A chain that is cut lies in two bundles, which matters little if each has two more.
        bundles = min(fewest // (1 + end_to_end), _MANY_GROUPS if many else _MOST_GROUPS)
        # The gradient in one row of the context comes from one chain, whose noise only time shows.
        by_time = any(tensor.requires_grad for tensor in run.density.context.tensors)
        batches = 1
        if (bundles < _ENOUGH_GROUPS or by_time) and not by_chain:
            longest = draws / (_TIMES_PER_BATCH * autocorrelation_time(functional))
            if by_time and longest >= _FEW_GROUPS:
                bundles, end_to_end = 1, False
            batches = min(-(-_MOST_GROUPS // bundles), max(int(longest), 1))
        if bundles * batches < _FEW_GROUPS:
            batches = max(batches, min(2, draws) if bundles == 1 else 1)
        return cls(
            rank, size, windows.first_transition, draws, windows.thin, bundles, batches, end_to_end
        )

    @property
    def are_few(self) -> bool:
        return len(self) < _FEW_GROUPS

    def checked(self, run: Run) -> Groups:
        if self.are_few:
            run.warn(
                f"The standard error rests on only {len(self)} groups of draws, so it is rough. "
                "Take more steps, or more chains for each target."
            )
        return self

    def __len__(self) -> int:
        return self.bundles * self.batches

    def _of_draws(self, chain: Tensor, draw: Tensor) -> Tensor:
        rank, size = self.rank[chain], self.size[chain]
        if self.end_to_end:
            return (rank * self.draws + draw) * len(self) // (size * self.draws)
        return rank * self.bundles // size * self.batches + draw * self.batches // self.draws

    def of_places(self, chain: Tensor, step: Tensor) -> Tensor:
        # A batch holds whole draws, each with the transitions that led to it.
        return self._of_draws(chain, (step - self.first_step).clamp(min=0) // self.thin)

    @cached_property
    def shares(self) -> Tensor:
        """``(groups,)``: each group's share of the draws."""
        chain, draw = (torch.arange(n).to(self.rank) for n in (len(self.rank), self.draws))
        if self.end_to_end:
            counts = self._of_draws(chain[:, None], draw).view(-1).bincount(minlength=len(self))
        else:
            chains = (self.rank * self.bundles // self.size).bincount(minlength=self.bundles)
            draws = (draw * self.batches // self.draws).bincount(minlength=self.batches)
            counts = chains.outer(draws).view(-1)
        return widen(counts) / counts.sum()
