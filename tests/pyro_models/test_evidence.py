import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam

import torchdmh as dmh

from ..helpers import assert_matches, randn

X = randn(60, 3, dtype=torch.float32) * torch.tensor([0.01, 1.0, 50.0]) + 1
Y = X @ torch.tensor([1.0, -2.0, 0.1]) + randn(60, seed=1, dtype=torch.float32)
COUNTS = torch.tensor([3.0, 0.0, 5.0, 2.0])
SCORES = torch.tensor([2.8, 0.8, -0.3, 0.7, -0.1])


def regression():
    variance = pyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 10 * variance.sqrt()).to_event(1))
    with pyro.plate("data", len(Y)):
        pyro.sample("y", dist.Normal(X @ beta, variance.sqrt()), obs=Y)


def regression_evidence():
    shape = 2 / 3 * (torch.eye(len(Y)) + 100 * X.double() @ X.double().T)
    marginal = dist.MultivariateStudentT(6.0, 0 * Y.double(), torch.linalg.cholesky(shape))
    return marginal.log_prob(Y.double())


def counts():
    rate = pyro.sample("rate", dist.Gamma(2.0, 0.5))
    pyro.sample("n", dist.Poisson(rate), obs=torch.tensor(7.0))
    shares = pyro.sample("shares", dist.Dirichlet(torch.full((4,), 0.5)))
    pyro.sample("counts", dist.Multinomial(10, shares), obs=COUNTS)


def counts_evidence():
    first = dist.GammaPoisson(2.0, 0.5).log_prob(torch.tensor(7.0))
    return first + dist.DirichletMultinomial(torch.full((4,), 0.5), 10).log_prob(COUNTS)


def hierarchy():
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    with pyro.plate("groups", len(SCORES)):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 0.5)), 1.0), obs=SCORES)
    pyro.factor("offset", torch.tensor(1.5))


def hierarchy_evidence():
    return 1.5 + dist.MultivariateNormal(0 * SCORES, 4 + 1.25 * torch.eye(5)).log_prob(SCORES)


def signed():
    """Two modes, and a discrete latent that is summed out."""
    sign = 2 * pyro.sample("sign", dist.Bernoulli(0.3), infer={"enumerate": "parallel"}) - 1
    pyro.sample(
        "y", dist.Normal(sign * pyro.sample("x", dist.Normal(0.0, 2.0)), 0.5), obs=SCORES[0]
    )


MODELS = {
    "regression": (regression, regression_evidence),
    "counts": (counts, counts_evidence),
    "hierarchy": (hierarchy, hierarchy_evidence),
    "reparametrised": (poutine.reparam(hierarchy, {"z": LocScaleReparam(0.0)}), hierarchy_evidence),
    "modes": (signed, lambda: dist.Normal(0.0, math.sqrt(4.25)).log_prob(SCORES[0])),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.one_in(4)
def test_against_conjugate_models_with_the_defaults(name):
    torch.set_default_dtype(torch.float32)
    model, exact = MODELS[name]
    assert_matches(dmh.pyro.evidence(model, seed=0), exact(), 0.03)


@pytest.mark.parametrize(
    ("prior", "scale", "message"),
    [
        (dist.ImproperUniform(dist.constraints.real, (), ()), 1.0, "is improper"),
        (dist.Normal(0.0, 1.0).mask(False), 1.0, "is improper"),
        (dist.Normal(0.0, 1.0), 0.5, "is scaled"),
    ],
)
def test_a_prior_that_does_not_integrate_to_one_is_refused(prior, scale, message):
    def model():
        with poutine.scale(scale=scale):
            x = pyro.sample("x", prior)
        pyro.sample("y", dist.Normal(x, 1.0), obs=SCORES[0])

    with pytest.raises(ValueError, match=f"site 'x' {message}"):
        dmh.pyro.evidence(model)
