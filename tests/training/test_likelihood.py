"""``log_normalizer_surrogate``, and chains that share a row of the context."""

import pytest
import torch

import torchdmh as dmh

from ..helpers import F64, assert_matches, mean_and_error, parameter, zeros


def test_the_surrogate_has_the_gradient_of_log_z_and_the_mean_log_prob():
    # log Z is a^2 / (2 b) - log(b) / 2.
    a, b = torch.full((512,), 1.0, requires_grad=True), parameter(2.0, torch.float32)
    chains = dmh.sample(lambda x, a: a * x - b * x**2 / 2, torch.zeros(512), 200, context=a, seed=0)
    each = chains.log_normalizer_surrogate(per_chain=True)
    torch.testing.assert_close(each, (chains.draws - chains.draws**2).mean(1))
    assert_matches(mean_and_error(torch.autograd.grad(each.sum(), a)[0]), 0.5, 0.006)
    chains.log_normalizer_surrogate().backward()
    assert b.grad.item() == pytest.approx(-(chains.draws**2).mean().item() / 2, rel=1e-5)
    assert_matches(mean_and_error(-(chains.draws**2).mean(1) / 2), -0.375, 0.005)


def test_maximum_likelihood_finds_the_data_s_moments():
    data, (mean, log_scale) = torch.tensor([1.0, 2, 6]), torch.zeros(2, 1).unbind()
    log_prob = lambda x: -(((x - mean) / log_scale.exp()) ** 2) / 2
    optimiser = torch.optim.SGD([mean.requires_grad_(), log_scale.requires_grad_()], 0.1)
    sampler = dmh.Sampler(log_prob, torch.zeros(512), 10, seed=0)
    for _ in range(300):
        optimiser.zero_grad()
        (sampler().log_normalizer_surrogate() - log_prob(data).mean()).backward()
        optimiser.step()
    assert [mean.item(), log_scale.exp().item()] == pytest.approx([3, (14 / 3) ** 0.5], rel=0.03)


def test_the_surrogate_refuses_what_would_be_wrong():
    theta = parameter(1.0)
    chains = dmh.sample(lambda x: -theta * x**2, zeros(8), 10, thin=2, seed=0)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(chains.log_normalizer_surrogate(), theta, create_graph=True)
    with torch.no_grad():
        assert not chains.log_normalizer_surrogate().requires_grad
    loss = chains.log_normalizer_surrogate()
    theta.data += 1e-6
    with pytest.raises(RuntimeError, match="no longer gives"):
        loss.backward()


def replicated(counts, steps, seed, theta):
    """Unnormalised, so that each target's score has a mean of its own. E z is theta y."""
    y = torch.tensor([-2.0, 1, 4], dtype=F64).repeat_interleave(torch.tensor(counts))
    y = y[torch.randperm(len(y), generator=torch.Generator().manual_seed(0))]
    log_prob, walk = lambda z, y: theta * y * z - z**2 / 2 + 50 * theta * y, dmh.RandomWalk(2.4)
    return y, dmh.sample(
        log_prob, theta.detach() * y, steps, warmup=30, proposal=walk, context=y, seed=seed
    )


@pytest.mark.parametrize("estimator", ["score", "dmh"])
@pytest.mark.parametrize("counts", [(40, 40, 40), (37, 90, 61)])
@pytest.mark.study
def test_equal_rows_are_one_target_with_honest_errors_however_short_the_chains(estimator, counts):
    theta, found = parameter(1.0), []
    for seed in range(60):
        y, chains = replicated(counts, 8, seed, theta)
        found.append(torch.stack(chains.gradient(None, theta, estimator=estimator)))
    values, errors = torch.stack(found).T
    assert_matches(mean_and_error(values), y.mean(), 0.05)
    assert errors.square().mean().sqrt().item() == pytest.approx(values.std().item(), rel=0.25)


def test_each_chain_may_have_its_own_cotangent():
    theta, found = parameter(1.0), []
    for seed in range(60):
        y, chains = replicated((40, 40, 40), 8, seed, theta)
        weights = torch.arange(120).sin() + y
        means = chains.expectation(per_chain=True, estimator="score")
        found += torch.autograd.grad((weights * means).mean(), theta)
    assert_matches(mean_and_error(torch.stack(found)), (weights * y).mean(), 0.15)


def test_a_target_with_one_short_chain_is_still_refused():
    _, chains = replicated((40, 40, 1), 8, 0, parameter(1.0))
    with pytest.raises(ValueError, match="several chains"):
        chains.expectation(estimator="score")
