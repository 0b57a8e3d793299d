"""A user's proposal: the public interface, subclasses, and ``check_proposal``."""

import pytest
import torch
from torch.distributions import Distribution, Normal, constraints

import torchdmh as dmh
from torchdmh.proposals import Move, reflect

from ..helpers import assert_matches, gaussian, parameter, randn, zeros


class Walk(dmh.Proposal):
    """A drifting walk from public parts alone, with a switch for each way to get it wrong."""

    def __init__(self, fault=None):
        self.fault = fault

    def propose(self, current, target, rng):
        x = current.position
        noise = torch.randn_like(x) if self.fault == "generator" else rng.normal(x.shape[1])
        return self.move(x, 0.7 * x + noise, target)

    def couple(self, current, primal, target, rng):
        if self.fault == "apart":
            return self.propose(current, target, primal.rng)
        if self.fault == "unfaithful":
            return self.propose(current, target, rng)
        proposed, gap = primal.proposed.position, 0.7 * (current.position - primal.current.position)
        uniform = rng.uniform()[:, 0] * (0.7 if self.fault == "eager" else 1)
        position, _ = reflect(proposed - 0.7 * primal.current.position, gap, gap, proposed, uniform)
        return self.move(current.position, position, target)

    def move(self, x, y, target):
        correction = ((y - 0.7 * x) ** 2 - (x - 0.7 * y) ** 2).sum(1) / 2
        correction *= {"dropped": 0, "sign": -1, "faint": 0.85}.get(self.fault, 1)
        point = target(y)
        return Move(
            point._replace(log_prob=target(x).log_prob) if self.fault == "stale" else point,
            correction,
        )


class SamePair(dmh.Exchange):
    couple = dmh.Proposal.couple


class Upwards(dmh.Proposal):
    def propose(self, current, target, rng):
        return Move(target((current.position + torch.where(rng.uniform() < 0.6, 1, -1)) % 5))


class Shared(dmh.RandomWalk):
    couple = dmh.Proposal.couple


def test_a_right_proposal_passes_and_gives_the_exact_gradient():
    theta = parameter(0.5)
    for seed in range(3):
        dmh.check_proposal(Walk(), gaussian(theta), zeros(64, 3), seed=seed)
    chains = dmh.sample(gaussian(theta), zeros(256, 3), 200, proposal=Walk(), seed=0)
    assert_matches(chains.gradient(None, theta), 1.0, 0.03)


@pytest.mark.parametrize(
    ("proposal", "init", "message"),
    [
        (Walk("dropped"), zeros(64, 3), "wrong log_correction"),
        (Walk("sign"), zeros(1, 3), "wrong log_correction"),
        (Walk("faint"), zeros(64, 3), "wrong log_correction"),
        (dmh.Block(Walk("dropped"), size=1), zeros(64, 10), "wrong log_correction"),
        (Upwards(), zeros(64, 1, dtype=torch.int64), "wrong log_correction"),
        (Walk("eager"), zeros(64, 3), "wrong marginal"),
        (Walk("unfaithful"), zeros(64, 3), "not faithful"),
        (Walk("generator"), zeros(64, 3), "Take all randomness from rng"),
        (Walk("stale"), zeros(64, 3), "not that of its position"),
        (Shared(1.0), zeros(64, 3), "does not meet"),
        (SamePair(), torch.tensor([1.0, -1]).repeat(64, 5), "does not meet"),
    ],
)
@pytest.mark.one_in(4)
def test_a_wrong_one_is_told_why(proposal, init, message):
    with pytest.raises(ValueError, match=message):
        dmh.check_proposal(proposal, gaussian(0.5), init)


def test_the_base_class_has_no_private_hook_for_our_own_to_use():
    assert [name for name in vars(dmh.Proposal) if name[0] == "_" != name[1]] == ["_abc_impl"]


@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (dmh.RandomWalk, ()),
        (dmh.MALA, ()),
        (dmh.HMC, ()),
        (dmh.Mixture, ([dmh.RandomWalk(), dmh.MALA()],)),
        (dmh.Block, (dmh.Mixture([dmh.RandomWalk(), dmh.MALA()]),)),
        (dmh.FromDistribution, (lambda x: Normal(x, 1.0),)),
    ],
)
@pytest.mark.parametrize("method", ["propose", "couple"])
def test_a_subclass_keeps_its_own_methods(base, arguments, method):
    calls, theta = [], parameter(0.5)

    def counted(self, *args):
        calls.append(1)
        return getattr(base, method)(self, *args)

    proposal = type("Mine", (base,), {method: counted})(*arguments)
    sampler = dmh.Sampler(gaussian(theta), zeros(16), 5, warmup=32, proposal=proposal, seed=0)
    sampler()
    calls.clear()
    sampler().expectation().backward()
    assert len(calls) >= 2


def test_an_inherited_coupling_that_no_longer_fits_is_refused():
    class Uniform(dmh.RandomWalk):
        def propose(self, current, target, rng):
            return Move(target(current.position + 4 * rng.uniform(2) - 2))

    theta = parameter(0.5)
    chains = dmh.sample(gaussian(theta), zeros(256, 2), 100, proposal=Uniform(1.0), seed=0)
    with pytest.raises(ValueError, match="Uniform has its own propose, but the coupling of Random"):
        chains.expectation().sum().backward()
    assert_matches(chains.gradient(None, theta, estimator="score"), 1.0, 0.06)
    assert "not known to reach" in chains._run.control


def test_a_declared_reach_brings_control_variates():
    class Everywhere(Walk):
        def where_it_moves(self, position, target):
            return "real"

    theta = parameter(0.5)
    chains = dmh.sample(gaussian(theta), zeros(256, 2), 400, proposal=Everywhere(), seed=0)
    assert_matches(chains.gradient(None, theta, estimator="score"), 1.0, 1e-6)


def test_dependent_coordinates_that_look_like_a_batch_are_coupled_as_one():
    class Chained(Distribution):
        support = constraints.real

        def __init__(self, x):
            self.x = x
            super().__init__(x.shape, validate_args=False)

        def sample(self, shape=()):
            return self.x + torch.randn(*shape, *self.x.shape).cumsum(-1)

        def log_prob(self, value):
            step = value - self.x
            return Normal(0.0, 1.0).log_prob(step.diff(prepend=0 * step[..., :1]))

    assert dmh.check_proposal(dmh.FromDistribution(Chained), gaussian(), randn(64, 2)) is None


def test_reflect_refuses_buffers_that_do_not_fit():
    with pytest.raises(ValueError, match="reflect needs"):
        reflect(zeros(4, 2), zeros(4, 1), zeros(4, 2), zeros(4, 2), zeros(4))
