"""Derivatives of standard deviations and quantiles."""

import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

import torchdmh as dmh

from ...helpers import assert_matches


def gaussian():
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=2.0)


def skewed():
    pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Gamma(2.0, 2.0))), obs=1.0)


POSTERIORS = {
    gaussian: lambda a, b: scipy.stats.norm(2 * b / (a + b), (a + b) ** -0.5),
    skewed: lambda a, b: scipy.stats.gamma(1 + a + b, scale=1 / (2 * a + b)),
}
QUANTITIES = ("mean", "sd", 0.05, 0.95)


def exact(model, quantity, power):
    def at(exponent):
        powers = (2**exponent, 1) if power == "prior" else (1, 2**exponent)
        law = POSTERIORS[model](*powers)
        return {"mean": law.mean, "sd": law.std}.get(quantity, lambda: law.ppf(quantity))()

    return (at(1e-5) - at(-1e-5)) / 2e-5


@pytest.mark.parametrize("model", POSTERIORS)
@pytest.mark.parametrize("estimator", ["auto", "dmh"])
@pytest.mark.study
def test_closed_forms(model, estimator):
    report = dmh.pyro.sensitivity(model, estimator=estimator, num_steps=500, seed=0)
    for quantity in QUANTITIES:
        for power in ("prior", "likelihood"):
            found = report.derivative(quantity, power)["x"]
            assert_matches(found, exact(model, quantity, power), 0.04 * report.sd["x"])
    torch.testing.assert_close(report.derivative("mean"), report.prior)
    torch.testing.assert_close(report.derivative("sd", "y"), report.derivative("sd", "likelihood"))


@pytest.mark.study
def test_intervals_cover():
    options = {"num_chains": 512, "num_steps": 20, "warmup": 40, "proposal": dmh.RandomWalk(1.5)}
    covered = []
    for seed in range(60):
        report = dmh.pyro.sensitivity(skewed, seed=seed, estimator="score", **options)
        for quantity in QUANTITIES[1:]:
            value, stderr = report.derivative(quantity)["x"]
            covered.append(abs(value - exact(skewed, quantity, "prior")) / stderr)
    errors = torch.stack(covered).view(60, 3)
    assert 0.9 <= (errors < 1.96).double().mean() <= 0.99
    assert errors.square().mean(0).sqrt().tolist() == pytest.approx([1, 1, 1], abs=0.3)


@pytest.mark.parametrize(("scale", "flag"), [(0.01, "strong prior"), (100.0, "")])
def test_a_prior_that_sets_the_spread_is_flagged_though_the_mean_stays(scale, flag):
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, scale)), 10.0), obs=0.0)

    row = dmh.pyro.sensitivity(model, num_steps=100, seed=0).summary()["x"]
    assert row["flag"] == flag
    assert row["spread"] == pytest.approx(-math.log(2) / 2 / (1 + scale**2 / 100), abs=0.03)


def test_the_export_has_the_prior_that_was_scaled_and_the_picture_shows_the_derivatives():
    def model():
        pyro.sample("z", dist.Normal(0.0, 1.0))
        gaussian()

    report = dmh.pyro.sensitivity(model, prior_sites=["x"], num_steps=50, seed=0)
    assert list(report.to_arviz().log_prior) == ["x"]
    assert len(dmh.plot.intervals(report)) == 2
    (axes,) = dmh.plot.intervals(report, sites=["x"], power="likelihood")
    at_half, at_one, _ = axes.lines[2].get_ydata()
    assert at_one == pytest.approx(report.chains.draws["x"].quantile(0.95).item())
    assert at_one - at_half == pytest.approx(
        report.derivative(0.95, "likelihood")["x"].value.item()
    )
    for arguments, message in [
        (("median",), "one of 'mean', 'sd'"),
        ((1.0,), "strictly between"),
        (("sd", "w"), "power must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            report.derivative(*arguments)
