"""Warnings and checks that every layer shares."""

from __future__ import annotations

import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Sequence
from types import FrameType, ModuleType

import torch
from torch import Tensor

_INTERNAL = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))


class SamplingWarning(UserWarning):
    """The draws, a gradient or its standard error may be unreliable."""


class PerformanceWarning(UserWarning):
    """A slower path is in use. The results are still right."""


def warn(message: str, category: type[Warning] = SamplingWarning) -> None:
    """Warn at the user's own line, however deep in torchdmh or autograd we are."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_count(name: str, value: object, *, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but it is {value!r}. Pass an int.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {value}.")
    return int(value)


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, but it is {value!r}.")


def name_chains(mask: Tensor) -> str:
    """The chains where ``mask`` is set, as in "chains 0, 3 (2 of 64)"."""
    found = mask.nonzero().flatten().tolist()
    listed = ", ".join(map(str, found[:8])) + (", ..." if len(found) > 8 else "")
    return f"chain{'s' * (len(found) > 1)} {listed} ({len(found)} of {len(mask)})"


def first_line(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return type(error).__name__ + (f": {lines[0][:300]}" if lines else "")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name is None or error.name.split(".")[0] != module.split(".")[0]:
            raise
        raise ModuleNotFoundError(
            f"This needs {error.name}, which comes with the extra '{extra}'. Install it with: "
            f'pip install "torchdmh[{extra}]" (or pip install ".[{extra}]" in a clone).',
            name=error.name,
        ) from None
