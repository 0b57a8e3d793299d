"""The independence proposal."""

from __future__ import annotations

import copy

from torch import Tensor
from torch.distributions import Distribution

from .._target.axes import Reach
from .._target.layout import Layout
from .._torch.supports import reach_of
from .._torch.tensors import on_device
from ._base import Move, Point, Proposal, Target, Traits, Transition, check_one_kind
from ._distributions import RowDistribution, check_distribution, log_correction
from ._random import Random


class Independence(Proposal):
    """Proposes from one fixed distribution. Coupled chains get the same proposal.

    ``distribution`` describes one state, or is a scalar distribution used for every coordinate.
    Its tails should be at least as heavy as the target's.
    """

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = check_distribution(distribution)

    def __repr__(self) -> str:
        return f"Independence({self.distribution})"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        position = self._rows(current.position).sample(rng)[0]
        return self._move(current, target(position), target)

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        return self._move(current, primal.proposed, target)

    def _move(self, current: Point, proposed: Point, target: Target) -> Move:
        rows = self._rows(current.position)
        return Move(proposed, log_correction(rows, rows, current, proposed.position, target))

    def _rows(self, like: Tensor) -> RowDistribution:
        one = self.distribution
        shape = (len(like), *one.batch_shape) if one.batch_shape + one.event_shape else like.shape
        return RowDistribution(one.expand(shape), like)

    def for_run(self, start: Tensor, layout: Layout) -> Independence:
        check_one_kind(self, layout, "treats all coordinates alike")
        shape = self.distribution.batch_shape + self.distribution.event_shape
        if shape and shape.numel() != layout.size:
            raise ValueError(
                f"distribution draws values of shape {tuple(shape)}, but a state has {layout.size} "
                "coordinates. Give the distribution of one state."
            )
        frozen = copy.copy(self)
        frozen.distribution = on_device(self.distribution, start.device)
        return self if frozen.distribution is self.distribution else frozen

    def traits(self, dim: int) -> Traits:
        return Traits(5)

    def where_it_moves(self, position: Tensor, target: Target) -> Reach:
        return reach_of(self.distribution)
