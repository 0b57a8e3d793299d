"""A quicker twin of block Gibbs over layers of bits, as in a Boltzmann machine.

A ``Mixture`` of ``Block``s gives each part its own rows, which on a small batch is mostly overhead.
This makes the same moves from the same random numbers, for all rows at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli
from torch.nn.functional import binary_cross_entropy_with_logits as surprise

from .._target.layout import Layout
from .._torch.distributions import Unchecked
from .._torch.supports import is_plain, without_independent
from ._base import Move, Point, Proposal, Target, Transition
from ._block import Block
from ._conditional import as_given, bounded, ignores
from ._from_distribution import FromDistribution
from ._mixture import Mixture
from ._random import Random

# Beyond this many numbers, each layer's work on the other layers' rows outweighs the overhead.
_MOST_WASTED = 1 << 17


class Layers(Proposal):
    """``blocks`` are the mixture's parts, with their indices there, in the order of the state."""

    def __init__(self, mixture: Mixture, blocks: Sequence[tuple[int, Any]], layout: Layout) -> None:
        self._mixture, self._layout = mixture, layout
        self._parts = [block.proposal for _, block in blocks]
        self._widths = [block._place.layout.size for _, block in blocks]
        owner = torch.cat([0 * block._place.columns + index for index, block in blocks])
        self._moved = torch.nn.functional.one_hot(owner).T.float().contiguous()
        self._applies = True

    @classmethod
    def of(cls, proposal: Proposal, layout: Layout) -> Layers | None:
        parts: Any = proposal.proposals if type(proposal) is Mixture else ()
        if not parts or not all(
            type(x) is Block and type(x.proposal) is FromDistribution and x._place and x._place.span
            for x in parts
        ):
            return None
        blocks = sorted(enumerate(parts), key=lambda pair: pair[1]._place.span.start)
        edges = [edge for _, x in blocks for edge in (x._place.span.start, x._place.span.stop)]
        tiles = [0, *edges[1::2]] == [*edges[::2], layout.size]
        return cls(proposal, blocks, layout) if tiles and isinstance(proposal, Mixture) else None

    def _logits(self, position: Tensor, target: Target) -> tuple[Tensor, bool] | None:
        """Of every site, and whether each layer's ignore that layer. ``None`` if one has none."""
        state, found, conditional = as_given(position, self._layout), [], True
        for part, width in zip(self._parts, self._widths, strict=True):
            with Unchecked():
                given: Any = without_independent(part._call(state, target))
            shape = given.batch_shape if is_plain(given, Bernoulli) else torch.Size()
            if shape[:1] != position.shape[:1] or shape[1:].numel() != width:
                return None
            found.append(given.logits if len(shape) == 2 else given.logits.reshape(-1, width))
            conditional &= ignores(state, part._layout, forget=True)
        return bounded(torch.cat(found, 1)), conditional

    def _move(self, current: Point, target: Target, rng: Random) -> Move | None:
        before = current.position
        if not self._applies or before.numel() * (len(self._parts) - 1) > _MOST_WASTED:
            return None
        if (found := self._logits(before, target)) is None:
            self._applies = False
            return None
        (logits, conditional), choice = found, rng.choice(self._mixture._shares)
        drawn, old = rng.uniform(max(self._widths)).to(logits.dtype), before.to(logits.dtype)
        uniform = torch.cat([drawn.narrow(1, 0, width) for width in self._widths], 1)
        moved = self._moved.index_select(0, choice)
        # Arithmetic on 0 and 1 is exact, and several times as fast as a mask.
        new = old.lerp(logits.sigmoid().gt_(uniform), moved.to(old.dtype))
        proposed = target(after := new.to(before.dtype))
        if conditional:
            return Move(proposed, torch.linalg.vecdot(old - new, logits))
        possible = proposed.log_prob.isfinite()
        back = self._logits(after.where(possible[:, None], before), target)
        assert back is not None
        terms = surprise(logits, new, reduction="none")
        terms -= surprise(back[0], old, reduction="none")
        return Move(proposed, torch.linalg.vecdot(terms, moved.to(old.dtype)).where(possible, 0))

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        return self._move(current, target, rng) or self._mixture.propose(current, target, rng)

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        move = self._move(current, target, primal.rng)
        return move or self._mixture.couple(current, primal, target, rng)
