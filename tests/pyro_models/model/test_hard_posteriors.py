"""Funnels, modes and slow mixing, with the defaults and in float32."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchdmh as dmh
from torchdmh._estimators import coupled

from ...helpers import F64, assert_matches, mean_and_error, parameter, study
from .. import models

pytestmark = pytest.mark.filterwarnings("error::torchdmh.PerformanceWarning")
Y = torch.tensor([0.5, -1.2, 0.9], dtype=torch.float32)


@pytest.fixture(autouse=True)
def float32(float64):
    torch.set_default_dtype(torch.float32)


def hierarchy(form="normal", location=0.0):
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    if form == "multivariate":
        theta = pyro.sample(
            "theta", dist.MultivariateNormal(torch.zeros(3), scale_tril=tau * torch.eye(3))
        )
    with pyro.plate("groups", 3):
        if form == "normal":
            theta = pyro.sample("theta", dist.Normal(location * tau, tau))
        elif form == "log":
            theta = pyro.sample("theta", dist.LogNormal(0.0, tau)).log()
        pyro.sample("y", dist.Normal(theta, 1.0), obs=Y)


def hierarchy_grid(form, location=0.0):
    """The law of tau, with theta's mean and variance given it."""
    (tau,) = models.grid((0, 8), points=200_000)
    v, prior_mean = tau[:, None] ** 2, location * tau[:, None]
    law = (models.normal(tau) + models.normal(Y, prior_mean, (v + 1).sqrt()).sum(1)).softmax(0)
    return tau, law, (Y * v + prior_mean) / (v + 1), v / (v + 1)


@pytest.mark.parametrize("form", ["normal", study("log"), study("multivariate")])
def test_a_centred_hierarchy_keeps_the_meaning_that_it_was_written_with(form):
    tau, law, mean, variance = hierarchy_grid(form)
    prior = models.normal(tau) - 3 * tau.log() - 0.5 * (mean**2 + variance).sum(1) / tau**2
    prior = prior - mean.sum(1) if form == "log" else prior
    likelihood = -0.5 * ((Y - mean) ** 2 + variance).sum(1)
    report = dmh.pyro.sensitivity(hierarchy, (form,), seed=0)
    assert_matches(report.mean["tau"], law @ tau, 0.008)
    for estimate, part in ((report.prior, prior), (report.likelihood, likelihood)):
        assert_matches(estimate["tau"], math.log(2) * law @ ((tau - law @ tau) * part), 0.03)
    assert_matches(
        mean_and_error((report.chains.draws["tau"] < 0.05).double().mean(1)),
        law @ (tau < 0.05).double(),
        0.004,
    )


@pytest.mark.parametrize("estimator", ["dmh", "score"])
def test_the_centring_does_not_move_with_a_parameter(estimator):
    """If it did, the step in f would move too, and the gradient would miss that."""
    location = parameter(0.3, torch.float32)
    _, law, mean, variance = hierarchy_grid("normal", location)
    (exact,) = torch.autograd.grad(law @ torch.special.ndtr(mean / variance.sqrt())[:, 0], location)
    chains = dmh.pyro.sample(hierarchy, ("normal", location), seed=0)
    assert chains._run.density.model.centring.c[1:].max() < 0.5
    estimate = chains.gradient(lambda s: s["theta"][:, 0] > 0, location, estimator=estimator)
    assert_matches(estimate, exact, 0.03 * exact)


def test_each_group_gets_its_own_centring_and_a_learned_proposal_keeps_it():
    def model():
        tau = pyro.sample("tau", dist.LogNormal(0.0, 1.0))
        with pyro.plate("groups", 4):
            theta = pyro.sample("theta", dist.Normal(0.0, tau))
            pyro.sample(
                "y",
                dist.Normal(theta, torch.tensor([0.02, 0.02, 50, 50])),
                obs=torch.tensor([1.0, -1, 0, 0]),
            )

    chains = dmh.pyro.sample(model, num_steps=10, seed=0)
    c = chains._run.density.model.centring.c
    assert c[1:].tolist() == pytest.approx([1, 1, 0, 0], abs=0.25)
    again = dmh.pyro.sample(
        model, proposal=chains.proposal, init={"theta": [1.0, -1, 0, 0]}, num_steps=10, seed=1
    )
    assert torch.equal(again._run.density.model.centring.c, c)
    given = dmh.pyro.sample(model, proposal=dmh.MALA(0.02), num_steps=1, warmup=0, seed=0)
    assert given._run.density.model.centring is None


