"""Variance times seconds, sampling included, for several values of ``keep``."""

from __future__ import annotations

from functools import partial

import torchdmh as dmh

from . import bodyfat, targets
from .common import report, timed

KEEPS = (0.05, 0.1, "auto", 0.5, 1.0)


def _costs(problem: targets.Problem, proposal: dmh.Proposal, steps: int) -> list[float]:
    sampling, chains = timed(partial(problem.sample, proposal, 256, steps, 0))
    costs = []
    for keep in KEEPS:
        gradient = partial(chains.gradient, problem.f, problem.theta, keep=keep, control=None)
        seconds, estimate = timed(gradient)
        costs.append(float((estimate.stderr / problem.sd).square().mean()) * (sampling + seconds))
    return [cost / costs[-1] for cost in costs]


def main() -> None:
    exact = bodyfat.EXACT
    fat = targets.Problem(
        bodyfat.log_prob,
        bodyfat.constrained,
        bodyfat.THETA,
        exact["prior"],
        exact["sd"],
        bodyfat.start,
    )
    cases = {
        "body fat, walk": (fat, bodyfat.walk(), 1500),
        "body fat, MALA": (fat, dmh.MALA(1.03, scale_tril=bodyfat.tril()), 400),
        "Gaussian in 5 dimensions, walk": (targets.gaussian(5), dmh.RandomWalk(1.07), 4000),
    }
    rows = [[name, *_costs(*case)] for name, case in cases.items()]
    report("Variance times seconds, relative to keep=1", ["keep", *map(str, KEEPS)], rows)
