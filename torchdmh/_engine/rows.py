"""Converts between a proposal's ``Point`` and ``Move`` and the kernels' rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ..proposals import Move, Point, Proposal


def take_rows(states: Tensor, index: Tensor) -> Tensor:
    """Rows of ``(chains, steps, width)`` by their flat index."""
    return states.flatten(0, 1).index_select(0, index)


def to_point(rows: Tensor, log_prob: Tensor, dim: int) -> Point:
    """Copies, since a proposal may change them in place."""
    grad = rows[:, dim:].clone() if rows.shape[1] > dim else None
    return Point(rows[:, :dim].clone(), log_prob.clone(), grad)


def to_rows(point: Point) -> Tensor:
    return point.position if point.grad is None else torch.cat([point.position, point.grad], 1)


def submit(proposal: Proposal, move: Move, candidates: Tensor) -> tuple[Tensor, Tensor | None]:
    """Writes a move into ``candidates``, and returns its log density and correction."""
    if not isinstance(move, Move) or not isinstance(move.point, Point):
        raise TypeError(
            f"{type(proposal).__name__} returned a {type(move).__name__}; it must return "
            "Move(target(position), log_correction)."
        )
    rows, (_, log_prob, _), correction = to_rows(move.point), *move
    numbers = [log_prob] if correction is None else [log_prob, correction]
    fits = rows.shape == candidates.shape and rows.dtype == candidates.dtype
    if not fits or any(tensor.shape != rows.shape[:1] for tensor in numbers):
        raise ValueError(
            f"{type(proposal).__name__} returned {rows.dtype} positions of shape "
            f"{tuple(move.point.position.shape)} and a correction of shape "
            f"{tuple(numbers[-1].shape)}. They must match current.position, which is "
            f"{candidates.dtype}, and ({len(candidates)},)."
        )
    candidates.copy_(rows)
    log_prob, *rest = (
        tensor.to(candidates.device, torch.float64).contiguous() for tensor in numbers
    )
    return log_prob, rest[0] if rest else None
