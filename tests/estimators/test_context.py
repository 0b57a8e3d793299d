import pytest
import torch

import torchdmh as dmh

from ..helpers import F64, assert_matches, mean_and_error, parameter, zeros


@pytest.mark.parametrize(("estimator", "steps"), [("dmh", 50), ("score", 2000)])
def test_each_chain_gets_its_own_gradient(estimator, steps):
    copies = 200_000 // steps
    location = torch.tensor([-3.0, 0.0, 5.0], dtype=F64).repeat(copies).requires_grad_()
    context = {"location": location, "power": torch.full((3 * copies,), 2)}
    log_prob = lambda x, c: -0.5 * (x - c["location"]) ** 2
    chains = dmh.sample(log_prob, zeros(3 * copies), steps, context=context, seed=0)
    means = chains.expectation(lambda x, c: x ** c["power"], per_chain=True, estimator=estimator)
    means.sum().backward()
    assert_matches(mean_and_error(means.detach().view(-1, 3)), [10.0, 1.0, 26.0], 0.06)
    assert_matches(mean_and_error(location.grad.view(-1, 3)), [-6.0, 0.0, 10.0], 0.15)


def test_standard_errors_ignore_the_differences_between_targets():
    theta, slopes = parameter(0.0), torch.tensor([-4.0, -2.0, 3.0, 7.0], dtype=F64)
    chains = dmh.sample(
        lambda x, c: -0.5 * (x - theta * c) ** 2, zeros(4), 60_000, context=slopes, seed=0
    )
    assert_matches(chains.gradient(None, theta), 1.0, 0.06)


def test_a_context_needs_a_row_for_each_chain():
    with pytest.raises(ValueError, match=r"context has shape \(3,\), but there are 4 chains"):
        dmh.sample(lambda x, c: -(x**2), zeros(4), 10, context=zeros(3))
