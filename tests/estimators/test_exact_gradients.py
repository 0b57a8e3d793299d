"""The coupled estimator against closed forms and quadrature."""

import math

import pytest
import torch
from torch.distributions import Exponential, Gamma

import torchdmh as dmh

from ..helpers import F64, assert_matches, gaussian, parameter, quadrature, randn, zeros


def first(x):
    return x[:, 0]


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("keep", ["auto", 1.0, 0.2])
@pytest.mark.one_in(4)
def test_gaussian_location_and_scale(dtype, keep):
    location, scale = parameter([0.5, -1.0], dtype), parameter(1.5, dtype)
    chains = dmh.sample(gaussian(location, scale), zeros(256, 2, dtype=dtype), 1000, seed=0)
    assert_matches(chains.gradient(None, location, keep=keep), torch.eye(2), 0.03)
    assert_matches(chains.gradient(torch.square, scale, keep=keep), [3.0, 3.0], 0.12)


def test_tail_probability():
    theta = parameter(0.5)
    chains = dmh.sample(gaussian(theta), zeros(128, 3), 1500, seed=0)
    exact = math.exp(-0.125) / math.sqrt(2 * math.pi)
    assert_matches(chains.gradient(lambda x: x[:, 0] > 1, theta), exact, 0.03 * exact)


@pytest.mark.parametrize("outside", [-math.inf, math.nan])
def test_bounded_support(outside):
    theta = parameter(1.5)
    log_prob = lambda x: torch.where((x > 0) & (x < 1), theta * x.log(), outside)[:, 0]
    chains = dmh.sample(log_prob, zeros(128, 1) + 0.5, 1000, seed=0)
    # Beta(theta + 1, 1) has mean (theta + 1) / (theta + 2).
    assert_matches(chains.gradient(first, theta), 1 / 3.5**2, 0.002)


@pytest.mark.parametrize(
    "make",
    [
        lambda rate: Exponential(rate).log_prob,
        lambda rate: Exponential(rate, validate_args=False).log_prob,
        lambda rate: lambda x: Gamma(1.0, rate).log_prob(x),
    ],
)
def test_distributions_whose_formula_is_finite_outside_the_support(make):
    rate = parameter(2.0)
    chains = dmh.sample(make(rate), zeros(128) + 1, 2000, seed=0)
    assert chains.draws.min() >= 0
    assert_matches(chains.gradient(None, rate), -0.25, 0.01)


def test_flat_start_has_only_ties():
    theta = parameter(0.0)
    log_prob = lambda x: torch.where(x.abs() < 1, theta * x, -math.inf)[:, 0]
    chains = dmh.sample(log_prob, zeros(128, 1), 1000, seed=0)
    assert_matches(chains.gradient(first, theta), 1 / 3, 0.005)


def rare_gradient(component, steps, keep):
    weight = parameter(1e-6)
    log_prob = lambda x: ((1 - weight) * component(x) + weight * component(x - 10)).log()
    chains = dmh.sample(log_prob, zeros(1024), steps, proposal=dmh.RandomWalk(8.0), seed=0)
    assert (chains.draws > 5).double().mean() < 1e-5
    return chains.gradient(lambda x: x > 5, weight, keep=keep)


@pytest.mark.parametrize("keep", [1.0, "auto"])
def test_mixture_component_of_weight_one_in_a_million(keep):
    # A branch point's weight is inversely proportional to the density at its state, so cutting off
    # the tails is what gives it a small variance.
    truncated = lambda x: (-0.5 * x**2).exp() * (x.abs() < 2)
    assert_matches(rare_gradient(truncated, 500, keep), 1.0, 0.015)


@pytest.mark.slow
@pytest.mark.study
def test_rare_gaussian_component():
    assert_matches(rare_gradient(lambda x: (-0.5 * x**2).exp(), 8000, 1.0), 1.0, 0.08)


def test_ties_that_rounding_blurs():
    # Leapfrog steps conserve a linear energy exactly, so every log ratio is 0 but for rounding.
    rate = parameter(2.0)
    chains = dmh.sample(
        Exponential(rate).log_prob, zeros(512) + 1, 200, proposal=dmh.MALA(0.4), seed=0
    )
    assert_matches(chains.gradient(None, rate), -0.25, 0.015)


@pytest.mark.parametrize("steps", [1, 3])
def test_short_chains_from_stationarity(steps):
    theta = parameter(0.0)
    chains = dmh.sample(
        gaussian(theta), randn(60_000, 1), steps, warmup=0, proposal=dmh.RandomWalk(2.38), seed=0
    )
    assert_matches(chains.gradient(first, theta), 1.0, 0.025)


def skewed(theta):
    return lambda x: (theta * x - x.abs() ** 3 / 3 - torch.cos(2 * x)).reshape(len(x))


def state_laws(log_prob, start, scale, steps):
    """The grid and the law of each state, from a walk's transition matrix on it."""
    grid = torch.linspace(-9, 9, 1801, dtype=F64)
    values = log_prob(grid)
    moves = (
        (-0.5 * ((grid - grid[:, None]) / scale) ** 2).exp() * 0.01 / (scale * (2 * math.pi) ** 0.5)
    )
    moves = moves * (values - values[:, None]).clamp(max=0).exp()
    kernel = moves + (1 - moves.sum(1)).diag()
    laws = [kernel[(grid - start).abs().argmin()]]
    while len(laws) < steps:
        laws.append(laws[-1] @ kernel)
    return grid, torch.stack(laws), kernel


@pytest.mark.parametrize(("warmup", "steps"), [(0, 1), (0, 2), (2, 2)])
def test_finite_horizon(warmup, steps):
    theta, walk = parameter(0.4), dmh.RandomWalk(1.5)
    grid, laws, _ = state_laws(skewed(theta), 1.0, 1.5, warmup + steps)
    (exact,) = torch.autograd.grad(laws[warmup:].mean(0) @ grid, theta)
    init = zeros(100_000) + 1
    chains = dmh.sample(
        skewed(theta), init, steps, warmup=warmup, proposal=walk, horizon="finite", seed=0
    )
    assert_matches(chains.gradient(None, theta), exact, 0.02 * exact.abs())


def test_parameters_inside_f_add_their_ordinary_gradient():
    theta = parameter(0.4)
    f = lambda x: (theta * x).sin().reshape(len(x))
    chains = dmh.sample(skewed(theta), zeros(128, 1), 1000, seed=0)
    for estimator in ("dmh", "score", "combined"):
        estimate = chains.gradient(f, theta, estimator=estimator)
        assert_matches(estimate, quadrature(skewed(theta), f, theta), 0.012)


def test_dict_states_of_any_shape():
    theta = parameter(0.5)
    log_prob = lambda s: gaussian(theta)(s["a"]) + gaussian(-2 * theta, 0.1)(s["b"])
    chains = dmh.sample(log_prob, {"a": zeros(128), "b": zeros(128, 2, 1)}, 1500, seed=0)
    assert {key: x.shape for key, x in chains.draws.items()} == {
        "a": (128, 1500),
        "b": (128, 1500, 2, 1),
    }
    estimates = chains.gradient(None, theta)
    assert_matches(estimates["b"], [[-2.0], [-2.0]], 0.1)
    assert_matches(estimates["a"], 1.0, 0.7)
    assert chains.expectation()["b"].shape == (2, 1)
