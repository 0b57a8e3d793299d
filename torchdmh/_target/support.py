"""Gives a row the density -inf where a parameter is invalid, or a factorisation fails."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_functorch_wrapped_tensor
from torch._subclasses.fake_tensor import is_fake

from .distributions import Checks, Rule
from .tracing import BatchableForms

_MODES: tuple[Callable[[], AbstractContextManager[Any]], ...] = nullcontext, BatchableForms


def _by_rows(log_prob: Tensor, masks: list[Tensor]) -> Tensor | None:
    """Applies the masks, or gives ``None`` if a failed check cannot be pinned on its rows."""
    for mask in masks:
        axes = [axis for axis, size in enumerate(mask.shape) if size == len(log_prob)]
        # Under the user's own vmap, a mask's shape says nothing about our rows.
        while is_functorch_wrapped_tensor(mask):
            mask, axes = get_unwrapped(mask), []
        if len(axes) == 1:
            valid = mask.movedim(axes[0], 0).flatten(1).all(1) if mask.dim() > 1 else mask
            log_prob = torch.where(valid, log_prob, -math.inf)
        elif not mask.all():
            return None
    return log_prob


def _refused_by_a_constructor(error: Exception) -> bool:
    """A few distributions, such as Wishart, test a parameter by hand whatever the flags say."""
    *_, last = traceback.extract_tb(error.__traceback__)
    in_library = Path(last.filename).parent.name == "distributions"
    return (
        in_library and last.name == "__init__" and isinstance(error, (ValueError, AssertionError))
    )


def _attempt(
    log_prob: Callable[..., Tensor], inputs: tuple[Tensor, ...], exempt: frozenset[Rule]
) -> Tensor | None:
    # The second try turns a failed Cholesky factorisation into NaN in its own row.
    for mode in _MODES:
        with Checks(exempt) as checks, mode():
            try:
                result = log_prob(*inputs)
            except torch.linalg.LinAlgError:
                continue
            except Exception as error:
                if _refused_by_a_constructor(error) or not all(m.all() for m in checks.masks):
                    return None
                raise
        # A density that the user compiled also runs on fake tensors, while it is being traced.
        return _by_rows(result, [mask for mask in checks.masks if not is_fake(mask)])
    return None


def within_support(
    log_prob: Callable[..., Tensor], *inputs: Tensor, exempt: frozenset[Rule] = frozenset()
) -> Tensor:
    """``log_prob(*inputs)``, with -inf in the rows that it cannot evaluate."""
    result = _attempt(log_prob, inputs, exempt)
    if result is not None:
        return result
    if len(inputs[0]) == 1:
        dtype = inputs[0].dtype if inputs[0].is_floating_point() else None
        return torch.full((1,), -math.inf, dtype=dtype, device=inputs[0].device)
    halves = zip(*(tensor.chunk(2) for tensor in inputs), strict=True)
    return torch.cat([within_support(log_prob, *half, exempt=exempt) for half in halves])
