"""Each way in which control variates would be silently wrong, strong and faint."""

import math

import pytest
import torch
from torch import distributions as dist
from torch import nn
from torch.nn.functional import softplus

import torchdmh as dmh
from torchdmh._estimators.guards import stein
from torchdmh.proposals import Move

from ..helpers import F64, assert_matches, gaussian, mean_and_error, parameter, quadrature, zeros

EITHER = dist.Categorical(torch.ones(2))


class Scaled(torch.autograd.Function):
    """The identity, whose backward pass scales the gradient."""

    @staticmethod
    def forward(ctx, x, factor):
        ctx.factor = factor
        return x.view_as(x)

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.factor, None


class Square(torch.autograd.Function):
    """Its first backward pass is right, and its second is lost."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, grad):
        return (2 * ctx.saved_tensors[0] * grad).detach()


def hooked(x):
    x = x * 1
    if x.requires_grad:
        x.register_hook(lambda grad: 0.99 * grad)
    return x


def ungraded(x):
    with torch.no_grad():
        return x * 1


def bell(x, t):
    return -0.5 * (x - t) ** 2


def wall(x, value, at):
    return torch.where(x > at, value, -math.inf)


# As a function of one coordinate and the parameter, and a word of the refusal.
HAZARDS = {
    "half-normal": (lambda x, t: dist.HalfNormal(t, False).log_prob(x), "wall"),
    "wall": (lambda x, t: wall(x, bell(x, t), 0), "wall"),
    "far wall": (lambda x, t: wall(x, bell(x, t), -2), "wall"),
    "NaN wall": (lambda x, t: bell(x, t) + 0 * (x + 1).sqrt(), "wall"),
    "finite wall": (lambda x, t: torch.where(x > 0, bell(x, t), -1e4), "jump"),
    "jump": (lambda x, t: bell(x, t) + (x > 1), "jump"),
    "faint jump": (lambda x, t: bell(x, t) + 0.002 * (x > 1), "jump"),
    "narrow step": (lambda x, t: bell(x, t) + 3.0 * ((x - 1).abs() < 1e-3), "jump"),
    "staircase": (lambda x, t: bell(x, t) + 0.01 * (x.floor() - x), "jump"),
    "table": (lambda x, t: bell(x, t) + x.new_tensor([0, 0.01])[(x > 1).long()], "jump"),
    "jump of smooth parts": (lambda x, t: bell(x, t) + 0.1 * x / (x * x).sqrt(), "jump"),
    "Laplace": (lambda x, t: dist.Laplace(t, 1).log_prob(x), "kink"),
    "faint kink": (lambda x, t: bell(x, t) - 0.002 * (x - t).abs(), "kink"),
    "ReLU": (lambda x, t: bell(x, 0) - (x - t).relu(), "kink"),
    "far ReLU": (lambda x, t: bell(x, t) - (x - t - 3.5).relu(), "kink"),
    "clamp": (lambda x, t: bell(x, t) + 0.1 * x.clamp(max=t), "kink"),
    "max": (lambda x, t: torch.stack([bell(x, t), bell(x, -t)]).amax(0), "kink"),
    "kink of smooth parts": (lambda x, t: -((x - t) ** 2).sqrt(), "kink"),
    "faint kink of smooth parts": (lambda x, t: bell(x, t) - 0.02 * ((x - t) ** 2) ** 0.5, "kink"),
    "norm": (lambda x, t: -(x - t)[:, None].norm(dim=1), "kink"),
    "sharp softplus": (lambda x, t: bell(x, 0) - softplus(x - t, beta=1e6), "kink"),
    "detach": (lambda x, t: bell(x, 0) + t * x.detach(), "bypasses"),
    "faint detach": (lambda x, t: bell(x, t) + 0.002 * t * x.data, "bypasses"),
    "no_grad": (lambda x, t: bell(x, t) + 0.002 * t * ungraded(x), "bypasses"),
    "NumPy": (lambda x, t: bell(x, t) + 0.002 * t * torch.tensor(x.detach().numpy()), "out of"),
    "NumPy that fails": (lambda x, t: t * x + torch.from_numpy(-0.5 * x.numpy() ** 2), "failed"),
    "custom backward": (lambda x, t: bell(Scaled.apply(x, 0.99), t), "bypasses"),
    "no second backward": (lambda x, t: -0.5 * Square.apply(x - t), "bypasses"),
    "hook": (lambda x, t: bell(hooked(x), t), "hook"),
    "unknown operation": (lambda x, t: bell(x, t) + 0.01 * x.remainder(1), "remainder"),
}


def affine(base, shift, factor):
    """Its support is said to be real, whatever the base's is."""
    return dist.TransformedDistribution(base, dist.AffineTransform(shift, factor))


