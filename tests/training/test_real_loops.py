"""What training loops do besides training."""

import copy
import math

import pytest
import torch
from torch.distributions import Exponential, Uniform

import torchdmh as dmh
from torchdmh.examples import ground_state
from torchdmh.proposals import Move

from ..helpers import F64, assert_matches, mean_and_error, parameter, randn, zeros


@pytest.mark.parametrize("as_dict", [False, True])
def test_validation_under_inference_mode(as_dict):
    weight, wrap = parameter(1.0), (lambda y: {"y": y}) if as_dict else (lambda y: y)
    log_prob = lambda z, y: -0.5 * (z - weight * (y["y"] if as_dict else y)) ** 2
    sampler = dmh.Sampler(log_prob, zeros(256), 50, seed=0)
    with torch.inference_mode():
        means = sampler(wrap(zeros(256) + 2), init=zeros(256)).expectation(per_chain=True)
    assert_matches(mean_and_error(means), 2, 0.03)
    assert_matches(sampler(wrap(zeros(256) + 1)).gradient(None, weight), 1, 0.05)


def test_a_context_with_missing_values_is_the_same_context():
    log_prob = lambda z, y: -0.5 * ((y.nan_to_num() - z[:, None]) ** 2 * (y > 0)).sum(1)

    def last_draws(missing):
        sampler = dmh.Sampler(
            log_prob, zeros(16), 5, warmup=0, proposal=dmh.RandomWalk(1.0), seed=0
        )
        return [sampler(torch.tensor([8.0, missing]).repeat(16, 1)).draws for _ in range(3)][-1]

    assert torch.equal(last_draws(math.nan), last_draws(-1.0))


@pytest.mark.parametrize("proposal", [dmh.MALA(0.4), dmh.HMC(0.3)])
def test_a_gradient_that_is_nan_everywhere_is_named(proposal):
    def log_prob(x):
        distance = (x[:, :, None] - x[:, None]).square().sum(-1).sqrt()
        return -0.5 * x.square().sum((1, 2)) - 0.1 * (distance - 1).square().sum((1, 2))

    with pytest.warns(dmh.SamplingWarning, match=r"gradient of log_prob in x\[0, 0\] is NaN"):
        dmh.sample(log_prob, randn(16, 3, 2), 20, warmup=0, proposal=proposal, seed=0)


@pytest.mark.parametrize("size", [1, 3])
def test_a_period_that_cuts_the_support_is_told(size):
    walk, turn = dmh.RandomWalk(1.0, period=2 * math.pi), torch.tensor(math.pi, dtype=F64)
    run = lambda prior: dmh.sample(
        lambda x: prior.log_prob(x).sum(1), zeros(32, size) + 1, 50, warmup=0, proposal=walk, seed=0
    )
    with pytest.warns(dmh.SamplingWarning, match="lies partly below 0"):
        run(Uniform(-turn, turn))
    assert run(Uniform(0, turn))._run.doubt is None


def test_annealing_beside_a_wall_chooses_a_proposal_that_it_can_differentiate():
    rate = parameter(1.1)
    log_prob = lambda x: torch.where(x > 0, -rate * x, -torch.inf).sum(1)
    with pytest.warns(dmh.PerformanceWarning, match="has a wall"):
        run = dmh.anneal(log_prob, Exponential(zeros(1) + 1), 30, num_chains=4096, seed=0)
    assert torch.autograd.grad(run.bound(), rate)[0].item() == pytest.approx(-1 / 1.1, abs=0.08)


class Model(torch.nn.Module):
    def __init__(self, style):
        super().__init__()
        self.location = location = torch.nn.Parameter(zeros())
        styles = {
            "method": self.log_prob,
            "lambda": lambda x: self.log_prob(x),
            "default": lambda x, model=self: model.log_prob(x),
            "parameter": lambda x: -0.5 * (x - location) ** 2,
        }
        self.sampler = dmh.Sampler(styles[style], zeros(256), 100, seed=0)

    def log_prob(self, x):
        return -0.5 * (x - self.location) ** 2

    def forward(self):
        return self.sampler().expectation(torch.square)


@pytest.mark.parametrize("style", ["method", "lambda", "default", "parameter"])
def test_a_copied_module_samples_its_own_parameters(style):
    twin = copy.deepcopy(original := Model(style))
    twin.location.data.fill_(2.0)
    twin().backward()
    assert twin.location.grad.item() == pytest.approx(4, rel=0.1) and original.location.grad is None
    assert original().item() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("style", ["method", "lambda"])
def test_backward_after_a_functional_call(style):
    model, location = Model(style), parameter(2.0)
    own = model.location
    torch.func.functional_call(model, {"location": location}, ()).backward()
    assert location.grad.item() == pytest.approx(4, rel=0.1)
    assert model.location is own and own.grad is None


def test_a_proposal_that_takes_gradients_is_told_how():
    class Informed(dmh.Proposal):
        def propose(self, current, target, rng):
            x = current.position.detach().requires_grad_()
            return Move(target(x + torch.autograd.grad(x.sum(), x)[0]))

    with pytest.raises(RuntimeError, match=r"torch\.enable_grad"):
        dmh.sample(lambda x: -x * x, zeros(4), 5, proposal=Informed())


def test_the_energy_of_a_complex_wave_function():
    theta, weights = parameter([0.2, 0.4, -0.3]), randn(3)
    model = lambda s: (
        2 * (theta[0] + 1j * theta[1]) * (s @ weights) + 2j * theta[2] * s[..., 0] * s[..., 1]
    )
    psi = (model(ground_state.all_spins(3).double()) / 2).exp()
    energy = (psi.conj() @ ground_state.hamiltonian(3, 1.0).to(psi) @ psi).real / psi.norm() ** 2
    flips = dmh.SingleSite([-1, 1])
    chains = dmh.sample(lambda s: model(s).real, zeros(256, 3) + 1, 600, proposal=flips, seed=0)
    found = chains.gradient(
        lambda s: ground_state.local_energy(model, s, 1.0).real, theta, estimator="score"
    )
    assert_matches(found, torch.autograd.grad(energy, theta)[0], 0.06)


@pytest.mark.parametrize("estimator", ["score", pytest.param("dmh", marks=pytest.mark.study)])
def test_a_complex_wave_function_reaches_the_energy_of_exact_diagonalisation(estimator):
    weight = (0.3 * torch.view_as_complex(randn(4, 8, 2))).requires_grad_()
    model = lambda s: 2 * (s.to(weight) @ weight).cosh().log().sum(-1)
    hamiltonian = ground_state.hamiltonian(4, 1.0)

    def excess():
        psi = (model(ground_state.all_spins(4)) / 2).exp().detach()
        energy = (psi.conj() @ hamiltonian.to(psi) @ psi).real / psi.norm() ** 2
        return 1 - energy / torch.linalg.eigvalsh(hamiltonian)[0]

    assert excess() > 0.1
    options = {"warmup": 50, "proposal": dmh.SingleSite([-1, 1]), "seed": 0}
    sampler = dmh.Sampler(lambda s: model(s).real, zeros(256, 4) + 1, 10, **options)
    optimiser, f = (
        torch.optim.Adam([weight], 0.02),
        lambda s: ground_state.local_energy(model, s, 1),
    )
    for _ in range(200):
        optimiser.zero_grad()
        sampler().expectation(lambda s: f(s).real, estimator=estimator).backward()
        optimiser.step()
    assert excess() < 1e-3
