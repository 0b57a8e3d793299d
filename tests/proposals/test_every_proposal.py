"""What every proposal must do. A new one only needs a line in PROPOSALS."""

import pytest
import scipy.stats
import torch
from torch.distributions import Categorical, Gamma, Normal, StudentT, Uniform

import torchdmh as dmh
from torchdmh._summary import meeting_times
from torchdmh._target.layout import Layout
from torchdmh.proposals import Move, Random, Target, Transition
from torchdmh.proposals._jump import Modes, WithJump

from ..helpers import F64, assert_matches, mean_and_error, parameter, studies_but, zeros

VALUES = torch.arange(4)
MODES = torch.tensor([0.3, 0.7]), torch.tensor([[-1.0, -1], [1, 0.5]]), torch.eye(2).repeat(2, 1, 1)


class ByMethods(dmh.RandomWalk):
    """Overriding a method takes the walk off the fused kernel."""

    def propose(self, current, target, rng):
        return super().propose(current, target, rng)


class Lattice(dmh.Proposal):
    """A user's own: a uniform draw from a randomly placed cell, which nearby chains share."""

    def propose(self, current, target, rng):
        dim = current.position.shape[1]
        shift = rng.uniform(dim)
        return Move(target(3 * ((current.position / 3 - shift).floor() + shift + rng.uniform(dim))))


PROPOSALS = {
    "RandomWalk": dmh.RandomWalk(scale_tril=torch.tensor([[1.2, 0], [0.4, 0.9]])),
    "RandomWalk by its methods": ByMethods(scale_tril=torch.tensor([[1.2, 0], [0.4, 0.9]])),
    "Independence": dmh.Independence(StudentT(4.0, 0.0, 1.5)),
    "MALA": dmh.MALA(0.8, scale_tril=torch.tensor([[1.2, 0], [0.4, 0.9]])),
    "HMC": dmh.HMC(0.6, 3),
    "FromDistribution": dmh.FromDistribution(lambda x: Normal(0.7 * x, 0.8 + 0.2 * x.cos())),
    "FromDistribution, bounded": dmh.FromDistribution(lambda x: Uniform(x - 1.5, x + 2)),
    "FromDistribution, no inverse CDF": dmh.FromDistribution(lambda x: StudentT(5.0, x, 1.0)),
    "custom": Lattice(),
    "Mixture": dmh.Mixture([dmh.MALA(0.8), Lattice(), dmh.Independence(StudentT(4.0))], [3, 1, 1]),
    "warm-up's jump": WithJump(dmh.RandomWalk(1.2), Modes(*(x.double() for x in MODES))),
    "SingleSite": dmh.SingleSite(VALUES),
    "FromDistribution, discrete": dmh.FromDistribution(
        lambda x: Categorical(logits=-0.5 * (x[..., None] - VALUES).abs())
    ),
}
DISCRETE = ("SingleSite", "FromDistribution, discrete")
every = pytest.mark.parametrize("name", PROPOSALS)


def log_prob(x, theta):
    x = x.double()
    return theta * x[:, 0] - 2 * x[:, 0].cosh().log() - 0.5 * (x[:, 1] - x[:, 0].sin()) ** 2


def start(name, chains):
    return zeros(chains, 2, dtype=torch.int64 if name in DISCRETE else F64)


def exact_gradient(name, theta, log_prob=log_prob):
    axis = VALUES if name in DISCRETE else torch.linspace(-20, 20, 801, dtype=F64)
    grid = torch.cartesian_prod(axis, axis)
    return torch.autograd.functional.jacobian(
        lambda t: log_prob(grid, t).softmax(0) @ grid.double(), theta
    )


def moves(name, here, there, rows=20_000):
    """The primal's move from ``here``, then a coupled and a free move from ``there``."""
    here, there = (
        torch.tensor(x).to(start(name, 1)).expand(rows, 2).contiguous() for x in (here, there)
    )
    proposal = PROPOSALS[name].for_run(here, Layout.of("init", here))

    def evaluate(x):
        value = log_prob(x, 0.3)
        return (
            (value, torch.func.grad(lambda x: log_prob(x, 0.3).sum())(x))
            if proposal.needs_grad
            else (value,)
        )

    target, index = Target(evaluate), torch.arange(rows)
    rng = lambda tag: Random(0, index, 0 * index, 0 * index + tag)
    primal = proposal.propose(target(here), target, rng(0))
    coupled = proposal.couple(
        target(there), Transition(target(here), primal.point, rng(0)), target, rng(1)
    )
    return primal, coupled, proposal.propose(target(there), target, rng(2))


