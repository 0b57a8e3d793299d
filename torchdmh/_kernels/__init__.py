"""The bottom layer: records, and the kernels that act on them, native or in torch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch

from .._errors import PerformanceWarning, first_line, warn
from . import native, twin

Kernel = Callable[..., None]


@functools.cache
def _backend(device_type: str) -> Callable[[Any], Kernel]:
    if device_type not in ("cpu", "cuda"):
        return twin.bind
    try:
        return native.load(device_type).bind
    except OSError as error:
        if device_type == "cpu":
            warn(
                f"torchdmh's C++ kernel is not available ({first_line(error)}), so its slower "
                "torch twin is used. Install a C++17 compiler, then reinstall torchdmh.",
                PerformanceWarning,
            )
        return twin.bind


def is_native(device: torch.device) -> bool:
    return _backend(device.type) is not twin.bind


def bind(record: Any, device: torch.device) -> Kernel:
    """The kernel for ``record``. Its arguments are the fields of ``Results`` in ``records.h``."""
    backend = _backend(device.type)
    if device.type != "cuda":
        return backend(record)
    with torch.cuda.device(device):
        kernel = backend(record)

    def on_device(*results: torch.Tensor | None) -> None:
        with torch.cuda.device(device):
            kernel(*results)

    return on_device
