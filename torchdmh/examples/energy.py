"""Trains an energy-based model through a non-smooth loss on its own expectations.

The loss is the L1 distance between the model's histogram and a wanted one. Neither the bins nor the
distance is differentiable in the draws, and the model's normalising constant is never needed.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

import torchdmh as dmh

EDGES = (-1.5, -0.5, 0.5, 1.5)
WANTED = (0.1, 0.35, 0.1, 0.35, 0.1)


class Energy(nn.Module):
    """The log density of one number: a Gaussian tilted by an MLP."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.tilt = nn.Sequential(
            nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        )

    def forward(self, x: Tensor) -> Tensor:
        return (self.tilt(2 * x) - 0.5 * x**2)[:, 0]


def bins(x: Tensor) -> Tensor:
    """``(batch, 1)`` to ``(batch, 5)`` indicators."""
    return torch.bucketize(x.contiguous(), x.new_tensor(EDGES)) == torch.arange(len(WANTED))


def exact_histogram(energy: Energy) -> Tensor:
    """The bins' probabilities by quadrature, with their graph."""
    grid = (torch.arange(-8000, 8000)[:, None] + 0.5) / 1000
    return energy(grid).softmax(0) @ bins(grid).to(grid.dtype)


def train(iterations: int = 300, seed: int = 0) -> Energy:
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        energy = Energy()
    sampler = dmh.Sampler(energy, torch.zeros(256, 1), 20, seed=seed)
    optimiser = torch.optim.Adam(energy.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for _ in range(iterations):
        loss = (sampler().expectation(bins) - torch.tensor(WANTED)).abs().sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return energy


def main() -> None:
    print("wanted ", *(f"{p:.3f}" for p in WANTED))
    print("trained", *(f"{p:.3f}" for p in exact_histogram(train()).tolist()), "(by quadrature)")


if __name__ == "__main__":
    main()
