"""The default estimator: alternatives for a few steps, and their tail in closed form."""

import math

import pytest
import torch

import torchdmh as dmh
from torchdmh._estimators import coupled, functional
from torchdmh._estimators.tail import Reach
from torchdmh._estimators.teams import _of_targets

from ..helpers import assert_matches, gaussian, mean_and_error, parameter, randn, zeros
from .test_waiting import NeverMeets

SLOW_WALK = dmh.RandomWalk(0.6)


def repeated(gradient, times):
    return mean_and_error(torch.stack([gradient(seed) for seed in range(times)]))


def stationary(theta, chains, steps, seed=0, **options):
    """The constant gives the score a mean, which must cancel."""
    log_prob = lambda x: gaussian(theta)(x) + 50 * theta
    init = theta.detach() + randn(chains, seed=seed, dtype=theta.dtype)
    options = {"warmup": 0, "proposal": SLOW_WALK, "seed": seed, **options}
    return dmh.sample(log_prob, init, steps, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("chains", "steps", "options"),
    [
        (40_000, 1, {}),
        (20_001, 3, {}),
        (8000, 4, {"thin": 3}),
        (400, 200, {}),
        (10_000, 5, {"max_meeting_time": 1}),
        (10_000, 5, {"proposal": dmh.MALA(0.5)}),
    ],
)
def test_it_has_the_exact_mean_though_many_alternatives_are_still_apart(
    chains, steps, options, dtype
):
    theta = parameter(0.5, dtype)
    run = stationary(theta, chains, steps, **options)
    f = lambda x: torch.stack([x, x > 1], 1)
    found = run.gradient(f, theta, control=None)
    assert_matches(found, [1, math.exp(-0.125) / math.sqrt(2 * math.pi)], 0.03)
    assert (run._run.early_meetings < 0).double().mean() > 1 / 8
    assert run._run.meeting_times is None
    run.expectation(f, control=None).sum().backward()
    torch.testing.assert_close(theta.grad, found.value.sum(), rtol=1e-3, atol=0)


@pytest.mark.filterwarnings("ignore::torchdmh.SamplingWarning")
@pytest.mark.study
@pytest.mark.parametrize("chains", [2, 3, 9])
def test_it_is_unbiased_with_very_few_chains(chains):
    theta = parameter(0.5)
    mean = lambda seed: stationary(theta, chains, 10, seed).expectation(control=None)
    gradient = lambda seed: torch.autograd.grad(mean(seed), theta)[0]
    assert_matches(repeated(gradient, 400), 1.0, 0.08)


