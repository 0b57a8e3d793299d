"""Gives a row the density -inf where ``torch.distributions`` or a factorisation would raise.

Turning validation off would be wrong: ``Exponential(1).log_prob(-1)`` is then a finite number.
Every validation ends in ``torch._is_all_true(valid)``, so that function is replaced while the
user's density runs, by one that notes ``valid`` and lets the call go on. Other threads still raise.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch._subclasses.fake_tensor import is_fake
from torch.distributions import Distribution, constraints

_is_all_true = torch._is_all_true
_lock = threading.Lock()
_users = 0


class _Local(threading.local):
    checks: NotedChecks | None = None


_local = _Local()


def _note(valid: Tensor) -> object:
    checks = _local.checks
    if checks is None:
        return _is_all_true(valid)
    # Under the user's own vmap, a mask's shape says nothing about our rows.
    # Under their torch.compile, merely asking would break the graph.
    ours = checks.one_row or torch.compiler.is_dynamo_compiling()
    foreign = not ours and is_functorch_wrapped_tensor(valid)
    checks.masks.append(_is_all_true(valid) if foreign else valid)
    return True


class NotedChecks:
    """Collects the masks of the validations inside it, none of which raises."""

    def __init__(self, *, one_row: bool = False) -> None:
        self.one_row = one_row
        self.masks: list[Tensor] = []

    def __enter__(self) -> list[Tensor]:
        global _users
        with _lock:
            _users += 1
            torch._is_all_true = _note  # type: ignore[assignment]
        self._outer, _local.checks = _local.checks, self
        return self.masks

    def __exit__(self, *_: object) -> None:
        global _users
        _local.checks = self._outer
        with _lock:
            _users -= 1
            if not _users:
                torch._is_all_true = _is_all_true


def validation_is_on() -> bool:
    return Distribution._validate_args


def with_validation(log_prob: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Validates for this call alone. Merely using ``torch.compile`` can switch the default off."""
    before, Distribution._validate_args = Distribution._validate_args, True
    try:
        return log_prob(*inputs)
    finally:
        Distribution._validate_args = before


def _by_rows(log_prob: Tensor, masks: list[Tensor]) -> Tensor | None:
    """Applies the masks, or gives ``None`` if a failed check cannot be pinned on its rows."""
    rows = log_prob.shape[0]
    traced = isinstance(rows, torch.SymInt)
    for mask in masks:
        if traced and not any(isinstance(size, torch.SymInt) for size in mask.shape):
            # It is the same for every state, and has passed in an eager call.
            continue
        axes = [axis for axis, size in enumerate(mask.shape) if size == rows]
        if len(axes) == 1:
            valid = mask.movedim(axes[0], 0).flatten(1).all(1) if mask.dim() > 1 else mask
            log_prob = torch.where(valid, log_prob, -math.inf)
        elif not mask.all():
            return None
    return log_prob


def within_support(log_prob: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """``log_prob(*inputs)``, with -inf in the rows that it cannot evaluate."""
    with NotedChecks() as masks:
        try:
            result: Tensor | None = log_prob(*inputs)
        except Exception as error:
            if not isinstance(error, torch.linalg.LinAlgError) and all(m.all() for m in masks):
                raise
            result = None
    # A density that the user compiled also runs on fake tensors, while it is being traced.
    masks = [mask for mask in masks if is_fake(mask) == is_fake(inputs[0])]
    if result is not None and masks:
        result = _by_rows(result, masks)
    if result is not None:
        return result
    if len(inputs[0]) == 1:
        dtype = inputs[0].dtype if inputs[0].is_floating_point() else None
        return torch.full((1,), -math.inf, dtype=dtype, device=inputs[0].device)
    halves = zip(*(tensor.chunk(2) for tensor in inputs), strict=True)
    return torch.cat([within_support(log_prob, *half) for half in halves])


def declared_support(distribution: Any) -> constraints.Constraint | None:
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    return None if constraints.is_dependent(support) else support