@every
def test_the_coupling_keeps_its_marginal_and_meets(name):
    primal, coupled, free = moves(name, [1.0, 1.0], [0.0, 1.0])

    def statistics(move):
        x = move.point.position.double()
        correction = [] if move.log_correction is None else [move.log_correction.clamp(min=-50)]
        return [x[:, 0], x[:, 1], x[:, 0] * x[:, 1], *correction]

    for a, b in zip(statistics(coupled), statistics(free), strict=True):
        assert scipy.stats.ks_2samp(a.round(decimals=9), b.round(decimals=9)).pvalue > 1e-4
    assert (primal.point.position == coupled.point.position).all(1).double().mean() > 0.1


@every
def test_the_coupling_is_faithful(name):
    primal, coupled, _ = moves(name, [1.0, 2.0], [1.0, 2.0], 2000)
    assert torch.equal(primal.point.position, coupled.point.position)
    torch.testing.assert_close(primal.log_correction, coupled.log_correction)


def test_the_generic_coupling_is_maximal():
    primal, coupled, _ = moves("FromDistribution, bounded", [1.0, 1.0], [0.0, 1.5])
    met = (primal.point.position == coupled.point.position).all(1)
    assert_matches(mean_and_error(met), 2.5 * 3 / 3.5**2, 0.004)


@pytest.mark.parametrize("name", studies_but(PROPOSALS, *(x for x in PROPOSALS if "," not in x)))
@pytest.mark.one_in(4)
def test_exact_gradient_on_a_non_gaussian_target(name):
    theta = parameter(0.3)
    chains = dmh.sample(
        lambda x: log_prob(x, theta),
        start(name, 2048),
        150,
        warmup=150,
        proposal=PROPOSALS[name],
        seed=0,
    )
    exact = exact_gradient(name, theta)
    assert_matches(chains.gradient(None, theta), exact, 0.017 * exact[0])
    assert (meeting_times(chains._run) > 0).all()


@pytest.mark.parametrize("name", studies_but(PROPOSALS, "RandomWalk", "MALA", "SingleSite"))
@pytest.mark.study
def test_works_in_a_sampler_with_a_context(name):
    count = 8192
    context = torch.tensor([-0.5, 0.5], dtype=F64).repeat(count // 2).requires_grad_()
    # A proposal with light tails would take far longer than this warm-up to fill heavier ones.
    lighter, init = lambda x, theta: log_prob(x, theta) - x[:, 0] ** 2 / 4, start(name, count)
    sampler = dmh.Sampler(lighter, init, 30, warmup=100, proposal=PROPOSALS[name], seed=0)
    for _ in range(2):
        sampler(context).expectation(per_chain=True)[:, 0].sum().backward()
    exact = torch.stack([exact_gradient(name, theta, lighter)[0] for theta in context[:2].detach()])
    # The eight chains of a team lend each other states, so only teams are independent.
    ratios = context.grad.view(-1, 8, 2).mean(1) / 2 / exact
    assert_matches(mean_and_error(ratios), 1.0, 0.03)
    assert_matches(mean_and_error(ratios.mean(1)), 1.0, 0.017)


@every
@pytest.mark.one_in(4)
def test_a_seed_is_enough_and_torch_s_generator_is_left_alone(name):
    theta, state = parameter(0.3), torch.get_rng_state()

    def estimate():
        chains = dmh.sample(
            lambda x: log_prob(x, theta),
            start(name, 32),
            10,
            warmup=5,
            proposal=PROPOSALS[name],
            seed=4,
        )
        return chains.gradient(None, theta).value

    first = estimate()
    assert torch.equal(torch.get_rng_state(), state)
    torch.rand(3)
    assert torch.equal(estimate(), first)


def test_a_proposal_with_its_own_support():
    theta, proposal = parameter(2.0), dmh.FromDistribution(lambda x: Gamma(2.0, 2.0 / x))
    chains = dmh.sample(
        lambda x: 2 * x.log() - theta * x, zeros(512) + 1, 150, warmup=50, proposal=proposal, seed=0
    )
    assert_matches(chains.gradient(None, theta), -3 / 4, 0.03)


@every
@pytest.mark.one_in(4)
def test_it_passes_the_check(name):
    assert dmh.check_proposal(PROPOSALS[name], lambda x: log_prob(x, 0.3), start(name, 128)) is None
