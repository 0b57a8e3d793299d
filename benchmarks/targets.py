"""Targets with exact gradients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchdmh as dmh
from torchdmh.examples import energy, tuning

F64 = torch.float64


@dataclass(frozen=True)
class Problem:
    log_prob: Callable[[Tensor], Tensor]
    f: Callable[[Tensor], Tensor]
    theta: Tensor
    exact: Tensor
    sd: Tensor | float  # of f
    start: Callable[[int, int], Tensor]  # exact draws, for a count and a seed

    def sample(
        self, proposal: dmh.Proposal, chains: int, steps: int, seed: int, **options: Any
    ) -> dmh.Chains:
        options = {"warmup": 0, "progress": False, **options}
        return dmh.sample(
            self.log_prob, self.start(chains, seed), steps, proposal=proposal, seed=seed, **options
        )


def _on_grid(
    log_prob: Callable[[Tensor], Tensor], f: Callable[[Tensor], Tensor], theta: Tensor, grid: Tensor
) -> Problem:
    values, law = f(grid).to(grid.dtype), log_prob(grid).detach().softmax(0)
    mean = log_prob(grid).softmax(0) @ values
    exact = torch.stack([torch.autograd.grad(entry, theta, retain_graph=True)[0] for entry in mean])
    sd = (law @ values**2 - mean.detach() ** 2).sqrt().view(-1, *[1] * theta.dim())

    def start(count: int, seed: int) -> Tensor:
        return grid[law.multinomial(count, True, generator=torch.Generator().manual_seed(seed))]

    return Problem(log_prob, f, theta, exact, sd, start)


def gaussian(dim: int) -> Problem:
    """The mean's derivative in the first coordinate of the location."""
    theta, axis = torch.zeros((), dtype=F64, requires_grad=True), torch.eye(dim, dtype=F64)[0]

    def start(count: int, seed: int) -> Tensor:
        return torch.randn(count, dim, dtype=F64, generator=torch.Generator().manual_seed(seed))

    return Problem(
        lambda x: -0.5 * ((x - theta * axis) ** 2).sum(1), lambda x: x, theta, axis, 1.0, start
    )


def dual_moon() -> Problem:
    """The mean's derivative in a linear tilt."""
    theta, axis = (
        torch.zeros(2, dtype=F64, requires_grad=True),
        torch.linspace(-5, 5, 501, dtype=F64),
    )
    return _on_grid(
        lambda x: tuning.dual_moon(x) + x @ theta,
        lambda x: x,
        theta,
        torch.cartesian_prod(axis, axis),
    )


def mlp() -> Problem:
    """Five bin probabilities, in the 32 biases of the first layer."""
    torch.manual_seed(0)
    model = energy.Energy().double()
    grid = (torch.arange(-8000, 8000, dtype=F64)[:, None] + 0.5) / 1000
    return _on_grid(model, energy.bins, model.get_parameter("tilt.0.bias"), grid)


def rare_component() -> Problem:
    """The probability of a Gaussian component of weight 1e-6, in that weight."""
    weight = torch.tensor(1e-6, dtype=F64, requires_grad=True)

    def log_prob(x: Tensor) -> Tensor:
        return torch.logaddexp((-weight).log1p() - 0.5 * x**2, weight.log() - 0.5 * (x - 10) ** 2)[
            :, 0
        ]

    return Problem(
        log_prob, lambda x: x > 5, weight, torch.ones(1, dtype=F64), 1.0, gaussian(1).start
    )
