"""Each continuous proposal on a 100-dimensional Gaussian: meeting times and cost."""

from __future__ import annotations

import warnings
from functools import partial

import torch
from torch.distributions import Normal

import torchdmh as dmh

from . import targets
from .common import report, timed

CAP = 2000


def _row(problem: targets.Problem, proposal: dmh.Proposal, steps: int) -> list[object]:
    sampling, chains = timed(partial(problem.sample, proposal, 64, steps, 0, max_meeting_time=CAP))
    seconds, estimate = timed(partial(chains.gradient, problem.f, problem.theta, control=None))
    times = chains.summary().meeting_times
    assert times is not None
    variance, unmet = float(estimate.stderr.square().mean()), float((times < 0).double().mean())
    rate, met = float(chains.acceptance_rate.mean()), times[times >= 0].double()
    return [
        f"{rate:.2f}",
        *([f"{met.mean():,.0f}", f"{met.max():,.0f}"] if len(met) else ["none met", ""]),
        f"{unmet:.1%}",
        f"{variance * (sampling + seconds):.1e}",
    ]


def main() -> None:
    one = torch.ones((), dtype=torch.float64)
    cases = {
        "RandomWalk(0.238)": (dmh.RandomWalk(0.238), 1000),
        "MALA(0.75)": (dmh.MALA(0.75), 1000),
        "HMC(0.45)": (dmh.HMC(0.45), 500),
        "Independence(Normal(0, 1.1))": (dmh.Independence(Normal(0 * one, 1.1 * one)), 1000),
        "FromDistribution(Normal(x, 0.238))": (
            dmh.FromDistribution(lambda x: Normal(x, 0.238)),
            300,
        ),
    }
    with warnings.catch_warnings(action="ignore", category=dmh.SamplingWarning):
        rows = [[name, *_row(targets.gaussian(100), *case)] for name, case in cases.items()]
    header = [
        "proposal",
        "acceptance",
        "mean meeting time",
        "longest",
        f"apart after {CAP:,}",
        "variance x s",
    ]
    report("Proposals on a Gaussian in 100 dimensions, dmh, eager", header, rows)
