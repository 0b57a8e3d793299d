"""Lets checks share one read from an accelerator, since each read makes the host wait."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class _Local(threading.local):
    open: Postponed | None = None


_local = _Local()


class Postponed:
    """Holds the checks that are made inside it. Nothing may rest on them until ``settle``."""

    def __init__(self, *, enabled: bool = True) -> None:
        self._enabled = enabled
        self.checks: list[tuple[Tensor, Callable[[float], None]]] = []

    def __enter__(self) -> Postponed:
        self._outer, _local.open = _local.open, self if self._enabled else None
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        _local.open = self._outer
        # A check that failed earlier is the cause.
        if isinstance(error, Exception):
            self.settle()

    def settle(self) -> None:
        if self.checks:
            numbers = torch.stack([number.float() for number, _ in self.checks]).tolist()
            for number, (_, check) in zip(numbers, self.checks, strict=True):
                check(number)
            self.checks = []


def is_postponed(tensor: Tensor) -> bool:
    return not tensor.is_cpu and _local.open is not None


def read(number: Tensor, check: Callable[[float], None]) -> None:
    """Calls ``check`` with the number, now or when that is settled."""
    if _local.open is None or number.is_cpu:
        check(number.item())
    else:
        _local.open.checks.append((number, check))


def unless_equal(first: Tensor, second: Tensor, look_closer: Callable[[], None]) -> None:
    if is_postponed(first) and first.shape == second.shape:
        read((first != second).any(), lambda differ: look_closer() if differ else None)
    elif not torch.equal(first, second):
        look_closer()
