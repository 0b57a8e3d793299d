import math

import pytest
import torch

import torchdmh as dmh

from ..helpers import assert_matches, gaussian, mean_and_error, parameter, zeros

Q = torch.tensor([0.05, 0.5, 0.95], dtype=torch.float64)


def jacobians(sampler, wrt, *args, **options):
    """The mean and error, over some calls, of the derivative of each of Q's quantiles."""
    rows = []
    for _ in range(24):
        found = sampler().quantile(Q, *args, **options)
        rows.append(torch.stack([torch.autograd.grad(x, wrt, retain_graph=True)[0] for x in found]))
    return mean_and_error(torch.stack(rows))


@pytest.mark.parametrize("estimator", ["dmh", "score"])
def test_a_skewed_target_with_the_parameter_in_f_too(estimator):
    rate = parameter(2.0, torch.float32)
    sampler = dmh.Sampler(lambda u: u - rate * u.exp(), torch.zeros(512), 40, seed=0)
    # Both parts count: rate^3 x has the quantiles -rate^2 log(1 - q).
    exact = -4 * (-Q).log1p()
    found = jacobians(sampler, rate, lambda u: rate**3 * u.exp(), estimator=estimator)
    assert_matches(found, exact, 0.02 * exact)


def test_a_parameter_in_f_alone():
    shift = parameter(0.0)
    sampler = dmh.Sampler(gaussian(), zeros(1024, 2), 40, seed=0)
    found = jacobians(sampler, shift, lambda x: x[:, 0] + (1 + shift) * x[:, 1])
    assert_matches(found, torch.special.ndtri(Q) / math.sqrt(2), 0.015)


def test_values_and_shapes_are_torch_s():
    theta = parameter(0.0)
    chains = dmh.sample(lambda s: gaussian(theta)(s["a"]), {"a": zeros(16, 2, 3)}, 30, seed=0)
    levels = torch.tensor([[0.01, 0.3], [0.5, 0.999]], dtype=torch.float64)
    expected = chains.draws["a"].flatten(0, 1).quantile(levels.flatten(), 0).view(2, 2, 2, 3)
    torch.testing.assert_close(chains.quantile(levels)["a"], expected)
    with torch.no_grad():
        torch.testing.assert_close(chains.quantile(0.3, lambda s: s["a"][:, 0]), expected[0, 1, 0])


def test_on_an_atom_only_f_s_own_dependence_counts():
    theta = parameter(1.0)
    chains = dmh.sample(gaussian(theta), zeros(64), 100, seed=0)
    median = chains.quantile(0.5, lambda x: 3 * theta * (x > 0))
    assert (median.item(), torch.autograd.grad(median, theta)[0].item()) == pytest.approx((3, 3))


@pytest.mark.parametrize("q", [0, 1, 50, [], math.nan, parameter(0.5)])
def test_bad_probabilities_are_named(q):
    with pytest.raises(ValueError, match="q must be strictly between 0 and 1"):
        dmh.sample(gaussian(), zeros(4), 5, seed=0).quantile(q)


@pytest.mark.parametrize(
    ("f", "q", "exact"),
    [
        (torch.relu, 0.53, 1),
        (torch.relu, 0.47, 0),
        (lambda x: x.clamp(max=0), 0.47, 1),
        (lambda x: x + 5 * (x > 0), 0.53, 1),
    ],
)
def test_beside_an_atom_or_a_gap(f, q, exact):
    found = []
    for seed in range(6):
        theta = parameter(0.0)
        chains = dmh.sample(gaussian(theta), zeros(128), 500, seed=seed)
        found += torch.autograd.grad(chains.quantile(q, f, estimator="score"), theta)
    assert_matches(mean_and_error(torch.stack(found)), exact, 0.02)
