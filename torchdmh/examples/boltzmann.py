"""Trains a restricted Boltzmann machine on the 8 by 8 digits, by maximum likelihood.

The log likelihood is the data's unnormalised log density less log Z, and persistent Gibbs chains
give the gradient of log Z. With few hidden units Z can be summed exactly, which checks the result.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli
from torch.nn.functional import softplus

import torchdmh as dmh

from . import digits


class Machine(nn.Module):
    """A call gives the joint log density of the ``"visible"`` and the ``"hidden"`` units."""

    def __init__(self, visible: int, hidden: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(0.1 * torch.randn(visible, hidden))
        self.visible_bias = nn.Parameter(torch.zeros(visible))
        self.hidden_bias = nn.Parameter(torch.zeros(hidden))

    def forward(self, state: Mapping[str, Tensor]) -> Tensor:
        visible, hidden = state["visible"], state["hidden"]
        return visible @ self.visible_bias + (self._to_hidden(visible) * hidden).sum(1)

    def _to_hidden(self, visible: Tensor) -> Tensor:
        return visible @ self.weight + self.hidden_bias

    def _to_visible(self, hidden: Tensor) -> Tensor:
        return hidden @ self.weight.T + self.visible_bias

    def gibbs(self) -> dmh.Proposal:
        """Each step redraws one layer, given the other."""
        hidden = dmh.FromDistribution(lambda x: Bernoulli(logits=self._to_hidden(x["visible"])))
        visible = dmh.FromDistribution(lambda x: Bernoulli(logits=self._to_visible(x["hidden"])))
        return dmh.Mixture([dmh.Block(hidden, "hidden"), dmh.Block(visible, "visible")])

    def marginal(self, visible: Tensor) -> Tensor:
        """The unnormalised log density of images, with the hidden units summed out."""
        return visible @ self.visible_bias + softplus(self._to_hidden(visible)).sum(1)

    def exact_log_normalizer(self) -> Tensor:
        """By a sum over all the hidden states."""
        count = len(self.hidden_bias)
        hidden = (torch.arange(2**count)[:, None] >> torch.arange(count) & 1).to(self.weight)
        return (hidden @ self.hidden_bias + softplus(self._to_visible(hidden)).sum(1)).logsumexp(0)

    def log_likelihood(self, images: Tensor) -> float:
        """Exact, in nats for each image."""
        return (self.marginal(images).mean() - self.exact_log_normalizer()).item()


def train(images: Tensor, hidden: int = 16, iterations: int = 1500, seed: int = 0) -> Machine:
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        model = Machine(images.shape[1], hidden)
    init = {"visible": images[:256], "hidden": torch.zeros(len(images[:256]), hidden)}
    sampler = dmh.Sampler(model, init, 10, warmup=20, proposal=model.gibbs(), seed=seed)
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for _ in range(iterations):
        loss = sampler().log_normalizer_surrogate() - model.marginal(images).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return model


def independent_pixels(images: Tensor, held_out: Tensor) -> float:
    """The held-out log likelihood of a model with no hidden units."""
    shares = (images.sum(0) + 1) / (len(images) + 2)
    return Bernoulli(shares).log_prob(held_out).sum(1).mean().item()


def main() -> None:
    images, held_out = digits.load()
    print("exact held-out log likelihood, in nats for each image")
    print(f"Boltzmann machine   {train(images).log_likelihood(held_out):.2f}")
    print(f"independent pixels  {independent_pixels(images, held_out):.2f}")


if __name__ == "__main__":
    main()
