import copy
import pickle

import pytest
import torch
from torch import nn
from torch.func import hessian, vmap

import torchdmh as dmh
from torchdmh._graph import cost

from ..helpers import assert_matches, parameter, zeros

SPECTRAL = pytest.mark.parametrize(
    "normalise", [nn.utils.parametrizations.spectral_norm, nn.utils.spectral_norm]
)


def network(normalise):
    torch.manual_seed(0)
    return nn.Sequential(normalise(nn.Linear(1, 8)), nn.Tanh(), normalise(nn.Linear(8, 8)))


@SPECTRAL
def test_spectral_norm_in_training_mode_has_the_exact_gradient(normalise):
    net = network(normalise)
    log_prob = lambda x, net=net: net(x).sum(1) - x[:, 0] ** 2 / 2
    chains = dmh.sample(log_prob, torch.zeros(256, 1), 200, seed=0)
    # The run took one step of power iteration, and holds the vectors from then.
    frozen = network(normalise)
    frozen(torch.zeros(1, 1))
    torch.testing.assert_close(frozen.state_dict(), net.state_dict())
    net(torch.zeros(1, 1))
    grid, weights = (
        torch.linspace(-8, 8, 2001)[:, None],
        [[*x.parameters()][-1] for x in (net, frozen)],
    )
    (exact,) = torch.autograd.grad(log_prob(grid, frozen.eval()).softmax(0) @ grid, weights[1])
    assert_matches(chains.gradient(lambda x: x[:, 0], weights[0]), exact, 0.05 * exact.abs().max())
    assert net.training


@SPECTRAL
def test_spectral_norm_goes_on_normalising_in_a_training_loop(normalise):
    net = network(normalise)
    log_prob = lambda x: net(x).sum(1) - x[:, 0] ** 2 / 2
    sampler, optimiser = (
        dmh.Sampler(log_prob, torch.zeros(64, 1), 5, seed=0),
        torch.optim.Adam(net.parameters(), 0.02),
    )
    for _ in range(50):
        chains = sampler()
        loss = chains.log_normalizer_surrogate() - log_prob(torch.tensor([[2.0], [3.0]])).mean()
        optimiser.zero_grad()
        (loss + 0.01 * chains.expectation(log_prob, estimator="score")).backward()
        optimiser.step()
    net(torch.zeros(1, 1))
    assert torch.linalg.matrix_norm(net[2].weight, 2).item() == pytest.approx(1, abs=0.05)


def test_a_context_and_a_start_made_under_autocast_get_their_gradient():
    encoder, head = nn.Linear(1, 1), nn.Linear(1, 1)
    log_prob = lambda z, h: -((z - head(h["code"])[:, 0]) ** 2) / 2
    with torch.autocast("cpu", torch.bfloat16):
        code = encoder(torch.ones(256, 1))
        chains = dmh.sample(log_prob, code[:, 0], 100, context={"code": code}, seed=0)
        annealed = dmh.anneal(
            log_prob, torch.distributions.Normal(0.0, 2.0), 5, context={"code": code}, seed=0
        )
        mean = chains.expectation(lambda z, h: z + head(h["code"])[:, 0])
    mean.backward()
    assert encoder.bias.grad.item() == pytest.approx(2 * head.weight.item(), rel=0.05)
    assert annealed.log_normalizer.value.item() == pytest.approx(0.919, abs=0.1)


def test_other_uses_of_autocast_work_or_name_it():
    head, narrow = nn.Linear(1, 1), nn.Linear(1, 1).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        code = head(torch.ones(8, 1))
        log_prob = lambda z, h: -((z - narrow(h)[:, 0]) ** 2)
        assert (
            dmh.sample(log_prob, torch.zeros(8), 5, context=code, warmup=5).draws.isfinite().all()
        )
        with pytest.raises(RuntimeError, match="Autocast is off"):
            dmh.sample(lambda z: -((z - head(code[0])) ** 2), torch.zeros(8), 5)


def by_func(log_psi, x):
    return vmap(hessian(log_psi))(x).diagonal(0, 1, 2).sum(1)


def by_autograd(log_psi, x):
    (slope,) = torch.autograd.grad(log_psi(x.requires_grad_()).sum(), x, create_graph=True)
    rows = (torch.autograd.grad(slope[:, i].sum(), x, create_graph=True)[0] for i in range(2))
    return sum(row[:, i] for i, row in enumerate(rows))


@pytest.mark.parametrize("laplacian", [by_func, by_autograd])
@pytest.mark.parametrize("estimator", ["dmh", "score"])
@pytest.mark.parametrize("chunk", [1 << 16, 1500])
def test_a_laplacian_inside_f(laplacian, estimator, chunk, monkeypatch):
    monkeypatch.setattr(cost.Cost, "chunk_rows", chunk)
    a = parameter(0.5)
    log_psi = lambda x: -a * x.pow(4).sum(-1)
    grid = torch.linspace(-4, 4, 2001, dtype=a.dtype)
    (exact,) = torch.autograd.grad((-2 * a * grid**4).softmax(0) @ (-24 * a * grid**2), a)
    chains = dmh.sample(lambda x: 2 * log_psi(x), zeros(256, 2), 60, seed=0)
    f, options = lambda x: laplacian(log_psi, x), {"estimator": estimator, "control": None}
    found = chains.gradient(f, a, **options)
    assert_matches(found, exact, 0.05 * abs(exact))
    chains.expectation(f, **options).backward()
    assert a.grad.item() == pytest.approx(found.value.item(), rel=1e-6)


def test_the_activations_of_torch_func_are_rebuilt_rather_than_kept(monkeypatch):
    monkeypatch.setattr(cost.Cost, "chunk_rows", 100)
    a, rows = parameter(0.5), []
    chains = dmh.sample(lambda x: -x.square().sum(1), zeros(64, 2), 20, seed=0)
    f = lambda x: rows.append(len(x)) or by_func(lambda x: -a * x.pow(4).sum(-1), x)
    mean = chains.expectation(f, estimator="score")
    rows.clear()
    mean.backward()
    assert rows.count(100) >= 2
    assert a.grad.item() == pytest.approx(mean.item() / 0.5)


class Energy(nn.Module):
    def __init__(self):
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(()))
        self.sampler = dmh.Sampler(self, torch.zeros(8), 5, seed=0)
        self.others = nn.ModuleList([dmh.Sampler(self, torch.zeros(4), 5, seed=1)])

    def forward(self, x):
        return -((x - self.mean) ** 2)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_module_may_hold_a_sampler_of_itself(clone):
    model = Energy()
    model.sampler()
    other = clone(model)
    assert other.sampler.log_prob is other and len(list(other.eval().double().parameters())) == 1
    assert "Sampler" in repr(model) and not [key for key in model.state_dict() if "log_prob" in key]
    (resumed := Energy()).load_state_dict(model.state_dict())
    assert torch.equal(resumed.sampler().draws, model.sampler().draws)
    other.others[0]().expectation().backward()
    assert other.mean.grad is not None and model.mean.grad is None
