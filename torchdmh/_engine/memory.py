"""Allocates the large buffers, and refuses those that cannot fit."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_HUGE_BYTES = 4 << 20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE_BYTES:
        return torch.empty(shape, dtype=dtype, device=device)
    # NumPy asks for huge pages and torch does not. Faulting in small ones would cost as much as a
    # cheap density.
    buffer = torch.from_numpy(np.empty(size, np.uint8))
    # Touching the pages here spreads the faults over all threads.
    buffer[::1024] = 0
    return buffer.view(dtype).view(shape)


@functools.cache
def keep_heap() -> None:
    """Stops glibc from handing a density's intermediates back to the system after every call.

    Its threshold for doing so rises to the largest block freed so far, up to 32 MB.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def available(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_tape_fits(chains: int, steps: int, row_bytes: int, device: torch.device) -> int:
    """Returns the tape's size in bytes."""
    # Two rows, four float64 numbers and an outcome for each transition.
    size = chains * (steps + 1) * (2 * row_bytes + 33)
    if size > 64 << 20 and size > (free := available(device)):
        raise MemoryError(
            f"The tape for {chains:,} chains of {steps:,} steps needs {size / 1e9:,.1f} GB, but "
            f"{free / 1e9:,.1f} GB is available. Take fewer steps or chains, or average over "
            "several calls of a Sampler."
        )
    return size
