"""Ordinary models run as a scalar program, and give the tensor path's answer."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchdmh as dmh

from ...helpers import F64, assert_matches
from .. import models

pytestmark = pytest.mark.filterwarnings("error::torchdmh.SamplingWarning")
COUNTS = torch.tensor([2.0, 4, 3, 1, 3, 2, 7, 5, 8, 6, 4, 7])
QUIET = pytest.mark.filterwarnings("error::torchdmh.PerformanceWarning")


def loop():
    phi, error = pyro.sample("phi", dist.Uniform(-1.0, 1.0)), 0.0
    for step, y in enumerate(models.Y):
        pyro.sample(f"y{step}", dist.StudentT(4.0, phi * error, 1.0), obs=y)
        error = y - phi * error


def correlated():
    tril = pyro.sample("tril", dist.LKJCholesky(2, torch.tensor(2.0)))
    with pyro.plate("data", len(models.PAIRS)):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), scale_tril=tril), obs=models.PAIRS)


@pytest.mark.parametrize(
    "model", [models.positive, models.nested_masked_scaled, models.hidden_markov, loop, correlated]
)
def test_both_paths_give_one_answer(model, monkeypatch):
    options = {"num_chains": 16, "num_steps": 20, "warmup": 20, "seed": 0, "control": 1}
    run = lambda: dmh.pyro.sensitivity(model, proposal=dmh.MALA(0.3), **options)
    scalar = run()
    monkeypatch.setattr("torchdmh._graph.fixed.is_native", lambda _: False)
    tensors = run()
    assert [x.chains._run.density._fixed.is_scalar for x in (scalar, tensors)] == [True, False]
    torch.testing.assert_close((scalar.mean, scalar.prior), (tensors.mean, tensors.prior))


def test_compile_has_nothing_to_add_to_a_scalar_program():
    density = dmh.pyro.sample(loop, num_steps=2, compile=True, seed=0)._run.density
    assert density._fixed.is_scalar and not density.is_compiled


def test_a_density_that_magnifies_rounding_still_has_a_gradient():
    torch.set_default_dtype(torch.float32)
    shift = torch.tensor(0.0, requires_grad=True)

    def model():
        x = pyro.sample("x", dist.Normal(shift, 1.0))
        pyro.factor("noise", 1e5 * (x.sigmoid() + (-x).sigmoid() - 1))

    chains = dmh.pyro.sample(model, num_steps=100, seed=0)
    assert_matches(chains.gradient(None, shift, control=None)["x"], 1, 0.03)


@QUIET
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_positive_ordered_vector(batch):
    def model():
        support = dist.constraints.positive_ordered_vector
        x = pyro.sample("x", dist.ImproperUniform(support, batch, (2,)).to_event(len(batch)))
        pyro.factor("decay", -x.sum())

    assert_matches(dmh.pyro.sensitivity(model, seed=0).mean["x"], [0.5, 1.5], 0.02)


@QUIET
@pytest.mark.parametrize("family", ["discrete", "gaussian", "independent"])
def test_a_hidden_markov_model_with_no_duration(family):
    y, eye = models.Y[:, None], torch.eye(1)
    normal = lambda mean: dist.Normal(mean, 1.0).to_event(1)

    def hmm(shift):
        if family == "discrete":
            return dist.DiscreteHMM(torch.zeros(2), torch.eye(2), normal(shift + torch.eye(2, 1)))
        start = normal(torch.zeros(1))
        found = dist.GaussianHMM(start, eye, start, eye, normal(shift[None]))
        return found if family == "gaussian" else dist.IndependentHMM(found.expand([1]))

    def model():
        pyro.sample("y", hmm(pyro.sample("shift", dist.Normal(0.0, 1.0))), obs=y)

    grid = torch.linspace(-5, 5, 41)
    exact = torch.stack([hmm(x).log_prob(y) - x**2 / 2 for x in grid]).softmax(0) @ grid
    assert_matches(dmh.pyro.sensitivity(model, num_steps=50, seed=0).mean["shift"], exact, 0.02)


def change_point(others=0):
    early, late = (pyro.sample(name, dist.Gamma(2.0, 0.5)) for name in ("early", "late"))
    tau = pyro.sample("tau", dist.Uniform(0.0, float(len(COUNTS))))
    if others:
        pyro.sample("others", dist.Normal(torch.ones(others), 1.0).to_event(1))
    with pyro.plate("days", len(COUNTS)) as day:
        pyro.sample("counts", dist.Poisson(torch.where(day < tau, early, late)), obs=COUNTS)


def splits():
    """The log joint density of the counts and each day on which the rate may change."""

    def segment(y):
        shape = 2 + y.sum()
        return 2 * math.log(0.5) + shape.lgamma() - shape * math.log(0.5 + len(y))

    y = COUNTS.to(F64)
    each = torch.stack([segment(y[:k]) + segment(y[k:]) for k in range(1, len(y) + 1)])
    return each - (y + 1).lgamma().sum() - math.log(len(y))


@pytest.mark.parametrize("others", [0, 20])
def test_a_density_with_steps_gets_no_trajectories(others):
    report = dmh.pyro.sensitivity(change_point, (others,), seed=0)
    assert "HMC" not in repr(report.chains.proposal)
    assert_matches(report.mean["tau"], splits().softmax(0) @ (torch.arange(12) + 0.5), 0.03)


def test_the_evidence_of_a_change_point():
    assert_matches(
        dmh.pyro.evidence(change_point, num_steps=30, seed=0), splits().logsumexp(0), 0.04
    )


@pytest.mark.parametrize(
    ("name", "meant"), [("num_samples", "num_steps"), ("tolerence", "tolerance"), ("y", "kwargs")]
)
@pytest.mark.parametrize("function", [dmh.pyro.sample, dmh.pyro.sensitivity])
def test_an_unknown_option_is_named(function, name, meant):
    with pytest.raises(TypeError, match=f"^There is no option '{name}'.*{meant}"):
        function(models.positive, **{name: 1})
