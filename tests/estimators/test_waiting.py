"""Alternatives that are slow to meet, and warnings that repeat."""

import warnings

import pytest
import torch

import torchdmh as dmh
from torchdmh._estimators import alternatives

from ..helpers import assert_matches, gaussian, parameter, zeros


def test_hmc_s_alternatives_return_from_beside_a_wall():
    shape = parameter(3.0, torch.float32)
    log_prob = lambda x: (shape - 1) * x.log() - 1000 * x
    chains = dmh.sample(log_prob, torch.full((256,), 0.01), 250, proposal=dmh.HMC(), seed=0)
    assert_matches(chains.gradient(lambda x: 1000 * x, shape), 1.0, 0.025)
    assert_matches(chains.gradient(lambda x: 1000 * x, shape, keep=1.0), 1.0, 0.025)
    assert chains._run.meeting_times.max() < 250


class NeverMeets(dmh.Proposal):
    def propose(self, current, target, rng):
        return dmh.proposals.Move(target(current.position + rng.normal(2)))


@pytest.mark.parametrize(("given", "waited"), [(None, range(20, 500)), (600, [600])])
def test_a_costly_wait_that_gains_nothing_ends_unless_it_was_asked_for(given, waited, monkeypatch):
    monkeypatch.setattr(alternatives, "_CHEAP_WAIT", 1e7)
    theta, options = parameter(0.0), {"warmup": 0, "max_meeting_time": given, "seed": 0}
    chains = dmh.sample(gaussian(theta), zeros(8, 2), 10, proposal=NeverMeets(), **options)
    with pytest.warns(dmh.SamplingWarning, match="had not met.*estimator='score'") as caught:
        chains.expectation(keep=1.0).sum().backward()
    assert int(str(caught[0].message).split("after ")[1].split()[0]) in waited


def test_slow_alternatives_that_keep_meeting_are_waited_for(monkeypatch):
    monkeypatch.setattr(alternatives, "_CHEAP_WAIT", 0)
    theta = parameter(0.0)
    chains = dmh.sample(gaussian(theta), zeros(4096), 5, proposal=dmh.RandomWalk(1.0), seed=0)
    assert_matches(chains.gradient(None, theta, keep=1.0), 1.0, 0.05)


def test_the_score_is_not_advised_where_it_would_refuse():
    chains = dmh.sample(gaussian(parameter(0.0)), zeros(8), 50, max_meeting_time=2, seed=0)
    with pytest.warns(dmh.SamplingWarning, match="had not met") as caught:
        chains.expectation(torch.mul, lag=1).backward()
    assert "score" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("persistent", "action", "count"),
    [(True, "always", 1), (False, "default", 1), (False, "always", 4)],
)
def test_a_warning_that_repeats_in_a_loop_shows_once(persistent, action, count):
    arguments, options = (gaussian(parameter(0.0)), zeros(32), 20), {"max_meeting_time": 2}
    sampler = dmh.Sampler(*arguments, seed=0, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action)
        for seed in range(4):
            chains = sampler() if persistent else dmh.sample(*arguments, seed=seed, **options)
            chains.expectation(keep=1.0).backward()
    assert len(caught) == count


def test_a_warning_made_an_error_is_raised_every_time():
    sampler = dmh.Sampler(gaussian(parameter(0.0)), zeros(32), 20, max_meeting_time=2, seed=0)
    for _ in range(2):
        with pytest.raises(dmh.SamplingWarning, match="had not met"):
            sampler().expectation(keep=1.0).backward()
