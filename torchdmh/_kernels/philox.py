"""The torch twin of ``csrc/random.h``. Words of 32 bits are held in int64."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._precision import widen

_MASK = 0xFFFFFFFF


def philox(seed: int, *counter: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Philox4x32-10 of four counter words."""
    a, b, c, d = (word & _MASK for word in torch.broadcast_tensors(*counter))
    low, high = seed & _MASK, seed >> 32
    for _ in range(10):
        # The products wrap around, which leaves all 64 bits right.
        p, q = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (q >> 32 & _MASK) ^ b ^ low, q & _MASK, (p >> 32 & _MASK) ^ d ^ high, p & _MASK
        low, high = (low + 0x9E3779B9) & _MASK, (high + 0xBB67AE85) & _MASK
    return a, b, c, d


def _uniform(high: Tensor, low: Tensor) -> list[Tensor]:
    uniform = (widen(high << 20 | low >> 12) + 0.5) * 2.0**-52
    # float32 would round the largest up to 1.
    return [uniform.clamp_(max=1 - torch.finfo(uniform.dtype).eps / 2)]


def _normals(radius: Tensor, angle: Tensor) -> list[Tensor]:
    length = (-2 * ((widen(radius) + 0.5) * 2.0**-32).log()).sqrt()
    turn = ((widen(angle) + 0.5) * 2.0**-30 - 0.5) * (math.pi / 2)
    return [length * turn.cos(), length * turn.sin()]


def stream(
    seed: int,
    chain: Tensor,
    step: Tensor,
    tag: Tensor | int,
    count: int = 1,
    normal: bool = False,
    first_block: int = 0,
) -> Tensor:
    """``(rows, count)`` uniforms or normals, for ``(rows,)`` counters."""
    blocks = first_block + torch.arange(-(-count // (4 if normal else 2)), device=chain.device)
    tags = torch.as_tensor(tag, device=chain.device).reshape(-1, 1)
    a, b, c, d = philox(seed, blocks, chain[:, None], step[:, None], tags)
    convert = _normals if normal else _uniform
    return torch.stack(convert(a, b) + convert(c, d), -1).flatten(1)[:, :count]