def problem(function, dtype=F64, steps=300, **options):
    theta = parameter(0.8, dtype)
    log_prob = lambda x: function(x[:, 0], theta)
    options = {"proposal": dmh.RandomWalk(2.0), "warmup": 50, "seed": 0, **options}
    chains = dmh.sample(log_prob, zeros(256, 1, dtype=dtype) + 0.5, steps, **options)
    return chains, theta


def exact_slope(function, f=lambda x: x[:, 0]):
    theta = parameter(0.8)
    return quadrature(lambda x: function(x[:, 0], theta).nan_to_num(-math.inf), f, theta, -24, 24)


def assert_stays_off(chains, theta, word, exact, stderr_below=0.03, **options):
    """Through ``gradient`` and ``backward``. Both must equal the plain estimate."""
    f = lambda *x: x[0].reshape(len(x[0]), -1)[:, 0]
    plain = chains.gradient(f, theta, control=None, **options)
    assert_matches(plain, exact, stderr_below)
    torch.testing.assert_close(chains.gradient(f, theta, **options), plain)
    assert chains._run.control.startswith("none")
    (grad,) = torch.autograd.grad(chains.expectation(f, **options), theta)
    torch.testing.assert_close(grad, plain.value, rtol=1e-3, atol=1e-4)
    for degree in (1, 2):
        with pytest.raises(ValueError, match=f"control={degree} .*({word})"):
            chains.gradient(f, theta, control=degree, **options)
        with pytest.raises(ValueError, match=word):
            chains.expectation(f, control=degree, **options)


@pytest.fixture
def every_trial_is_affordable(monkeypatch):
    """So that it is a guard that keeps "auto" off, and not the size of the run."""
    monkeypatch.setattr("torchdmh._estimators.control.choice._TRIAL_SHARE", math.inf)
    monkeypatch.setattr("torchdmh._estimators.control.choice._MARGIN", 1e-3)


pytestmark = pytest.mark.usefixtures("every_trial_is_affordable")


@pytest.mark.parametrize("name", HAZARDS)
@pytest.mark.parametrize(("dtype", "estimator"), [(F64, "dmh"), (torch.float32, "score")])
@pytest.mark.one_in(4)
def test_a_hazard_is_refused_and_auto_stays_right(name, dtype, estimator):
    function, word = HAZARDS[name]
    chains, theta = problem(function, dtype)
    assert_stays_off(chains, theta, word, exact_slope(function), 0.04, estimator=estimator)


@pytest.mark.parametrize(
    "name", ["half-normal", "far wall", "jump", "faint jump", "Laplace", "faint kink", "detach"]
)
def test_without_the_guards_it_would_be_wrong(monkeypatch, name):
    for guard in ("wrong_kind", "broken_identity"):
        monkeypatch.setattr(stein, guard, lambda *_, **__: None)
    chains, theta = problem(HAZARDS[name][0])
    value, stderr = chains.gradient(None, theta, estimator="score", control=1)
    assert (value - exact_slope(HAZARDS[name][0])).abs() > 5 * stderr


def test_a_wall_that_no_proposal_crossed():
    function = lambda x, t: wall(x, bell(x, t), -5.5)
    chains, theta = problem(function, proposal=dmh.MALA(0.8))
    assert chains.summary().rejected["outside"] == 0
    assert_stays_off(chains, theta, "wall", exact_slope(function))


def test_a_hole_that_only_the_tape_shows():
    # Outside the band the square root is multiplied by zero, and inside it is NaN.
    function = lambda x, t: bell(x, t) + 0 * ((x - 1) ** 2 - 1e-8).sqrt()
    chains, theta = problem(function)
    assert_stays_off(chains, theta, "at some proposals", 1.0)


def test_a_relu_network_is_refused_and_a_smooth_one_is_not():
    def run(activation):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(1, 8), activation, nn.Linear(8, 1)).double()
        log_prob = lambda x: gaussian()(x) + net(x)[:, 0]
        chains = dmh.sample(log_prob, zeros(256, 1), 300, seed=0)
        return chains, net[0].bias, quadrature(log_prob, lambda x: x[:, 0], net[0].bias)

    chains, bias, exact = run(nn.ReLU())
    assert_stays_off(chains, bias, "kink", exact)
    chains, bias, exact = run(nn.SiLU())
    assert_matches(chains.gradient(lambda x: x[:, 0], bias, control=2), exact, 1e-4)


