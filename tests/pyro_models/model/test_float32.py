"""Mass at an edge, and terms that cancel."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import tensor

import torchdmh as dmh

from ...helpers import F64, assert_matches, mean_and_error

pytestmark = pytest.mark.filterwarnings("error::torchdmh.PerformanceWarning")


@pytest.fixture(autouse=True)
def float32(float64):
    torch.set_default_dtype(torch.float32)


def assert_conjugate(report, mean, precision):
    """``mean`` takes the prior's and the likelihood's powers."""
    zero = torch.zeros(2, dtype=F64)
    function = lambda exponents: mean(*exponents.exp2())
    slopes = torch.func.jacrev(function)(zero).movedim(-1, 0)
    for found, exact in zip(
        (report.mean, report.prior, report.likelihood), (function(zero), *slopes), strict=True
    ):
        assert_matches(found["p"], exact, precision * report.sd["p"])


@pytest.mark.parametrize("counts", [[5.0, 0.0], [4.0, 0.0, 1.0, 0.0]])
def test_sparse_betas_and_dirichlets(counts):
    counts = tensor(counts)

    def model():
        if len(counts) == 2:
            pyro.sample("k", dist.Binomial(5, pyro.sample("p", dist.Beta(0.1, 0.1))), obs=counts[0])
        else:
            p = pyro.sample("p", dist.Dirichlet(torch.full((4,), 0.1)))
            pyro.sample("k", dist.Multinomial(5, p), obs=counts)

    def mean(prior, likelihood):
        concentration = 1 - 0.9 * prior + likelihood * counts
        return (concentration / concentration.sum())[0 if len(counts) == 2 else slice(None)]

    assert_conjugate(dmh.pyro.sensitivity(model, seed=0), mean, 0.06)


@pytest.mark.study
def test_a_gamma_whose_mass_underflows():
    chains = dmh.pyro.sample(lambda: pyro.sample("p", dist.Gamma(0.02, 1.0)), seed=0)
    below = (chains.draws["p"] < 1e-30).double().mean(1)
    assert_matches(mean_and_error(below), 1e-30**0.02 / math.gamma(1.02), 0.008)


def test_another_family_that_loses_mass_at_an_edge_is_reported():
    with pytest.warns(dmh.SamplingWarning, match="site 'p' are closer to the edge"):
        dmh.pyro.sample(lambda: pyro.sample("p", dist.Kumaraswamy(2.0, 0.1)), num_steps=50, seed=0)


@pytest.mark.parametrize("n", [1e4, 1e6])
@pytest.mark.parametrize("family", ["Binomial", "Poisson"])
def test_large_counts(family, n):
    def model():
        if family == "Binomial":
            pyro.sample(
                "k", dist.Binomial(n, pyro.sample("p", dist.Beta(2.0, 3.0))), obs=tensor(0.3 * n)
            )
        else:
            pyro.sample(
                "k", dist.Poisson(n * pyro.sample("p", dist.Gamma(2.0, 3.0))), obs=tensor(0.3 * n)
            )

    def mean(prior, likelihood):
        rest = 2 + 3 * prior if family == "Binomial" else 3 * prior
        return (1 + prior + 0.3 * n * likelihood) / (rest + n * likelihood)

    assert_conjugate(dmh.pyro.sensitivity(model, seed=0), mean, 0.02)
