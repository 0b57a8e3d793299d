import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdmh as dmh
from torchdmh._estimators import coupled, functional
from torchdmh._graph.cost import Cost

from ..helpers import F64, assert_matches, gaussian, mean_and_error, parameter, randn, zeros

WALK = dmh.RandomWalk(1.5)


def short(log_prob, init=None, steps=50, **options):
    init = zeros(32, 2) if init is None else init
    return dmh.sample(
        log_prob, init, steps, **{"warmup": 20, "proposal": WALK, "seed": 0, **options}
    )


@pytest.mark.parametrize("estimator", ["dmh", "score"])
def test_backward_through_a_non_leaf_and_a_loss_is_unbiased(estimator):
    grads = []
    for seed in range(40):
        theta = parameter(0.3)
        chains = dmh.sample(
            gaussian(theta.exp()), zeros(64, 1), 100, warmup=60, proposal=WALK, seed=seed
        )
        (3 * chains.expectation(estimator=estimator) + theta).sum().backward()
        grads.append(theta.grad)
    assert_matches(mean_and_error(torch.stack(grads)), 3 * theta.exp() + 1, 0.06)


@given(
    event=st.lists(st.integers(1, 3), max_size=2),
    out=st.integers(1, 4),
    estimator=st.sampled_from(["dmh", "score"]),
    seed=st.integers(0, 2**40),
)
def test_backward_and_gradient_are_the_same_estimate(event, out, estimator, seed):
    theta = randn(*event, seed=seed).requires_grad_()
    f = lambda x: (x + theta).reshape(len(x), -1).sum(1, True) ** torch.arange(1, out + 1)
    chains = short(gaussian(theta), zeros(32, *event), 20, seed=seed, proposal=dmh.RandomWalk(0.8))
    jacobian = chains.gradient(f, theta, estimator=estimator).value
    assert jacobian.shape == (out, *event)
    direction = randn(out)
    chains.expectation(f, estimator=estimator).backward(direction)
    torch.testing.assert_close(theta.grad, torch.tensordot(direction, jacobian, 1))


@given(shift=st.floats(-50, 50), seed=st.integers(0, 1000))
def test_a_normalising_constant_has_no_gradient(shift, seed):
    theta = parameter(shift)
    chains = short(lambda x: gaussian()(x) + theta**2, seed=seed, steps=10)
    for estimator in ("dmh", "score"):
        assert chains.gradient(None, theta, estimator=estimator).value.abs().max() < 1e-9


def test_the_value_is_the_mean_of_the_draws():
    chains = short(gaussian(parameter(0.0)), zeros(4, 2, dtype=torch.float32), horizon="finite")
    assert not chains.draws.requires_grad
    torch.testing.assert_close(chains.expectation(), chains.draws.mean((0, 1)).double().float())
    torch.testing.assert_close(
        chains.expectation(torch.sin, per_chain=True), chains.draws.sin().mean(1)
    )
    lagged = (chains.draws[:, :-2] * chains.draws[:, 2:].exp()).mean((0, 1))
    torch.testing.assert_close(chains.expectation(lambda a, _, c: a * c.exp(), lag=2), lagged)


@pytest.mark.parametrize("estimator", ["dmh", "score"])
def test_chunks_and_wide_outputs_give_the_same_gradient(monkeypatch, estimator):
    def grads():
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).double()
        chains = short(lambda x: gaussian()(x) + net(x)[:, 0])
        chains.expectation(net[0], estimator=estimator, keep=1.0).square().sum().backward()
        return [p.grad for p in net.parameters()]

    expected = grads()
    monkeypatch.setattr(Cost, "chunk_rows", 50)
    for module in (functional, coupled):
        monkeypatch.setattr(module, "STORED_NUMBERS", 10)
    torch.testing.assert_close(grads(), expected)


def test_a_costly_f_is_only_evaluated_where_rows_moved():
    theta, weights = parameter(0.0), randn(8, 3000)
    chains, rows = (
        short(gaussian(theta), zeros(32, 8), 200, proposal=dmh.RandomWalk(0.8)),
        {True: 0, False: 0},
    )

    def f(x, costly):
        rows[costly] += len(x)
        return x[:, 0] + 0 * (x @ weights).sum(1) if costly else x[:, 0]

    cheap, costly = (chains.gradient(lambda x, c=c: f(x, c), theta).value for c in (False, True))
    torch.testing.assert_close(cheap, costly)
    assert rows[True] < 0.8 * rows[False]


def counting(log_prob):
    def counted(x):
        counted.rows += len(x)
        return log_prob(x)

    counted.rows = 0
    return counted


def test_a_jacobian_simulates_once():
    theta = parameter([0.0, 0.0])
    log_prob = counting(gaussian(theta))
    mean = short(log_prob).expectation()
    mean[0].backward(retain_graph=True)
    before = log_prob.rows
    mean[1].backward()
    assert log_prob.rows - before <= 32  # the fingerprint alone


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_grad_an_expectation_never_calls_the_density(mode):
    log_prob = counting(gaussian(parameter(0.0)))
    with mode():
        chains = short(log_prob)
        before = log_prob.rows
        assert not chains.expectation().requires_grad
    assert log_prob.rows == before


def test_autocast_changes_nothing():
    def grad(enabled):
        matrix = torch.eye(2, requires_grad=True)
        with torch.autocast("cpu", enabled=enabled):
            mean = short(lambda x: gaussian()(x @ matrix), torch.zeros(8, 2)).expectation(
                torch.square
            )
        return torch.autograd.grad(mean.sum(), matrix)[0]

    assert torch.equal(grad(True), grad(False))


def test_a_cache_filled_by_the_first_call_keeps_its_graph():
    theta, cache = parameter(0.0), {}
    log_prob = lambda x: gaussian(cache.setdefault("mean", theta + 1))(x)
    short(log_prob, zeros(2048, 2), 200, warmup=60).expectation().sum().backward()
    assert theta.grad.item() == pytest.approx(2, rel=0.03)


def test_a_transform_that_caches_by_identity_sees_each_batch():
    def draws(cache_size):
        exp = torch.distributions.ExpTransform(cache_size=cache_size)
        return short(lambda x: (x - exp(x)).sum(1)).draws

    assert torch.equal(draws(1), draws(0))


def test_parameters_get_a_zero_gradient_when_nothing_branches():
    theta = parameter(1.0)
    log_prob = lambda x: torch.where(x[:, 0] == 0, theta, -torch.inf)
    short(log_prob, zeros(2, 1), 3).expectation().sum().backward()
    assert theta.grad == 0


def test_a_density_without_double_backward_still_gets_its_jacobian():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x * x

        @staticmethod
        def backward(ctx, grad):
            return (2 * ctx.saved_tensors[0] * grad).detach()

    theta = parameter(0.5)
    plain = short(lambda x: -((x - theta) ** 2).sum(1) + theta * x[:, 0]).gradient(None, theta)
    custom = short(lambda x: -Square.apply(x - theta).sum(1) + theta * x[:, 0]).gradient(
        None, theta
    )
    torch.testing.assert_close(custom, plain)


def test_seeds():
    assert torch.equal(short(gaussian()).draws, short(gaussian()).draws)
    assert not torch.equal(short(gaussian()).draws, short(gaussian(), seed=1).draws)
    runs = []
    for _ in range(2):
        torch.manual_seed(5)
        runs += [short(gaussian(), seed=None).draws, short(gaussian(), seed=None).draws]
    assert torch.equal(runs[0], runs[2])
    assert not torch.equal(runs[0], runs[1])
    assert runs[0].dtype == F64
