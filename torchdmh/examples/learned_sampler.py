"""Learns an annealing run's step sizes and schedule by ascending its bound."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Normal

import torchdmh as dmh

_BASE = Normal(torch.zeros(2), 3.0)


def banana(x: Tensor) -> Tensor:
    """A normalised density, so that log Z is 0."""
    bent = x[:, 1] - 0.5 * x[:, 0] ** 2
    return Normal(0.0, 1.0).log_prob(x[:, 0]) + Normal(0.0, 0.5).log_prob(bent)


def run(log_steps: Tensor, logits: Tensor, chains: int, seed: int) -> dmh.Annealed:
    return dmh.anneal(
        banana,
        _BASE,
        len(logits),
        num_chains=chains,
        schedule=logits.softmax(0).cumsum(0),
        proposal=[dmh.MALA(step) for step in log_steps.exp()],
        seed=seed,
    )


def learn(temperatures: int = 12, iterations: int = 200) -> tuple[Tensor, Tensor]:
    """The log step sizes and the schedule's logits, from steps of 0.3 and an even schedule."""
    log_steps = torch.full((temperatures,), -1.2, requires_grad=True)
    logits = torch.zeros(temperatures, requires_grad=True)
    optimiser = torch.optim.Adam([log_steps, logits], 0.05, betas=(0.8, 0.9), maximize=True)
    for seed in range(iterations):
        optimiser.zero_grad()
        run(log_steps, logits, 512, seed).bound().backward()
        optimiser.step()
    return log_steps.detach(), logits.detach()


def main() -> None:
    for name, iterations in (("before", 0), ("after", 200)):
        log_steps, logits = learn(iterations=iterations)
        result = run(log_steps, logits, 20_000, seed=10**6)
        print(f"{name}: bound {result.bound():.2f} (log Z is 0), ESS {result.ess:,.0f} of 20,000")
    print("step sizes  ", *(f"{step:.2f}" for step in log_steps.exp()))
    print("temperatures", *(f"{beta:.2f}" for beta in logits.softmax(0).cumsum(0)))


if __name__ == "__main__":
    main()
