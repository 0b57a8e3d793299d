"""Models with a layer of latents. Their answers draw that layer given the rest."""

from __future__ import annotations

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .reference import F64, Parts, Problem, normal


def _centred(errors: Tensor, spread: float) -> Problem:
    y = 2 + spread * torch.randn(len(errors)) + errors * torch.randn(len(errors))

    def model() -> None:
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        tau = pyro.sample("tau", dist.HalfNormal(5.0))
        with pyro.plate("groups", len(y)):
            theta = pyro.sample("theta", dist.Normal(mu, tau))
            pyro.sample("y", dist.Normal(theta, errors), obs=y)

    def written(u: Tensor, noise: Callable[[int], Tensor]) -> Parts:
        mu, tau, z = u[:, :1], u[:, 1:].exp(), noise(len(y))
        sd = (tau**-2 + errors**-2).rsqrt()
        theta = sd**2 * (mu / tau**2 + y / errors**2) + sd * z
        prior = (normal(mu, 0.0, 5.0) + normal(tau, 0.0, 5.0))[:, 0] + normal(theta, mu, tau).sum(1)
        rest = u[:, 1] + (sd.log() + 0.5 * z**2).sum(1)
        values = {"mu": mu, "tau": tau, "theta": theta}
        return Parts(values, prior, normal(y, theta, errors).sum(1), rest)

    return Problem(model, written, [[2.0, 1.0]])


def hierarchy_with_weak_data() -> Problem:
    return _centred(torch.linspace(9, 18, 8), 3.0)


def hierarchy_with_strong_data() -> Problem:
    return _centred(torch.full((12,), 0.1), 3.0)


def hierarchy_with_mixed_data() -> Problem:
    return _centred(torch.tensor([0.1] * 6 + [20.0] * 6), 3.0)


def large_hierarchy() -> Problem:
    """397 groups and three more latents, with 12,000 rows."""
    groups, rows = 397, 12_000
    group = torch.randint(groups, (rows,))
    y = (1 + 0.7 * torch.randn(groups))[group] + torch.randn(rows)

    def model() -> None:
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        tau = pyro.sample("tau", dist.HalfNormal(2.0))
        sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
        with pyro.plate("groups", groups):
            theta = pyro.sample("theta", dist.Normal(mu, tau))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(theta[group], sigma), obs=y)

    count, total = (group.bincount(x.double(), groups) for x in (torch.ones(rows), y))

    def written(u: Tensor, noise: Callable[[int], Tensor]) -> Parts:
        mu, (tau, sigma), z = u[:, :1], u[:, 1:].exp().split(1, 1), noise(groups)
        sd = (tau**-2 + count / sigma**2).rsqrt()
        theta = sd**2 * (mu / tau**2 + total / sigma**2) + sd * z
        top = normal(mu, 0.0, 5.0) + normal(tau, 0.0, 2.0) + normal(sigma, 0.0, 2.0)
        squares = y.double().square().sum() + (count * theta**2 - 2 * total * theta).sum(1)
        return Parts(
            {"mu": mu, "tau": tau, "sigma": sigma, "theta": theta},
            top[:, 0] + normal(theta, mu, tau).sum(1),
            -0.5 * squares / sigma[:, 0] ** 2 - rows * u[:, 2],
            u[:, 1:].sum(1) + (sd.log() + 0.5 * z**2).sum(1),
        )

    return Problem(model, written, [[1.0, -0.3, 0.0]])


def _kernel(x: Tensor, length: Tensor, size: Tensor) -> Tensor:
    distance = (x[:, None] - x) / length[..., None, None]
    return size[..., None, None] ** 2 * (-0.5 * distance**2).exp() + 1e-3 * torch.eye(len(x))


def _gaussian_process(whitened: bool) -> Problem:
    x = torch.linspace(-10, 10, 11)
    counts = torch.poisson((2 + torch.sin(x / 3)).exp())

    def model() -> None:
        length = pyro.sample("length", dist.Gamma(25.0, 5.0))
        size = pyro.sample("size", dist.HalfNormal(2.0))
        covariance = _kernel(x, length, size)
        if whitened:
            z = pyro.sample("latent", dist.Normal(0.0, 1.0).expand([11]).to_event(1))
            f = torch.linalg.cholesky(covariance) @ z
        else:
            f = pyro.sample("latent", dist.MultivariateNormal(torch.zeros(11), covariance))
        with pyro.plate("places", 11):
            pyro.sample("counts", dist.Poisson(f.exp()), obs=counts)

    def written(u: Tensor, noise: Callable[[int], Tensor]) -> Parts:
        (length, size), e = u.clamp(-8, 6).exp().unbind(1), noise(11)
        tril = torch.linalg.cholesky(_kernel(x.double(), length, size))
        # Each count is roughly a Gaussian observation of its log. Less weight keeps the tails safe.
        weight, seen = 0.7 * counts.double(), (counts.double() + 0.1).log()
        root = torch.linalg.cholesky(torch.eye(11) + tril.mT @ (weight[:, None] * tril))
        mean = torch.cholesky_solve(tril.mT @ (weight * seen)[:, None], root)
        z = mean + torch.linalg.solve_triangular(root.mT, e[..., None], upper=True)
        f, z = (tril @ z)[..., 0], z[..., 0]
        volume = 0.0 if whitened else tril.diagonal(0, 1, 2).log().sum(1)
        prior = 24 * u[:, 0] - 5 * length + normal(size, 0.0, 2.0) + normal(z).sum(1) - volume
        rest = u.sum(1) + volume + (0.5 * e**2 - root.diagonal(0, 1, 2).log()).sum(1)
        values = {"length": length, "size": size, "latent": z if whitened else f}
        return Parts(values, prior, (counts * f - f.exp()).sum(1), rest)

    return Problem(model, written, [[1.6, 0.5]])


def latent_gaussian_process() -> Problem:
    return _gaussian_process(whitened=False)


def whitened_gaussian_process() -> Problem:
    return _gaussian_process(whitened=True)


def beta_binomial_hierarchy() -> Problem:
    """A funnel that no change of location and scale removes."""
    trials = torch.full((15,), 30.0)
    y = dist.Binomial(trials, dist.Beta(4.0, 8.0).sample((15,))).sample()

    def model() -> None:
        mean = pyro.sample("mean", dist.Beta(2.0, 2.0))
        weight = pyro.sample("weight", dist.Gamma(2.0, 0.1))
        with pyro.plate("groups", 15):
            p = pyro.sample("p", dist.Beta(mean * weight, (1 - mean) * weight))
            pyro.sample("y", dist.Binomial(trials, p), obs=y)

    def written(u: Tensor, _: Callable[[int], Tensor]) -> Parts:
        mean, weight = u[:, :1].clamp(-9, 9).sigmoid(), u[:, 1:].clamp(-9, 9).exp()
        a, b = mean * weight, (1 - mean) * weight
        given = torch.distributions.Beta(a + y, b + trials - y)
        p = given.sample().to(F64)
        top = ((mean * (1 - mean)).log() + weight.log())[:, 0]
        prior = top - 0.1 * weight[:, 0] + torch.distributions.Beta(a, b).log_prob(p).sum(1)
        likelihood = (y * p.log() + (trials - y) * (-p).log1p()).sum(1)
        values = {"mean": mean, "weight": weight, "p": p}
        return Parts(values, prior, likelihood, top - given.log_prob(p).sum(1))

    return Problem(model, written, [[-0.7, 2.5]])
