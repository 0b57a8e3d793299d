import json
import math
from pathlib import Path

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchdmh as dmh
from torchdmh.examples import bodyfat

from ...helpers import assert_matches, studies_but, study
from .. import models

pytestmark = pytest.mark.filterwarnings("error::torchdmh.PerformanceWarning")
NAMES = [name.removesuffix("_grid") for name in vars(models) if name.endswith("_grid")]
SMALL = {"num_chains": 256, "num_steps": 200, "seed": 0}


@pytest.mark.parametrize("name", studies_but(NAMES, "positive", "mixture"))
def test_both_powers_against_quadrature(name):
    options = {
        "ordered_improper": {"factors": {"belief": "prior"}},
    }.get(name, {})
    report = dmh.pyro.sensitivity(getattr(models, name), **SMALL | options)
    for site, exact in models.exact(*getattr(models, f"{name}_grid")()).items():
        for estimate, truth in zip(
            (report.mean, report.prior, report.likelihood), exact, strict=True
        ):
            assert_matches(estimate[site], truth, 0.035 * report.sd[site])


@pytest.mark.parametrize("estimator", ["dmh", "score"])
def test_choosing_priors_and_the_breakdown_by_site(estimator):
    report = dmh.pyro.sensitivity(
        models.positive,
        f=lambda s: s["mean"] > 0.5,
        prior_sites=["mean"],
        estimator=estimator,
        **SMALL,
    )
    prior, likelihood, values = models.positive_grid()
    own, above = models.normal(values["mean"]), {"f": (values["mean"] > 0.5).double()}
    assert_matches(
        report.prior["f"], models.exact(own, likelihood, above, prior - own)["f"][1], 0.005
    )
    assert_matches(
        report.by_site["scale"]["f"],
        models.exact(prior - own, likelihood, above, own)["f"][1],
        0.005,
    )
    torch.testing.assert_close(report.by_site["mean"], report.prior)
    torch.testing.assert_close(report.by_site["y"], report.likelihood)


def test_a_flag_needs_more_than_monte_carlo_error():
    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=torch.tensor(1.2)
        )

    # The sensitivity is 0.29 posterior standard deviations, against a threshold of 0.2.
    assert dmh.pyro.sensitivity(model, **SMALL).conflicts == ["x"]
    noisy = dmh.pyro.sensitivity(
        model, num_chains=32, num_steps=1, seed=0, estimator="dmh", proposal=dmh.RandomWalk()
    )
    assert noisy.conflicts == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_sites": ["y"]}, r"must name some of \['mean', 'scale'\]"),
        ({"factors": {"mean": "prior"}}, r"pyro\.factor"),
        ({"horizon": "finite"}, "one posterior"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        dmh.pyro.sensitivity(models.positive, **options)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["original", study("adjusted")])
@pytest.mark.study
def test_body_fat_matches_every_reference_entry(prior):
    reference = json.loads(Path(__file__).with_name("bodyfat.json").read_text())[prior]
    report, exact = (
        bodyfat.study(prior, num_chains=256, num_steps=250, seed=0),
        bodyfat.exact(prior),
    )
    assert set(report.mean) == set(reference)
    for index, name in enumerate(report.mean):
        entry = reference[name]
        assert {key: column[index].item() for key, column in exact.items()} == pytest.approx(
            entry, abs=3e-6
        )
        for key in ("mean", "prior", "likelihood"):
            assert_matches(getattr(report, key)[name], exact[key][index], 0.025 * entry["sd"])
        assert report.sd[name].item() == pytest.approx(entry["sd"], rel=0.03)
    assert report.conflicts == (["wrist"] if prior == "original" else [])
    assert report.summary()["wrist"]["flag"] == ("conflict" if prior == "original" else "")


@pytest.mark.slow
@pytest.mark.study
def test_the_demo_prints_both_tables_and_saves_its_figure(tmp_path, capsys):
    bodyfat.main(["--chains", "32", "--steps", "40", "--figure", str(tmp_path / "figure.png")])
    rows = [
        line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("wrist")
    ]
    assert [float(row[3]) for row in rows] == pytest.approx([0.21, 0], abs=0.05)
    assert (tmp_path / "figure.png").stat().st_size > 10_000


def implied_distance(report, power):
    """ArviZ's measure on the site "mean", with its quantiles moved by our derivatives.

    To first order, the cumulative Jensen-Shannon distance is the root of
    ``integral(dF^2 / F) / (8 log 2 integral(F))``, for the larger of ``F`` and ``1 - F``.
    """
    draws = report.chains.draws["mean"].flatten()
    levels = torch.special.ndtr(torch.linspace(-3, 3, 25))
    places = draws.quantile(levels)
    slopes = torch.stack([report.derivative(q, power)["mean"].value for q in levels])
    (density,) = torch.gradient(levels, spacing=[places])
    sides = (levels, draws.max() - draws.mean()), (1 - levels, draws.mean() - draws.min())
    squares = [torch.trapezoid((slopes * density) ** 2 / F, places) / area for F, area in sides]
    return (max(squares) / (8 * math.log(2))).sqrt().item()


@pytest.mark.study
def test_arviz_can_power_scale_the_export_and_the_plot_shows_the_report():
    report = dmh.pyro.sensitivity(models.positive, num_chains=256, num_steps=200, seed=0)
    data, draws = report.to_arviz(), report.chains.draws
    expected = dist.Normal(draws["mean"][..., None], draws["scale"][..., None]).log_prob(models.Y)
    assert data.log_likelihood["y"].values == pytest.approx(expected.numpy())
    assert data.log_prior["scale"].values == pytest.approx(
        dist.Gamma(4.0, 3.0).log_prob(draws["scale"]).numpy()
    )
    for part in ("prior", "likelihood"):
        found = (
            arviz.psense(data, group=part)
            if hasattr(arviz, "psense")
            else arviz.psens(data, component=part)
        )
        # ArviZ's distance must be the one that our own derivatives imply.
        assert float(found["mean"]) == pytest.approx(implied_distance(report, part), rel=0.05)

    left, right = report.plot(sites=["scale"])
    assert [label.get_text() for label in left.get_yticklabels()] == ["scale"]
    assert right.lines[0].get_xdata()[0] == report.prior["scale"].value.item()
