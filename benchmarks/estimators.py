"""The coupled estimator beside the score estimator, on the same draws."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

import torchdmh as dmh

from . import targets
from .common import accuracy, report


def _estimate(
    problem: targets.Problem,
    proposal: dmh.Proposal,
    size: tuple[int, int],
    estimator: str,
    seed: int,
) -> Tensor:
    chains = problem.sample(proposal, *size, seed)
    return chains.gradient(problem.f, problem.theta, estimator=estimator, control=None).value


def main() -> None:
    moon = dmh.RandomWalk(scale_tril=torch.tensor([[2.4, 0], [-1.9, 1.4]]))
    cases = [
        ("dual moon", targets.dual_moon(), moon, (256, 500), 30),
        (
            "Gaussian, 100 dimensions, HMC",
            targets.gaussian(100),
            dmh.HMC(0.45),
            (256, 100),
            4,
        ),
        ("MLP energy", targets.mlp(), dmh.RandomWalk(2.4), (64, 1000), 20),
        ("rare component", targets.rare_component(), dmh.RandomWalk(8.0), (128, 1000), 40),
    ]
    rows = []
    for name, problem, proposal, size, repeats in cases:
        both = {key: partial(_estimate, problem, proposal, size, key) for key in ("dmh", "score")}
        coupled, score = accuracy(both, problem.exact, problem.sd, repeats).values()
        rows.append(
            [
                name,
                coupled.seconds,
                f"{coupled.error:.1e}",
                score.seconds,
                f"{score.error:.1e}",
                score.cost / coupled.cost,
            ]
        )
    header = [
        "target",
        "dmh s",
        "dmh error",
        "score s",
        "score error",
        "accuracy per second, dmh over score",
    ]
    report("Estimators, eager, with control=None", header, rows)
