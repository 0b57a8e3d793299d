"""Splits a run into nearly independent groups, whose spread gives a standard error."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .functional import Functional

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
    """``bundles`` sets of chains, each cut into ``batches`` stretches of time."""

    chains: int
    first_step: int
    steps: int
    thin: int
    bundles: int
    batches: int

    @classmethod
    def of(cls, functional: Functional, *, many: bool = False) -> Groups:
        """``many`` is for a table of so many entries that Student's tails would show in some."""
        run, windows = functional.run, functional.windows
        chains = run.tape.chains
        # With a context the chains differ by design, so only time can show the noise.
        # A finite run differs by design along time too, and is often too short to cut.
        by_chain = run.settings.finite and chains >= _FEW_GROUPS
        bundles, batches = min(chains, _MANY_GROUPS if many else _MOST_GROUPS), 1
        if run.density.context and not by_chain:
            bundles = 1
        if bundles < _ENOUGH_GROUPS and not by_chain:
            longest = windows.per_chain / (_TIMES_PER_BATCH * autocorrelation_time(functional))
            batches = min(-(-_MOST_GROUPS // bundles), max(int(longest), 1))
        if bundles * batches < _FEW_GROUPS:
            batches = max(batches, min(2, windows.per_chain) if bundles == 1 else 1)
            run.warn(
                f"The standard error rests on only {bundles * batches} groups of draws, so it is "
                f"rough. Take more steps{'' if run.density.context else ' or more chains'}."
            )
        steps = windows.per_chain * windows.thin
        return cls(chains, windows.first_transition, steps, windows.thin, bundles, batches)

    def __len__(self) -> int:
        return self.bundles * self.batches

    def _bundle(self, chain: Tensor) -> Tensor:
        return chain * self.bundles // self.chains

    def _batch(self, step: Tensor) -> Tensor:
        # A batch holds whole draws, each with the transitions that led to it.
        draw = (step - self.first_step).clamp(min=0) // self.thin
        return draw * self.batches // (self.steps // self.thin)

    def of_places(self, chain: Tensor, step: Tensor) -> Tensor:
        return self._bundle(chain) * self.batches + self._batch(step)

    def shares(self, device: torch.device) -> Tensor:
        """``(groups,)``: each group's share of the draws."""
        chains = self._bundle(torch.arange(self.chains, device=device)).bincount()
        steps = self._batch(torch.arange(self.steps, device=device) + self.first_step).bincount()
        return torch.outer(chains, steps).view(-1).double() / (self.chains * self.steps)
