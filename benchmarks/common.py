"""Timing and reporting."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def side_by_side(functions: Mapping[str, Callable[[], Any]], repeats: int = 5) -> dict[str, float]:
    """Median seconds, after one untimed call each. Turns alternate, so drift hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(repeats + 1):
        for name, function in functions.items():
            seconds[name].append(timed(function)[0])
    return {name: statistics.median(values[1:]) for name, values in seconds.items()}


@dataclass(frozen=True)
class Accuracy:
    first: float  # seconds of the first call, which compiles
    seconds: float
    error: float  # mean squared error, in posterior variances

    @property
    def cost(self) -> float:
        """Error times seconds, the reciprocal of accuracy per second."""
        return self.error * self.seconds

    @property
    def compile_seconds(self) -> float:
        return max(self.first - self.seconds, 0)


def accuracy(
    estimators: Mapping[str, Callable[[int], Tensor]], exact: Tensor, sd: Tensor, repeats: int
) -> dict[str, Accuracy]:
    """Each estimator maps a seed to an estimate. Seed 0 only warms it up."""
    runs: dict[str, list[tuple[float, Tensor]]] = {name: [] for name in estimators}
    for seed in range(repeats + 1):
        for name, estimator in estimators.items():
            runs[name].append(timed(lambda: estimator(seed)))  # noqa: B023
    results = {}
    for name, ((first, _), *rest) in runs.items():
        seconds, estimates = zip(*rest, strict=True)
        error = float(((torch.stack(estimates) - exact) / sd).square().mean())
        results[name] = Accuracy(first, statistics.median(seconds), error)
    return results


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"


def report(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints a Markdown table."""
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        cells = (_number(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def report_accuracy(title: str, results: Mapping[str, Accuracy], baseline: str) -> None:
    header = [
        "method",
        "compile s",
        "run s",
        "error",
        "error x s",
        f"accuracy per second, over {baseline}",
    ]
    rows = [
        [
            name,
            f"{r.compile_seconds:.0f}",
            r.seconds,
            f"{r.error:.1e}",
            f"{r.cost:.1e}",
            results[baseline].cost / r.cost,
        ]
        for name, r in results.items()
    ]
    report(title, header, rows)
