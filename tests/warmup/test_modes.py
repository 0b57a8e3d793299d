"""Warm-up's jumps between modes."""

import math
import pickle

import pytest
import torch

import torchdmh as dmh

from ..helpers import assert_matches, mean_and_error, parameter, randn, zeros

F32 = torch.float32


def two_modes(weight, scales=(0.3, 0.3), centre=3.0):
    def log_prob(x):
        first, second = (
            -0.5 * ((x - sign * centre) / scale).square().sum(1) - x.shape[1] * math.log(scale)
            for sign, scale in zip((1, -1), scales, strict=True)
        )
        return torch.logaddexp(weight.log() + first, (1 - weight).log() + second)

    return log_prob


def in_first(x):
    return x[:, 0] > 0


def share(chains):
    return mean_and_error((chains.draws[..., 0] > 0).double().mean(1))


@pytest.mark.parametrize(
    ("kind", "dim", "scales", "warmup"),
    [
        (dmh.RandomWalk, 2, (0.3, 0.3), None),
        (dmh.RandomWalk, 2, (0.3, 0.3), 200),
        (dmh.MALA, 20, (0.4, 0.6), None),
        (dmh.MALA, 1, (0.01, 1.0), None),
        (dmh.HMC, 3, (0.2, 0.5), None),
    ],
)
@pytest.mark.one_in(4)
def test_real_modes_take_their_weights_and_both_estimators_see_them(kind, dim, scales, warmup):
    weight = parameter(0.3, F32)
    init = torch.cat([3 + scales[0] * randn(200, dim), -3 + scales[1] * randn(56, dim)]).float()
    chains = dmh.sample(
        two_modes(weight, scales), init, 200, warmup=warmup, proposal=kind(), seed=0
    )
    assert isinstance(chains.proposal, dmh.Mixture)
    assert_matches(share(chains), 0.3, 0.008)
    for estimator in ("dmh", "score"):
        assert_matches(chains.gradient(in_first, weight, estimator=estimator), 1.0, 0.03)


@pytest.mark.parametrize(("kind", "dim"), [(dmh.RandomWalk, 1), (dmh.MALA, 1), (dmh.MALA, 30)])
def test_one_chain_in_a_negligible_mode_leaves_and_the_jump_goes_too(kind, dim):
    init = torch.cat([zeros(1, dim) + 3, zeros(255, dim) - 3]).float()
    chains = dmh.sample(two_modes(torch.tensor(1e-12)), init, 100, proposal=kind(), seed=0)
    assert type(chains.proposal) is kind
    assert chains.draws.max() < 0


def test_a_small_mode_is_remembered_after_its_last_chain_has_left():
    weight = parameter(1e-4)
    chains = dmh.sample(two_modes(weight), 3 * randn(64, 2), 400, proposal=dmh.MALA(), seed=0)
    assert_matches(chains.gradient(in_first, weight), 1.0, 0.08)


def test_many_modes():
    centres = 4 * torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 2)
    log_prob = lambda x: (
        0.1 * centres[:, 0] - 8 * (x[:, None] - centres).square().sum(2)
    ).logsumexp(1)
    chains = dmh.sample(log_prob, 6 * randn(256, 2, dtype=F32), 150, seed=0)
    exact = (0.1 * centres[:, 0]).softmax(0) @ centres
    assert_matches(mean_and_error(chains.draws.mean(1)), exact, 0.1)


def test_pilots_keep_sight_of_a_mode_that_few_chains_found():
    weight, padding, rows = torch.tensor(0.7), torch.zeros(20_000), []

    def costly(x):
        rows.append(len(x))
        return two_modes(weight)(x) + (x[:, :1] * padding).sum(1)

    init = torch.cat([zeros(254, 2) - 9, zeros(2, 2) + 9]).float()
    chains = dmh.sample(costly, init, 100, proposal=dmh.MALA(), seed=0)
    assert rows.count(32) > 30
    assert chains.draws.shape == (256, 100, 2)
    assert_matches(share(chains), 0.7, 0.012)


@pytest.mark.study
def test_a_sampler_s_jump_follows_modes_that_move():
    weight, centre = parameter(0.3), torch.tensor(3.0)
    sampler = dmh.Sampler(two_modes(weight, centre=centre), 3 * randn(512, 2), 10, seed=0)
    for _ in range(40):
        sampler()
        centre += 0.05
    grads = [torch.autograd.grad(sampler().expectation(in_first), weight)[0] for _ in range(16)]
    assert_matches(mean_and_error(torch.stack(grads)), 1.0, 0.03)


def test_a_proposal_with_a_jump_still_serves_where_the_plain_one_did():
    log_prob = two_modes(torch.tensor(0.3))
    learned = dmh.sample(log_prob, 3 * randn(64, 2), 5, seed=0).proposal
    assert torch.equal(learned.scale_tril, learned.proposals[0].scale_tril)
    again = dmh.sample(
        log_prob, zeros(256, 2) + 3, 100, proposal=pickle.loads(pickle.dumps(learned)), seed=1
    )
    assert_matches(share(again), 0.3, 0.012)
    assert (
        type(
            dmh.tune(
                log_prob,
                3 * randn(64, 2),
                proposal=learned,
                num_iterations=1,
                num_steps=5,
                warmup=0,
                seed=0,
            )
        )
        is dmh.RandomWalk
    )
