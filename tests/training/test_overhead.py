"""What a call of a Sampler spends, in counted calls, and what it still catches."""

import pytest
import torch

import torchdmh as dmh

from ..helpers import gaussian, parameter, zeros


def make(log_prob, chains=32, steps=5, scale=2.0):
    walk = dmh.RandomWalk(scale)
    return dmh.Sampler(
        log_prob, zeros(chains), steps, warmup=20, proposal=walk, speculate=1, seed=0
    )


def test_the_costly_checks_become_rare_and_f_sees_each_distinct_draw_once():
    theta, calls, seen, lean = parameter(0.0), [], [], []
    sampler = make(lambda x: calls.append(1) or gaussian(theta)(x))
    for _ in range(40):
        calls.clear(), seen.clear()
        chains = sampler()
        chains.expectation(lambda x: seen.append(x) or x**2, estimator="score").backward()
        lean.append(len(calls) <= 5 + 5 and len(seen) == 1)
    assert [call for call, found in enumerate(lean, 1) if not found] == [1, 2, 4, 8, 16, 32]
    assert sorted(seen[0].tolist()) == sorted(
        x for row in chains.draws for x in row.unique().tolist()
    )


def test_a_parameter_inside_f_costs_no_second_pass():
    theta, rows = parameter(0.0), []
    chains = dmh.sample(gaussian(theta), zeros(256), 100, seed=0)
    f = lambda x: rows.append(len(x)) or theta * x
    chains.expectation(f, estimator="score", control=None).backward()
    distinct = sum(len(row.unique()) for row in chains.draws)
    assert distinct <= sum(rows) < distinct + 150


@pytest.mark.parametrize("estimator", ["dmh", "score"])
@pytest.mark.parametrize("changed", [0, 1], ids=["in log_prob", "in f"])
def test_a_changed_parameter_is_caught_on_every_call(estimator, changed):
    tensors = parameter(0.0), parameter(0.0)
    sampler = make(gaussian(tensors[0]))
    for _ in range(12):
        loss = sampler().expectation(lambda x: x + tensors[1], estimator=estimator)
        tensors[changed].data += 1e-6
        with pytest.raises(RuntimeError, match="no longer gives"):
            loss.backward()


def test_a_rebound_threshold_is_caught_or_harmless_on_every_call():
    theta = parameter(0.0)
    sampler, level = make(gaussian(theta), 256), 0.0
    f = lambda x: x > level
    for call in range(1, 8):
        chains, level = sampler(), 1.0
        right = torch.autograd.grad(chains.expectation(f, estimator="score"), theta)
        score, coupled = (chains.expectation(f, estimator=x) for x in ("score", "dmh"))
        level = 1.1
        with pytest.raises(RuntimeError, match="f no longer gives"):
            coupled.backward()
        if call == 7:
            assert torch.autograd.grad(score, theta) == right


def test_a_failed_check_stays_due_and_a_new_f_is_checked_at_once():
    sampler = make(gaussian())
    for _ in range(6):
        sampler().expectation(lambda x: x**2)
    for _ in range(6):
        with pytest.raises(ValueError, match="each row on its own"):
            sampler().expectation(lambda x: x - x.mean())


def test_a_backward_pass_on_spins_calls_the_density_less_than_the_forward_pass():
    theta, calls, ratios = parameter(0.4), [], []
    log_prob = lambda s: calls.append(1) or theta * (s * s.roll(1, 1)).sum(1)
    flips = dmh.SingleSite([-1, 1])
    sampler = dmh.Sampler(log_prob, zeros(256, 10) + 1, 20, warmup=100, proposal=flips, seed=0)
    for _ in range(7):
        calls.clear()
        mean, forward = sampler().expectation(lambda s: s.mean(1).abs()), len(calls)
        mean.backward()
        ratios.append(len(calls) / forward - 1)
    assert max(ratios) < 1


def test_control_variates_serve_only_a_call_that_is_long_enough_to_pay_for_their_checks():
    def control(steps):
        chains = make(gaussian(parameter(0.0)), 256, steps)()
        chains.expectation(estimator="score").backward()
        return chains.summary().control

    assert "double the time" in control(5)
    assert control(2000) == "degree 1"
