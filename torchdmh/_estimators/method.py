"""The user's choices of how to differentiate."""

from __future__ import annotations

import numbers
from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    estimator: str
    keep: float | str
    control: int | str | None

    def __post_init__(self) -> None:
        keep, control = self.keep, self.control
        is_number = isinstance(keep, numbers.Real) and not isinstance(keep, bool)
        if not (0 < float(keep) <= 1 if is_number else keep == "auto"):
            raise ValueError(f"keep must be 'auto' or a share in (0, 1], but it is {keep!r}.")
        is_degree = isinstance(control, numbers.Integral) and not isinstance(control, bool)
        if not (control in (1, 2) if is_degree else control is None or control == "auto"):
            raise ValueError(f"control must be 'auto', None, 1 or 2, but it is {control!r}.")
