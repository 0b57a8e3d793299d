"""A random walk's lag-1 autocovariance on a standard Gaussian, and its derivative in the scale.

The derivative crosses zero near the classical scale of ``2.38 / sqrt(dim)``.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

import torchdmh as dmh


def _product(x0: Tensor, x1: Tensor) -> Tensor:
    return (x0 * x1).mean(1)


def estimate(
    dim: int, scale: float, chains: int = 512, steps: int = 4000, seed: int = 0
) -> tuple[dmh.Estimate, dmh.Estimate]:
    """The autocovariance per coordinate, and its derivative."""
    step = torch.tensor(scale, dtype=torch.float64, requires_grad=True)
    init = torch.randn(
        chains, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
    )
    run = dmh.sample(
        lambda x: -0.5 * (x**2).sum(1),
        init,
        steps,
        warmup=0,
        proposal=dmh.RandomWalk(step),
        seed=seed,
    )
    with torch.no_grad():
        values = run.expectation(_product, lag=1, per_chain=True)
    return dmh.Estimate(values.mean(), values.std() / math.sqrt(chains)), run.gradient(
        _product, step, lag=1
    )


def exact(dim: int, scale: float) -> tuple[float, float]:
    """The same two numbers by quadrature.

    A jump of length ``u`` is accepted with probability ``2 Phi(-u / 2)``, and the autocovariance is
    1 less half the mean squared jump per coordinate.
    """
    step = torch.tensor(scale, dtype=torch.float64, requires_grad=True)
    radius = (torch.arange(20_000, dtype=torch.float64) + 0.5) / 1000
    chi = ((dim - 1) * radius.log() - radius**2 / 2).softmax(0)
    value = 1 - chi @ ((step * radius) ** 2 * torch.special.ndtr(-step * radius / 2)) / dim
    return value.item(), torch.autograd.grad(value, step)[0].item()


def main() -> None:
    print("dim  scale   autocovariance     exact   derivative          exact")
    for dim in (1, 3, 5):
        for scale in (k / math.sqrt(dim) for k in (1.5, 2.38, 3)):
            pairs = zip(estimate(dim, scale), exact(dim, scale), strict=True)
            cells = (f"{e.value:7.4f} ± {e.stderr:.4f}  {truth:7.4f}" for e, truth in pairs)
            print(f"{dim:3}  {scale:.3f}", *cells, sep="  ")


if __name__ == "__main__":
    main()
