"""Where a distribution can go, as a target, as a proposal and as annealing's base."""

import math

import pytest
import torch
from pyro.distributions.transforms import ELUTransform
from torch import distributions as dist
from torch.distributions import AffineTransform as Affine

import torchdmh as dmh
from torchdmh._torch.distributions import Checks, log_density

from ..helpers import F64, assert_matches, mean_and_error, zeros

ONE = torch.ones((), dtype=F64)
NORMAL, WALK = dist.Normal(0 * ONE, ONE), {"proposal": dmh.RandomWalk(1.0), "warmup": 60, "seed": 0}
SHIFTED = [dist.ExpTransform(), Affine(0.5, 1.0)]
BOXES = dist.MixtureSameFamily(
    dist.Categorical(ONE.expand(2)),
    dist.Uniform(ONE * torch.tensor([0, 2]), ONE * torch.tensor([1, 4])),
)
changed = dist.TransformedDistribution

# Each with the ends of its support.
FAMILIES = {
    "root": (
        changed(dist.Exponential(ONE), [dist.PowerTransform(ONE / 2), Affine(1.0, 1.0)]),
        1,
        None,
    ),
    "sigmoid": (changed(NORMAL, [dist.SigmoidTransform(), Affine(0.0, 2.0)]), 0, 2),
    "tanh": (changed(NORMAL, [Affine(0.0, 0.5), dist.TanhTransform(), Affine(1.0, -2.0)]), -1, 3),
    "softplus": (changed(NORMAL, [dist.SoftplusTransform(), Affine(0.0, -1.0)]), None, 0),
    "composed": (changed(NORMAL, dist.ComposeTransform(SHIFTED)), 0.5, None),
    "nested": (changed(changed(NORMAL, SHIFTED), Affine(1.0, 1.0)), 1.5, None),
    "inverse": (
        changed(NORMAL, dist.ComposeTransform([x.inv for x in SHIFTED[::-1]]).inv),
        0.5,
        None,
    ),
    "declared too narrow": (changed(NORMAL, [ELUTransform(), Affine(0.0, 1.0)]), -1, None),
    "uniform": (changed(dist.Uniform(0 * ONE, ONE), Affine(1.0, 2.0)), 1, 3),
    "mixture": (BOXES, 0, 4),
    "of a mixture": (changed(BOXES, Affine(-1.0, 0.5)), -1, 1),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("as_target", [True, False])
def test_the_density_is_that_of_the_draws(name, as_target):
    family, low, high = FAMILIES[name]
    x = (torch.arange(-40_000, 40_000, dtype=F64).add(0.5) / 1000).requires_grad_()
    with Checks():
        log_prob = family.log_prob(x) if as_target else log_density(family, x)
    outside = (x < (-math.inf if low is None else low)) | (x > (math.inf if high is None else high))
    assert (log_prob[outside] == -math.inf).all()
    assert log_prob.exp().sum().item() / 1000 == pytest.approx(1, abs=2e-3)
    (slope,) = torch.autograd.grad(torch.logaddexp(log_prob, 0 * x).sum(), x)
    assert slope.isfinite().all()
    if hasattr(family, "transforms") and name != "declared too narrow":
        with Checks():
            cdf = family.cdf(x)
        torch.testing.assert_close(cdf, log_prob.exp().cumsum(0) / 1000, atol=3e-3, rtol=0)


@pytest.mark.parametrize("join", ["independent", "cat"])
def test_transforms_of_several_coordinates(join):
    parts = [dist.ComposeTransform([dist.SigmoidTransform(), Affine(0.0, 2.0)]), Affine(0.0, 1.0)]
    transform = {
        "independent": dist.IndependentTransform(parts[0], 1),
        "cat": dist.CatTransform(parts, -1, [1, 1]),
    }[join]
    family = changed(dist.Independent(NORMAL.expand([2]), 1), transform)
    x = torch.tensor([[0.5, 1.0], [2.5, 1.0], [-0.5, 1.0]], dtype=F64)
    found = log_density(family, x)
    torch.testing.assert_close(found[:1], family.log_prob(x[:1]))
    assert found[1:].tolist() == [-math.inf] * 2


@pytest.mark.parametrize("name", ["root", "sigmoid", "composed", "mixture", "of a mixture"])
@pytest.mark.parametrize("kind", [dmh.Independence, dmh.FromDistribution])
@pytest.mark.one_in(4)
def test_as_a_proposal_beside_a_walk(name, kind):
    family = FAMILIES[name][0]
    given = family if kind is dmh.Independence else lambda x: family.expand(x.shape)
    moves = dmh.Mixture([kind(given), dmh.RandomWalk(2.0)])
    draws = dmh.sample(NORMAL.log_prob, zeros(512), 80, **WALK | {"proposal": moves}).draws
    assert_matches(mean_and_error(torch.stack([draws, draws**2], 2).mean(1)), [0, 1], 0.03)


@pytest.mark.parametrize("name", ["sigmoid", "composed", "mixture"])
def test_as_a_base_that_is_too_narrow(name):
    with pytest.warns(dmh.SamplingWarning, match="outside the base's support"):
        dmh.anneal(NORMAL.log_prob, FAMILIES[name][0], 5, proposal=dmh.RandomWalk(1.0), seed=0)


ANGLE = dist.VonMises(0 * ONE, ONE / 2)


def test_an_angle_proposes_within_one_turn_of_the_line():
    moves = dmh.Mixture([dmh.Independence(ANGLE), dmh.RandomWalk(6.0)])
    draws = dmh.sample(lambda x: -(x**2) / 18, zeros(512), 80, **WALK | {"proposal": moves}).draws
    assert_matches(mean_and_error(draws.square().mean(1)), 9, 0.2)


@pytest.mark.parametrize("unit", [1.0, 1 / (2 * math.pi)])
def test_on_a_periodic_target_all_turns_are_one(unit):
    walk = dmh.RandomWalk(2 * unit, period=2 * math.pi * unit)
    moves = dmh.Mixture([dmh.Independence(changed(ANGLE, Affine(0.0, unit))), walk])
    log_prob = lambda x: (x / unit).sin()
    draws = dmh.sample(log_prob, zeros(512), 80, **WALK | {"proposal": moves}).draws
    exact = torch.special.i1(ONE) / torch.special.i0(ONE)
    assert_matches(mean_and_error(log_prob(draws).mean(1)), exact, 0.01)


def test_an_angle_as_a_base():
    options = {"proposal": dmh.RandomWalk(2.0), "seed": 0, "num_chains": 1024}
    found = dmh.anneal(torch.sin, ANGLE, 20, **options).log_normalizer
    assert_matches(found, (2 * math.pi * torch.special.i0(ONE)).log(), 0.02)
    with pytest.warns(dmh.SamplingWarning, match="outside the base's support"):
        dmh.anneal(lambda x: -(x**2) / 18, ANGLE, 20, **options)


USES = {
    "log_prob": lambda normal: normal.log_prob(ONE),
    "entropy": lambda normal: normal.entropy(),
    "icdf": lambda normal: normal.icdf(ONE / 4),
    "divergence": lambda normal: dist.kl_divergence(normal, NORMAL),
    "mean": lambda normal: normal.mean,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("validation", ["on", "off here", "off everywhere"])
def test_an_invalid_parameter_counts_where_it_is_scored_or_torch_would_raise(use, validation):
    dist.Distribution.set_default_validate_args(validation != "off everywhere")
    flag = False if validation == "off here" else None
    log_prob = lambda x: USES[use](dist.Normal(0 * x, x, flag)).nan_to_num(0, 0, 0) * 0 - x**2
    draws = dmh.sample(log_prob, zeros(8) + 1, 20, **WALK).draws
    assert (draws.min() < 0) == (use == "mean" and validation != "on")
