"""Hyperparameters and observations, ranked by their effects in posterior standard deviations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._errors import check_count
from ..._estimators.gradient import Estimate
from ..._table import Table

_STANDARD_ERRORS = 2


@dataclass(frozen=True)
class Ranking:
    """The causes in order, each with the quantity that it moves most."""

    causes: list[int]
    labels: list[str]
    effect: list[float]
    stderr: list[float]

    @classmethod
    def of(cls, effects: Estimate, sd: Tensor, labels: list[str]) -> Ranking:
        """``effects`` is ``(quantities, causes)``. Noise alone does not make a rank."""
        value, stderr = ((x / sd[:, None]).nan_to_num(0, 0, 0) for x in effects)
        least, row = (value.abs() - _STANDARD_ERRORS * stderr).where(value != 0, -torch.inf).max(0)
        order = least.argsort(descending=True, stable=True)
        place = row[order], order
        return cls(
            order.tolist(),
            [labels[x] for x in place[0].tolist()],
            value[place].tolist(),
            stderr[place].tolist(),
        )

    def table(
        self, count: int, describe: Callable[[int], tuple[str, dict[str, Any]]], notes: list[str]
    ) -> Table:
        """``describe`` gives a cause's name and its first columns."""
        described = [describe(cause) for cause in self.causes[: check_count("count", count)]]
        columns = {
            key: [row[key] for _, row in described]
            for key in (described[0][1] if described else ())
        }
        columns |= {"moves": self.labels, "effect": self.effect, "effect_se": self.stderr}
        return Table([name for name, _ in described], columns, notes)
