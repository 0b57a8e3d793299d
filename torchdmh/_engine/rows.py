"""Picks the kernels' rows, and converts between them and a proposal's ``Point`` and ``Move``."""

from __future__ import annotations

from typing import Any, TypeVar

import torch
from torch import Tensor

from .._precision import widen
from ..proposals import Move, Point, Proposal
from ..proposals._base import check_move

_Rows = TypeVar("_Rows", bound=tuple[Any, ...])


def take_rows(states: Tensor, index: Tensor) -> Tensor:
    """Rows of ``(chains, steps, width)`` by their flat index."""
    return states.flatten(0, 1).index_select(0, index)


def to_rows(point: Point) -> Tensor:
    return point.position if point.grad is None else torch.cat([point.position, point.grad], 1)


def submit(
    proposal: Proposal, move: Move, current: Point, candidates: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Writes a move into ``candidates``, and returns its log density and correction."""
    point, correction = check_move(proposal, move, current.position)
    candidates.copy_(to_rows(point))

    def numbers(tensor: Tensor) -> Tensor:
        fits = tensor.dtype == torch.float64 and tensor.device == candidates.device
        return (tensor if fits else widen(tensor, candidates.device)).contiguous()

    return numbers(point.log_prob), None if correction is None else numbers(correction)


def spread(count: int, wanted: int, device: torch.device) -> Tensor:
    """Up to ``wanted`` indices, evenly spread below ``count``."""
    wanted = min(wanted, count)
    return torch.arange(wanted, device=device) * count // max(wanted, 1)


def turns(target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The chains in order of target; then where each one's target begins there, and its rank."""
    order, sizes = target.argsort(stable=True), target.bincount()
    first = (sizes.cumsum(0) - sizes)[target]
    return order, first, order.argsort() - first


def chosen(mask: Tensor, new: _Rows, old: _Rows) -> _Rows:
    """``new`` where ``mask`` is set, for named tuples of vectors and matrices of rows."""
    masks = {1: mask, 2: mask[:, None]}
    pairs = zip(new, old, strict=True)
    return type(old)(*(a.where(masks[a.dim()], b) for a, b in pairs if b is not None))
