"""Lagged functionals, and gradients through a random walk's scale and start."""

import pytest
import torch
from torch.distributions import Normal

import torchdmh as dmh
from torchdmh.examples import autocovariance

from ..helpers import F64, assert_matches, gaussian, parameter, randn, study, zeros
from .test_exact_gradients import skewed, state_laws

# (dimension, scale * sqrt(dimension)): the autocovariance and its derivative in the scale.
TABLE = {
    (1, 1.5): (0.679648, -0.133781),
    (1, 2.38): (0.627984, -0.003749),
    (1, 3): (0.637707, 0.029694),
    (3, 1.5): (0.858478, -0.136745),
    (3, 2.38): (0.825283, -0.003074),
    (3, 3): (0.834150, 0.046065),
    (5, 1.5): (0.909029, -0.121605),
    (5, 2.38): (0.885607, -0.002160),
    (5, 3): (0.892726, 0.047467),
}


@pytest.mark.parametrize(("dim", "k"), [x if x in [(1, 1.5), (3, 3)] else study(*x) for x in TABLE])
def test_the_lag_one_table(dim, k):
    scale, (value, derivative) = k / dim**0.5, TABLE[dim, k]
    assert autocovariance.exact(dim, scale) == pytest.approx((value, derivative), abs=2e-6)
    estimates = autocovariance.estimate(dim, scale, steps=2000)
    assert_matches(estimates[0], value, 0.004)
    assert_matches(estimates[1], derivative, 0.025)


