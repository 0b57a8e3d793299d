"""Variance times density evaluations for several values of ``keep``."""

from __future__ import annotations

import torchdmh as dmh

from . import bodyfat, targets
from .common import report

KEEPS = (0.05, 0.1, "auto", 0.5, 1.0)


def _costs(chains: dmh.Chains, problem: targets.Problem) -> list[float]:
    costs = []
    for keep in KEEPS:
        estimate = chains.gradient(problem.f, problem.theta, keep=keep, control=None)
        assert chains._run.meeting_times is not None
        evaluations = chains._run.tape.outcome.numel() + chains._run.meeting_times.sum()
        costs.append(float((estimate.stderr / problem.sd).square().mean() * evaluations))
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
    rows = [
        [name, *_costs(problem.sample(proposal, 256, steps, 0), problem)]
        for name, (problem, proposal, steps) in cases.items()
    ]
    report("Variance times evaluations, relative to keep=1", ["keep", *map(str, KEEPS)], rows)
