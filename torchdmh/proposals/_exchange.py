"""Swaps of two sites, which conserve how many sites have each value."""

from __future__ import annotations

import torch
from torch import Tensor

from .._precision import widen
from .._target.axes import Reach
from .._target.layout import Layout
from ._base import Move, Point, Proposal, Target, Transition
from ._random import Random


def _pair(position: Tensor, rng: Random) -> Tensor:
    return (rng.uniform(2) * position.shape[1]).long()


def _swapped(position: Tensor, pair: Tensor) -> Tensor:
    return position.scatter(1, pair, position.gather(1, pair.flip(1)))


class Exchange(Proposal):
    """Swaps the values of two sites, both chosen uniformly, so that their counts are conserved.

    Chains that swapped the same pair would only move their differences around. So the sites where
    they differ are matched by value, and an alternative moves the same *value* as the primal does.
    """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        return Move(target(_swapped(current.position, _pair(current.position, rng))))

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        own, other = current.position, primal.current.position
        agree, pair = own == other, _pair(own, primal.rng)
        # Sites that agree come last in both orders, and so are matched with themselves.
        ours, theirs = (
            widen(x).masked_fill(agree, torch.inf).argsort(dim=1, stable=True) for x in (own, other)
        )
        matched = torch.empty_like(ours).scatter_(1, theirs, ours).gather(1, pair)
        # Matching both of two differing sites would swap one difference for the other. The map
        # between pairs is one to one either way, so the alternative's pair is uniform.
        matched[:, 1] = matched[:, 1].where(agree.gather(1, pair[:, :1])[:, 0], pair[:, 1])
        return Move(target(_swapped(own, matched)))

    def where_it_moves(self, position: Tensor, target: Target) -> Reach:
        return "swapped"

    def for_run(self, start: Tensor, layout: Layout) -> Exchange:
        if layout.size < 2:
            raise ValueError("Exchange needs at least two sites, but these states have one.")
        if layout.dtypes is not None:
            raise TypeError(
                f"Exchange would swap values between entries of different dtypes, {layout.keys}. "
                "Use Block(Exchange(), key)."
            )
        return self
