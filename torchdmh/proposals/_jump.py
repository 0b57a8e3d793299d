"""Jumps between modes: an independence proposal from a mixture that warm-up has fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._precision import widen
from .._target.axes import Reach
from ._base import Move, Point, Proposal, Target, Traits, Transition
from ._gaussian import Factor
from ._mixture import Mixture
from ._random import Random

# Of the frozen kernel's steps. A chain then forgets its mode in about seven.
_JUMP_SHARE = 0.3
# Degrees of freedom beyond the dimension. Tails this heavy let a chain jump from far outside every
# mode, and cost a fit to a Gaussian little of its acceptance.
_SPARE_FREEDOM = 4


@dataclass(frozen=True)
class Modes:
    """A mixture of Student distributions, in wide numbers."""

    weights: Tensor  # (modes,)
    means: Tensor  # (modes, dim)
    trils: Tensor  # (modes, dim, dim), or (modes, dim) for diagonals

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Tensor) -> Modes:
        return Modes(self.weights[rows], self.means[rows], self.trils[rows])

    def to(self, device: torch.device) -> Modes:
        return Modes(*(widen(x, device) for x in (self.weights, self.means, self.trils)))

    @cached_property
    def _factors(self) -> list[Factor]:
        return [Factor(tril) for tril in self.trils]

    @cached_property
    def log_volumes(self) -> Tensor:
        return (self.trils.diagonal(0, 1, 2) if self.trils.dim() == 3 else self.trils).log().sum(1)

    def log_densities(self, position: Tensor) -> Tensor:
        """``(rows, modes)``: each weighted component's, up to one constant."""
        dim, position = position.shape[1], widen(position)
        pairs = zip(self._factors, self.means, strict=True)
        squares = torch.stack([a.solve(position - mean).square().sum(1) for a, mean in pairs], 1)
        freedom = dim + _SPARE_FREEDOM
        tails = (freedom + dim) / 2 * (squares / freedom).log1p()
        return self.weights.log() - self.log_volumes - tails

    def nearest(self, position: Tensor) -> Tensor:
        """The mode that explains each of ``(..., dim)`` positions best."""
        return self.log_densities(position.flatten(0, -2)).argmax(1).view(position.shape[:-1])

    def sample(self, rng: Random) -> Tensor:
        dim, ends = self.means.shape[1], self.weights.cumsum(0)
        mode = torch.bucketize(rng.uniform()[:, 0] * ends[-1], ends[:-1])
        noise = rng.normal(dim) * rng.normal(dim + _SPARE_FREEDOM).square().mean(1, True).rsqrt()
        for index, factor in enumerate(self._factors):
            noise[mode == index] = factor.times(noise[mode == index])
        return self.means[mode] + noise


class Jump(Proposal):
    """Proposes from ``modes``. Coupled chains get the same proposal."""

    def __init__(self, modes: Modes) -> None:
        self._modes = modes

    def __repr__(self) -> str:
        return f"Jump({len(self._modes)} modes)"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        return self._move(current, target(self._modes.sample(rng).to(current.position.dtype)))

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        return self._move(current, primal.proposed)

    def _move(self, current: Point, proposed: Point) -> Move:
        both = self._modes.log_densities(torch.cat([current.position, proposed.position]))
        before, after = both.logsumexp(1).chunk(2)
        return Move(proposed, before - after)

    def traits(self, dim: int) -> Traits:
        return Traits(2 / _JUMP_SHARE)

    def where_it_moves(self, position: Tensor, target: Target) -> Reach:
        return "real"


class WithJump(Mixture):
    """A local proposal and a ``Jump``. It has the local one's attributes too, such as the scale."""

    def __init__(self, local: Proposal, modes: Modes) -> None:
        super().__init__([local, Jump(modes)], [1 - _JUMP_SHARE, _JUMP_SHARE])

    def __copy__(self) -> WithJump:
        vars(other := object.__new__(WithJump)).update(vars(self))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        """It is stored as the public class, which turns back into this one."""
        local, jump = self.proposals
        modes = {
            name: getattr(vars(jump)["_modes"], name) for name in ("weights", "means", "trils")
        }
        return Mixture, ([local],), {**vars(self), "proposals": (local,), "_modes": modes}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "proposals":
            raise AttributeError(name)
        return getattr(self.proposals[0], name)


def without_jump(proposal: Proposal) -> Proposal:
    return proposal.proposals[0] if isinstance(proposal, WithJump) else proposal
