"""Log densities and sums are *wide*: float64, or float32 on a device that has nothing wider."""

from __future__ import annotations

import torch
from torch import Tensor

from ._torch.modes import unrecorded


def widest(device: torch.device) -> torch.dtype:
    if device.type not in ("cpu", "cuda"):
        try:
            with unrecorded():
                torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def widen(tensor: Tensor, device: torch.device | None = None) -> Tensor:
    if device is None:
        return tensor.double() if tensor.is_cpu else tensor.to(widest(tensor.device))
    # A device would refuse even a float64 tensor that is on its way to float32.
    if widest(device) is torch.float64:
        return tensor.to(device).double()
    return tensor.float().to(device)


def in_float64(tensor: Tensor) -> Tensor:
    """For a small fit that needs every digit. It goes to the CPU if it must."""
    return (tensor if widest(tensor.device) is torch.float64 else tensor.cpu()).double()
