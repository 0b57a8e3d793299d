"""Derivatives in the weights of observations, and what follows from them."""

import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch import tensor

import torchdmh as dmh
from torchdmh.examples import bodyfat

from ...helpers import F64, assert_matches, randn
from .. import models
from ..models import HOLES, Y, grid
from .test_hyperparameters import RESPONSE, X, assert_close_to, regression, regression_mean

pytestmark = pytest.mark.filterwarnings("error::torchdmh.SamplingWarning")
INFLUENCE = torch.func.jacrev(lambda w: regression_mean(weights=w))(torch.ones(len(X), dtype=F64))
(LINE,) = grid((-8, 8), points=4000)


def exact(each, x=LINE):
    """From ``(*batch, points)`` log likelihoods, under a standard normal prior."""
    law = (each.flatten(0, -2).sum(0) - x**2 / 2).softmax(0)
    return each @ (law * (x - law @ x))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_conjugate_regression_is_within_a_hundredth(dtype):
    torch.set_default_dtype(dtype)
    report = dmh.pyro.sensitivity(
        regression, (X.to(dtype), RESPONSE.to(dtype)), num_steps=100, seed=0
    )
    assert_close_to(report.influence["y"]["beta"], INFLUENCE, 0.0025)
    centred = INFLUENCE - INFLUENCE.mean(1, keepdim=True)
    torch.testing.assert_close(
        report.robust_sd["beta"], centred.norm(dim=1).to(dtype), rtol=0.01, atol=0
    )


def test_very_many_are_summed_group_by_group(monkeypatch):
    options = {"num_chains": 100, "control": None, "seed": 0}
    whole = dmh.pyro.sensitivity(regression, **options).influence["y"]["beta"]
    monkeypatch.setattr("torchdmh._estimators.covariance._MOST_PARTS", 0)
    monkeypatch.setattr("torchdmh._estimators.covariance._MOST_NUMBERS", 10_000)
    found = dmh.pyro.sensitivity(regression, **options).influence["y"]["beta"]
    torch.testing.assert_close(found.value, whole.value)
    assert_matches(found, INFLUENCE, 0.005)
    assert abs((found.stderr / whole.stderr).mean() - 1) < 0.1


def logistic(x, y):
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=beta * x), obs=y)


def test_a_logistic_regression_and_its_refit():
    x, y = randn(30), (randn(30, seed=1) < 0.5 * randn(30)).double()
    each = dist.Bernoulli(logits=x[:, None] * LINE).log_prob(y[:, None])
    report = dmh.pyro.sensitivity(logistic, (x, y), seed=0)
    assert_matches(report.influence["y"]["beta"], exact(each), 0.001)
    indices, predicted, refitted = report.fewest_to_drop(
        "beta", to := report.mean["beta"].value - 0.2
    )
    dropped, mean = indices["y"], report.mean["beta"].value
    assert dropped.tolist() == exact(each).argsort(descending=True)[: len(dropped)].tolist()
    assert predicted < to < mean - exact(each)[dropped[:-1]].sum()
    assert_matches(
        refitted, (each.sum(0) - each[dropped].sum(0) - LINE**2 / 2).softmax(0) @ LINE, 0.01
    )


def untidy():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    with pyro.plate("columns", 3), pyro.plate("rows", 2), poutine.scale(scale=0.5):
        pyro.sample("masked", dist.Normal(x, 1.0).mask(~HOLES.isnan()), obs=HOLES)
    with pyro.plate("data", len(Y)):
        pyro.sample("holes", dist.Normal(x, 2.0), obs=Y, obs_mask=Y > 0.5)
        z = pyro.sample("z", dist.Bernoulli(logits=x))
        pyro.sample("mixed", dist.Normal(z * x, 1.0), obs=Y)
        pyro.factor("own", -(x - Y).abs() / 4)
    with pyro.plate("pairs", 4):
        pyro.sample("events", dist.Normal(x, 3.0).expand([2]).to_event(1), obs=models.PAIRS)
    pyro.sample("one", dist.Normal(x, 1.0), obs=tensor(2.0))