def test_a_kink_that_moves_with_the_context():
    location = parameter([0.8] * 256)
    log_prob = lambda x, y: -(x - y).abs()
    chains = dmh.sample(log_prob, zeros(256), 50, context=location, seed=0)
    with pytest.raises(ValueError, match="kink"):
        chains.expectation(control=1)


HARMLESS = {
    "fixed kink": lambda x, t: bell(x, t) - t * x.abs(),
    "kink in the parameter": lambda x, t: bell(x, t.abs()),
    "clamp out of reach": lambda x, t: bell((x * t).clamp(-50, 50), 1),
    "support checks": lambda x, t: dist.Gamma(3 * t, t).log_prob(x.exp()) + x,
    "uniform prior": lambda x, t: bell(x, t) + dist.Uniform(-50.0, 50.0).log_prob(x.tanh()),
    "checked parameter": lambda x, t: dist.Normal(0, (x / 4).exp()).log_prob(t) + bell(x, 0),
    "Bernoulli": lambda x, t: bell(x, 0) + dist.Bernoulli(logits=x * t).log_prob(x.new_ones(())),
    "mixture": lambda x, t: torch.logaddexp(bell(x, t), bell(x, -1)),
    "Student": lambda x, t: dist.StudentT(12, t).log_prob(x),
    "pseudo-Huber": lambda x, t: -2 * (1 + (x - t) ** 2).sqrt(),
    "in place": lambda x, t: torch.zeros_like(x).add_(x).sub_(t).square_().mul_(-0.5),
    "checkpoint": lambda x, t: torch.utils.checkpoint.checkpoint(bell, x, t, use_reentrant=False),
}


@pytest.mark.parametrize("name", HARMLESS)
@pytest.mark.parametrize(("dtype", "estimator"), [(F64, "dmh"), (torch.float32, "score")])
@pytest.mark.one_in(4)
def test_what_is_harmless_is_allowed_and_right(name, dtype, estimator):
    chains, theta = problem(HARMLESS[name], dtype, steps=500)
    estimate = chains.gradient(None, theta, estimator=estimator, control=2)
    assert_matches(estimate, exact_slope(HARMLESS[name]), 0.006)
    (grad,) = torch.autograd.grad(chains.expectation(estimator=estimator, control=2), theta)
    torch.testing.assert_close(grad, estimate.value[0], rtol=1e-4, atol=1e-5)


def test_a_rare_state_is_left_to_the_plain_alternatives():
    weight = parameter(1e-6)
    log_prob = lambda x: torch.logaddexp(-(x**8), weight.log() + bell(x, 6))[:, 0]
    chains = dmh.sample(log_prob, zeros(256, 1), 1000, proposal=dmh.RandomWalk(3.0), seed=0)
    exact = quadrature(log_prob, lambda x: x[:, 0], weight)
    assert_stays_off(chains, weight, "rare states", exact, 1.0)


@pytest.mark.parametrize("dtype", [torch.int64, F64])
@pytest.mark.parametrize("kind", ["SingleSite", "Independence", "transformed"])
def test_discrete_states(dtype, kind):
    theta = parameter(0.8)
    proposal = {
        "SingleSite": dmh.SingleSite([0, 1]),
        "Independence": dmh.Independence(dist.Bernoulli(0.5)),
        "transformed": dmh.Independence(affine(dist.Bernoulli(0.5), 1, -1)),
    }[kind]
    chains = dmh.sample(lambda x: theta * x, zeros(256, dtype=dtype), 50, proposal=proposal, seed=0)
    assert_stays_off(chains, theta, "discrete", theta.sigmoid() * (-theta).sigmoid())


class Reflecting(dmh.Proposal):
    def propose(self, current, target, rng):
        return Move(target((current.position + 2 * rng.normal()).abs()))


class Folded(dist.Normal):
    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).abs()

    sample = rsample


