"""Holds spectral normalisation still while one run uses it.

In training mode, each call of a layer under ``spectral_norm`` takes a step of power iteration, so
the density would differ from one evaluation to the next. Inside a ``FrozenSpectralNorm``, only a
layer's first call does. The run then keeps those vectors, whatever the user's own calls do.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.spectral_norm import SpectralNorm

from .patching import TRACES_THREADS, patch


class _Local(threading.local):
    def __init__(self) -> None:
        self.scopes: list[FrozenSpectralNorm] = []


_local = _Local()
# One entry for each open scope in any thread, for a torch.compile that cannot see ``_local``.
_open: list[None] = []


class FrozenSpectralNorm:
    """A scope that can be entered any number of times, with the same vectors."""

    def __init__(self) -> None:
        self.vectors: dict[tuple[nn.Module, str], tuple[Tensor, ...]] = {}

    def __enter__(self) -> None:
        _local.scopes.append(self)
        _open.append(None)

    def __exit__(self, *_: object) -> None:
        _local.scopes.pop()
        _open.pop()


@torch._disable_dynamo
def _held(module: nn.Module, name: str, iterate: Callable[[], Any]) -> tuple[Tensor, ...] | None:
    if not _local.scopes:
        return None
    vectors = _local.scopes[-1].vectors
    if (module, name) not in vectors:
        with torch.no_grad():
            iterate()
        vectors[module, name] = tuple(getattr(module, name + side).clone() for side in ("_u", "_v"))
    return vectors[module, name]


def _forward(method: Any, self: Any, weight: Tensor) -> Tensor:
    held = _held(self, "", lambda: method(self, weight)) if weight.dim() > 1 else None
    if held is None:
        return method(self, weight)
    return weight / torch.vdot(held[0], self._reshape_weight_to_matrix(weight) @ held[1])


def _compute_weight(method: Any, self: Any, module: nn.Module, do_power_iteration: bool) -> Tensor:
    usual = lambda: method(self, module, do_power_iteration)
    if (held := _held(module, self.name, usual)) is None:
        return usual()
    weight = getattr(module, self.name + "_orig")
    return weight / torch.dot(held[0], self.reshape_weight_to_matrix(weight) @ held[1])


def _is_active() -> bool:
    return bool(_local.scopes if TRACES_THREADS else _open)


patch(_SpectralNorm, "forward", _forward, _is_active)
patch(SpectralNorm, "compute_weight", _compute_weight, _is_active)