def untidy_terms():
    normal = lambda y, mean, scale: dist.Normal(mean, scale).log_prob(y[..., None])
    mixed = LINE.sigmoid() * normal(Y, LINE, 1).exp() + (-LINE).sigmoid() * normal(Y, 0.0, 1).exp()
    return {
        "masked": 0.5 * normal(HOLES.nan_to_num(), LINE, 1) * ~HOLES.isnan()[..., None],
        "holes": normal(Y, LINE, 2) * (Y > 0.5)[:, None],
        "mixed": mixed.log(),
        "own": -(LINE - Y[:, None]).abs() / 4,
        "events": normal(models.PAIRS, LINE, 3).sum(1),
        "one": normal(tensor(2.0), LINE, 1),
    }


def test_through_plates_masks_scales_and_mixtures():
    report, terms = dmh.pyro.sensitivity(untidy, seed=0), untidy_terms()
    every = torch.cat([x.view(-1, len(LINE)) for x in terms.values()])
    values = exact(every).split([x[..., 0].numel() for x in terms.values()])
    assert list(report.influence) == list(terms)
    for (name, each), value in zip(terms.items(), values, strict=True):
        assert report.influence[name]["x"].value.shape == each.shape[:-1]
        assert_matches(report.influence[name]["x"], value.view(each.shape[:-1]), 0.003)
    assert report.influence["holes_observed"] is report.influence["holes"]
    present = exact(every)[every.any(1)]
    assert abs(report.robust_sd["x"] / (present - present.mean()).norm() - 1) < 0.03

    indices, _, refitted = report.fewest_to_drop("x", report.mean["x"].value - 0.2)
    assert indices["masked"].shape[1] == 2 and indices["one"].shape == (1, 0)
    for name, index in indices.items():
        terms[name][tuple(index.T) if index.dim() == 2 else index] = 0
    left = sum(x.view(-1, len(LINE)).sum(0) for x in terms.values())
    assert_matches(refitted, (left - LINE**2 / 2).softmax(0) @ LINE, 0.01)


def test_dropping_an_observation_lifts_the_wall_that_it_made():
    def model():
        high = pyro.sample("high", dist.Exponential(0.5))
        with pyro.plate("data", 3):
            pyro.sample("y", dist.Uniform(0.0, high), obs=tensor([0.2, 0.5, 1.0]))

    report = dmh.pyro.sensitivity(model, seed=0)
    indices, _, refitted = report.fewest_to_drop("high", report.mean["high"].value + 0.01)
    (x,) = grid((tensor([0.2, 0.5, 1.0]).index_fill(0, indices["y"], 0).max(), 40), points=20_000)
    assert_matches(refitted, (-0.5 * x - 2 * x.log()).softmax(0) @ x, 0.03)


def shared():
    x, z = pyro.sample("x", dist.Normal(0.0, 1.0)), pyro.sample("z", dist.Bernoulli(0.5))
    with pyro.plate("data", len(Y)):
        pyro.sample("y", dist.Normal(x + z, 1.0), obs=Y)
        pyro.sample("free", dist.Normal(x, 1.0), obs=Y)


def paired():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(Y)):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        for name in ("y", "w"):
            pyro.sample(name, dist.Normal(x + z, 1.0), obs=Y)


def event():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x, 1.0).expand([6]).to_event(1), obs=Y)


@pytest.mark.parametrize(
    ("model", "cause"), [(shared, "share a"), (paired, "share a"), (event, "are one event")]
)
def test_joint_observations_are_refused_by_name(model, cause):
    report, message = dmh.pyro.sensitivity(model, num_steps=10, seed=0), f"site 'y' .* they {cause}"
    with pytest.raises(ValueError, match=message):
        report.influence["y"]
    with pytest.raises(ValueError, match=message):
        assert report.robust_sd
    assert list(report.influence) == ["free"] * (model is shared)
    assert "Observation: " in str(report)


def test_what_has_no_answer():
    report = dmh.pyro.sensitivity(regression, num_steps=50, seed=0)
    assert report.fewest_to_drop("beta[0]", 100) is None
    with pytest.raises(ValueError, match=r"There is no label 'beta'; there are \['beta\[0\]'"):
        report.fewest_to_drop("beta")
    with pytest.raises(ValueError, match="to must be a finite number"):
        report.fewest_to_drop("beta[0]", math.nan)
    alone = dmh.pyro.sensitivity(logistic, (tensor([2.0]), tensor([1.0])), num_steps=50, seed=0)
    with pytest.raises(ValueError, match=r"drop all of \['y'\], and leave no data"):
        alone.fewest_to_drop("beta", alone.mean["beta"].value - 0.01)
    with pytest.raises(ValueError, match=r"several observations, but \['y'\] has one"):
        assert alone.robust_sd


