"""Targets with exact gradients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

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


def mlp(*, relu: bool = False, f: Callable[[Tensor], Tensor] = energy.bins) -> Problem:
    """Five bin probabilities by default, in the 32 biases of the first layer."""
    torch.manual_seed(0)
    model = energy.Energy().double()
    for index, layer in enumerate(model.tilt if relu else ()):
        model.tilt[index] = layer if isinstance(layer, torch.nn.Linear) else torch.nn.ReLU()
    grid = (torch.arange(-8000, 8000, dtype=F64)[:, None] + 0.5) / 1000
    return _on_grid(model, f, model.get_parameter("tilt.0.bias"), grid)


def logistic(dim: int = 25, rows: int = 500) -> Problem:
    """A logistic regression's means, in the prior's log power. The answer is from a long run."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(rows, dim, dtype=F64, generator=generator)
    truth = 0.5 * torch.randn(dim, dtype=F64, generator=generator)
    y = torch.bernoulli((x @ truth).sigmoid(), generator=generator)
    theta = torch.zeros((), dtype=F64, requires_grad=True)

    def log_prob(beta: Tensor) -> Tensor:
        logits = beta @ x.T
        return logits @ y - softplus(logits).sum(1) - 0.5 * theta.exp() * beta.square().sum(1)

    long = dmh.sample(
        log_prob, torch.zeros(2048, dim, dtype=F64), 1000, proposal=dmh.MALA(), seed=99
    )
    exact = long.gradient(None, theta, estimator="score", control=2).value
    draws = long.draws[:, ::50].flatten(0, 1)

    def start(count: int, seed: int) -> Tensor:
        order = torch.randperm(len(draws), generator=torch.Generator().manual_seed(seed))
        return draws[order[:count]]

    return Problem(log_prob, lambda beta: beta, theta, exact, draws.std(0), start)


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
