"""What the engine adds to the user's own functions, and what speculation takes away."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torchdmh as dmh

from . import bodyfat
from .common import report, side_by_side, timed


class Stopwatch:
    """Adds up the time and the rows of the functions that it wraps."""

    seconds, rows = 0.0, 0

    def wrap(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def watched(x: Tensor) -> Tensor:
            seconds, result = timed(lambda: function(x))
            self.seconds, self.rows = self.seconds + seconds, self.rows + len(x)
            return result

        return watched

    def backward(self, loss: Tensor) -> tuple[float, float, int]:
        self.seconds, self.rows = 0.0, 0
        return timed(loss.backward)[0], self.seconds, self.rows


def _share() -> None:
    watch, rows = Stopwatch(), []
    for chains, steps in ((256, 2000), (4, 100_000)):
        run = dmh.sample(
            watch.wrap(bodyfat.log_prob),
            bodyfat.start(chains, 0),
            steps,
            warmup=0,
            proposal=bodyfat.walk(),
            seed=0,
            progress=False,
        )
        runs = [
            watch.backward(run.expectation(watch.wrap(bodyfat.constrained), control=None).sum())
            for _ in range(3)
        ]
        total, inside, _ = sorted(runs)[1]
        rows.append([chains, total, f"{inside / total:.0%}"])
    report("Backward on body fat, eager", ["chains", "seconds", "inside log_prob and f"], rows)


def _speculation() -> None:
    sample = partial(bodyfat.sample, 4, 5000)
    plain, ahead = side_by_side({"plain": partial(sample, speculate=1), "ahead": sample}).values()
    row = [plain * 50, ahead * 50, plain / ahead]
    report(
        "Speculation, body fat, 4 chains, eager",
        ["plain µs per step", "speculating", "speed-up"],
        [row],
    )


def _parameters() -> None:
    """The same Gaussian each time, with its mean made from more and more parameters."""
    rows = []
    for count in (10, 100_000):
        weights, watch = (
            nn.Parameter(torch.zeros(count // 10, 10, dtype=torch.float64)),
            Stopwatch(),
        )
        log_prob = watch.wrap(lambda x, weights=weights: -0.5 * ((x - weights.sum(0)) ** 2).sum(1))
        start = torch.zeros(256, 10, dtype=torch.float64)
        run = dmh.sample(
            log_prob, start, 2000, proposal=dmh.RandomWalk(0.75), seed=0, progress=False
        )
        total, inside, evaluated = sorted(
            watch.backward(run.expectation(control=None).sum()) for _ in range(5)
        )[2]
        rows.append([f"{count:,}", f"{evaluated:,}", inside, total - inside])
    report(
        "Backward against the number of parameters",
        ["parameters", "density rows", "seconds in the density", "other seconds"],
        rows,
    )


def main() -> None:
    _share()
    _speculation()
    _parameters()
