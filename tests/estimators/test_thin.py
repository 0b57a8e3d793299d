import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdmh as dmh

from ..helpers import assert_matches, gaussian, parameter, quadrature, zeros
from .test_exact_gradients import skewed, state_laws


@given(thin=st.integers(1, 6), steps=st.integers(1, 12), warmup=st.integers(0, 5))
def test_thinning_keeps_every_nth_state_of_the_same_chain(thin, steps, warmup):
    options = {"proposal": dmh.RandomWalk(2.0), "warmup": warmup, "horizon": "finite", "seed": 0}
    every = dmh.sample(gaussian(), zeros(3, 2), steps * thin, **options)
    thinned = dmh.sample(gaussian(), zeros(3, 2), steps, thin=thin, **options)
    assert torch.equal(thinned.draws, every.draws[:, thin - 1 :: thin])
    assert torch.equal(thinned.acceptance_rate, every.acceptance_rate)
    torch.testing.assert_close(thinned.expectation(per_chain=True), thinned.draws.mean(1))


@pytest.mark.parametrize("estimator", ["dmh", "score", "combined"])
@pytest.mark.parametrize(("proposal", "steps"), [(dmh.RandomWalk(1.0), 2), (dmh.MALA(0.7), 25)])
@pytest.mark.one_in(4)
def test_stationary_gradients(estimator, proposal, steps):
    theta = parameter(0.4)
    exact = quadrature(lambda x: skewed(theta)(x[:, 0]), lambda x: (x[:, 0] > 0.5) * theta, theta)
    chains = dmh.sample(
        skewed(theta), zeros(60_000 // steps), steps, warmup=80, thin=4, proposal=proposal, seed=0
    )
    estimate = chains.gradient(lambda x: (x > 0.5) * theta, theta, estimator=estimator)
    assert_matches(estimate, exact, 0.01 * exact)


def test_a_lag_counts_draws():
    theta = parameter(0.4)
    grid, _, kernel = state_laws(skewed(theta), 0.0, 1.0, 1)
    later = kernel @ (kernel @ (kernel @ grid))
    (exact,) = torch.autograd.grad(skewed(theta)(grid).softmax(0) @ (grid**2 * later), theta)
    chains = dmh.sample(
        skewed(theta), zeros(60_000), 3, warmup=80, thin=3, proposal=dmh.RandomWalk(1.0), seed=0
    )
    assert_matches(chains.gradient(lambda a, b: a**2 * b, theta, lag=1), exact, 0.02 * exact)


@pytest.mark.study
def test_a_finite_horizon_averages_the_draws_alone():
    theta, scale = parameter(0.4), parameter(1.5)
    grid, laws, _ = state_laws(skewed(theta), -2.0, scale, 7)
    exact = torch.autograd.grad(laws[[3, 6]].mean(0) @ grid, (theta, scale))
    options = {"warmup": 1, "thin": 3, "horizon": "finite", "seed": 0}
    chains = dmh.sample(
        skewed(theta), zeros(400_000) - 2, 2, proposal=dmh.RandomWalk(scale), **options
    )
    for estimate, truth in zip(chains.gradient(None, (theta, scale)), exact, strict=True):
        assert_matches(estimate, truth, 0.01)


def test_f_is_evaluated_for_draws_only():
    theta, rows = parameter(0.0), []
    chains = dmh.sample(gaussian(theta), zeros(64), 50, thin=40, seed=0)
    mean = chains.expectation(lambda x: rows.append(len(x)) or x, keep=0.5)
    assert sum(rows) < 1.1 * 64 * 50
    mean.backward()
    assert sum(rows) < 0.2 * chains._run.meeting_times.sum()


def test_a_sampler_and_the_export_thin_too():
    chains = dmh.Sampler(gaussian(), zeros(4, 2), 6, thin=3, seed=0)()
    statistics = chains.to_arviz().sample_stats
    assert (chains.draws.shape, chains.thin) == ((4, 6, 2), 3)
    assert statistics["lp"].values == pytest.approx(-0.5 * chains.draws.square().sum(2).numpy())
    assert statistics["accepted"].shape == (4, 6)
    with pytest.raises(ValueError, match="thin must be at least 1"):
        dmh.sample(gaussian(), zeros(4), 5, thin=0)
