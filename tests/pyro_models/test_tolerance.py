"""``tolerance=`` sizes a run, and its error bars stay honest."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchdmh as dmh

from ..helpers import assert_matches
from . import models

pytestmark = pytest.mark.filterwarnings("error::torchdmh.SamplingWarning")
EXACT = models.exact(*models.positive_grid())


def parts(report, site):
    return report.mean[site], report.prior[site], report.likelihood[site]


@pytest.mark.parametrize("tolerance", [0.1, 0.01])
def test_a_report_is_right_and_within_it(tolerance):
    report = dmh.pyro.sensitivity(models.positive, tolerance=tolerance, seed=0)
    for site, values in EXACT.items():
        for found, value in zip(parts(report, site), values, strict=True):
            assert_matches(found, value, tolerance * report.sd[site])


def test_the_draws_grow_with_its_inverse_square():
    loose, tight = (
        dmh.pyro.sample(models.positive, tolerance=x, seed=0).draws["mean"] for x in (0.02, 0.005)
    )
    assert len(loose) == len(tight) == 64 and 8 < tight.shape[1] / loose.shape[1] < 32
    assert tight.mean(1).std() / 8 < 0.005 * tight.std()


def test_there_are_always_enough_draws_for_the_checks():
    chains = dmh.pyro.sample(models.positive, tolerance=5.0, num_chains=10, seed=0)
    assert chains.draws["mean"].shape == (10, 100)


@pytest.mark.parametrize("steps", [40, 150])
@pytest.mark.parametrize("function", [dmh.pyro.sample, dmh.pyro.sensitivity])
def test_num_steps_is_the_most_and_falling_short_is_told(function, steps):
    with pytest.warns(dmh.SamplingWarning, match=f"tolerance of 0.002, after {steps} draws"):
        found = function(models.positive, tolerance=0.002, num_steps=steps, seed=0)
    assert getattr(found, "chains", found).draws["mean"].shape == (64, steps)


def test_the_tape_is_bounded(monkeypatch):
    monkeypatch.setattr("torchdmh.pyro._tolerance._MOST_TAPE_BYTES", 1 << 22)
    with pytest.warns(dmh.SamplingWarning, match="pass num_steps to allow it"):
        dmh.pyro.sample(models.positive, tolerance=1e-6, seed=0)


def test_a_run_in_doubt_warns_once_and_ends():
    def improper():
        pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))

    with pytest.warns(dmh.SamplingWarning) as caught:
        chains = dmh.pyro.sample(improper, tolerance=1e-3, proposal=dmh.RandomWalk(1.0), warmup=50)
    assert len(caught) == 1 and chains.draws["x"].shape[1] <= 1000


def test_a_small_mode_keeps_its_weight():
    def model():
        weights, centres = dist.Categorical(torch.tensor([0.9, 0.1])), torch.tensor([-1.5, 1.5])
        pyro.sample("x", dist.MixtureSameFamily(weights, dist.Normal(centres, 0.05)))

    assert_matches(dmh.pyro.sensitivity(model, tolerance=0.1, seed=0).mean["x"], -1.2, 0.09)


@pytest.mark.parametrize("options", [{"warmup": 200}, {"estimator": "dmh"}, {"control": 2}])
def test_with_other_options(options):
    report = dmh.pyro.sensitivity(models.positive, tolerance=0.05, seed=0, **options)
    assert_matches(report.prior["scale"], EXACT["scale"][1], 0.05 * report.sd["scale"])
    assert_matches(report.by_site["y"]["scale"], EXACT["scale"][2], 0.05 * report.sd["scale"])


@pytest.mark.parametrize("tolerance", [0, -1, math.nan, "small", True])
def test_a_bad_one_is_refused(tolerance):
    with pytest.raises(ValueError, match="tolerance must be a positive number"):
        dmh.pyro.sample(models.positive, tolerance=tolerance)


def test_it_is_for_one_posterior():
    with pytest.raises(ValueError, match="tolerance is for one posterior"):
        dmh.pyro.sample(models.positive, tolerance=0.1, horizon="finite")


@pytest.mark.study
@pytest.mark.parametrize("tolerance", [0.1, 0.02])
def test_its_intervals_cover(tolerance):
    inside = []
    for seed in range(120):
        report = dmh.pyro.sensitivity(models.positive, tolerance=tolerance, seed=seed)
        for site, values in EXACT.items():
            pairs = zip(parts(report, site), values, strict=True)
            inside += [bool((x.value - value).abs() < 1.96 * x.stderr) for x, value in pairs]
    assert 0.9 < sum(inside) / len(inside) < 0.98
