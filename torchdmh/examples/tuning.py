"""Tunes a random walk on the three targets of Arya, Schauer and Seyer (2024)."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

import torchdmh as dmh


def gaussian(x: Tensor) -> Tensor:
    """Unit variances and correlation 0.5."""
    return -(x[:, 0] ** 2 - x[:, 0] * x[:, 1] + x[:, 1] ** 2) / 1.5


def dual_moon(x: Tensor) -> Tensor:
    across = (x[:, 0] - x[:, 1]) / 2
    moons = torch.logaddexp(-0.5 * ((across + 2) / 0.6) ** 2, -0.5 * ((across - 2) / 0.6) ** 2)
    return moons - 3.125 * (x.norm(dim=1) - 2) ** 2


def rosenbrock(x: Tensor) -> Tensor:
    return -50 * (x[:, 1] - x[:, 0] ** 2) ** 2 - 2.5 * x[:, 0] ** 2


TARGETS = {"Gaussian": gaussian, "dual moon": dual_moon, "Rosenbrock": rosenbrock}
# The paper's bulk ESS per million draws, in the worse coordinate, after 200 million transitions.
PAPER_ESS = {"Gaussian": 128_529, "dual moon": 39_980, "Rosenbrock": 24_031}


def fit(log_prob: Callable[[Tensor], Tensor], seed: int = 0) -> dmh.RandomWalk:
    return dmh.tune(log_prob, torch.zeros(256, 2, dtype=torch.float64), seed=seed)


def diagnose(
    log_prob: Callable[[Tensor], Tensor],
    walk: dmh.RandomWalk,
    chains: int = 4,
    steps: int = 250_000,
    seed: int = 1,
) -> dmh.Summary:
    """By default a million draws, as in the paper."""
    init = torch.zeros(chains, 2, dtype=torch.float64)
    return dmh.sample(log_prob, init, steps, warmup=2000, proposal=walk, seed=seed).summary()


def main() -> None:
    print("target      transitions  acceptance  ESS per million    paper")
    for name, log_prob in TARGETS.items():
        walk = fit(log_prob)
        assert walk.history is not None
        summary = diagnose(log_prob, walk, chains=16)
        ess = min(row["ess_bulk"] for row in summary.rows.values()) / 4
        print(
            f"{name:10}  {walk.history.transitions:11,}  {summary.acceptance_rate:10.3f}  "
            f"{ess:15,.0f}  {PAPER_ESS[name]:7,}"
        )


if __name__ == "__main__":
    main()
