"""Warnings and checks that every layer shares."""

from __future__ import annotations

import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from types import FrameType, ModuleType

import torch
from torch import Tensor

_INTERNAL = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))


class SamplingWarning(UserWarning):
    """The draws, a gradient or its standard error may be unreliable."""


class PerformanceWarning(UserWarning):
    """A slower path is in use. The results are still right."""


Warner = Callable[..., None]
# A kind of warning is the line of ours that raises it, whatever figures its text holds.
_Line = tuple[str, int]
_last_texts: dict[tuple[_Line, _Line], str] = {}


def _line(frame: FrameType) -> _Line:
    return frame.f_code.co_filename, frame.f_lineno


def _issue(message: str, category: type[Warning], kind: _Line) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    # Python's default filter shows each text once for a line of the user's. Noting this text as
    # shown if the last of its kind was extends that to the kind, and leaves other filters alone.
    shown = frame.f_globals.get("__warningregistry__", {})
    place = kind, _line(frame)
    if shown.get((_last_texts.get(place), category, frame.f_lineno)):
        shown[message, category, frame.f_lineno] = True
    _last_texts[place] = message
    warnings.warn(message, category, stacklevel=level)


def warn(message: str, category: type[Warning] = SamplingWarning) -> None:
    """Warn at the user's own line, however deep in torchdmh or autograd we are."""
    _issue(message, category, _line(sys._getframe(1)))


class WarnOnce:
    """Like ``warn``, but once for each kind under any filter. A ``Sampler``'s runs share one."""

    def __init__(self) -> None:
        self._said: set[_Line] = set()

    def __call__(self, message: str, category: type[Warning] = SamplingWarning) -> None:
        kind = _line(sys._getframe(1))
        if kind not in self._said:
            _issue(message, category, kind)
            self._said.add(kind)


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


def publish(module: str, names: Sequence[str]) -> None:
    """Has pickle know these classes by their public names, which outlast a move of their files."""
    for value in (getattr(sys.modules[module], name) for name in names):
        if isinstance(value, type) and value.__module__.partition("._")[1]:
            value.__module__ = module