@pytest.mark.parametrize(("lag", "steps"), [(1, 2), (2, 4), (3, 40)])
@pytest.mark.study
def test_stationary_windows(lag, steps):
    theta = parameter(0.4)
    grid, _, kernel = state_laws(skewed(theta), 0.0, 1.5, 1)
    later = grid
    for _ in range(lag):
        later = kernel @ later
    (exact,) = torch.autograd.grad(skewed(theta)(grid).softmax(0) @ (grid.exp() * later), theta)
    chains = dmh.sample(
        skewed(theta),
        zeros(200_000 // steps),
        steps,
        warmup=80,
        proposal=dmh.RandomWalk(1.5),
        seed=0,
    )
    assert_matches(
        chains.gradient(lambda *x: x[0].exp() * x[-1], theta, lag=lag), exact, 0.03 * exact
    )


@pytest.mark.parametrize("warmup", [0, 1])
@pytest.mark.study
def test_finite_windows_in_the_target_and_the_scale(warmup):
    theta, scale = parameter(0.4), parameter(1.5)
    grid, laws, kernel = state_laws(skewed(theta), 1.0, scale, warmup + 2)
    exact = torch.autograd.grad(
        laws[warmup:].mean(0) @ (grid.exp() * (kernel @ grid)), (theta, scale)
    )
    chains = dmh.sample(
        skewed(theta),
        zeros(200_000) + 1,
        3,
        warmup=warmup,
        proposal=dmh.RandomWalk(scale),
        horizon="finite",
        seed=0,
    )
    estimates = chains.gradient(lambda a, b: a.exp() * b, (theta, scale), lag=1)
    for estimate, truth in zip(estimates, exact, strict=True):
        assert_matches(estimate, truth, 0.025)


def test_a_full_factor_and_the_start_over_one_step():
    tril, start = parameter([[1.0, 0.0], [0.5, 1.5]]), parameter([1.0, -0.5])
    log_prob, f = gaussian(0.0, torch.tensor([1.0, 2.0])), lambda x: x[:, 0] * x[:, 1] + x[:, 1]
    axis = torch.linspace(-6, 6, 601, dtype=F64)
    noise = torch.cartesian_prod(axis, axis)
    proposed = start + noise @ tril.tril().T
    accept = (log_prob(proposed) - log_prob(start[None])).clamp(max=0).exp()
    mean = gaussian()(noise).softmax(0) @ (accept * f(proposed) + (1 - accept) * f(start[None]))
    exact = torch.autograd.grad(mean, (tril, start))

    walk = dmh.RandomWalk(scale_tril=tril)
    chains = dmh.sample(
        log_prob, start.expand(200_000, 2), 1, proposal=walk, horizon="finite", seed=0
    )
    estimates = chains.gradient(f, (tril, start))
    for estimate, truth in zip(estimates, exact, strict=True):
        assert_matches(estimate, truth, 0.012)
    chains.expectation(f).backward()
    torch.testing.assert_close((tril.grad, start.grad), tuple(e.value for e in estimates))


@pytest.mark.parametrize("kind", [dmh.RandomWalk, dmh.MALA])
def test_an_expectation_under_the_target_does_not_depend_on_the_scale(kind):
    scale = parameter(1.2)
    chains = dmh.sample(gaussian(), zeros(32), 20, proposal=kind(scale), seed=0)
    chains.expectation(lambda x: x > 1).backward()
    assert scale.grad == 0
    assert chains.gradient(None, scale) == (0, 0)


@pytest.mark.parametrize(
    ("log_prob", "f", "message"),
    [
        (gaussian(), lambda a, b: a > b, "f has a jump"),
        (gaussian(), lambda a, b: a * b + (b > 1), "f has a jump"),
        (gaussian(), lambda a, b: a * b.detach(), "f has a jump"),
        (lambda x: gaussian()(x) + (x > 0.5), torch.mul, "log_prob has a jump"),
        (lambda x: torch.where(x > -1, -x, -torch.inf), torch.mul, "-inf or NaN"),
    ],
)
def test_a_scale_gradient_through_a_jump_is_refused(log_prob, f, message):
    chains = dmh.sample(log_prob, zeros(32), 100, proposal=dmh.RandomWalk(parameter(2.0)), seed=0)
    with pytest.raises(ValueError, match=message):
        chains.expectation(f, lag=1)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_kinks_are_smooth_enough(dtype):
    walk = dmh.RandomWalk(parameter(2.0, dtype))
    chains = dmh.sample(lambda x: -x.abs(), zeros(32, dtype=dtype), 100, proposal=walk, seed=0)
    assert chains.expectation(lambda a, b: (a - b).abs(), lag=1).requires_grad


@pytest.mark.parametrize(
    "make",
    [
        lambda theta: dmh.MALA(1.0),
        lambda theta: dmh.HMC(0.7),
        lambda theta: dmh.Independence(Normal(theta, 2.0)),
        lambda theta: dmh.FromDistribution(lambda x: Normal(x + theta, 1.0)),
        lambda theta: dmh.FromDistribution(lambda x: Normal(x + theta.detach(), 1.0)),
    ],
)
def test_proposals_that_depend_on_parameters_are_refused_where_it_matters(make):
    theta = parameter(0.1)
    chains = dmh.sample(gaussian(theta), randn(8), 10, warmup=0, proposal=make(theta), seed=0)
    with pytest.raises(ValueError, match="Only RandomWalk is differentiated"):
        chains.expectation(lambda *x: x[0], lag=1)
    with torch.no_grad():
        assert chains.expectation(lambda *x: x[0], lag=1).isfinite()


def test_a_fixed_independence_proposal_has_finite_horizon_gradients():
    theta, grid = parameter(0.4), torch.linspace(-12, 12, 24_001, dtype=F64)
    weigh = lambda x: skewed(theta)(x) + x**2 / 8
    accept = (weigh(grid) - weigh(zeros(1))).clamp(max=0).exp()
    (exact,) = torch.autograd.grad((-(grid**2) / 8).softmax(0) @ (accept * grid), theta)
    proposal = dmh.Independence(Normal(0.0, 2.0))
    chains = dmh.sample(
        skewed(theta), zeros(50_000), 1, proposal=proposal, horizon="finite", seed=0
    )
    assert_matches(chains.gradient(None, theta), exact, 0.02 * exact)