def test_negligible_modes_are_emptied():
    t = torch.linspace(0, 3.5, 50)
    y = torch.sin(0.3 * t) + 0.3 * torch.randn(50, generator=torch.Generator().manual_seed(0))

    def model():
        w = pyro.sample("w", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(torch.sin(w * t), 0.3).to_event(1), obs=y)

    (w,) = models.grid((-8, 8), points=80_000)
    likelihood = models.normal(y, torch.sin(w[:, None] * t), 0.3).sum(1)
    exact = models.exact(models.normal(w), likelihood, {"w": w, "square": w**2})
    sd, report = (
        (exact["square"][0] - exact["w"][0] ** 2).sqrt(),
        dmh.pyro.sensitivity(model, seed=0),
    )
    assert report.sd["w"].item() == pytest.approx(sd.item(), rel=0.02)
    assert_matches(report.prior["w"], exact["w"][1], 0.03 * exact["w"][1].abs())


def two_signs():
    x = pyro.sample("x", dist.Normal(0.2, 1.0))
    pyro.sample("y", dist.Normal(x**2, 0.2), obs=torch.tensor(9.0))


def test_the_sensitivity_of_two_modes_includes_their_weights():
    (x,) = models.grid((-4, 4), points=80_000)
    exact = models.exact(models.normal(x, 0.2), models.normal(x**2, 9.0, 0.2), {"x": x})["x"]
    report = dmh.pyro.sensitivity(two_signs, seed=0)
    for estimate, truth in zip((report.mean, report.prior), exact, strict=False):
        assert_matches(estimate["x"], truth, 0.04)


def test_a_report_from_chains_that_disagree_says_so_and_flags_nothing():
    def model():
        two_signs()
        pyro.sample(
            "seen",
            dist.Normal(pyro.sample("far", dist.Normal(0.0, 0.04)), 0.04),
            obs=torch.tensor(0.3),
        )

    assert "far" in dmh.pyro.sensitivity(model, num_steps=100, seed=0).conflicts
    with pytest.warns(dmh.SamplingWarning, match="R-hat is .* for x\\.") as caught:
        report = dmh.pyro.sensitivity(
            model, proposal=dmh.MALA(0.04), warmup=200, num_steps=150, seed=0
        )
    assert len(caught) == 1
    assert "unreliable" in repr(report)
    assert all(
        "R-hat is" in text
        for text in (repr(report), repr(report.summary()), report.summary()._repr_html_())
    )
    assert report.conflicts == []
    assert {row["flag"] for row in report.summary().rows.values()} == {""}


def ridge():
    a = pyro.sample("a", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
    b = pyro.sample("b", dist.Normal(0.0, 10.0).expand([3]).to_event(1))
    pyro.sample("y", dist.Normal(b - a**2, 0.5).to_event(1), obs=torch.zeros(3))


@pytest.mark.study
def test_the_defaults_work_harder_where_mala_is_not_enough():
    (a,) = models.grid((-6, 6), points=10_000)
    law = (models.normal(a) + models.normal(a**2, 0.0, math.hypot(10, 0.5))).softmax(0)
    chains = dmh.pyro.sample(ridge, seed=0)
    assert isinstance(getattr(chains.proposal, "proposals", [chains.proposal])[0], dmh.HMC)
    assert chains.draws["a"].shape == (256, 250, 3)
    assert_matches(mean_and_error(chains.draws["a"].square().mean(1)), law @ a**2, 0.025)


@pytest.mark.filterwarnings("ignore::torchdmh.SamplingWarning")
@pytest.mark.parametrize("options", [{"thin": 1}, {"thin": 2}, {"proposal": dmh.MALA()}])
def test_a_given_proposal_or_thinning_is_kept(options):
    chains = dmh.pyro.sample(ridge, num_chains=64, num_steps=5, warmup=400, seed=0, **options)
    assert type(getattr(chains.proposal, "proposals", [chains.proposal])[0]) is dmh.MALA
    assert chains.thin == options.get("thin", 1)


@pytest.mark.parametrize("estimator", ["auto", "combined"])
def test_a_uniform_prior_raises_no_alarm(estimator):
    def model():
        mu = pyro.sample("mu", dist.Uniform(-10.0, 10.0))
        pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.tensor(1.0))

    report = dmh.pyro.sensitivity(model, estimator=estimator, seed=0)
    assert_matches(report.mean["mu"], 1.0, 0.012)
    assert report.prior["mu"].value.abs() < 1e-6


@pytest.mark.filterwarnings("ignore:The coupled and the score")
@pytest.mark.parametrize(("threshold", "rare"), [(1.0, False), (4.6, True)])
def test_alternatives_are_followed_only_if_rare_states_matter(threshold, rare, monkeypatch):
    followed, follow = [], coupled.follow
    monkeypatch.setattr(coupled, "follow", lambda *args: followed.append(1) or follow(*args))
    report = dmh.pyro.sensitivity(
        lambda: pyro.sample("x", dist.Normal(0.0, 1.0)),
        f=lambda s: s["x"] > threshold,
        proposal=dmh.RandomWalk(),
        seed=0,
    )
    assert bool(followed) == rare
    density = torch.tensor(-0.5 * threshold**2, dtype=F64).exp() / math.sqrt(2 * math.pi)
    exact = -math.log(2) * threshold * density / 2
    assert_matches(report.prior["f"], exact, (0.4 if rare else 0.03) * exact.abs())
