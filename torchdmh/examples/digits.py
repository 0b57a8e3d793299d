"""The 8 by 8 handwritten digits of Alpaydin and Kaynak (1998), from the UCI repository."""

from __future__ import annotations

from importlib import resources

import torch
from torch import Tensor

_HELD_OUT = 297


def load() -> tuple[Tensor, Tensor]:
    """Images to train on and to hold out, ``(1500, 64)`` and ``(297, 64)``, in black and white."""
    text = resources.files(__package__).joinpath("digits.csv").read_text()
    _, *rows = (line for line in text.splitlines() if not line.startswith("#"))
    pixels = torch.tensor([[int(digit, 17) for digit in row.split(",")[1]] for row in rows])
    order = torch.randperm(len(pixels), generator=torch.Generator().manual_seed(0))
    images = (pixels[order] >= 8).float()
    return images[_HELD_OUT:], images[:_HELD_OUT]