@pytest.mark.parametrize("each", [1, 2, 5, 500])
def test_each_row_of_a_context_gets_its_own_gradient(each):
    scales = parameter([0.5, 1.0, 2.0])
    rows = scales.repeat_interleave(3000)
    # Rows that differ are other targets, which must not lend each other states.
    context = {"scale": rows, "name": torch.arange(9000) // each}
    log_prob = lambda x, c: -0.5 * (x / c["scale"]) ** 2 + 7 * c["scale"]
    init, walk = rows.detach() * randn(9000), dmh.RandomWalk(2.0)
    chains = dmh.sample(log_prob, init, 8, warmup=0, proposal=walk, context=context, seed=0)
    (found,) = torch.autograd.grad(9000 * chains.expectation(lambda x, _: x**2), rows)
    teams = found.view(3, -1, 2).sum(2).view(3, 30, 50).mean(2) / 2
    assert_matches(mean_and_error(teams.T), 2 * scales, 0.06 * 2 * scales)


@pytest.mark.parametrize("control", [1, 2])
def test_control_variates_leave_the_mean_alone(control):
    theta = parameter(0.5)
    found = stationary(theta, 512, 100).gradient(lambda x: x**3, theta, control=control)
    assert_matches(found, 3 + 3 * 0.25, 0.12)


@pytest.mark.parametrize("f", [None, lambda x: x > 3], ids=["mean", "rare"])
def test_a_coupling_that_never_meets_is_right_and_silent(f):
    theta = parameter(0.0)
    options = {"warmup": 0, "proposal": NeverMeets(), "seed": 0}
    chains = dmh.sample(gaussian(theta), randn(4096, 2), 30, **options)
    exact = 1.0 if f is None else math.exp(-4.5) / math.sqrt(2 * math.pi)
    assert_matches(chains.gradient(f, theta, control=None), exact, 0.25 * exact)


@pytest.mark.parametrize("persistent", [False, True])
def test_a_component_that_no_draw_visits_still_has_its_gradient(persistent):
    weight = parameter(1e-6)
    component = lambda x: (-0.5 * x**2).exp() * (x.abs() < 2)
    log_prob = lambda x: ((1 - weight) * component(x) + weight * component(x - 10)).log()
    options = {"proposal": dmh.RandomWalk(8.0), "warmup": 50}
    sampler = dmh.Sampler(log_prob, zeros(64), 100, seed=0, **options)

    def gradient(seed):
        new = lambda: dmh.sample(log_prob, zeros(64), 100, seed=seed, **options)
        chains = sampler() if persistent else new()
        return torch.autograd.grad(chains.expectation(lambda x: x > 5), weight)[0]

    assert_matches(repeated(gradient, 14), 1.0, 0.04)


def test_a_far_tail_is_as_accurate_as_with_every_alternative():
    theta = parameter(0.0)
    chains = stationary(theta, 256, 200, proposal=dmh.RandomWalk(2.4))
    exact = math.exp(-0.5 * 4.5**2) / math.sqrt(2 * math.pi)
    assert not (chains.draws > 4.5).any()
    assert_matches(chains.gradient(lambda x: x > 4.5, theta), exact, 0.5 * exact)


class KeepsItsSide(dmh.Proposal):
    def propose(self, current, target, rng):
        return dmh.proposals.Move(target(3 * rng.uniform() * current.position.sign()))


def test_chains_that_a_proposal_keeps_apart_are_not_pooled():
    theta, init = parameter(0.0), parameter([-1.0, 1.0]).detach().repeat(256)
    chains = dmh.sample(lambda x: theta * x, init, 30, warmup=10, proposal=KeepsItsSide(), seed=0)
    assert_matches(chains.gradient(None, theta), 9 / 12, 0.02)


@pytest.mark.study
def test_a_component_of_one_in_a_hundred_is_as_accurate_as_with_every_alternative():
    weight, component = parameter(0.01), lambda x: (-0.5 * x**2).exp() * (x.abs() < 2)
    log_prob = lambda x: ((1 - weight) * component(x) + weight * component(x - 10)).log()
    errors = []
    for seed in range(20):
        options = {"warmup": 200, "proposal": dmh.RandomWalk(8.0), "seed": seed}
        chains = dmh.sample(log_prob, zeros(64), 200, **options)
        errors.append([chains.gradient(None, weight, keep=x).value - 10 for x in ("auto", 1.0)])
    default, whole = torch.tensor(errors).square().mean(0).sqrt()
    assert default < 1.5 * whole


def test_a_product_of_two_chains_means_is_unbiased():
    theta = parameter(0.5)
    means = stationary(theta, 20_000, 3, proposal=dmh.RandomWalk(2.0)).expectation(per_chain=True)
    parts = (means[::2] * means[1::2]).view(10, -1).mean(1)
    found = torch.stack([torch.autograd.grad(x, theta, retain_graph=True)[0] for x in parts])
    assert_matches(mean_and_error(found), 1.0, 0.06)


def test_outputs_that_are_too_many_to_store_give_the_same_gradient(monkeypatch):
    def gradient():
        theta = parameter(0.5)
        mean = stationary(theta, 64, 20).expectation(lambda x: torch.stack([x, x**2], 1))
        return torch.autograd.grad(mean.square().sum(), theta)

    expected = gradient()
    for module in (functional, coupled):
        monkeypatch.setattr(module, "STORED_NUMBERS", 10)
    torch.testing.assert_close(gradient(), expected)


@pytest.mark.study
@pytest.mark.parametrize(("chains", "steps"), [(256, 20), (64, 100), (8, 2000)])
def test_the_error_bars_cover(chains, steps):
    theta, covered = parameter(0.5), 0
    for seed in range(200):
        run = stationary(theta, chains, steps, seed, proposal=dmh.RandomWalk(1.5))
        value, stderr = run.gradient(torch.square, theta, control=None)
        covered += bool((value - 1).abs() < 1.96 * stderr)
    assert 0.89 <= covered / 200 <= 0.99


def test_how_far_alternatives_go_does_not_depend_on_the_draws():
    reaches = {Reach.of(stationary(parameter(0.5), 32, 5, seed)._run) for seed in range(3)}
    assert len(reaches) == 1


@pytest.mark.parametrize("seed", range(20))
def test_a_team_shares_a_target_and_its_members_lend_in_equal_measure(seed):
    generator = torch.Generator().manual_seed(seed)
    target = torch.randint(1 + seed % 7, (1 + 37 * seed,), generator=generator)
    teams = _of_targets(target.unique(return_inverse=True)[1])
    for partner in teams.partners(torch.arange(20)).T:
        assert torch.equal(partner.sort().values, torch.arange(len(target)))
        for shared in (target, teams.number, teams.half):
            assert torch.equal(shared[partner], shared)
        alone = target.bincount()[target] == 1
        assert torch.equal(partner == torch.arange(len(target)), alone)
