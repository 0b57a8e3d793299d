"""Models, each with its posterior written out on a grid without Pyro.

A grid function returns the log prior, the log likelihood and the values to compare, all in the
constrained space. The grid is uniform there, so no Jacobian enters.
"""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions import constraints

from ..helpers import F64

Y = torch.tensor([0.3, 1.9, 1.1, -0.4, 1.4, 0.8], dtype=F64)
HOLES = torch.tensor([[0.3, math.nan, 1.1], [math.nan, 1.4, 0.8]], dtype=F64)
PAIRS = torch.tensor([[1.0, 0.8], [-0.5, -0.9], [0.2, 0.6], [1.5, 0.4]], dtype=F64)


def grid(*ranges, points=500):
    axes = [
        low + (torch.arange(points, dtype=F64) + 0.5) * (high - low) / points
        for low, high in ranges
    ]
    return [axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij")]


def normal(x, mean=0.0, scale=1.0):
    return -0.5 * ((x - mean) / scale) ** 2 - torch.as_tensor(scale, dtype=F64).log()


def positive():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    scale = pyro.sample("scale", dist.Gamma(4.0, 3.0))
    pyro.deterministic("ratio", mean / scale)
    with pyro.plate("data", len(Y)):
        pyro.sample("y", dist.Normal(mean, scale), obs=Y)


def positive_grid():
    mean, scale = grid((-5, 5), (0, 8))
    likelihood = normal(Y[:, None], mean, scale).sum(0)
    return (
        normal(mean) + 3 * scale.log() - 3 * scale,
        likelihood,
        {"mean": mean, "scale": scale, "ratio": mean / scale},
    )


def nested_masked_scaled():
    with pyro.plate("groups", 2, dim=-2):
        mean = pyro.sample("mean", dist.Normal(-1.0, 1.0))
        with (
            pyro.plate("data", 3, dim=-1),
            poutine.scale(scale=2.0),
            poutine.mask(mask=~HOLES.isnan()),
        ):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=HOLES)
    pyro.sample(
        "again", dist.Normal(mean, 1.0).expand([2, 3]).mask(~HOLES.isnan()).to_event(2), obs=HOLES
    )


def nested_masked_scaled_grid():
    mean = torch.stack(grid((-4, 4), (-4, 4)), 1)[..., None]
    return normal(mean, -1.0).sum((1, 2)), 3 * normal(HOLES, mean).nansum((1, 2)), {"mean": mean}


def _coins():
    chance = pyro.sample("chance", dist.Beta(4.0, 2.0))
    pyro.sample("heads", dist.Binomial(10, chance))
    pyro.factor("penalty", -2 * chance)


interval_conditioned_factor = poutine.condition(_coins, {"heads": torch.tensor(2.0, dtype=F64)})


def interval_conditioned_factor_grid():
    (p,) = grid((0, 1), points=5000)
    return 3 * p.log() + (1 - p).log(), 2 * p.log() + 8 * (1 - p).log() - 2 * p, {"chance": p}


def simplex():
    shares = pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))
    pyro.sample("counts", dist.Multinomial(9, shares), obs=torch.tensor([6.0, 2.0, 1.0]))


def simplex_grid():
    a, b = grid((0, 1), (0, 1), points=1000)
    shares = torch.stack([a, b, 1 - a - b], 1)[a + b < 0.9999]
    return (
        shares.log() @ torch.tensor([1.0, 2, 4]),
        shares.log() @ torch.tensor([6.0, 2, 1]),
        {"shares": shares},
    )


def ordered_improper():
    cuts = pyro.sample("cuts", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    pyro.factor("belief", dist.Normal(0.0, 1.0).log_prob(cuts).sum())
    pyro.sample("y", dist.Normal(cuts, 1.0).to_event(1), obs=Y[:2])


def ordered_improper_grid():
    low, gap = grid((-6, 6), (0, 8))
    cuts = torch.stack([low, low + gap], 1)
    return normal(cuts).sum(1), normal(Y[:2], cuts).sum(1), {"cuts": cuts}


def correlation():
    tril = pyro.sample("tril", dist.LKJCholesky(2, 3.0))
    pyro.deterministic("rho", tril[1, 0])
    with pyro.plate("data", len(PAIRS)):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), scale_tril=tril), obs=PAIRS)


