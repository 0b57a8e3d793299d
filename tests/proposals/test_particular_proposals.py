import itertools

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchdmh as dmh
from torchdmh.examples import ising
from torchdmh.proposals import Move

from ..helpers import (
    F64,
    assert_matches,
    gaussian,
    mean_and_error,
    parameter,
    quadrature,
    randn,
    zeros,
)


def test_mala_never_computes_a_gradient_twice():
    theta, seen = parameter(0.0), []

    def log_prob(x):
        if x.requires_grad:
            seen.extend(x.detach().tolist())
        return gaussian(theta)(x)

    dmh.sample(log_prob, randn(4), 100, warmup=20, proposal=dmh.MALA(1.0), seed=0)
    assert len(seen) == len(set(seen)) == 4 * 121


def test_divergences_are_counted_rejections():
    with pytest.warns(dmh.SamplingWarning, match="diverged"):
        chains = dmh.sample(
            lambda x: -(x**4), zeros(2048), 300, warmup=100, proposal=dmh.HMC(0.9, 8), seed=0
        )
    assert chains.to_arviz().sample_stats["diverging"].sum() > 1000
    assert_matches(mean_and_error(chains.draws.pow(4).mean(1)), 0.25, 0.01)


@pytest.mark.parametrize("kind", [dmh.MALA, dmh.HMC])
def test_gradient_proposals_at_a_wall(kind):
    theta = parameter(0.5)
    log_prob = lambda x: torch.where(x > 0, theta * x - x**2 / 2, -torch.inf).reshape(len(x))
    chains = dmh.sample(log_prob, zeros(256) + 1, 200, proposal=kind(0.5), seed=0)
    assert_matches(chains.gradient(None, theta), quadrature(log_prob, torch.flatten, theta), 0.04)


def test_mala_returns_from_where_the_gradient_is_huge():
    rate = parameter(2.0)
    log_prob = lambda x: torch.distributions.Gamma(3.0, rate).log_prob(x)
    chains = dmh.sample(log_prob, zeros(256) + 1, 200, proposal=dmh.MALA(0.5), seed=0)
    assert_matches(chains.gradient(None, rate), -0.75, 0.04)


def test_scales_by_key_and_by_event_shape():
    scale = {"b": torch.tensor([[0.1, 0.2]]), "a": 2.0}
    log_prob = lambda s: gaussian()(s["a"]) + gaussian(0.0, 0.1)(s["b"])
    chains = dmh.sample(
        log_prob, {"a": zeros(4), "b": zeros(4, 1, 2)}, 5, proposal=dmh.RandomWalk(scale), seed=0
    )
    assert chains.proposal._factor.entries.tolist() == pytest.approx([2.0, 0.1, 0.2])


def test_independence_with_a_joint_distribution():
    theta, joint = (
        parameter(0.2),
        MultivariateNormal(zeros(2), torch.tensor([[3.0, 1], [1, 3]], dtype=F64)),
    )
    chains = dmh.sample(
        gaussian(theta), zeros(256, 2), 200, proposal=dmh.Independence(joint), seed=0
    )
    assert_matches(chains.gradient(None, theta), [1.0, 1.0], 0.03)


def test_boolean_sites_of_any_shape():
    logit = parameter(0.0)
    init = torch.zeros(256, 2, 2, dtype=torch.bool)
    chains = dmh.sample(
        lambda s: logit * s.sum((1, 2)), init, 200, proposal=dmh.SingleSite([False, True]), seed=0
    )
    assert chains.draws.dtype == torch.bool
    assert_matches(chains.gradient(None, logit), torch.full((2, 2), 0.25), 0.01)


@pytest.mark.study
def test_ising_heat_capacity_against_enumeration():
    temperature = parameter(3.0)
    energies = ising.energy(
        torch.tensor(list(itertools.product((-1, 1), repeat=16))).view(-1, 4, 4)
    )
    law = (-energies / temperature).softmax(0)
    capacity = (law @ energies**2 - (law @ energies) ** 2) / (16 * temperature**2)
    (exact,) = torch.autograd.grad(capacity, temperature)
    closed_form = ising.exact_heat_capacity(4, temperature)
    torch.testing.assert_close(
        (closed_form, *torch.autograd.grad(closed_form, temperature)), (capacity, exact)
    )

    init, log_prob = (
        torch.ones(2048, 4, 4, dtype=torch.int8),
        lambda s: -ising.energy(s) / temperature,
    )
    sampler = dmh.Sampler(log_prob, init, 60, warmup=1500, proposal=dmh.SingleSite([-1, 1]), seed=0)
    grads = [
        torch.autograd.grad(ising.heat_capacity(sampler(), temperature), temperature)[0]
        for _ in range(12)
    ]
    assert_matches(mean_and_error(torch.stack(grads)), exact, 0.1 * exact.abs())


class Broken(dmh.Proposal):
    def __init__(self, make):
        self.make = make

    def propose(self, current, target, rng):
        return self.make(target(current.position))


@pytest.mark.parametrize(
    ("proposal", "dtype", "error", "message"),
    [
        (Broken(lambda point: point), F64, TypeError, "must return Move"),
        (Broken(lambda point: Move(point, zeros(1))), F64, ValueError, "correction of shape"),
        (dmh.SingleSite([1, 2]), torch.int64, ValueError, "not among"),
        (dmh.SingleSite([0, 0.5]), torch.int64, ValueError, "cannot hold"),
        (dmh.Independence(Normal(zeros(3), 1.0)), F64, ValueError, "a state has 2 coordinates"),
        (dmh.FromDistribution(lambda x: Normal(0.0, 1.0)), F64, ValueError, "first batch axis"),
        (dmh.FromDistribution(lambda x: x), F64, TypeError, r"torch\.distributions"),
    ],
)
def test_misuse_is_named(proposal, dtype, error, message):
    with pytest.raises(error, match=message):
        dmh.sample(gaussian(), zeros(4, 2, dtype=dtype), 5, proposal=proposal)
