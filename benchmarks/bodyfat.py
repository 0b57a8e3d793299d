"""The body-fat posterior as a plain torch density, with the prior's power as its parameter."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

import torchdmh as dmh
from torchdmh.examples import bodyfat

_, X, Y = bodyfat.load()
EXACT = bodyfat.exact("original")
CENTRE = float(Y.mean())
THETA = torch.zeros((), dtype=torch.float64, requires_grad=True)


def density(xp: Any, x: Any, y: Any, state: Any, theta: Any) -> Any:
    """One formula for torch and for JAX. The state is the coefficients, intercept and log sigma."""
    beta, intercept, log_sigma = state[..., :13], state[..., 13], state[..., 14]
    sigma = xp.exp(log_sigma)
    residual = y - beta @ x.T - intercept[..., None]
    likelihood = -0.5 * (residual**2).sum(-1) / sigma**2 - len(y) * log_sigma
    tails = xp.log1p((sigma / 9.2) ** 2 / 3) + xp.log1p(((intercept - CENTRE) / 9.2) ** 2 / 3)
    return likelihood + 2**theta * (-0.5 * (beta**2).sum(-1) - 2 * tails) + log_sigma


def log_prob(state: Tensor) -> Tensor:
    return density(torch, X, Y, state, THETA)


def constrained(state: Tensor) -> Tensor:
    return torch.cat([state[:, :14], state[:, 14:].exp()], 1)


@functools.cache
def _pilot() -> Tensor:
    start = torch.zeros(2048, 15, dtype=torch.float64)
    draws = dmh.sample(log_prob, start, 400, proposal=dmh.HMC(), seed=0).draws
    return draws[:, ::10].flatten(0, 1)


def start(chains: int, seed: int) -> Tensor:
    """Draws from the posterior, so that no method needs a warm-up."""
    order = torch.randperm(len(_pilot()), generator=torch.Generator().manual_seed(seed))
    return _pilot()[order[:chains]]


@functools.cache
def tril() -> Tensor:
    return torch.linalg.cholesky(_pilot().T.cov())


def walk() -> dmh.RandomWalk:
    return dmh.RandomWalk(scale_tril=2.38 / 15**0.5 * tril())


def sample(chains: int, steps: int, seed: int = 0, **options: Any) -> dmh.Chains:
    options = {"proposal": walk(), "warmup": 0, "progress": False, **options}
    return dmh.sample(log_prob, start(chains, seed), steps, seed=seed, **options)


def gradient(
    chains: int, steps: int, estimator: str, control: str | None, seed: int, **options: Any
) -> Tensor:
    run = sample(chains, steps, seed, compile=True, **options)
    return run.gradient(constrained, THETA, estimator=estimator, control=control).value
