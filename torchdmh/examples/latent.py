"""Trains a latent-variable model on minibatches, with one posterior for each example.

A latent ``z ~ N(mean, 1)`` is seen as ``y ~ N(z, noise^2)``. The two parameters are learned so that
the posterior mean of ``z`` predicts a label. That mean is linear in ``y``, so the best parameters
follow from least squares.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

import torchdmh as dmh


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mean, self.log_noise = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def forward(self, z: Tensor, y: Tensor) -> Tensor:
        """The log posterior of ``(batch,)`` latents, given each one's observation."""
        return -0.5 * (z - self.mean) ** 2 - 0.5 * ((y - z) / self.log_noise.exp()) ** 2


def make_data(size: int = 2000, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Observations and labels, from ``mean = 1.5`` and ``noise = 0.7``."""
    first, second = torch.randn(2, size, generator=torch.Generator().manual_seed(seed))
    return 1.5 + first + 0.7 * second, 1.5 + first


def least_squares(y: Tensor, labels: Tensor) -> tuple[float, float]:
    """The best ``mean`` and ``noise``, in closed form."""
    covariance = torch.stack([y, labels]).cov()
    slope = covariance[0, 1] / covariance[0, 0]
    return float((labels.mean() - slope * y.mean()) / (1 - slope)), float((1 / slope - 1).sqrt())


def train(
    y: Tensor, labels: Tensor, epochs: int = 20, batch_size: int = 128, seed: int = 0
) -> Model:
    model, generator = Model(), torch.Generator().manual_seed(seed)
    sampler = dmh.Sampler(model, torch.zeros(2 * batch_size), 30, warmup=60, seed=seed)
    optimiser = torch.optim.Adam(model.parameters(), 0.08, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    for _ in range(epochs):
        for batch in torch.randperm(len(y), generator=generator).split(batch_size):
            means = sampler(y[batch].repeat(2)).expectation(per_chain=True)
            # Two chains for each example: the square of one noisy mean would reward low noise.
            first, second = means.view(2, -1) - labels[batch]
            optimiser.zero_grad()
            (first * second).mean().backward()
            optimiser.step()
        schedule.step()
    return model


def main() -> None:
    data = make_data()
    model = train(*data)
    print(f"trained        mean {model.mean.item():.3f}  noise {model.log_noise.exp().item():.3f}")
    print("least squares  mean {:.3f}  noise {:.3f}".format(*least_squares(*data)))


if __name__ == "__main__":
    main()
