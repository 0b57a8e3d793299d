"""What torch.distributions means inside a density."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.distributions import (
    Bernoulli,
    Categorical,
    Distribution,
    Exponential,
    LogNormal,
    MixtureSameFamily,
    Normal,
    Poisson,
    Uniform,
    Wishart,
)
from torch.utils.checkpoint import checkpoint

import torchdmh as dmh

from ..helpers import assert_matches, parameter, zeros

WALK = {"proposal": dmh.RandomWalk(2.0), "warmup": 30, "seed": 0}


@pytest.fixture(params=[True, False], ids=["validating", "not validating"])
def flag(request, monkeypatch):
    monkeypatch.setattr(Distribution, "_validate_args", request.param)


def made_before():
    return LogNormal(0.0, 0.5).log_prob


WAYS = {
    "inside": lambda: lambda x: LogNormal(0.0, 0.5).log_prob(x),
    "unvalidated": lambda: lambda x: LogNormal(0.0, 0.5, validate_args=False).log_prob(value=x),
    "bound before": made_before,
    "vmap": lambda: torch.vmap(lambda x: LogNormal(0.0, 0.5).log_prob(x)),
    "checkpoint": lambda: (
        lambda x: checkpoint(LogNormal(0.0, 0.5).log_prob, x, use_reentrant=False)
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.one_in(4)
def test_a_mixture_keeps_the_support_of_each_component(flag, way):
    weight, component = parameter(0.5), WAYS[way]()
    log_prob = lambda x: torch.logaddexp(
        weight.log() + component(x), (1 - weight).log() + Normal(0.0, 1.0).log_prob(x)
    )
    chains = dmh.sample(log_prob, zeros(512) + 1, 100, warmup=60, proposal=dmh.MALA(1.0), seed=0)
    assert chains.draws.min() < -2
    assert_matches(chains.gradient(None, weight), math.exp(0.125), 0.025)


def test_a_checkpoint_around_the_parameter_is_recomputed_under_the_checks():
    rate = parameter(1.0)
    mixed = lambda x: torch.logaddexp(Exponential(rate).log_prob(x), Normal(0.0, 1.0).log_prob(x))
    plain, saved = (
        torch.autograd.grad(dmh.sample(density, zeros(64) + 1, 50, **WALK).expectation(), rate)
        for density in (mixed, lambda x: checkpoint(mixed, x, use_reentrant=False))
    )
    torch.testing.assert_close(saved, plain)


def test_components_with_different_supports_and_a_cdf_outside_its_own(flag):
    parts = lambda: Uniform(torch.tensor([0.0, 2.0]), torch.tensor([1.0, 4.0]))
    log_prob = lambda x: MixtureSameFamily(Categorical(torch.ones(2)), parts()).log_prob(x)
    assert dmh.sample(log_prob, zeros(256) + 0.5, 200, **WALK).draws.mean().item() == pytest.approx(
        1.75, abs=0.05
    )
    survival = lambda x: (2 - Exponential(1.0).cdf(x)).log() - x**2
    by_hand = lambda x: (1 + (-x.clamp(min=0)).exp()).log() - x**2
    torch.testing.assert_close(
        *(dmh.sample(f, zeros(8), 50, **WALK).draws for f in (survival, by_hand))
    )


@pytest.mark.parametrize(
    ("invalid", "least"),
    [
        (lambda x: Normal(0.0, x, validate_args=False).log_prob(x).nan_to_num(0), 0),
        (lambda x: Uniform(0 * x, x).log_prob(0 * x + 1e-3).nan_to_num(0, 0, 0), 0),
        (lambda x: Wishart(x, torch.eye(2).double()).log_prob(3 * torch.eye(2).double()), 1),
    ],
)
@pytest.mark.filterwarnings("ignore:Low df")
def test_an_invalid_parameter_rejects_its_row_even_inside_a_mixture(flag, invalid, least):
    log_prob = lambda x: torch.logaddexp(invalid(x), 0 * x) - x**2 / 8
    assert dmh.sample(log_prob, zeros(8) + 3, 30, speculate=1, **WALK).draws.min() > least


def test_soft_labels_lift_their_own_check_and_no_other():
    def log_prob(x, **options):
        return Bernoulli(logits=x, **options).log_prob(zeros(1) + 0.5) + Exponential(1.0).log_prob(
            x
        )

    assert (
        dmh.sample(lambda x: log_prob(x, validate_args=False), zeros(8) + 1, 50, **WALK).draws.min()
        > 0
    )
    with pytest.raises(ValueError, match="outside the support of a Bernoulli"):
        dmh.sample(log_prob, zeros(8) + 1, 50, **WALK)


def test_a_start_outside_the_support_lifts_nothing(flag):
    with pytest.raises(ValueError, match="outside the support of a Exponential"):
        dmh.sample(Exponential(1.0).log_prob, zeros(8) - 1, 5)


def test_a_value_that_would_index_out_of_range(flag):
    counts = lambda x: torch.logaddexp(
        Categorical(torch.ones(2)).log_prob(x), Poisson(1.0).log_prob(x.double())
    )
    chains = dmh.sample(
        counts, zeros(512, dtype=torch.int64), 50, proposal=dmh.SingleSite(range(-1, 9)), seed=0
    )
    assert chains.draws.double().mean().item() == pytest.approx(0.75, abs=0.04)


def test_threads_leave_each_other_and_the_flag_alone(flag):
    before = Distribution._validate_args

    def job(seed):
        options = WALK | {"seed": seed}
        return dmh.sample(
            lambda x: Exponential(1.0).log_prob(x), zeros(32) + 1, 100, speculate=1, **options
        ).draws

    with ThreadPoolExecutor(2) as pool:
        running = pool.map(job, range(4))
        for _ in range(200 * before):
            with pytest.raises(ValueError, match="Expected value"):
                Exponential(1.0).log_prob(torch.tensor(-1.0))
        torch.testing.assert_close(list(running), list(map(job, range(4))))
    assert Distribution._validate_args is before


def test_a_distribution_made_inside_validates_again_outside():
    made = []
    dmh.sample(
        lambda x: made.append(Exponential(1.0)) or made[-1].log_prob(x), zeros(4) + 1, 2, **WALK
    )
    with pytest.raises(ValueError, match="Expected value"):
        made[-1].log_prob(torch.tensor(-1.0))
