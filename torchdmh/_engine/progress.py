"""A progress bar that costs nothing until it is shown."""

from __future__ import annotations

import sys
import time
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """``show=None`` appears once the work has taken a while, in a terminal or a notebook."""

    def __init__(self, show: bool | None, name: str = "", total: int | None = None) -> None:
        self._enabled = _watched() if show is None else show
        self._due = time.monotonic() + (_QUIET_SECONDS if show is None else 0)
        self._name, self._total, self._done = name, total, 0
        self._bar: Any = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: int) -> None:
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif self._enabled and time.monotonic() >= self._due:
            self._bar = tqdm(desc=self._name, total=self._total, initial=self._done, leave=False)


SILENT = Progress(False)
