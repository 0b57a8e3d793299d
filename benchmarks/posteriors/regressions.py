"""Regressions and time series, with one mode and no hierarchy."""

from __future__ import annotations

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .reference import Parts, Problem, normal


def _linear(x: Tensor, y: Tensor, width: float) -> Problem:
    def model() -> None:
        beta = pyro.sample("beta", dist.Normal(0.0, width).expand([x.shape[1]]).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfNormal(width))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)

    both = torch.column_stack([x, y]).double()
    gram = both.T @ both

    def written(u: Tensor, _: Callable[[int], Tensor]) -> Parts:
        beta, sigma = u[:, :-1], u[:, -1].exp()
        residual = torch.nn.functional.pad(beta, (0, 1), value=-1.0)
        likelihood = -0.5 * (residual @ gram * residual).sum(1) / sigma**2 - len(y) * u[:, -1]
        prior = normal(beta, 0.0, width).sum(1) + normal(sigma, 0.0, width)
        return Parts({"beta": beta, "sigma": sigma}, prior, likelihood, u[:, -1])

    fit = torch.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    return Problem(model, written, [[*fit.tolist(), float((y - x @ fit.float()).std().log())]])


def small_regression() -> Problem:
    x = torch.randn(30, 4)
    return _linear(x, x @ torch.randn(4) + 0.7 * torch.randn(30), 1.0)


def large_regression() -> Problem:
    """5,000 rows of 25 covariates, each correlated 0.9 with the next."""
    index = torch.arange(25)
    x = torch.randn(5000, 25) @ torch.linalg.cholesky(0.9 ** (index[:, None] - index).abs()).T
    return _linear(x, x @ torch.randn(25) + torch.randn(5000), 2.0)


def unscaled_regression() -> Problem:
    """An intercept, a year and an income in their own units."""
    x = torch.stack([torch.ones(80), torch.arange(1940.0, 2020), 5e4 + 1e4 * torch.randn(80)], 1)
    return _linear(x, x @ torch.tensor([-900.0, 0.5, 2e-3]) + 20 * torch.randn(80), 1000.0)


def autoregression() -> Problem:
    series = torch.randn(202)
    for t in range(2, 202):
        series[t] += 1.5 * series[t - 1] - 0.6 * series[t - 2]
    return _linear(torch.stack([series[1:-1], series[:-2]], 1), series[2:], 1.0)


def _generalised(
    x: Tensor,
    y: Tensor,
    family: Callable[[Tensor], dist.Distribution],
    log_likelihood: Callable[[Tensor], Tensor],
) -> Problem:
    def model() -> None:
        beta = pyro.sample("beta", dist.Normal(0.0, 2.0).expand([x.shape[1]]).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", family(x @ beta), obs=y)

    def written(u: Tensor, _: Callable[[int], Tensor]) -> Parts:
        return Parts(
            {"beta": u}, normal(u, 0.0, 2.0).sum(1), log_likelihood(u @ x.double().T).sum(1)
        )

    return Problem(model, written, [[0.0] * x.shape[1]])


def logistic_regression() -> Problem:
    x = torch.randn(100, 6)
    y = torch.bernoulli((x @ torch.randn(6)).sigmoid())
    family = lambda eta: dist.Bernoulli(logits=eta)
    return _generalised(x, y, family, lambda eta: logsigmoid((2 * y - 1) * eta))


def poisson_regression() -> Problem:
    """Uncentred covariates under an exponential, so that most starts lie very far out."""
    x = torch.column_stack([torch.ones(100), 10 * torch.rand(100, 2)])
    y = torch.poisson((x @ torch.tensor([0.5, 0.3, -0.1])).exp())
    return _generalised(x, y, lambda eta: dist.Poisson(eta.exp()), lambda eta: y * eta - eta.exp())


def robust_regression() -> Problem:
    x = torch.randn(25, 3)
    y = x @ torch.randn(3) + dist.StudentT(2.0).sample((25,))
    family = lambda eta: dist.StudentT(2.0, eta, 1.0)
    return _generalised(x, y, family, lambda eta: -1.5 * ((y - eta) ** 2 / 2).log1p())
