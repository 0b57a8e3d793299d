"""The buffers that the kernels work on.

Each record mirrors, field for field, the struct of the same name in ``csrc/records.h``. Tensors are
contiguous. Indices are int64, and log densities and sums are wide (see ``_precision.py``).
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from .._precision import widest


class Outcome(IntEnum):
    """How a transition ended. Everything after ``ACCEPTED`` is a rejection too."""

    REJECTED = 0
    ACCEPTED = 1
    IMPOSSIBLE = 2
    NOT_A_NUMBER = 3
    DIVERGENT = 4
    INFINITE = 5


class Purpose(IntEnum):
    """The low four bits of a random stream's tag. An alternative's age takes the rest."""

    PROPOSE = 0
    ACCEPT = 1
    COUPLE = 2
    PRUNE = 3
    START = 4


@dataclass(frozen=True)
class Noise:
    """Fills ``out`` (rows, count) from the stream of each row's ``chain``, ``step`` and ``tag``."""

    rows: int
    count: int
    normal: bool
    seed: int
    first_block: int
    chain: Tensor
    step: Tensor
    tag: Tensor
    out: Tensor


@dataclass(frozen=True)
class Reflection:
    """Couples two Gaussian proposals of equal covariance. Matrices are (rows, dim)."""

    rows: int
    dim: int
    noise: Tensor  # the primal's proposal less its mean, whitened
    gap: Tensor  # `offset`, whitened
    offset: Tensor  # the alternative's mean less the primal's
    proposed: Tensor  # the primal's proposal
    uniform: Tensor
    out: Tensor
    met: Tensor


@dataclass(frozen=True)
class Tape:
    """A stretch of the primal chains. Transition ``n`` leads from state ``n`` to state ``n + 1``.

    A row of ``width`` elements is a position of ``dim``, then its gradient if one is needed.
    """

    chains: int
    steps: int
    dim: int
    width: int
    seed: int
    first_step: int
    chain_ids: Tensor  # (chains,): global indices, which key the random streams
    states: Tensor  # (chains, steps + 1, width)
    proposals: Tensor  # (chains, steps, width)
    log_prob: Tensor  # (chains, steps + 1)
    proposed_log_prob: Tensor  # (chains, steps), like the rest
    log_ratio: Tensor
    log_uniform: Tensor
    outcome: Tensor

    def followed_by(self, more: Tape) -> Tape:
        """With a stretch that begins at its last states."""
        joined: dict[str, Any] = {
            field.name: torch.cat([x[:, : self.steps], getattr(more, field.name)], 1)
            for field in fields(self)
            if isinstance(x := getattr(self, field.name), Tensor) and x.dim() > 1
        }
        return replace(self, steps=self.steps + more.steps, **joined)


class Kind(IntEnum):
    """Who makes the proposals: Python, or the kernels for a random walk or for MALA."""

    PYTHON = 0
    WALK = 1
    LANGEVIN = 2


LARGEST_KICK = 1.5  # where MALA clips its drift


@dataclass(frozen=True)
class Fused:
    """A proposal that the kernels make themselves. Each matrix is (dim, dim), or its diagonal.

    With ``A`` the proposal's factor, a walk's entries are ``A``, or in a ``Sweep`` the inverse of
    ``A A'``. MALA's are ``A'``, ``A`` and the inverse of ``A'``, stacked.
    """

    kind: Kind = Kind.PYTHON
    dense: bool = False
    entries: Tensor | None = None

    def buffers(self, states: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """The candidates, and the kernels' working memory, for rows at ``states``."""
        size = {Kind.PYTHON: 0, Kind.WALK: dim + 1, Kind.LANGEVIN: 4 * dim}[self.kind]
        # MALA's candidates are positions alone, and their gradients come with the results.
        candidates = states if self.kind is Kind.PYTHON else states[:, :dim]
        return (
            candidates.clone(memory_format=torch.contiguous_format),
            states.new_zeros(len(states), size, dtype=widest(states.device)),
        )


@dataclass(frozen=True)
class Draw:
    """Draws the randomness of the tape's transitions ``begin`` to ``end``, counted flat."""

    tape: Tape
    proposal: Fused
    begin: int
    end: int


@dataclass(frozen=True)
class Primal:
    """The primal chains, part of the way along their tape."""

    tape: Tape
    proposal: Fused
    nodes: int
    tree: Tensor  # (nodes, 4): depth, base node, next on rejection, next on acceptance; -1 is none
    cursor: Tensor  # (chains,): transitions done
    candidates: Tensor  # chains * nodes rows; see Fused.buffers
    scratch: Tensor


@dataclass(frozen=True)
class Alternatives:
    """Alternatives, each at a state that is not yet counted in its total."""

    chain: Tensor  # row of the tape
    step: Tensor  # index of the primal state alongside
    age: Tensor  # transitions so far, the branch point included
    streak: Tensor  # consecutive states equal to the primal's
    log_prob: Tensor
    states: Tensor  # (count, window, width), newest first

    def __len__(self) -> int:
        return len(self.chain)

    def __getitem__(self, rows: Tensor | slice) -> Alternatives:
        return Alternatives(*(x[rows] for x in vars(self).values()))

    def followed_by(self, more: Alternatives) -> Alternatives:
        pairs = zip(vars(self).values(), vars(more).values(), strict=True)
        return Alternatives(*map(torch.cat, pairs))


@dataclass(frozen=True)
class Pool:
    """The alternatives being advanced. An idle row keeps its last, valid, contents."""

    rows: int
    live: Alternatives
    slot: Tensor  # index among the waiting alternatives; -1 when idle
    candidates: Tensor  # see Fused.buffers
    scratch: Tensor
    totals: Tensor  # (rows, outputs): the sums so far, 0 when idle
    moved: Tensor  # whether the row's window changed in the last sweep

    def __getitem__(self, rows: Tensor) -> Pool:
        return Pool(len(rows), *(getattr(self, field.name)[rows] for field in fields(self)[1:]))


@dataclass(frozen=True)
class Sweep:
    """Runs ``count`` waiting alternatives through the pool. Each is written back as it leaves."""

    tape: Tape
    proposal: Fused
    pool: Pool
    waiting: Alternatives
    count: int
    window: int  # lag * thin + 1
    outputs: int
    count_from: int  # the first state whose f counts
    thin: int  # states from one that counts to the next
    cap: int  # the age at which an alternative leaves, before f is counted there
    values: Tensor  # (distinct windows, outputs): f on the primal
    value_index: Tensor  # (chains, steps + 1): row of `values`
    totals: Tensor  # (count, outputs): sums of f(alternative) - f(primal)
    counters: Tensor  # loaded, retired, saw a density of +inf
