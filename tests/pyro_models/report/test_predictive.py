"""A site on which no observation depends is no part of the prior."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchdmh as dmh

from ...helpers import assert_matches
from ..models import Y, exact, grid, normal


def plain(sigma):
    with pyro.plate("new", 3):
        pyro.sample("new_y", dist.Normal(0.0, sigma))


def chained(sigma):
    effect = pyro.sample("new_effect", dist.Normal(0.0, sigma))
    pyro.sample("new_y", dist.Normal(pyro.deterministic("twice", 2 * effect), sigma))


def mixed(sigma):
    pyro.sample("new_y", dist.Normal(0.0, sigma * (1 + pyro.sample("new_z", dist.Bernoulli(0.5)))))


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("predict", [plain, chained, mixed])
def test_it_leaves_the_other_sensitivities_alone(predict, first):
    def model():
        sigma = pyro.sample("sigma", dist.Gamma(3.0, 1.0))
        if first:
            predict(sigma)
        with pyro.plate("data", len(Y)):
            pyro.sample("y", dist.Normal(0.0, sigma), obs=Y)
        if not first:
            predict(sigma)

    (sigma,) = grid((0, 15), points=5000)
    answers = exact(2 * sigma.log() - sigma, normal(Y[:, None], 0, sigma).sum(0), {"sigma": sigma})
    report = dmh.pyro.sensitivity(model, seed=0)
    assert_matches(report.prior["sigma"], answers["sigma"][1], 0.01)
    assert list(report.to_arviz().log_prior) == ["sigma"] and "new_y" in report.by_site


def through_a_discrete_latent():
    weight = pyro.sample("a", dist.Beta(2.0, 2.0))
    pyro.sample("y", dist.Normal(pyro.sample("z", dist.Bernoulli(weight)), 1.0), obs=Y[0])


def through_a_branch():
    z = pyro.sample("z", dist.Bernoulli(pyro.sample("a", dist.Beta(2.0, 2.0))))
    pyro.sample("y", dist.Normal(1.0 if z else 0.0, 1.0), obs=Y[0])


def through_a_comparison():
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal((a > 0) * 1.0, 1.0), obs=Y[0])


def through_a_support():
    b = pyro.sample("b", dist.Uniform(0.0, pyro.sample("a", dist.Gamma(2.0, 1.0))))
    pyro.sample("y", dist.Normal(b, 1.0), obs=Y[0])


def on_some_runs():
    a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
    pyro.sample("y", dist.Normal(a if b > 2.5 else b, 1.0), obs=Y[0])


def with_no_observation():
    pyro.sample("a", dist.Normal(0.0, 1.0))


@pytest.mark.filterwarnings(
    "ignore::torchdmh.PerformanceWarning", "ignore::torchdmh.SamplingWarning"
)
@pytest.mark.parametrize(
    "model",
    [
        through_a_discrete_latent,
        through_a_branch,
        through_a_comparison,
        through_a_support,
        on_some_runs,
        with_no_observation,
    ],
)
def test_a_site_that_is_used_however_indirectly_is_prior(model):
    chains = dmh.pyro.sample(model, num_chains=4, num_steps=4, warmup=0, seed=0)
    assert "a" in chains.to_arviz().log_prior


def test_a_report_s_chains_differentiate_in_the_model_s_tensors():
    loc = torch.tensor(0.5, requires_grad=True)

    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(loc, 1.0)), 1.0), obs=Y[0])

    report = dmh.pyro.sensitivity(model, num_steps=50, seed=0)
    assert_matches(report.chains.gradient(lambda sites: sites["x"] - loc, loc), -0.5, 0.01)
    assert_matches(report.hyperparameters["x.loc"]["x"], 0.5, 0.01)
    assert loc.grad is None
