"""Carries what was made under the caller's autocast into a run, where autocast is off."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._errors import first_line

_Result = TypeVar("_Result")


def _widened(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _widened(entry) for key, entry in value.items()}
    if isinstance(value, Tensor) and torch.is_autocast_enabled(kind := value.device.type):
        with torch.enable_grad():
            return value.float() if value.dtype == torch.get_autocast_dtype(kind) else value
    return value


def _is_about_dtypes(error: Exception) -> bool:
    return any(word in str(error) for word in ("BFloat16", "Half", "float16"))


def outside_autocast(run: Callable[..., _Result], *inputs: Any) -> _Result:
    """``run(*inputs)``, with tensors of autocast's precision in float32, like the weights."""
    if not any(map(torch.is_autocast_enabled, ("cpu", "cuda"))):
        return run(*inputs)
    failure = None
    # The second try is for a model whose own weights have the lower precision.
    for attempt in ([_widened(value) for value in inputs], inputs):
        try:
            return run(*attempt)
        except (RuntimeError, TypeError) as error:
            if not _is_about_dtypes(error):
                raise
            failure = failure or error
    assert failure is not None
    raise RuntimeError(
        "Autocast is off while chains run, since it would round the log ratio, and without it "
        f"your function raises {first_line(failure)}. Call .float() on the tensors that it "
        "captures, pass them as context=, or put an autocast block inside it."
    ) from failure
