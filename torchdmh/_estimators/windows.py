"""The draws on a tape, as the windows that ``f`` takes."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._kernels.records import Outcome, Tape
from .._precision import widen
from .._run.run import Run


class Windows:
    """The distinct windows of ``lag + 1`` draws that end on a tape at state ``first`` or later.

    Draws are ``thin`` states apart. A rejection repeats a state, so ``f`` and the density are only
    needed where a window changed. ``history`` holds the ``span`` states before the tape, if windows
    may reach back that far.
    """

    def __init__(
        self, tape: Tape, lag: int, thin: int, first: int, history: Tensor | None = None
    ) -> None:
        self.tape, self.lag, self.thin, self.first = tape, lag, thin, first
        self.span = lag * thin
        self._states = tape.states if history is None else torch.cat([history, tape.states], 1)
        moved = tape.outcome[:, first:] == Outcome.ACCEPTED
        if thin > 1:
            moved = moved.view(tape.chains, moved.shape[1] // thin, thin).any(2)
        self.per_chain = moved.shape[1] + 1  # windows in each chain, repeats included
        self._changed = torch.cat([moved.new_ones(tape.chains, 1), moved], 1)
        for back in range(1, min(lag + 1, self.per_chain)):
            self._changed[:, back + 1 :] |= moved[:, : self.per_chain - 1 - back]
            self._changed[:, back] = True
        self.chain, self._draw = self._changed.nonzero(as_tuple=True)
        self.step = first + (self._draw if thin == 1 else thin * self._draw)

    @classmethod
    def of(cls, run: Run, lag: int = 0) -> Windows:
        thin = run.settings.thin
        return cls(run.tape, lag, thin, run.burn + (1 + lag) * thin)

    def continued(self, tape: Tape, chains: Tensor) -> Windows:
        """The windows on a ``tape`` that continues these chains."""
        history = self._states[chains, -self.span - 1 : -1] if self.lag else None
        return Windows(tape, self.lag, self.thin, self.thin, history)

    def __len__(self) -> int:
        return len(self.chain)

    @property
    def first_transition(self) -> int:
        """From here on, the tape has ``thin`` transitions for each window."""
        return self.first - self.thin

    @cached_property
    def repeats(self) -> Tensor:
        """How often each distinct window occurs, as a wide number."""
        starts = self._draw.add(self.chain, alpha=self.per_chain)
        return widen(starts.diff(append=starts.new_full((1,), self.tape.chains * self.per_chain)))

    @cached_property
    def share(self) -> Tensor:
        """Each distinct window's part in its chain's mean."""
        return self.repeats / self.per_chain

    @cached_property
    def index(self) -> Tensor:
        """``(chains, per_chain)``: which of the distinct windows each one is."""
        return self._changed.view(-1).cumsum(0).sub_(1).view_as(self._changed)

    @cached_property
    def index_by_state(self) -> Tensor:
        """``(chains, steps + 1)``: the same, at the state where each window ends."""
        index = torch.zeros_like(self.tape.log_prob, dtype=torch.int64)
        index[:, self.first :: self.thin] = self.index
        return index

    def ends_at(self, step: Tensor) -> Tensor:
        return (step >= self.first) & ((step - self.first) % self.thin == 0)

    def at(self, rows: Tensor | slice, width: int | None = None) -> tuple[Tensor, Tensor]:
        """Some windows, ``(rows, lag + 1, dim)`` and newest first, and their global chains.

        A greater ``width`` than ``dim`` takes the taped gradients too.
        """
        index = self.places(rows)
        flat = self._states.flatten(0, 1)[:, : width or self.tape.dim]
        windows = flat.index_select(0, index.view(-1)).view(len(index), self.lag + 1, -1)
        return windows, self.tape.chain_ids[self.chain[rows]]

    def places(self, rows: Tensor | slice) -> Tensor:
        """``(rows, lag + 1)``: the flat indices of some windows' states."""
        chain, length = self.chain[rows], self._states.shape[1]
        newest = self.step[rows].add(chain, alpha=length)
        if not self.lag:
            return newest[:, None]
        newest += length - self.tape.steps - 1
        return newest[:, None] - torch.arange(0, self.span + 1, self.thin, device=chain.device)
