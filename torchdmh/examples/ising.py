"""Finds the peak of the Ising model's heat capacity by gradient ascent in the temperature."""

from __future__ import annotations

import math

import torch
from torch import Tensor

import torchdmh as dmh


def energy(spins: Tensor) -> Tensor:
    """Of ``(batch, size, size)`` spins of ±1 on a torus, in float64."""
    return -(spins * (spins.roll(1, 1) + spins.roll(1, 2))).flatten(1).float().sum(1).double()


def heat_capacity(chains: dmh.Chains, temperature: Tensor, estimator: str = "dmh") -> Tensor:
    """Per spin, with its graph."""
    powers, sites = torch.tensor([1, 2]), chains.draws[0, 0].numel()
    mean, square = chains.expectation(lambda s: energy(s)[:, None] ** powers, estimator=estimator)
    return (square - mean**2) / (sites * temperature**2)


def exact_heat_capacity(size: int, temperature: Tensor) -> Tensor:
    """Per spin and differentiable, from Kaufman's (1949) partition function of the torus."""
    beta = 1 / temperature if temperature.requires_grad else (1 / temperature).requires_grad_()
    angle = torch.arange(1, 2 * size, dtype=beta.dtype) * math.pi / size
    gamma = ((2 * beta).cosh() / (2 * beta).tanh() - angle.cos()).acosh()
    half = size / 2 * torch.cat([(2 * beta + beta.tanh().log())[None], gamma]).view(size, 2)
    products = (2 * half.cosh()).prod(0).sum() + (2 * half.sinh()).prod(0).sum()
    log_partition = size**2 / 2 * (2 * beta).sinh().log() + products.log()
    (slope,) = torch.autograd.grad(log_partition, beta, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, beta, create_graph=True)
    return beta**2 * curvature / size**2


def ascend(
    size: int = 12,
    start: float = 3.0,
    iterations: int = 60,
    chains: int = 256,
    steps: int = 1000,
    seed: int = 0,
) -> list[float]:
    """The temperature after each iteration.

    This uses the score estimator. Near the peak an alternative can stay apart from the primal chain
    for tens of thousands of steps, so following it for a few would gain little.
    """
    temperature = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    sampler = dmh.Sampler(
        lambda spins: -energy(spins) / temperature,
        torch.ones(chains, size, size, dtype=torch.int8),
        steps,
        warmup=40 * size**2,
        proposal=dmh.SingleSite([-1, 1]),
        seed=seed,
    )
    optimiser = torch.optim.Adam([temperature], 0.04, betas=(0.5, 0.9), maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    path = []
    for _ in range(iterations):
        optimiser.zero_grad()
        heat_capacity(sampler(), temperature, "score").backward()
        optimiser.step()
        schedule.step()
        path.append(temperature.item())
    return path


def main() -> None:
    path = ascend()
    grid = torch.linspace(2, 3, 501, dtype=torch.float64)
    peak = max(grid, key=lambda temperature: exact_heat_capacity(12, temperature).item()).item()
    print("temperatures", *(f"{temperature:.2f}" for temperature in path))
    print(f"found {path[-1]:.3f}; the exact peak on 12 by 12 is at {peak:.3f}")


if __name__ == "__main__":
    main()
