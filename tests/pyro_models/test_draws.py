"""``draws=`` shortens warm-up, and is only a start."""

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam

import torchdmh as dmh

from ..helpers import assert_matches, randn
from . import models

pytestmark = pytest.mark.filterwarnings("error::torchdmh.SamplingWarning")
EXACT = models.exact(*models.positive_grid())
GOOD = {"mean": 0.7 + 0.4 * randn(4, 50), "scale": (0.3 * randn(4, 50, seed=1)).exp()}


def assert_right(draws, **options):
    report = dmh.pyro.sensitivity(models.positive, draws=draws, seed=0, **options)
    for site, (mean, prior, _) in EXACT.items():
        assert_matches(report.mean[site], mean, 0.02)
        assert_matches(report.prior[site], prior, 0.02)


def nuts():
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(models.positive), 30, 30, disable_progbar=True)
    mcmc.run()
    return mcmc


def inference_data():
    posterior = {name: x.numpy() for name, x in GOOD.items()}
    old = arviz.__version__ < "1"
    return arviz.from_dict(posterior if old else {"posterior": posterior})


FITS = {
    "two axes": lambda: GOOD,
    "arrays": lambda: {name: np.float32(x.flatten()) for name, x in GOOD.items()},
    "other sites too": lambda: {**GOOD, "ratio": None, "unknown": torch.ones(3)},
    "MCMC": nuts,
    "ArviZ": inference_data,
    "stacked": lambda: arviz.extract(inference_data()),
    "Chains": lambda: dmh.pyro.sample(models.positive, num_steps=4, seed=1),
    "far off": lambda: {"mean": GOOD["mean"] + 300, "scale": GOOD["scale"] * 1e-3},
    "too narrow": lambda: {name: 2 + 1e-6 * x for name, x in GOOD.items()},
    "too wide": lambda: {"mean": 1e3 * GOOD["mean"], "scale": GOOD["scale"] ** 20},
    "all alike": lambda: {name: torch.ones(100) for name in GOOD},
    "one": lambda: {name: torch.ones(1) for name in GOOD},
}


@pytest.mark.parametrize("name", FITS)
def test_any_fit_ends_in_the_right_answer(name):
    assert_right(FITS[name]())


@pytest.mark.parametrize("options", [{"tolerance": 0.02}, {"proposal": dmh.RandomWalk()}])
def test_with_other_options(options):
    assert_right(GOOD, **options)


def test_a_mode_that_the_fit_missed_is_found():
    def model():
        weights, centres = dist.Categorical(torch.tensor([0.2, 0.8])), torch.tensor([-1.5, 1.5])
        pyro.sample("x", dist.MixtureSameFamily(weights, dist.Normal(centres, 0.05)))

    report = dmh.pyro.sensitivity(model, draws={"x": -1.5 + 0.05 * randn(500)}, seed=0)
    assert_matches(report.mean["x"], 0.9, 0.03)


def funnel():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.5))
    pyro.sample("x", dist.Normal(500.0, scale * torch.logspace(-2, 2, 30)).to_event(1))


def funnel_draws():
    scale = (1.5 * randn(1000)).exp()
    x = 500 + scale[:, None] * torch.logspace(-2, 2, 30) * randn(1000, 30, seed=1)
    return {"scale": scale, "x": x}


def test_it_gives_the_centring_and_the_covariance():
    proposal = dmh.pyro.sample(funnel, draws=funnel_draws(), num_steps=1, warmup=0, seed=0).proposal
    assert (proposal._centring[1:] == 0).all()
    assert (proposal.scale_tril.norm(dim=1) / torch.tensor([1.5] + [1] * 30) - 1).abs().max() < 0.01


def test_it_saves_most_of_warm_up():
    def model():
        pyro.sample("x", dist.Logistic(torch.zeros(150), 1.0).to_event(1))

    draws = {"x": torch.rand(2000, 150).logit()}
    short, usual = (dmh.pyro.sample(model, draws=x, num_steps=1, seed=0) for x in (draws, None))
    assert short._run.tape.first_step < usual._run.tape.first_step / 2


def test_a_reparametrised_site_may_be_given_as_written():
    model = poutine.reparam(funnel, {"x": LocScaleReparam(0.0)})
    chains = dmh.pyro.sample(model, draws=funnel_draws(), num_steps=1, warmup=0, seed=0)
    assert (chains._run.tape.states[::4, 0, 1:31].std() - 1).abs() < 0.1


def test_it_serves_where_no_random_start_is_possible():
    def model():
        x = pyro.sample("x", dist.Normal(50.0, 1.0))
        pyro.sample("y", dist.Uniform(x - 20, x + 20), obs=torch.tensor(50.0))

    report = dmh.pyro.sensitivity(model, draws={"x": 50 + randn(100)}, num_steps=50, seed=0)
    assert_matches(report.mean["x"], 50, 0.03)


def changed(value):
    scale = GOOD["scale"].clone()
    scale[2, 7] = value
    return {**GOOD, "scale": scale}


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"mean": GOOD["mean"]}, "lacks the site 'scale'"),
        ({**GOOD, "scale": torch.ones(4, 50, 2)}, r"draws\['scale'\] has shape \(4, 50, 2\)"),
        ({**GOOD, "scale": torch.ones(())}, r"draws\['scale'\] has shape \(\)"),
        ({**GOOD, "scale": torch.ones(7)}, "200 draws of site 'mean', but 7 of 'scale'"),
        ({**GOOD, "scale": "many"}, r"draws\['scale'\] is not an array"),
        (changed(-1), r"draws\['scale'\] has values outside"),
        (changed(torch.nan), r"draws\['scale'\] has values outside"),
        (pyro.infer.MCMC(pyro.infer.NUTS(models.positive), 10), "no samples"),
        (torch.ones(4, 2), "but it is a Tensor"),
    ],
)
def test_a_bad_fit_is_refused_by_name(draws, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dmh.pyro.sample(models.positive, draws=draws)


def test_it_cannot_be_given_with_init():
    with pytest.raises(ValueError, match="init and draws"):
        dmh.pyro.sample(models.positive, draws=GOOD, init={"mean": 0.0})
