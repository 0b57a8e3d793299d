"""The bottom layer: records, and the kernels that act on them, native or in torch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch

from .._errors import PerformanceWarning, first_line, warn
from .._torch.modes import is_recorded
from . import native, trial, twin
from .records import Reflection

Kernel = Callable[..., None]


_FIXES = {
    "cpu": "Install a C++17 compiler, then reinstall torchdmh.",
    "cuda": "Reinstall torchdmh with an nvcc that suits the driver and the GPU.",
}


@functools.cache
def _backend(device_type: str) -> Callable[[Any], Kernel]:
    if device_type not in _FIXES:
        return twin.bind
    try:
        bind = native.load(device_type).bind
        if device_type == "cuda":
            # A library can load and yet have no driver, or no code for this GPU.
            trial.check_against_twin(bind, torch.device(device_type))
        return bind
    except Exception as error:
        kind = "CUDA" if device_type == "cuda" else "C++"
        # With neither the library nor a GPU, there is nothing to mend.
        if kind != "CUDA" or native.library_path("cuda").exists() or torch.cuda.is_available():
            warn(
                f"torchdmh's {kind} kernel is not available ({first_line(error)}), so its slower "
                f"torch twin is used. {_FIXES[device_type]}",
                PerformanceWarning,
            )
        return twin.bind


def is_native(device: torch.device) -> bool:
    return _backend(device.type) is not twin.bind


def bind(record: Any, device: torch.device) -> Kernel:
    """The kernel for ``record``. Its arguments are the fields of ``Results`` in ``records.h``."""
    if is_recorded() and isinstance(record, Reflection):
        # A recording cannot see a native call.
        return twin.bind(record)
    backend = _backend(device.type)
    if device.type != "cuda":
        return backend(record)
    with torch.cuda.device(device):
        kernel = backend(record)

    def on_device(*results: torch.Tensor | None) -> None:
        with torch.cuda.device(device):
            kernel(*results)

    return on_device