@pytest.mark.parametrize(
    "proposal",
    [
        Reflecting(),
        dmh.Independence(dist.HalfNormal(torch.tensor(2.0))),
        dmh.Independence(affine(dist.Uniform(0.0, 1.0), 0, 7)),
        dmh.FromDistribution(lambda x: affine(dist.Exponential(torch.ones_like(x)), 0, 1.5)),
        dmh.FromDistribution(lambda x: Folded(torch.zeros_like(x), 2.0)),
    ],
)
def test_a_proposal_that_makes_a_wall(proposal):
    chains, theta = problem(bell, proposal=proposal)
    exact = exact_slope(HAZARDS["wall"][0])
    assert_stays_off(chains, theta, "part of the space", exact, estimator="score")


@pytest.mark.parametrize(
    ("distribution", "reach"),
    [
        (dist.StudentT(3.0), "real"),
        (dist.Gumbel(0.0, 1.0), "real"),
        (dist.Independent(affine(dist.Laplace(torch.zeros(1), 1.0), 1, 2), 1), "real"),
        (dist.MixtureSameFamily(EITHER, dist.Normal(torch.zeros(2), 1.0)), "real"),
        (dist.MixtureSameFamily(EITHER, affine(dist.Poisson(torch.ones(2)), 0, 2)), "discrete"),
        (dist.VonMises(0.0, 1.0), "unknown"),
        (affine(dist.LogNormal(0.0, 1.0), -1, 1), "unknown"),
        (dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.TanhTransform()), "unknown"),
    ],
)
def test_only_a_known_family_is_taken_to_reach_every_state(distribution, reach):
    assert dmh.Independence(distribution).where_it_moves(zeros(4, 1), None) == reach


def test_a_lag():
    theta = parameter(0.8)
    chains = dmh.sample(gaussian(theta), zeros(256), 200, proposal=dmh.RandomWalk(2.0), seed=0)
    assert_stays_off(chains, theta, "lag", 1.0, lag=1)


def test_a_finite_horizon():
    theta = parameter(0.0)
    options = {"proposal": dmh.RandomWalk(1.0), "horizon": "finite", "seed": 0}
    chains = dmh.sample(gaussian(theta), zeros(20_000), 1, **options)
    # The derivative of E z min(1, exp(theta z - z^2 / 2)) is E z^2 exp(-z^2 / 2).
    assert_stays_off(chains, theta, "finite", 2**-1.5)


@pytest.mark.parametrize("count", [1, 2])
def test_too_few_chains(count):
    theta = parameter(0.8)
    chains = dmh.sample(gaussian(theta), zeros(count), 20_000, seed=0)
    assert_stays_off(chains, theta, "too few chains", 1.0, 0.05)


def test_each_target_needs_chains_of_its_own():
    theta, scale = parameter(0.8), torch.linspace(0.5, 2, 64, dtype=F64)
    log_prob = lambda x, scale: -0.5 * ((x - theta) / scale) ** 2
    chains = dmh.sample(log_prob, zeros(64), 1000, context=scale, seed=0)
    assert_stays_off(chains, theta, "too few chains", 1.0)


def test_too_few_draws_for_the_coefficients():
    theta = parameter(0.8)
    chains = dmh.sample(gaussian(theta), zeros(6, 30), 5, warmup=0, proposal=dmh.MALA(0.5), seed=0)
    with pytest.raises(ValueError, match="too few to fit 30 coefficients"):
        chains.expectation(control=1)


def test_auto_sees_when_a_rippling_parameter_makes_them_noisier():
    def estimates(control):
        return torch.stack([run(seed, control) for seed in range(12)])

    def run(seed, control):
        theta = parameter(0.0)
        log_prob = lambda x: bell(x, 0) + theta * (30 * x).sin()
        chains = dmh.sample(log_prob, zeros(64), 100, proposal=dmh.RandomWalk(2.4), seed=seed)
        return chains.gradient(None, theta, estimator="score", control=control).value

    automatic = estimates("auto")
    assert_matches(mean_and_error(automatic), 0.0, 0.01)
    assert automatic.std() < estimates(1).std() / 5


@pytest.mark.parametrize("size", [2, 200])
def test_a_moving_kink_is_not_hidden_by_another_entry_s_large_score(size):
    theta = parameter([0.0] * size)

    def log_prob(x):
        laplace = -(x[:, :1] - theta[0]).norm(dim=1) - 0.5 * x[:, 0] ** 2
        return laplace - 0.5 * (x[:, 1] - 2000 * theta[1:].sum()) ** 2

    chains = dmh.sample(log_prob, zeros(128, 2) + 0.1, 200, seed=0)
    value, stderr = chains.gradient(lambda x: x[:, 0], theta, estimator="score")
    assert_matches((value[0], stderr[0]), 0.5251, 0.02)
