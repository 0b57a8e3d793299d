"""Whether two evaluations of a function gave the same values."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._precision import widen

CLOSE = 1e-4  # log densities that differ by less agree


def _within(first: Tensor, second: Tensor, tolerance: Tensor) -> bool:
    # NaN and -inf both mean "rejected", and compiled code may give either.
    finite = first.isfinite()
    close = (first - second).abs() <= tolerance
    return bool(torch.where(finite, close, ~second.isfinite()).all())


def _sizes(values: Tensor) -> Tensor:
    return widen(values).abs().nan_to_num(0, 0, 0)


def agree(first: Tensor, second: Tensor, *, relative: bool = False) -> bool:
    """Whether two evaluations differ by no more than other batch sizes or kernels would explain.

    A log density has an absolute scale; other values are ``relative`` to their largest. The float64
    bound leaves room for a float32 network inside.
    """
    if first.numel() == 0 or (not relative and (first - second).abs().max().item() <= CLOSE):
        return True
    precise = first.dtype == second.dtype == torch.float64
    size = _sizes(first)
    floor = size.max() if relative else 10
    return _within(widen(first), widen(second), (1e-5 if precise else 2e-4) * (size + floor))


def identical(first: Tensor, second: Tensor) -> bool:
    """Whether two evaluations of the very same batch agree to a few units in the last place."""
    if first.shape != second.shape or torch.equal(first, second):
        return first.shape == second.shape
    size = _sizes(first)
    return _within(first, second, 16 * torch.finfo(first.dtype).eps * (size + size.mean(0)))


def all_agree(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    if [x.shape for x in first] != [x.shape for x in second]:
        return False
    return all(agree(a, b, relative=True) for a, b in zip(first, second, strict=True))
