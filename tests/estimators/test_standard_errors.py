import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdmh as dmh
from torchdmh._estimators.batches import Groups

from ..helpers import assert_matches, gaussian, parameter, randn, zeros

WALK = dmh.RandomWalk(2.38)
ESTIMATORS = ("dmh", "score", "combined")


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize(("chains", "steps"), [(1, 4000), (4, 1000), (64, 100)])
def test_coverage_and_the_variance_of_the_mix(chains, steps):
    theta, results = parameter(0.0), {name: [] for name in ESTIMATORS}
    for seed in range(200):
        run = dmh.sample(
            gaussian(theta), randn(chains, seed=seed), steps, warmup=0, proposal=WALK, seed=seed
        )
        for name in ESTIMATORS:
            results[name].append(
                torch.stack(run.gradient(None, theta, estimator=name, control=None))
            )
    variance = {}
    for name, estimates in results.items():
        value, stderr = torch.stack(estimates).T
        assert 0.90 <= ((value - 1).abs() < 1.96 * stderr).double().mean() <= 0.98, name
        variance[name] = value.var()
    assert variance["combined"] <= 1.1 * min(variance["dmh"], variance["score"])


def test_the_score_is_unbiased_for_short_chains_with_an_unnormalised_density():
    theta = parameter(0.0)
    log_prob = lambda x: gaussian(theta)(x) + 100 * theta
    chains = dmh.sample(log_prob, randn(40_000), 2, warmup=0, proposal=WALK, seed=0)
    assert_matches(chains.gradient(None, theta, estimator="score"), 1.0, 0.01)


@pytest.mark.parametrize("keep", ["auto", 1.0])
def test_combined_returns_the_coupled_estimate_where_the_score_is_blind(keep):
    weight = parameter(1e-6)
    log_prob = lambda x: torch.logaddexp(-0.5 * x**2, weight.log() - 0.5 * (x - 10) ** 2)
    chains = dmh.sample(log_prob, zeros(64), 500, proposal=dmh.RandomWalk(8.0), seed=0)
    for f in (lambda x: x > 5, None):
        with pytest.warns(dmh.SamplingWarning, match="disagree"):
            combined = chains.gradient(f, weight, estimator="combined", keep=keep)
        coupled = chains.gradient(f, weight, keep=keep)
        torch.testing.assert_close(combined.value, coupled.value, rtol=1e-12, atol=0)
        assert keep == "auto" or combined == coupled
    assert chains.gradient(lambda x: x > 5, weight, estimator="score").value == 0


def test_several_inputs_give_a_tuple_and_leave_grads_alone():
    location, scale = parameter([0.0, 1.0]), parameter([[1.0]])
    chains = dmh.sample(gaussian(location, scale[0]), zeros(32, 2), 50, seed=0)
    both = chains.gradient(None, (tensor for tensor in (location, scale)))
    assert [estimate.stderr.shape for estimate in both] == [(2, 2), (2, 1, 1)]
    torch.testing.assert_close(both[1], chains.gradient(None, scale))
    assert location.grad is None


def test_a_constant_gradient_has_no_error():
    theta = parameter(2.0)
    chains = dmh.sample(gaussian(), zeros(1), 3000, seed=0)
    estimate = chains.gradient(lambda x: theta.expand(len(x)), theta)
    assert estimate.value.item() == pytest.approx(1)
    assert estimate.stderr < 1e-12


def test_too_few_groups_are_flagged():
    theta = parameter(0.0)
    with pytest.warns(dmh.SamplingWarning, match="only 2 groups"):
        dmh.sample(gaussian(theta), zeros(1), 20, seed=0).gradient(None, theta)


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"horizon": "finite"}, lambda c: c.expectation(estimator="score"), "horizon='finite'"),
        ({}, lambda c: c.expectation(torch.mul, lag=1, estimator="score"), "lag > 0"),
        ({}, lambda c: c.expectation(per_chain=True, estimator="score"), "shrinks the gradient"),
        ({}, lambda c: c.expectation(estimator="combined"), "use Chains.gradient"),
    ],
)
def test_the_score_refuses_what_it_cannot_do(options, call, message):
    chains = dmh.sample(gaussian(parameter(0.0)), zeros(16), 20, seed=0, **options)
    with pytest.raises(ValueError, match=message):
        call(chains)


@given(
    sizes=st.lists(st.integers(1, 9), min_size=1, max_size=4),
    draws=st.integers(1, 20),
    thin=st.integers(1, 3),
    bundles=st.integers(1, 9),
    batches=st.integers(1, 5),
    end_to_end=st.booleans(),
)
def test_each_group_has_the_share_of_the_draws_that_fall_in_it(
    sizes, draws, thin, bundles, batches, end_to_end
):
    rank = torch.cat([torch.arange(size) for size in sizes])
    size = torch.tensor(sizes).repeat_interleave(torch.tensor(sizes))
    groups = Groups(rank, size, 5, draws, thin, bundles, batches, end_to_end)
    places = torch.cartesian_prod(torch.arange(len(rank)), 5 + thin * torch.arange(draws))
    counts = groups.of_places(*places.T).bincount(minlength=len(groups))
    assert torch.equal(groups.shares, counts.double() / len(places))
