"""Gives a row the density -inf where a parameter is invalid, or a factorisation fails."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from itertools import filterfalse
from pathlib import Path

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from .._graph.record import record
from .._torch.distributions import Checks, Rule
from .._torch.operations import LINALG_CHECK
from .._torch.tensors import is_fake, unwrapped


def _by_row(mask: Tensor, rows: int) -> Tensor | None:
    """Where all of a row's entries are set; ``None`` if no one axis is that of the rows."""
    axes = [axis for axis, size in enumerate(mask.shape) if size == rows]
    # Under the user's own vmap, a mask's shape says nothing about our rows.
    if len(axes) != 1 or unwrapped(mask) is not mask:
        return None
    return mask.movedim(axes[0], 0).flatten(1).all(1) if mask.dim() > 1 else mask


def _masked(log_prob: Tensor, masks: list[Tensor]) -> Tensor | None:
    """``None`` if a failed check cannot be pinned on its rows."""
    # A density that the user compiled also runs on fake tensors, while it is being traced.
    for mask in filterfalse(is_fake, masks):
        if (valid := _by_row(mask, len(log_prob))) is not None:
            log_prob = torch.where(valid, log_prob, -math.inf)
        elif not unwrapped(mask).all():
            return None
    return log_prob


def _factorised(log_prob: Callable[..., Tensor], inputs: tuple[Tensor, ...]) -> Tensor | None:
    """The rows that pass the factorisation which ends the function, if they can be told."""
    # Each row comes twice, so that no other axis can pass for theirs.
    twice = (torch.cat([x.detach(), x.detach().flip(0)]) for x in inputs)
    recording, _ = record(log_prob, *twice, values=True, catch=(LinAlgError,))
    if not recording.steps or recording.steps[-1].args != (LINALG_CHECK,):
        return None
    valid = _by_row(recording.values[-1][0] == 0, 2 * len(inputs[0]))
    return valid.chunk(2)[0] if valid is not None and torch.equal(valid, valid.flip(0)) else None


def _refused_by_a_constructor(error: Exception) -> bool:
    """A few distributions, such as Wishart, test a parameter by hand whatever the flags say."""
    *_, last = traceback.extract_tb(error.__traceback__)
    in_library = Path(last.filename).parent.name == "distributions"
    return (
        in_library and last.name == "__init__" and isinstance(error, (ValueError, AssertionError))
    )


def within_support(
    log_prob: Callable[..., Tensor], *inputs: Tensor, exempt: frozenset[Rule] = frozenset()
) -> Tensor:
    """``log_prob(*inputs)``, with -inf in the rows that it cannot evaluate."""
    first, valid = inputs[0], None
    with Checks(exempt) as checks:
        try:
            if (result := _masked(log_prob(*inputs), checks.masks)) is not None:
                return result
        except LinAlgError:
            valid = _factorised(log_prob, inputs) if len(first) > 1 else None
        except Exception as error:
            if not _refused_by_a_constructor(error) and all(x.all() for x in checks.masks):
                raise
    if len(first) == 1 or (valid is not None and not valid.any()):
        dtype = first.dtype if first.is_floating_point() else None
        return torch.full((len(first),), -math.inf, dtype=dtype, device=first.device)
    if valid is not None:
        rest = within_support(log_prob, *(x[valid] for x in inputs), exempt=exempt)
        return rest.new_full(valid.shape, -math.inf).masked_scatter(valid, rest)
    halves = zip(*(tensor.chunk(2) for tensor in inputs), strict=True)
    return torch.cat([within_support(log_prob, *half, exempt=exempt) for half in halves])