def correlation_grid():
    (rho,) = grid((-1, 1), points=5000)
    likelihood = normal(PAIRS[:, 1:], rho * PAIRS[:, :1], (1 - rho**2).sqrt()).sum(0)
    return 2 * (1 - rho**2).log(), likelihood, {"rho": rho}


def failing_cholesky():
    rho = pyro.sample("rho", dist.Normal(0.0, 0.5))
    tril = torch.linalg.cholesky(torch.eye(2) + rho * (1 - torch.eye(2)))
    with pyro.plate("data", len(PAIRS)):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), scale_tril=tril), obs=PAIRS)


def failing_cholesky_grid():
    _, likelihood, values = correlation_grid()
    return normal(values["rho"], 0.0, 0.5), likelihood, values


def dependent_support():
    upper = pyro.sample("upper", dist.Gamma(4.0, 2.0))
    x = pyro.sample("x", dist.Uniform(0.0, upper))
    pyro.sample("y", dist.Normal(x, 0.5), obs=Y[1])


def dependent_support_grid():
    upper, x = grid((0, 14), (0, 14), points=1400)
    # The cells on the diagonal are half inside. That weight is not part of the prior.
    upper, x, edge = (v[x <= upper] for v in (upper, x, torch.where(x == upper, math.log(0.5), 0)))
    return 2 * upper.log() - 2 * upper, normal(Y[1], x, 0.5), {"upper": upper, "x": x}, edge


def mixture():
    weight = pyro.sample("weight", dist.Beta(3.0, 3.0))
    mean = pyro.sample("mean", dist.Normal(3.0, 1.0))
    with pyro.plate("data", len(Y)):
        z = pyro.sample("z", dist.Bernoulli(weight))
        pyro.sample("y", dist.Normal(z * mean, 1.0), obs=Y)


def mixture_grid():
    weight, mean = grid((0, 1), (-4, 9))
    each = torch.logaddexp(
        weight.log() + normal(Y[:, None], mean), (1 - weight).log() + normal(Y[:, None])
    )
    return (
        2 * (weight * (1 - weight)).log() + normal(mean, 3.0),
        each.sum(0),
        {"weight": weight, "mean": mean},
    )


def mixture_prior():
    z = pyro.sample("z", dist.Categorical(torch.tensor([0.3, 0.7])))
    mean = pyro.sample("mean", dist.Normal(torch.tensor([-1.0, 1.0])[z], 1.0))
    pyro.sample("y", dist.Normal(mean, 1.0 + z), obs=Y[1])


def mixture_prior_grid():
    (mean,) = grid((-9, 9), points=5000)
    joint = torch.tensor([[0.3], [0.7]]).log() + normal(mean, torch.tensor([[-1.0], [1.0]]))
    total = (joint + normal(Y[1], mean, torch.tensor([[1.0], [2.0]]))).logsumexp(0)
    return joint.logsumexp(0), total - joint.logsumexp(0), {"mean": mean}


def hidden_markov():
    mean, z = pyro.sample("mean", dist.Normal(0.0, 1.0)), 0
    for step in pyro.markov(range(len(Y))):
        z = pyro.sample(f"z{step}", dist.Categorical(torch.tensor([[0.8, 0.2], [0.3, 0.7]])[z]))
        pyro.sample(f"y{step}", dist.Normal(z * mean, 1.0), obs=Y[step])


def hidden_markov_grid():
    (mean,) = grid((-7, 7), points=5000)
    forward = torch.tensor([[1.0, 0.0]])
    for y in Y:
        forward = (
            forward
            @ torch.tensor([[0.8, 0.2], [0.3, 0.7]])
            * normal(y, mean[:, None] * torch.arange(2)).exp()
        )
    return normal(mean), forward.sum(1).log(), {"mean": mean}


def exact(prior, likelihood, values, fixed=0.0):
    """By site: the mean and its derivatives in log2 of the two powers."""
    law = (prior + likelihood + fixed).softmax(0)
    weights = torch.stack(
        [law, *(math.log(2) * law * (part - law @ part) for part in (prior, likelihood))]
    )
    return {name: torch.tensordot(weights, value, 1) for name, value in values.items()}
