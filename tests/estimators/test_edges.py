"""Walls, steps and thresholds that move with a parameter."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchdmh as dmh
from torchdmh._estimators.edges.gaps import Seen

from ..helpers import F64, assert_matches, mean_and_error, parameter, zeros
from .edge_cases import (
    CASES,
    GAUSSIAN,
    HAZARDS,
    TABLE,
    TRUNCATED,
    cdf,
    first,
    pdf,
    run,
    slope,
    walled,
)

pytestmark = pytest.mark.filterwarnings(
    "error::torchdmh.SamplingWarning", "ignore::torchdmh.PerformanceWarning"
)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("name", CASES)
def test_against_the_exact_derivative(name, dtype):
    chains, f, theta = run(name, dtype)
    assert_matches(
        chains.gradient(f, theta, estimator="score"), CASES[name].exact, CASES[name].noise
    )


@pytest.mark.parametrize("estimator", ["dmh", "score", "combined"])
def test_an_edge_adds_to_the_smooth_part(estimator):
    theta = parameter(1.0)
    log_prob = walled(lambda x: x[:, 0] > theta, lambda x: GAUSSIAN(x - theta))
    chains, f = (
        dmh.sample(log_prob, zeros(256, 1) + 2, 1000, seed=0),
        lambda x: x[:, 0] * (x[:, 0] > 2 * theta),
    )
    exact = slope(lambda t: 2 * (t * cdf(-t) + (-t * t / 2).exp() / (2 * math.pi) ** 0.5))
    found = chains.gradient(f, theta, estimator=estimator)
    assert_matches(found, exact, 0.08)
    if estimator != "combined":
        chains.expectation(f, estimator=estimator).backward()
        assert theta.grad.item() == pytest.approx(found.value.item())


def test_control_variates_stay_on_for_an_edge_in_f():
    theta = parameter(1.0)
    chains = dmh.sample(lambda x: GAUSSIAN(x - 3 * theta), zeros(256, 1), 1000, seed=0)
    assert_matches(chains.gradient(lambda x: x[:, 0] > 4 * theta, theta, control=2), -pdf(1), 0.04)


def test_each_entry_of_a_parameter_and_of_f():
    theta = parameter([0.0, 0.5, 1.0])
    chains = dmh.sample(GAUSSIAN, zeros(256, 1), 500, seed=0)
    exact = -torch.tensor([pdf(0), pdf(0.5), pdf(1)]).diag()
    assert_matches(chains.gradient(lambda x: x > theta, theta), exact, 0.03)


def test_the_log_normalizer():
    theta = parameter(2.0)
    chains = dmh.sample(
        walled(lambda x: x[:, 0].abs() < theta, lambda x: theta * x[:, 0]),
        zeros(256, 1),
        1000,
        seed=0,
    )
    means = chains.log_normalizer_surrogate(per_chain=True).view(16, -1).mean(1)
    found = torch.stack([torch.autograd.grad(x, theta, retain_graph=True)[0] for x in means])
    assert_matches(mean_and_error(found), 4 / math.tanh(4) - 0.5, 0.08)


def test_a_quantile():
    found = []
    for seed in range(8):
        chains, _, theta = run("uniform", chains=64, steps=500, seed=seed)
        found += torch.autograd.grad(chains.quantile(0.7, first, estimator="score"), theta)
    assert_matches(mean_and_error(torch.stack(found)), 0.7, 0.03)


def test_targets_of_very_different_scales():
    theta, scale = parameter([1.0, 1.0]), torch.tensor([0.01, 100.0], dtype=F64)
    which = torch.arange(256) % 2
    log_prob = lambda x, n: Uniform(0 * scale[n], theta[n] * scale[n]).log_prob(x)
    walk = dmh.FromDistribution(lambda x, n: Normal(x, 0.5 * scale[n]))
    chains = dmh.sample(
        log_prob, scale[which] / 2, 500, context=which, proposal=walk, warmup=50, seed=0
    )
    found = chains.gradient(lambda x, n: x / scale[n], theta, estimator="score")
    assert_matches(found, [0.25, 0.25], 0.025)


def test_a_threshold_in_the_context_with_one_chain_for_each():
    limits = torch.linspace(0.5, 1.5, 2048, dtype=F64).requires_grad_()
    chains = dmh.sample(lambda x, _: GAUSSIAN(x), zeros(2048, 1), 30, context=limits, seed=0)
    chains.expectation(lambda x, limit: x[:, 0] > limit, per_chain=True).sum().backward()
    assert_matches(
        mean_and_error(limits.grad), cdf(torch.tensor(0.5)) - cdf(torch.tensor(1.5)), 0.02
    )


def test_a_sampler_sees_a_threshold_from_the_call_on_which_it_requires_grad():
    theta, found = torch.tensor(1.0, dtype=F64), []
    sampler, f = dmh.Sampler(GAUSSIAN, zeros(256, 1), 50, seed=0), lambda x: x[:, 0] > theta
    for call in range(25):
        probability = sampler().expectation(f)
        found += torch.autograd.grad(probability, theta) if call >= 5 else ()
        theta.requires_grad_(call >= 4)
    assert_matches(mean_and_error(torch.stack(found)), -pdf(1), 0.008)


def test_a_pyro_model_whose_data_must_lie_below_a_latent():
    theta = parameter(1.0)

    def model():
        x = pyro.sample("x", dist.Normal(zeros(), 1.0))
        pyro.factor("above", torch.where(x > theta, 0.0, -math.inf))

    chains = dmh.pyro.sample(model, init={"x": 1.5}, seed=0)
    assert_matches(chains.gradient(None, theta, estimator="score")["x"], TRUNCATED, 0.05)


def test_a_pyro_observation_whose_support_moves():
    theta = parameter(1.0)

    def model():
        x = pyro.sample("x", dist.Normal(zeros(), 1.0))
        pyro.sample("y", dist.Uniform(x - theta, x + theta), obs=zeros() + 1)

    exact = slope(
        lambda t: (
            ((-((1 - t) ** 2) / 2).exp() - (-((1 + t) ** 2) / 2).exp()) / (cdf(1 + t) - cdf(1 - t))
        )
    )
    chains = dmh.pyro.sample(model, init={"x": 1.0}, seed=0)
    assert_matches(chains.gradient(None, theta)["x"], exact / (2 * math.pi) ** 0.5, 0.04)


HUBER = lambda z: torch.where(z.abs() < 1, z * z / 2, z.abs() - 0.5)
# Each with the same function written with no comparison.
NO_EDGE = {
    "where": (lambda x, t: torch.where(x > t, x - t, 0), lambda x, t: (x - t).relu()),
    "masks": (lambda x, t: (x > t) * x + (x <= t) * t, torch.maximum),
    "sign": (lambda x, t: (x - t).sign() * (x - t), lambda x, t: (x - t).abs()),
    "Huber": (
        lambda x, t: HUBER(x - t),
        lambda x, t: torch.nn.functional.huber_loss(x, t.expand_as(x), reduction="none"),
    ),
    "nearest image": (
        lambda x, t: (x - t * (x / t).round()).abs(),
        lambda x, t: (x - t * x.round()).abs(),
    ),
    "discrete": (lambda x, t: x * (x.round() > t + 0.3) + t, lambda x, t: x * (x > 1.5) + t),
    "detached": (lambda x, t: (x > t.detach()) + t, lambda x, t: (x > 1) + t),
    "never": (lambda x, t: t * ((x * t).exp() > 0), lambda x, t: t + 0 * x),
    "a maximum's place": (
        lambda x, t: (both := torch.stack([x, t.expand_as(x)], 1)).gather(1, both.argmax(1, True))[
            :, 0
        ],
        torch.maximum,
    ),
}


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("name", NO_EDGE)
def test_where_nothing_jumps_there_is_no_term(name, dtype):
    theta = parameter(1.0, dtype)
    chains = dmh.sample(GAUSSIAN, zeros(64, dtype=dtype), 200, seed=0)
    found, plain = (chains.gradient(lambda x, f=f: f(x, theta), theta) for f in NO_EDGE[name])
    torch.testing.assert_close(found, plain)


def test_a_discrete_gap_has_a_gradient_of_zero():
    theta = parameter(0.5)
    chains = dmh.sample(GAUSSIAN, zeros(32, 3), 50, seed=0)
    assert chains.gradient(lambda x: (x > 0).sum(1) > theta, theta).value == 0


def without_grad(x, theta):
    with torch.no_grad():
        return x[:, 0] - theta > 0


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, t: (x * torch.stack([t, 2 - t])).argmax(1), "no gap that autograd can follow"),
        (lambda x, t: (x[:, 0] - t).relu() > 0, "no gap that autograd can follow"),
        (lambda x, t: (x[:, 0] - t).relu() == 0, "no gap that autograd can follow"),
        (lambda x, t: x[:, :1] > torch.stack([t, t * t]), "lie in the same place"),
        (lambda x, t: x[:, :1] > t ** torch.arange(1, 41), "lie in the same place"),
        (without_grad, "no gap that autograd can follow"),
        (lambda x, t: x[:, 0] > 4.2 * t, "distinct draws lie beside an edge"),
        (lambda x, t: (x.amax(1) > t) & (x[:, 0].abs() > t), "share a part of their edges"),
    ],
)
def test_what_has_no_term_warns(f, message):
    theta, chains = parameter(1.0), dmh.sample(GAUSSIAN, zeros(64, 2), 200, seed=0)
    with pytest.warns(dmh.SamplingWarning, match=message):
        chains.expectation(lambda x: f(x, theta))


@pytest.mark.parametrize(
    ("log_prob", "message"),
    [
        (lambda x, t: (t - x).sqrt() - x * x, "support of log_prob moves"),
        (lambda x, t: torch.where(x < t, -0.3 * (t - x).abs().log() + x, -math.inf), "has a pole"),
    ],
)
def test_a_wall_with_no_term_warns(log_prob, message):
    theta = parameter(1.0)
    chains = dmh.sample(lambda x: log_prob(x, theta), zeros(64), 200, seed=0)
    with pytest.warns(dmh.SamplingWarning, match=message):
        chains.expectation(estimator="score")


def test_a_finite_run_a_lag_and_annealing_warn():
    theta = parameter(1.0)
    log_prob, options = (
        lambda x: GAUSSIAN(x) + (x[:, 0] > theta),
        {"proposal": dmh.RandomWalk(2.0), "seed": 0},
    )
    with pytest.warns(dmh.SamplingWarning, match="needs a stationary horizon"):
        dmh.sample(log_prob, zeros(64, 1), 20, horizon="finite", **options).expectation()
    with pytest.warns(dmh.SamplingWarning, match="needs a stationary horizon"):
        dmh.sample(log_prob, zeros(64, 1), 20, **options).expectation(torch.mul, lag=1)
    with pytest.warns(dmh.SamplingWarning, match="or a step in it does"):
        dmh.anneal(log_prob, Normal(zeros(1), 1.0), 5, **options).bound()


def test_a_threshold_that_is_stepped_before_backward_is_refused():
    chains, f, theta = run("tail", chains=32, steps=100)
    probability = chains.expectation(f)
    theta.data += 1e-3
    with pytest.raises(RuntimeError, match="no longer gives"):
        probability.backward()


def test_a_training_loop_with_no_comparison_seldom_looks(monkeypatch):
    theta, looks, look = parameter(1.0), [], Seen.of
    monkeypatch.setattr(Seen, "of", lambda *args: looks.append(None) or look(*args))
    sampler = dmh.Sampler(lambda x: GAUSSIAN(x - theta), zeros(8, 1), 2, seed=0)
    for _ in range(32):
        sampler().expectation(lambda x: x > 0, estimator="score")
    assert len(looks) == 2 * 6


@pytest.mark.study
def test_the_error_bars_cover_and_the_error_falls():
    inside, errors = [], {125: [], 2000: []}
    for number, name in enumerate([*TABLE, *list(HAZARDS)[:8]]):
        for seed in range(100 * number, 100 * number + 12):
            for steps, found in errors.items():
                with warnings.catch_warnings(action="ignore"):
                    chains, f, theta = run(name, chains=128, steps=steps, seed=seed)
                    value, stderr = chains.gradient(f, theta, estimator="score", control=None)
                found.append((value - CASES[name].exact).abs() / CASES[name].noise)
                inside += [bool((value - CASES[name].exact).abs() < 1.96 * stderr)] * (steps > 125)
    assert 0.9 < sum(inside) / len(inside) < 0.98
    few, many = (torch.stack(found).median() for found in errors.values())
    assert many < few / 2
