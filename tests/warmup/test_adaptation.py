"""Adaptation neither runs away nor collapses, and is open to any proposal."""

import copy

import pytest
import torch

import torchdmh as dmh
from torchdmh.proposals import Adaptation, Move

from ..helpers import assert_matches, gaussian, mean_and_error, parameter, randn, zeros

F32 = torch.float32
kinds = pytest.mark.parametrize("kind", [dmh.RandomWalk, dmh.MALA])


def mean_of(f, chains):
    return mean_and_error(f(chains.draws).mean(1))


@pytest.mark.parametrize(
    ("kind", "strength"), [(dmh.RandomWalk, 2.0), (dmh.RandomWalk, 0.1), (dmh.MALA, 2.0)]
)
def test_particles_in_a_periodic_box(kind, strength):
    strength, grid = parameter(strength, F32), torch.linspace(0, 2, 20_001)

    def distance(x):
        gap = x[..., :2] - x[..., 2:]
        return (gap - 4 * (gap / 4).round()).abs()

    exact = (-strength * grid).softmax(0) @ grid
    init = 4 * randn(256, 4, dtype=F32).sigmoid()
    sampler = dmh.Sampler(
        lambda x: -strength * distance(x).sum(1), init, 10, warmup=100, proposal=kind(), seed=0
    )
    means = torch.stack([distance(sampler().draws).mean((1, 2)) for _ in range(150)])
    assert sampler().draws.abs().max() < 1e4
    assert_matches(mean_and_error(means[50:].mean(0)), exact, 0.01)


@kinds
@pytest.mark.parametrize("direction", [(1.0, 0.0), (1.0, -1.0)])
@pytest.mark.study
def test_a_flat_direction_spoils_nothing_else_and_is_reported(kind, direction):
    along = lambda x: x @ torch.tensor(direction)
    with pytest.warns(dmh.SamplingWarning, match="had not settled.*R-hat.*density is proper"):
        chains = dmh.sample(
            lambda x: gaussian()(along(x)), torch.zeros(128, 2), 200, proposal=kind(), seed=0
        )
    assert_matches(mean_of(lambda x: along(x) ** 2, chains), 1.0, 0.03)


def test_states_that_their_dtype_cannot_resolve_are_reported():
    with pytest.warns(
        dmh.SamplingWarning, match=r"x is about 1e\+07, where torch.float32 cannot resolve"
    ):
        dmh.sample(gaussian(1e7), torch.zeros(64) + 1e7, 20, warmup=50, seed=0)


@kinds
@pytest.mark.parametrize("far", [slice(0, 1), slice(0, None, 2), slice(None)])
def test_starts_far_out_in_float32(kind, far):
    init = randn(128, 3, dtype=F32)
    init[far] = 3e4 * (1 + init[far].abs())
    chains = dmh.sample(lambda x: -(x**4).sum(1), init, 200, proposal=kind(), seed=0)
    assert_matches(mean_of(lambda x: x**4, chains), 0.25, 0.012)


@kinds
def test_scales_far_from_one_are_not_taken_for_flat(kind):
    scales = torch.tensor([1e9, 1e-6])
    chains = dmh.sample(gaussian(0.0, scales), torch.zeros(128, 2), 200, proposal=kind(), seed=0)
    assert_matches(mean_of(lambda x: (x / scales) ** 2, chains), 1.0, 0.03)


@kinds
def test_starts_at_the_edge_of_a_cholesky_factorisation(kind):
    def log_prob(rho):
        tril = torch.linalg.cholesky(torch.eye(2) + rho[:, None, None] * (1 - torch.eye(2)))
        return 6 * tril[:, 1, 1].log()

    init = torch.cat([torch.full((80,), 1 - 1e-7), torch.zeros(48)])
    chains = dmh.sample(log_prob, init, 100, proposal=kind(), seed=0)
    assert_matches(mean_of(torch.square, chains), 1 / 9, 0.004)


@pytest.mark.parametrize("kind", [dmh.RandomWalk, dmh.MALA, dmh.HMC])
def test_failures_everywhere_do_not_shrink_the_step_and_are_reported(kind):
    log_prob = lambda x: torch.where((1e7 * x.sum(1)).cos() > 0, gaussian()(x), torch.nan)
    with pytest.warns(dmh.SamplingWarning, match=r"fails at \d\d% of the points.*jitter"):
        chains = dmh.sample(log_prob, zeros(128, 3), 200, proposal=kind(), seed=0)
    assert_matches(mean_of(torch.square, chains), 1.0, 0.05)


def test_a_wall_does_not_mislead_a_covariance_from_gradients():
    log_prob = lambda x: torch.where(x[:, 0] > 0, -100 * x[:, 0] - x[:, 1] ** 2 / 2, -torch.inf)
    tril = dmh.sample(
        log_prob, torch.ones(256, 2), 5, proposal=dmh.MALA(), seed=0
    ).proposal.scale_tril
    assert tril.diagonal().tolist() == pytest.approx([0.01, 1], rel=0.35)


class Cell(dmh.Proposal):
    """A uniform draw from a randomly placed cell, whose size and shape warm-up learns."""

    def __init__(self, goal=None):
        self.goal, self.factor = goal, None

    def adaptation(self, dim):
        return self.goal or Adaptation(step=6 / dim**0.5, acceptance=0.4)

    def with_scale(self, step, scale_tril):
        scaled = copy.copy(self)
        scaled.factor = step * scale_tril
        return scaled

    def propose(self, current, target, rng):
        unit, dim = current.position @ self.factor.inverse().T, len(self.factor)
        shift = rng.uniform(dim)
        return Move(target(((unit - shift).floor() + shift + rng.uniform(dim)) @ self.factor.T))


def test_a_user_s_proposal_adapts_in_a_sampler_and_resumes():
    theta, scales = parameter(0.0), torch.tensor([100.0, 0.01]).double()
    make = lambda: dmh.Sampler(
        gaussian(theta * scales, scales), zeros(512, 2), 200, proposal=Cell(), seed=0
    )
    sampler, resumed = make(), make()
    chains = sampler()
    assert chains.acceptance_rate.mean().item() == pytest.approx(0.4, abs=0.03)
    assert_matches(chains.gradient(lambda x: x / scales, theta), 1.0, 0.04)
    resumed.load_state_dict(sampler.state_dict())
    assert torch.equal(sampler().draws, resumed().draws)


def test_a_wrong_goal_is_named():
    with pytest.raises(ValueError, match=r"adaptation returned.*between 0 and 1"):
        dmh.sample(gaussian(), zeros(4, 2), 5, proposal=Cell(Adaptation(1.0, 40)))


def test_a_subclass_of_the_walk_keeps_its_methods_while_it_adapts():
    class Counted(dmh.RandomWalk):
        def propose(self, current, target, rng):
            calls.append(1)
            return super().propose(current, target, rng)

    calls = []
    chains = dmh.sample(gaussian(), zeros(16), 20, warmup=20, proposal=Counted(), seed=0)
    assert (type(chains.proposal), len(calls)) == (Counted, 40)
