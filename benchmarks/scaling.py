"""Time and peak memory of forward and backward, as a run grows."""

from __future__ import annotations

import multiprocessing
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import torchdmh as dmh
from torchdmh.examples import autoencoder, digits

from . import bodyfat
from .common import report, timed

_COLUMNS = "seconds", "peak MB", "MB above idle"


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6


def _peak(run: Callable[[int], None], small: int, size: int) -> list[float]:
    run(small)
    Path("/proc/self/clear_refs").write_text("5")
    idle = _megabytes("VmRSS")
    seconds, _ = timed(lambda: run(size))
    return [seconds, round(_megabytes("VmHWM")), round(_megabytes("VmHWM") - idle)]


def _measure(run: Callable[[int], None], small: int, size: int) -> list[float]:
    # A new process each, since a peak never falls.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak, (run, small, size))


def _walk(start: torch.Tensor, walk: dmh.RandomWalk, keep: float | str, steps: int) -> None:
    chains = dmh.sample(
        bodyfat.log_prob, start, steps, warmup=0, proposal=walk, seed=0, progress=False
    )
    chains.expectation(keep=keep, control=None).sum().backward()


def _anneal(steps: int) -> None:
    """The steps are so short that alternatives seldom meet."""
    torch.manual_seed(0)
    model, images = autoencoder.Autoencoder(), digits.load()[0][:500]
    options = {"proposal": dmh.MALA(0.1), "context": images, "progress": False}
    dmh.anneal(model.log_joint, model.posterior, steps, **options).bound().backward()


def annealing() -> None:
    rows = [[steps, *_measure(_anneal, 5, steps)] for steps in (100, 400, 1600)]
    report("The autoencoder's bound, 500 images, eager", ["temperatures", *_COLUMNS], rows)


def main() -> None:
    rows = []
    for steps, keep in ((35_000, "auto"), (350_000, "auto"), (350_000, 1.0)):
        run = partial(_walk, bodyfat.start(4, 0), bodyfat.walk(), keep)
        rows.append([f"{steps:,}", keep, *_measure(run, 4000, steps)])
    report("Body fat, 4 chains, eager", ["steps", "keep", *_COLUMNS], rows)
    annealing()
