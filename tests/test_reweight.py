"""``Chains.reweight``, and every kind of derivative of every differentiable result."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.autograd import forward_ad
from torch.distributions import Normal, Uniform

import torchdmh as dmh

from .helpers import F64, assert_matches, mean_and_error, parameter, randn, zeros

pytestmark = pytest.mark.filterwarnings("error::torchdmh.SamplingWarning")
ONE = torch.ones((), dtype=F64)
# A normal of precision theta, whose Z is theta^(-1/2) and whose mean square is 1 / theta.
family = lambda theta: lambda x: -0.5 * theta * x.square()


def draws(log_prob=None, seed=0, chains=256, **options):
    options = {"proposal": dmh.RandomWalk(2.4), "warmup": 50, "seed": seed, **options}
    return dmh.sample(log_prob or family(1.0), zeros(chains), 200, **options)


def test_values_and_three_derivatives():
    found = []
    for seed in range(8):
        theta = parameter(1.0)
        chains = draws(family(theta), seed)
        theta.data += 0.5
        weighted = chains.reweight()
        for value in (weighted.log_ratio, weighted.expectation(torch.square)):
            for _ in range(3):
                found.append(value.detach())
                (value,) = torch.autograd.grad(value, theta, create_graph=True)
            found.append(value.detach())
    exact = [-math.log(1.5) / 2, -1 / 3, 2 / 9, -8 / 27, 2 / 3, -4 / 9, 16 / 27, -32 / 27]
    assert_matches(mean_and_error(torch.stack(found).view(8, -1)), exact, 0.03)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_with_equal_weights_it_is_the_plain_mean(dtype):
    init = {"a": zeros(16, 2, dtype=dtype), "b": zeros(16, dtype=dtype)}
    chains = dmh.sample(lambda x: -x["a"].square().sum(1) - x["b"].abs(), init, 30, thin=2, seed=0)
    weighted = chains.reweight()
    torch.testing.assert_close(weighted.expectation(), chains.expectation())
    assert weighted.log_ratio.abs() < 1e-6 and weighted.ess.item() == pytest.approx(480)
    assert weighted.ess.dtype == weighted.expectation(lambda x: x["b"] > 0).dtype == dtype


def test_each_target_is_weighted_alone():
    precision = torch.tensor([1.0, 4.0], dtype=F64).repeat(256)
    chains = draws(lambda x, c: 100 * c + family(c)(x), chains=512, context=precision)
    weighted = chains.reweight(lambda x, c: 50 * c + family(c + 1)(x))
    exact = torch.tensor([-50 + math.log(1 / 2) / 2, -200 + math.log(4 / 5) / 2], dtype=F64)
    torch.testing.assert_close(weighted.log_ratio, exact, atol=0.01, rtol=0)
    means = weighted.expectation(lambda x, _: x * x, per_chain=True)
    torch.testing.assert_close(means, 1 / (precision + 1), rtol=0.04, atol=0)
    assert weighted.expectation(lambda x, _: x * x).item() == pytest.approx(means.mean().item())


def test_a_narrower_support():
    weighted = draws().reweight(lambda x: Uniform(0 * ONE, ONE).log_prob(x))
    assert weighted.expectation(torch.sqrt).item() == pytest.approx(2 / 3, abs=0.01)


def test_maximum_likelihood_by_lbfgs_with_errors_from_the_hessian():
    data, theta = 0.5 + 0.8 * randn(400), parameter([0.0, 1.0])
    log_prob = lambda x, theta=theta: theta[0] * x - 0.5 * theta[1] * x * x
    chains = draws(log_prob)
    loss = lambda t: chains.reweight(lambda x: log_prob(x, t)).log_ratio - log_prob(data, t).mean()
    optimiser = torch.optim.LBFGS([theta], line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (value := loss(theta)).backward()
        return value

    optimiser.step(closure)
    precision = 1 / data.var(correction=0)
    torch.testing.assert_close(
        theta, torch.stack([data.mean() * precision, precision]), rtol=0.04, atol=0
    )
    variance = torch.func.hessian(loss)(theta.detach()).inverse()[1, 1]
    assert variance.item() == pytest.approx(2 * precision.item() ** 2, rel=0.1)


def test_a_pyro_model_at_its_parameter_s_present_value():
    loc = parameter(0.0)
    chains = dmh.pyro.sample(lambda: pyro.sample("x", dist.LogNormal(loc, 0.5)), seed=0)
    loc.data += 0.2
    mean = chains.reweight().expectation()["x"]
    assert [mean.item(), torch.autograd.grad(mean, loc)[0].item()] == pytest.approx(
        [math.exp(0.325)] * 2, rel=0.04
    )
    with pytest.raises(ValueError, match="that model alone"):
        chains.reweight(family(1.0))


def test_what_it_warns_of_and_refuses():
    chains = draws()
    with pytest.warns(dmh.SamplingWarning, match="A few weights carry"):
        chains.reweight(lambda x: -0.5 * (x - 4) ** 2)
    with pytest.warns(dmh.SamplingWarning, match="f has an edge that moves"):
        chains.reweight().expectation(lambda x, theta=parameter(1.0): x > theta)  # noqa: B008
    with pytest.raises(ValueError, match="horizon='stationary'"):
        draws(horizon="finite").reweight()
    with pytest.raises(ValueError, match="log_prob returned shape"):
        chains.reweight(torch.sum)


def reverse(function, theta):
    return torch.autograd.grad(function(theta := theta.clone().requires_grad_()), theta)[0]


def twice(function, theta):
    (slope,) = torch.autograd.grad(
        function(theta := theta.clone().requires_grad_()), theta, create_graph=True
    )
    return torch.autograd.grad(slope, theta)[0]


def forward(function, theta):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(theta, ONE))).tangent


# Each with the order of the derivative that it takes.
KINDS = {
    "reverse": (reverse, 1),
    "double backward": (twice, 2),
    "forward": (forward, 1),
    "forward with no graph": (torch.no_grad()(forward), 1),
    "grad": (lambda function, theta: torch.func.grad(function)(theta), 1),
    "jvp": (lambda function, theta: torch.func.jvp(function, (theta,), (ONE,))[1], 1),
    "hessian": (lambda function, theta: torch.func.hessian(function)(theta), 2),
    "vmap of grad": (
        lambda function, theta: torch.vmap(torch.func.grad(function))(theta[None])[0],
        1,
    ),
}
BEFORE = []


def earlier():
    """Chains that were sampled outside any transform."""
    return BEFORE[0]


@pytest.fixture(autouse=True)
def chains_from_before():
    BEFORE[:] = BEFORE or [draws()]


def bound(theta):
    walk = dmh.RandomWalk(1.0)
    return dmh.anneal(
        family(theta), Normal(zeros(), 1.0), 3, num_chains=20_000, proposal=walk, seed=0
    ).bound()


# Each with its first and second derivatives at 1.
RESULTS = {
    "expectation": (lambda t: draws(family(t)).expectation(torch.square), -1, 2),
    "by the score": (
        lambda t: draws(family(t)).expectation(torch.square, estimator="score"),
        -1,
        2,
    ),
    "in f": (lambda t: earlier().expectation(lambda x: (t * x) ** 2), 2, 2),
    "an edge": (lambda t: earlier().expectation(lambda x: x > t), -0.242, 0.242),
    "in the start": (
        lambda t: dmh.sample(
            family(0.0),
            t * t + zeros(64),
            2,
            horizon="finite",
            proposal=dmh.RandomWalk(1.0),
            seed=0,
        ).expectation(),
        2,
        2,
    ),
    "quantile": (lambda t: earlier().quantile(0.8413, lambda x: t * t * x), 2, 2),
    "log normalizer": (lambda t: draws(family(t)).log_normalizer_surrogate(), -0.5, 0.5),
    "a Sampler": (
        lambda t: dmh.Sampler(family(t), zeros(256), 200, seed=0)().expectation(torch.square),
        -1,
        2,
    ),
    "Pyro": (
        lambda t: dmh.pyro.sample(
            lambda: pyro.sample("x", dist.Normal(t * t, 1.0)), num_steps=20, seed=0
        ).expectation()["x"],
        2,
        2,
    ),
    "bound": (bound, -0.5, None),
    "log ratio": (lambda t: earlier().reweight(family(t)).log_ratio, -0.5, 0.5),
    "reweighted": (
        lambda t: earlier().reweight(family(t)).expectation(lambda x: t**3 * x * x),
        2,
        2,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", RESULTS)
def test_a_derivative_is_right_or_refused(name, kind):
    (derivative, order), (function, *exact) = KINDS[kind], RESULTS[name]
    if kind == "reverse" or name in ("log ratio", "reweighted"):
        assert derivative(function, ONE).item() == pytest.approx(exact[order - 1], rel=0.15)
    else:
        with pytest.raises(
            RuntimeError, match=r"(first derivatives only|torch\.func|forward-mode).*reweight"
        ):
            derivative(function, ONE)


@pytest.mark.parametrize("kind", KINDS)
def test_reweighting_warns_of_an_edge_that_moves_and_of_no_other(kind):
    stepped = lambda place, size: lambda x: family(size)(x) + size * (x > place)
    with pytest.warns(dmh.SamplingWarning, match="log_prob has an edge that moves"):
        KINDS[kind][0](lambda t: earlier().reweight(stepped(t, t)).log_ratio, ONE)
    assert KINDS[kind][0](lambda t: earlier().reweight(stepped(ONE / 2, t)).log_ratio, ONE) != 0