def test_robust_sd_follows_a_bootstrap_where_the_posterior_does_not():
    x = randn(200)
    y = x + 0.6 * x.square() * randn(200, seed=1)

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(beta * x, 1.0), obs=y)

    rows = torch.randint(200, (4000, 200))
    bootstrap = ((x * y)[rows].sum(1) / (x.square()[rows].sum(1) + 0.01)).std()
    # So few draws that noise would otherwise add to it.
    for options in ({}, {"control": None, "num_chains": 64, "num_steps": 100}):
        report = dmh.pyro.sensitivity(model, seed=0, **options)
        assert abs(report.robust_sd["beta"] / bootstrap - 1) < 0.15
        assert report.sd["beta"] < 0.6 * bootstrap


def test_three_men_change_the_sign_of_weight():
    report = bodyfat.study("original", seed=0)
    indices, predicted, refitted = report.fewest_to_drop("weight_kg", 0.03)
    assert len(indices["siri"]) == 3
    assert abs(predicted - 0.043) < 0.004 and abs(refitted.value - 0.053) < 0.004


def test_another_quantity_from_the_same_run():
    report = dmh.pyro.sensitivity(regression, num_steps=100, seed=0)
    total = report.of(lambda sites: {"total": sites["beta"].sum(1)})
    assert total.chains is report.chains and list(report.mean) == ["beta"]
    assert_close_to(total.influence["y"]["total"], INFLUENCE.sum(0), 0.0025)
    assert_matches(total.prior["total"], report.prior["beta"].value.sum(), 1e-6)


@pytest.mark.parametrize("used_first", [False, True])
def test_a_loaded_report_can_do_it_all(used_first):
    report = dmh.pyro.sensitivity(regression, num_steps=50, seed=0)
    answers = lambda x: (
        x.hyperparameters,
        x.influence,
        x.robust_sd,
        x.fewest_to_drop("beta[0]", 0.9),
    )
    text = str(report) if used_first else None
    data = pickle.dumps(report)
    loaded = pickle.loads(data)
    assert b"_report" not in data and str(loaded) == (text or str(report))
    torch.testing.assert_close(pickle.loads(pickle.dumps(answers(loaded))), answers(report))


def test_the_tables_rank_in_posterior_standard_deviations():
    report = dmh.pyro.sensitivity(regression, num_steps=100, seed=0)
    effects = -INFLUENCE / report.sd["beta"][:, None]
    rows = report.rank_observations("beta[1]", 3).rows
    assert list(rows) == [f"y[{n}]" for n in effects[1].abs().argsort(descending=True)[:3]]
    assert [x["effect"] for x in rows.values()] == pytest.approx(
        effects[1][effects[1].abs().argsort(descending=True)[:3]], rel=0.01
    )
    row, column = divmod(int(effects.abs().argmax()), len(X))
    assert f"leaving out y[{column}] moves beta[{row}] by {effects[row, column]:+.2g}" in str(
        report
    )

    rows = report.rank_hyperparameters("beta[2]").rows
    slope = report.hyperparameters["beta.scale"]["beta"].value[2, 2] / report.sd["beta"][2]
    assert rows["beta.scale[2]"]["effect"] == pytest.approx(slope * 0.5 * math.log(2))
    assert (rows["beta.scale[2]"]["change"], rows["beta.loc"]["change"]) == ("doubled", "plus 0.6")


def test_the_plots_show_the_tables():
    report = dmh.pyro.sensitivity(regression, num_steps=20, seed=0)
    bars = dmh.plot.hyperparameters(report, "beta[0]", count=3).patches
    rows = report.rank_hyperparameters("beta[0]", 3).rows.values()
    assert [bar.get_width() for bar in bars] == pytest.approx([row["effect"] for row in rows])
    names = [text.get_text() for text in dmh.plot.influence(report, "beta[0]", count=2).texts]
    assert names == list(report.rank_observations("beta[0]", 2).rows)
