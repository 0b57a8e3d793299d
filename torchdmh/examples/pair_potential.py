"""Fits a pair potential to a radial histogram, for particles in a periodic box.

The histogram comes from a known potential, which the fit should find again. It counts pairs in
bins, so it has no gradient in the positions: all of the gradient comes from the sampler.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

import torchdmh as dmh

PARTICLES, BOX = 8, 4.0
# The potential has one height for each bin of this width, in units of kT, and is 0 beyond them.
WIDTH, TRUTH = 0.3, (2.0, 1.0, -0.6, -0.3, 0.2)


def histogram(positions: Tensor) -> Tensor:
    """From ``(batch, particles, 2)`` to the ``(batch, bins)`` counts of pairs by distance."""
    first, second = torch.triu_indices(positions.shape[1], positions.shape[1], 1)
    offsets = positions[:, first] - positions[:, second]
    distances = (offsets - BOX * (offsets / BOX).round()).norm(dim=2)
    bins = (distances / WIDTH).long().clamp(max=len(TRUTH))
    counts = positions.new_zeros(len(positions), len(TRUTH) + 1)
    return counts.scatter_add(1, bins, torch.ones_like(distances))[:, :-1]


def sampler(heights: Tensor, steps: int, seed: int) -> Callable[[], dmh.Chains]:
    """Each step moves one particle, which wraps around the box."""
    generator = torch.Generator().manual_seed(seed)
    return dmh.Sampler(
        lambda positions: -histogram(positions) @ heights,
        BOX * torch.rand(256, PARTICLES, 2, generator=generator),
        steps,
        warmup=400,
        thin=PARTICLES // 2,
        proposal=dmh.Block(dmh.RandomWalk(period=BOX), size=2),
        seed=seed,
    )


def observe(steps: int = 500, seed: int = 1) -> Tensor:
    """The mean histogram under the true potential."""
    return sampler(torch.tensor(TRUTH), steps, seed)().expectation(histogram)


def fit(observed: Tensor, iterations: int = 200, seed: int = 0) -> Tensor:
    heights = torch.zeros(len(TRUTH), requires_grad=True)
    chains = sampler(heights, 8, seed)
    optimiser = torch.optim.Adam([heights], 0.15, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for _ in range(iterations):
        found = chains().expectation(histogram, estimator="score")
        optimiser.zero_grad()
        ((found - observed).square() / observed).sum().backward()
        optimiser.step()
        schedule.step()
    return heights.detach()


def main() -> None:
    print("true   ", *(f"{height:5.2f}" for height in TRUTH))
    print("fitted ", *(f"{height:5.2f}" for height in fit(observe()).tolist()))


if __name__ == "__main__":
    main()
