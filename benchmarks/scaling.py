"""Time and peak memory of forward and backward, at the paper's size and at a tenth of it."""

from __future__ import annotations

import multiprocessing
import re
from pathlib import Path

import torch

import torchdmh as dmh

from . import bodyfat
from .common import report, timed


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6


def _measure(
    start: torch.Tensor, walk: dmh.RandomWalk, steps: int, keep: float | str
) -> list[float]:
    def run(steps: int) -> None:
        chains = dmh.sample(
            bodyfat.log_prob, start, steps, warmup=0, proposal=walk, seed=0, progress=False
        )
        chains.expectation(keep=keep).sum().backward()

    run(4000)
    Path("/proc/self/clear_refs").write_text("5")
    idle = _megabytes("VmRSS")
    seconds, _ = timed(lambda: run(steps))
    return [seconds, round(_megabytes("VmHWM")), round(_megabytes("VmHWM") - idle)]


def main() -> None:
    rows = []
    for steps, keep in ((35_000, "auto"), (350_000, "auto"), (350_000, 1.0)):
        # A new process each, since a peak never falls.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows.append(
                [
                    f"{steps:,}",
                    keep,
                    *pool.apply(_measure, (bodyfat.start(4, 0), bodyfat.walk(), steps, keep)),
                ]
            )
    report(
        "Body fat, 4 chains, eager", ["steps", "keep", "seconds", "peak MB", "MB above idle"], rows
    )
