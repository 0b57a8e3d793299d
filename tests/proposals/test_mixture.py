"""``test_every_proposal.py`` checks the coupling. These are the mixture's own duties."""

import pytest
import torch
from torch.distributions import Normal

import torchdmh as dmh
from torchdmh.proposals import Move

from ..helpers import assert_matches, gaussian, mean_and_error, parameter, zeros


class Shift(dmh.Proposal):
    def __init__(self, amount):
        self.amount = amount

    def propose(self, current, target, rng):
        return Move(target(current.position + self.amount))


def test_each_chain_and_step_chooses_by_the_weights():
    inner = dmh.Mixture([Shift(2), Shift(3), Shift(4)], [1, 3, 0])
    mixture = dmh.Mixture([Shift(1), inner], torch.tensor([3.0, 2.0]))
    draws = dmh.sample(
        lambda x: 0 * x, zeros(20_000), 2, proposal=mixture, horizon="finite", seed=0
    ).draws
    first, second = draws[:, 0], draws[:, 1] - draws[:, 0]
    assert_matches(mean_and_error(first[:, None] == torch.arange(1, 5)), [0.6, 0.1, 0.3, 0], 0.004)
    assert_matches(mean_and_error(first == second), 0.46, 0.004)


def test_each_part_without_a_scale_learns_its_own_step():
    scales, fixed = torch.tensor([50.0, 0.02]).double(), dmh.RandomWalk(0.01)
    mixture = dmh.Mixture([dmh.MALA(), dmh.Mixture([dmh.RandomWalk(), fixed])])
    learned = dmh.sample(gaussian(0.0, scales), zeros(256, 2), 5, proposal=mixture, seed=0).proposal
    langevin, (walk, kept) = learned.proposals[0], learned.proposals[1].proposals
    assert kept.scale == 0.01
    for part, rate in ((langevin, 0.6), (walk, 0.34)):
        alone = dmh.sample(gaussian(0.0, scales), zeros(256, 2), 50, proposal=part, seed=0)
        assert alone.acceptance_rate.mean().item() == pytest.approx(rate, abs=0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda value: dmh.Mixture([dmh.RandomWalk(value), dmh.RandomWalk(2.0)]),
        lambda value: dmh.Mixture(
            [dmh.RandomWalk(1.0), dmh.RandomWalk(2.0)], value * torch.ones(2)
        ),
        lambda value: dmh.Mixture(
            [dmh.RandomWalk(1.0), dmh.Independence(Normal(0.0, value))], [1, 1e-9]
        ),
    ],
)
def test_a_parameter_inside_is_refused_for_a_stationary_lag(make):
    chains = dmh.sample(gaussian(), zeros(4), 5, proposal=make(parameter(1.5)), warmup=0, seed=0)
    with pytest.raises(ValueError, match="this Mixture depends"):
        chains.expectation(torch.mul, lag=1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([],), TypeError, "list of Proposal"),
        ((dmh.MALA(),), TypeError, "list of Proposal"),
        (([dmh.MALA],), TypeError, "list of Proposal"),
        (([dmh.MALA()], [1, 2]), ValueError, "each of the 1 proposals"),
        (([dmh.MALA(), dmh.HMC()], [2, -1]), ValueError, "none negative"),
        (([dmh.MALA(), dmh.HMC()], [0, 0]), ValueError, "not all zero"),
        (([dmh.MALA(), dmh.HMC()], [1, torch.nan]), ValueError, "finite"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        dmh.Mixture(*arguments)


def test_a_part_that_breaks_the_interface_is_named():
    with pytest.raises(ValueError, match=r"Shift returned torch\.float64 positions"):
        dmh.sample(gaussian(), torch.zeros(8), 5, proposal=dmh.Mixture([Shift(zeros(1, 1))]))
