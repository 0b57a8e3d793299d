"""A trial launch, which a library must pass before it is trusted with a run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import twin
from .records import Noise, Reflection

_ROWS, _DIM = 300, 5  # more than one block of threads


def _results(bind: Callable[[Any], Callable[[], None]], device: torch.device) -> list[Tensor]:
    index = torch.arange(_ROWS, device=device)
    numbers = torch.zeros(5, _ROWS, _DIM, dtype=torch.float64, device=device)
    for seed, out in enumerate(numbers[:4]):
        bind(Noise(_ROWS, _DIM, seed > 0, seed, 0, index, index, index, out))()
    uniform, noise, gap, proposed, out = numbers
    met = torch.zeros_like(index, dtype=torch.bool)
    bind(Reflection(_ROWS, _DIM, noise, gap, gap, proposed, uniform[:, 0].contiguous(), out, met))()
    return [numbers.cpu(), met.cpu().double()]


def check_against_twin(bind: Callable[[Any], Callable[[], None]], device: torch.device) -> None:
    pairs = zip(_results(bind, device), _results(twin.bind, torch.device("cpu")), strict=True)
    if not all(torch.allclose(found, expected, rtol=1e-7, atol=1e-7) for found, expected in pairs):
        raise RuntimeError("a trial launch disagreed with the torch twin")
