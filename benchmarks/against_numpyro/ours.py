"""The models as a user of Pyro would write them, and our side of each measurement."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchdmh as dmh
import torchdmh.pyro

from .data import Data, runge_kutta


def eight_schools(error: Tensor, y: Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu + tau * z, error), obs=y)


def logistic(x: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(0.0, 2.5).expand([x.shape[1]]).to_event(1))
    alpha = pyro.sample("alpha", dist.Normal(0.0, 5.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=alpha + x @ beta), obs=y)


def hierarchy(groups: int, group: Tensor, x: Tensor, y: Tensor) -> None:
    mu, beta = (pyro.sample(name, dist.Normal(0.0, 5.0)) for name in ("mu", "beta"))
    tau, sigma = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("tau", "sigma"))
    with pyro.plate("groups", groups):
        alpha = pyro.sample("alpha", dist.Normal(mu, tau))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(alpha[group] + beta * x, sigma), obs=y)


large_hierarchy = hierarchy


def item_response(y: Tensor) -> None:
    people, items = pyro.plate("people", len(y), dim=-2), pyro.plate("items", y.shape[1], dim=-1)
    with items:
        slope = pyro.sample("slope", dist.LogNormal(0.0, 0.5))
        difficulty = pyro.sample("difficulty", dist.Normal(0.0, 2.0))
    with people:
        ability = pyro.sample("ability", dist.Normal(0.0, 1.0))
    with people, items:
        pyro.sample("y", dist.Bernoulli(logits=slope * (ability - difficulty)), obs=y)


def arma(y: Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    phi, theta = (pyro.sample(name, dist.Uniform(-1.0, 1.0)) for name in ("phi", "theta"))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    error = y[0] - mu
    for t in range(1, len(y)):
        mean = mu + phi * y[t - 1] + theta * error
        pyro.sample(f"y{t}", dist.Normal(mean, sigma), obs=y[t])
        error = y[t] - mean


def hidden_markov(y: Tensor) -> None:
    ordered = dist.constraints.positive_ordered_vector
    rates = pyro.sample("rates", dist.ImproperUniform(ordered, (), (2,)))
    pyro.factor("rates_prior", dist.Gamma(2.0, 0.5).log_prob(rates).sum())
    moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1)).log()
    belief = torch.full((2,), 0.5).log()
    for emission in dist.Poisson(rates).log_prob(y[:, None]):
        belief = (belief[:, None] + moves).logsumexp(0) + emission
    pyro.factor("y", belief.logsumexp(0))


def predator_prey(y: Tensor) -> None:
    rates = pyro.sample("rates", dist.LogNormal(0.0, 0.5).expand([4]).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0))
    states, constants = [(torch.tensor(0.5), torch.tensor(-0.5))], (*rates, torch.exp)
    for _ in y:
        states.append(runge_kutta(states[-1], constants))
    path = torch.stack([torch.stack(state) for state in states[1:]])
    pyro.sample("y", dist.Normal(path, sigma).to_event(2), obs=y)


def model_of(name: str, data: Data) -> Callable[[], None]:
    tensors = {k: torch.from_numpy(x) if isinstance(x, np.ndarray) else x for k, x in data.items()}
    return partial(globals()[name], **tensors)


def fit(name: str, data: Data, **options: Any) -> dmh.pyro.SensitivityReport:
    factors = {"rates_prior": "prior"} if name == "hidden_markov" else None
    options = {"seed": 0, "progress": False, "factors": factors, **options}
    return dmh.pyro.sensitivity(model_of(name, data), **options)


def worst_error(name: str, data: Data, tolerance: float | None = None) -> float:
    """Of a mean or a derivative, in posterior standard deviations."""
    torch.set_default_dtype(torch.float64)
    report = fit(name, data, tolerance=tolerance)
    parts = report.mean, report.prior, report.likelihood
    return max(float((x.stderr / report.sd[k]).max()) for part in parts for k, x in part.items())


def value_and_grad(name: str, data: Data) -> Callable[[], Any]:
    torch.set_default_dtype(torch.float64)
    run = dmh.pyro.sample(model_of(name, data), num_steps=1, warmup=0, seed=0)._run
    return partial(run.density.evaluate, run.density.start / 4)
