"""Models with several modes, real or negligible."""

from __future__ import annotations

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.nn.functional import logsigmoid

from .reference import Parts, Problem, normal


def hidden_markov_model() -> Problem:
    """Two states whose labels can swap."""
    y = 2.0 * (torch.rand(80) < 0.15).cumsum(0).remainder(2) - 1 + 0.5 * torch.randn(80)

    def model() -> None:
        level = pyro.sample("level", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
        stay = pyro.sample("stay", dist.Beta(4.0, 2.0).expand([2]).to_event(1))
        moves = torch.where(torch.eye(2, dtype=torch.bool), stay[:, None], 1 - stay[:, None])
        emissions = dist.Normal(level, 0.5).log_prob(y[:, None])
        belief = torch.full((2,), 0.5).log()
        for emission in emissions:
            belief = (belief[:, None] + moves.log()).logsumexp(0) + emission
        pyro.factor("y", belief.logsumexp(0))

    def written(u: Tensor, _: Callable[[int], Tensor]) -> Parts:
        level, stay = u[:, :2], u[:, 2:].sigmoid()
        belief, likelihood = torch.full_like(stay, 0.5), 0
        for value in y:
            belief = belief * stay + (belief * (1 - stay)).flip(1)
            belief = belief * normal(value, level, 0.5).exp()
            likelihood, belief = likelihood + belief.sum(1).log(), belief / belief.sum(1, True)
        up, down = logsigmoid(u[:, 2:]).sum(1), logsigmoid(-u[:, 2:]).sum(1)
        prior = normal(level, 0.0, 2.0).sum(1) + 3 * up + down
        return Parts({"level": level, "stay": stay}, prior, likelihood, up + down)

    return Problem(model, written, [[-1.0, 1.0, 1.5, 1.5], [1.0, -1.0, 1.5, 1.5]])


def ordered_mixture() -> Problem:
    y = torch.where(torch.rand(1000) < 0.6, -2.5, 2.5) + torch.randn(1000)

    def model() -> None:
        level = pyro.sample("level", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
        pyro.factor("belief", dist.Normal(0.0, 2.0).log_prob(level).sum())
        scale = pyro.sample("scale", dist.HalfNormal(2.0).expand([2]).to_event(1))
        share = pyro.sample("share", dist.Beta(5.0, 5.0))
        with pyro.plate("rows", 1000):
            z = pyro.sample("z", dist.Bernoulli(share)).long()
            pyro.sample("y", dist.Normal(level[z], scale[z]), obs=y)

    def written(u: Tensor, _: Callable[[int], Tensor]) -> Parts:
        level, scale = u[:, :2], u[:, 2:4].exp()
        shares = logsigmoid(torch.stack([-u[:, 4], u[:, 4]], 1))
        each = [shares[:, k] + normal(y[:, None], level[:, k], scale[:, k]) for k in (0, 1)]
        prior = (normal(level, 0.0, 2.0) + normal(scale, 0.0, 2.0) + 4 * shares).sum(1)
        rest = (u[:, 2:4] + shares).sum(1) + (level[:, 0] < level[:, 1]).log()
        values = {"level": level, "scale": scale, "share": shares[:, 1].exp()}
        return Parts(values, prior, torch.logaddexp(*each).sum(0), rest)

    return Problem(model, written, [[-2.5, 2.5, 0.0, 0.0, -0.4]], {"factors": {"belief": "prior"}})


def _populations(rates: Tensor) -> Tensor:
    """Log prey and predators under Lotka and Volterra's equations, by 16 midpoint steps."""
    own, other = rates[..., :2] * torch.tensor([1.0, -1]), rates[..., 2:] * torch.tensor([-1.0, 1])
    slope = lambda state: own + other * state.flip(-1).clamp(max=8).exp()
    states = [torch.tensor([0.8, -0.6]).expand_as(own)]
    for _ in range(16):
        states.append(states[-1] + 0.6 * slope(states[-1] + 0.3 * slope(states[-1])))
    return torch.stack(states[1:], -2)


def predator_prey_ode() -> Problem:
    rates = torch.tensor([0.7, 1.0, 0.9, 0.8])
    y = _populations(rates) + 0.2 * torch.randn(16, 2)

    def model() -> None:
        rates = pyro.sample("rates", dist.LogNormal(0.0, 0.5).expand([4]).to_event(1))
        sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0))
        pyro.sample("y", dist.Normal(_populations(rates), sigma).to_event(2), obs=y)

    def written(u: Tensor, _: Callable[[int], Tensor]) -> Parts:
        rates, sigma = u[:, :4].exp(), u[:, 4].exp()
        prior = normal(u[:, :4], 0.0, 0.5).sum(1) + normal(u[:, 4], -1.0) - u.sum(1)
        likelihood = normal(y, _populations(rates), sigma[:, None, None]).sum((1, 2))
        return Parts({"rates": rates, "sigma": sigma}, prior, likelihood, u.sum(1))

    return Problem(model, written, [[*rates.log().tolist(), -1.6]])


def unknown_frequency() -> Problem:
    """One real mode, among many negligible ones."""
    t = torch.linspace(0, 8, 60)
    y = 1.2 * torch.sin(1.1 * t) + 0.5 * torch.randn(60)

    def model() -> None:
        frequency = pyro.sample("frequency", dist.LogNormal(0.0, 1.0))
        size = pyro.sample("size", dist.Normal(0.0, 2.0))
        with pyro.plate("times", 60):
            pyro.sample("y", dist.Normal(size * torch.sin(frequency * t), 0.5), obs=y)

    def written(u: Tensor, _: Callable[[int], Tensor]) -> Parts:
        frequency, size = u[:, :1].exp(), u[:, 1:]
        prior = normal(u[:, 0]) - u[:, 0] + normal(u[:, 1], 0.0, 2.0)
        likelihood = normal(y, size * torch.sin(frequency * t), 0.5).sum(1)
        return Parts({"frequency": frequency, "size": size}, prior, likelihood, u[:, 0])

    return Problem(model, written, [[0.1, 1.2]])


def factor_model() -> Problem:
    """Six loadings that the data fix up to their sign, and a prior that prefers one sign."""
    loadings = torch.tensor([1.0, 0.8, -0.6, 1.2, 0.5, -0.9])
    y = torch.randn(150, 1) * loadings + 0.5 * torch.randn(150, 6)

    def model() -> None:
        w = pyro.sample("w", dist.Normal(0.3, 1.0).expand([6]).to_event(1))
        noise = dist.LowRankMultivariateNormal(torch.zeros(6), w[:, None], torch.full((6,), 0.25))
        with pyro.plate("rows", 150):
            pyro.sample("y", noise, obs=y)

    def written(u: Tensor, _: Callable[[int], Tensor]) -> Parts:
        size = 0.25 + u.square().sum(1)
        likelihood = 2 * (u @ y.double().T).square().sum(1) / size - 75 * size.log()
        return Parts({"w": u}, normal(u, 0.3).sum(1), likelihood)

    return Problem(model, written, [loadings.tolist(), (-loadings).tolist()])
