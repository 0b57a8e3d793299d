"""Control variates where they apply."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as dist

import torchdmh as dmh
from torchdmh._estimators.control.basis import Basis, Degree
from torchdmh._graph.cost import Cost
from torchdmh.proposals import Move

from ..helpers import (
    F64,
    assert_matches,
    gaussian,
    mean_and_error,
    parameter,
    randn,
    studies_but,
    zeros,
)

AXIS = torch.linspace(-9, 9, 301, dtype=F64)
GRID = torch.cartesian_prod(AXIS, AXIS)


def bent(theta):
    """Correlated and not Gaussian, with a location, a scale and a shape as parameters."""

    def log_prob(x):
        a, b = x[:, 0] - theta[0], (x[:, 1] - 0.5 * x[:, 0]) * theta[1]
        return -0.5 * (a**2 + b**2) - theta[2] * torch.nn.functional.softplus(x.sum(1))

    return log_prob


def moments(x):
    return torch.stack([x[:, 0], x[:, 0] * x[:, 1], x[:, 1].tanh()], 1)


def bent_problem(dtype=F64):
    theta = parameter([0.3, 1.2, 0.7], dtype)
    mean = lambda theta: bent(theta)(GRID).softmax(0) @ moments(GRID)
    return theta, torch.func.jacrev(mean)(theta.detach().double())


def settled(log_prob, chains, steps, seed, **options):
    """From exact draws on the grid, to save the warm-up."""
    law, generator = log_prob(GRID).detach().softmax(0), torch.Generator().manual_seed(seed)
    init = GRID[law.multinomial(chains, True, generator=generator)]
    options = {"proposal": dmh.MALA(1.0), "warmup": 2, **options}
    return dmh.sample(log_prob, init, steps, seed=seed, **options)


class Own(dmh.Proposal):
    def propose(self, current, target, rng):
        return Move(target(current.position + 3 * rng.uniform(2).to(current.position) - 1.5))


PROPOSALS = {
    "RandomWalk": dmh.RandomWalk(),
    "MALA": dmh.MALA(),
    "HMC": dmh.HMC(),
    "Independence": dmh.Independence(dist.Normal(0.0, 2.0)),
    "FromDistribution": dmh.FromDistribution(lambda x: dist.Normal(x / 2, 1.5)),
    "Mixture": dmh.Mixture([dmh.RandomWalk(), dmh.MALA()]),
}


@pytest.mark.parametrize("name", studies_but(PROPOSALS, *list(PROPOSALS)[:2]))
@pytest.mark.study
def test_every_proposal_and_estimator_against_quadrature(name):
    theta, exact = bent_problem(torch.float32)
    chains = dmh.sample(bent(theta), torch.zeros(192, 2), 150, proposal=PROPOSALS[name], seed=0)
    for estimator in ("dmh", "score", "combined"):
        plain = chains.gradient(moments, theta, estimator=estimator, control=None)
        first, second = (
            chains.gradient(moments, theta, estimator=estimator, control=x) for x in (1, 2)
        )
        assert_matches(first, exact, 0.1)
        assert_matches(second, exact, 0.015)
        assert (first.stderr[0] < plain.stderr[0] / 3).all()
        assert (second.stderr[:2] < plain.stderr[:2] / 4).all()


def test_a_user_s_proposal_has_them_on_request():
    theta, exact = bent_problem()
    chains = settled(bent(theta), 256, 400, 0, proposal=Own())
    assert_matches(chains.gradient(moments, theta, estimator="score", control=2), exact, 0.005)
    chains.gradient(moments, theta, estimator="score")
    assert "not known to reach" in chains._run.control


@pytest.mark.study
@pytest.mark.parametrize("estimator", ["dmh", "score"])
def test_unbiased_where_a_fit_on_the_same_draws_would_not_be(estimator):
    theta, exact = bent_problem()
    grads = []
    for seed in range(150):
        mean = settled(bent(theta), 48, 4, seed).expectation(
            lambda x: moments(x)[:, 2], estimator=estimator, control=2
        )
        grads += torch.autograd.grad(mean, theta)
    assert_matches(mean_and_error(torch.stack(grads)), exact[2], 0.004)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "chains", "steps"), [("dmh", 96, 40), ("score", 4, 400)])
@pytest.mark.study
def test_intervals_cover(estimator, chains, steps):
    theta, exact = bent_problem()
    covered = []
    for seed in range(80):
        run = settled(bent(theta), chains, steps, seed)
        value, stderr = run.gradient(moments, theta, estimator=estimator, control=2)
        covered.append((value - exact).abs() < 1.96 * stderr)
    assert 0.9 < torch.stack(covered).double().mean() < 0.98


@given(
    dim=st.integers(1, 4),
    out=st.integers(1, 5),
    estimator=st.sampled_from(["dmh", "score"]),
    control=st.sampled_from([1, 2]),
    thin=st.sampled_from([1, 3]),
    seed=st.integers(0, 2**40),
)
@pytest.mark.study
def test_backward_and_gradient_are_the_same_estimate(dim, out, estimator, control, thin, seed):
    theta = (randn(dim, seed=seed) / 3).requires_grad_()
    log_prob = lambda x: gaussian(theta)(x) - (x * theta).square().log1p().sum(1)
    f = lambda x: (x + theta).sum(1, True) ** torch.arange(1, out + 1)
    proposal = dmh.MALA(0.9) if seed % 2 else dmh.RandomWalk(1.2)
    chains = dmh.sample(
        log_prob, randn(33, dim), 30, warmup=10, thin=thin, proposal=proposal, seed=seed
    )
    options = {"estimator": estimator, "control": control}
    direction, mean = randn(out), chains.expectation(f, **options)
    torch.testing.assert_close(mean, chains.expectation(f, control=None), rtol=0, atol=0)
    mean.backward(direction)
    torch.testing.assert_close(theta.grad, direction @ chains.gradient(f, theta, **options).value)


@given(dim=st.integers(1, 5), out=st.integers(1, 7), degree=st.sampled_from(Degree))
def test_a_field_is_its_features_times_its_coefficients(dim, out, degree):
    position, gradient, weight = randn(40, dim) + 3, randn(40, dim, seed=1), randn(40, seed=2)
    basis, coefficients = Basis(degree, position), randn(degree.features(dim), out)
    features, fields = basis.features(position, gradient), basis.fields(coefficients)
    torch.testing.assert_close(fields(position, gradient), features @ coefficients)
    runs = torch.stack([weight[:9] @ features[:9], weight[9:] @ features[9:]])
    torch.testing.assert_close(basis.totals(position, gradient, weight, [9, 31]), runs)
    sums = fields.sums_along(weights := randn(3, 40), position, gradient)
    torch.testing.assert_close(sums, weights @ fields.along(position, gradient))
    last = (fields.at(position, out - 1) * gradient).sum(1)
    torch.testing.assert_close(last, fields.along(position, gradient)[:, -1])


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_the_defaults_are_exact_on_a_gaussian_and_the_error_covers_rounding(dtype):
    location, scale = parameter([0.5, -1.0, 2.0], dtype), parameter(1.7, dtype)
    init = {"a": zeros(128, 2, dtype=dtype), "b": zeros(128, dtype=dtype)}
    joined = lambda x: torch.cat([x["a"], x["b"][:, None]], 1)
    chains = dmh.sample(lambda x: gaussian(location, scale)(joined(x)), init, 600, seed=0)
    by_location, by_scale = chains.gradient(lambda x: joined(x) ** 2, (location, scale))
    assert_matches(by_location, 2 * location.diag(), 1e-4)
    assert_matches(by_scale, 2 * scale, 1e-4)
    assert "Control variates: degree 2" in repr(chains.summary())


def test_many_dimensions_take_the_diagonal():
    scale = parameter(1.3)
    chains = dmh.sample(gaussian(0, scale), randn(96, 60), 100, proposal=dmh.MALA(), seed=0)
    assert_matches(chains.gradient(torch.square, scale, control=2), 2 * scale, 1e-6)
    assert chains._run.control == "degree 2, diagonal"


def test_chains_that_share_a_row_of_the_context_share_a_fit():
    theta, scale = parameter(0.8), torch.tensor([0.5, 1.0, 2.0], dtype=F64).repeat(20)
    log_prob = lambda x, scale: -0.5 * (x / scale) ** 2 + theta * x
    chains = dmh.sample(log_prob, zeros(60), 400, context=scale, seed=0)
    means = chains.expectation(per_chain=True, control=1)
    for row in range(3):
        (grad,) = torch.autograd.grad(means[row::3].mean(), theta, retain_graph=True)
        torch.testing.assert_close(grad, scale[row] ** 2)
    estimate = chains.gradient(None, theta, control=1)
    torch.testing.assert_close(estimate.value, scale.square().mean())


def test_many_parameters_and_small_chunks_change_nothing(monkeypatch):
    def results():
        theta, spare = bent_problem()[0], zeros(500).requires_grad_()
        chains = settled(bent(theta + spare.sum()), 48, 30, 0)
        options = {"control": 2, "keep": 1.0}
        few, many = (chains.gradient(moments, x, **options) for x in ([theta], [theta, spare]))
        torch.testing.assert_close(few[0], many[0])
        return few, torch.autograd.grad(chains.expectation(moments, **options).sum(), theta)

    expected = results()
    monkeypatch.setattr(Cost, "chunk_rows", 300)
    torch.testing.assert_close(results(), expected)


def test_a_quiet_residual_follows_fewer_alternatives():
    theta = parameter(0.0)
    chains = dmh.sample(gaussian(theta), zeros(128, 2), 600, proposal=dmh.MALA(), seed=0)
    counts = []
    for control in (None, "auto"):
        chains.gradient(None, theta, control=control)
        counts.append(len(chains._run.early_meetings))
    assert counts[1] < counts[0] / 3


def test_auto_says_why_it_stays_off():
    theta = parameter(0.0)
    sample = lambda *size: dmh.sample(gaussian(theta), zeros(size[0], 2), size[1], seed=0)
    chains = sample(128, 600)
    assert "no gradient" in chains.summary().control
    plain = chains.gradient(None, theta, keep=1.0, control=None)
    torch.testing.assert_close(chains.gradient(None, theta, keep=1.0), plain, rtol=0, atol=0)
    assert "keep is a number" in chains._run.control
    chains.gradient(lambda x: (5 * x).sin(), theta)
    assert "gained less" in chains._run.control
    options = {"warmup": 0, "proposal": dmh.RandomWalk(1.0), "seed": 0}
    short = dmh.sample(gaussian(theta), randn(64, 2), 5, **options)
    short.gradient(None, theta)
    assert "too small" in short._run.control


@pytest.mark.parametrize("control", [0, 3, True, 1.5, "on"])
def test_a_bad_control_is_named(control):
    chains = dmh.sample(gaussian(), zeros(4), 5, warmup=0, seed=0)
    with pytest.raises(ValueError, match="control must be 'auto', None, 1 or 2"):
        chains.expectation(control=control)


def test_hooks_fire_once_and_a_changed_parameter_is_caught():
    leaf, fired = parameter(0.5), []
    leaf.register_hook(fired.append)
    chains = dmh.sample(gaussian(2 * leaf), zeros(32), 200, seed=0)
    chains.expectation(control=2).backward()
    assert fired == [pytest.approx(2)]
    chains = dmh.sample(gaussian(leaf), zeros(32), 200, seed=0)
    mean = chains.expectation(control=2)
    leaf.data += 0.1
    with pytest.raises(RuntimeError, match="no longer gives"):
        mean.backward()


class Target(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.location = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return -0.5 * (x - self.location) ** 2


def test_chains_can_be_saved_afterwards():
    chains = dmh.sample(target := Target(), torch.zeros(32), 200, seed=0)
    chains.gradient(None, target.location, control=1)
    assert pickle.loads(pickle.dumps(chains)).summary().control == "degree 1"


@pytest.mark.slow
def test_a_density_that_the_user_compiled():
    target = Target()
    chains = dmh.sample(torch.compile(target, backend="aot_eager"), torch.zeros(32), 200, seed=0)
    chains.expectation(control=1).backward()
    assert target.location.grad.item() == pytest.approx(1, abs=1e-4)
