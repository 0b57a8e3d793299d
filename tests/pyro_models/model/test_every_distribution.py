"""Each class in ``pyro.distributions``, as an observation and as a latent, in float32.

The reference is the plain distribution in float64, outside torchdmh.
"""

import inspect
import re
import warnings
from pathlib import Path

import pyro
import pyro.distributions as d
import pytest
import torch
from torch import eye, ones, stack, tensor, zeros
from torch.distributions import biject_to, constraints

import torchdmh as dmh
from torchdmh._torch.constraints import declared_support
from torchdmh.pyro._model.transforms import onto

from ...helpers import studies_but

pytestmark = pytest.mark.slow


def pair(a):
    return stack([a, a * a])


def noise(a, size=2):
    return d.MultivariateNormal(zeros(size), scale_tril=a * eye(size))


def chain(a):
    return noise(a), 0.5 * eye(2), noise(a), eye(2), noise(a)


def spd(a):
    return a * eye(2) + 0.3


# Each takes a number between 1 and 2.
FAMILIES = {
    "AVFMultivariateNormal": lambda a: d.AVFMultivariateNormal(pair(a), a * eye(2), zeros(2, 1, 2)),
    "AffineBeta": lambda a: d.AffineBeta(a, 2.0, 1.0, 3.0),
    "AsymmetricLaplace": lambda a: d.AsymmetricLaplace(a, a, a),
    "Bernoulli": lambda a: d.Bernoulli(1 / a),
    "Beta": lambda a: d.Beta(a, 2.0),
    "BetaBinomial": lambda a: d.BetaBinomial(a, 2.0, 5),
    "Binomial": lambda a: d.Binomial(5, 1 / a),
    "Categorical": lambda a: d.Categorical(pair(a)),
    "Cauchy": lambda a: d.Cauchy(a, a),
    "Chi2": lambda a: d.Chi2(a),
    "CoalescentTimes": lambda a: d.CoalescentTimes(tensor([0.0, 0.5, 1.0]), a),
    "CoalescentTimesWithRate": lambda a: d.CoalescentTimesWithRate(tensor([1.0, 1.5]), pair(a)),
    "ContinuousBernoulli": lambda a: d.ContinuousBernoulli(1 / a),
    "Delta": lambda a: d.Delta(tensor(1.0), log_density=-a),
    "Dirichlet": lambda a: d.Dirichlet(stack([a, a, 2 * a])),
    "DirichletMultinomial": lambda a: d.DirichletMultinomial(pair(a), 5),
    "DiscreteHMM": lambda a: d.DiscreteHMM(pair(a), a * eye(2), d.Normal(pair(a), 1.0), duration=3),
    "Empirical": lambda a: d.Empirical(tensor([1.0, 2.0]), pair(a)),
    "ExpandedDistribution": lambda a: d.ExpandedDistribution(d.Exponential(a), (2,)).to_event(1),
    "Exponential": lambda a: d.Exponential(a),
    "ExtendedBetaBinomial": lambda a: d.ExtendedBetaBinomial(a, 2.0, 5),
    "ExtendedBinomial": lambda a: d.ExtendedBinomial(5, 1 / a),
    "FisherSnedecor": lambda a: d.FisherSnedecor(a + 2, 5.0),
    "FoldedDistribution": lambda a: d.FoldedDistribution(d.Normal(a, a)),
    "Gamma": lambda a: d.Gamma(a, a),
    "GammaGaussianHMM": lambda a: d.GammaGaussianHMM(d.Gamma(a, a), *chain(a), duration=2),
    "GammaPoisson": lambda a: d.GammaPoisson(a, a),
    "GaussianHMM": lambda a: d.GaussianHMM(*chain(a), duration=3),
    "GaussianMRF": lambda a: d.GaussianMRF(noise(a), noise(a, 4).expand([2]), noise(a, 4)),
    "GaussianScaleMixture": lambda a: d.GaussianScaleMixture(pair(a), pair(a), pair(a)),
    "GeneralizedPareto": lambda a: d.GeneralizedPareto(0.0, a, 0.5),
    "Geometric": lambda a: d.Geometric(1 / a),
    "GroupedNormalNormal": lambda a: d.GroupedNormalNormal(pair(a), pair(a), a, tensor([0, 1, 1])),
    "Gumbel": lambda a: d.Gumbel(a, a),
    "HalfCauchy": lambda a: d.HalfCauchy(a),
    "HalfNormal": lambda a: d.HalfNormal(a),
    "ImproperUniform": lambda a: d.ImproperUniform(constraints.positive, (), ()),
    "Independent": lambda a: d.Independent(d.Exponential(pair(a)), 1),
    "IndependentHMM": lambda a: d.IndependentHMM(
        d.GaussianHMM(noise(a, 1), eye(1), noise(a, 1), eye(1), noise(a, 1), duration=3).expand([2])
    ),
    "InverseGamma": lambda a: d.InverseGamma(a + 2, a),
    "Kumaraswamy": lambda a: d.Kumaraswamy(a, a),
    "LKJ": lambda a: d.LKJ(3, a),
    "LKJCholesky": lambda a: d.LKJCholesky(3, a),
    "LKJCorrCholesky": lambda a: d.LKJCorrCholesky(3, a),
    "Laplace": lambda a: d.Laplace(a, a),
    "LogNormal": lambda a: d.LogNormal(a, a),
    "LogNormalNegativeBinomial": lambda a: d.LogNormalNegativeBinomial(a, a - 1, a / 4),
    "Logistic": lambda a: d.Logistic(a, a),
    "LogisticNormal": lambda a: d.LogisticNormal(pair(a), ones(2)),
    "LowRankMultivariateNormal": lambda a: d.LowRankMultivariateNormal(
        pair(a), pair(a)[:, None], pair(a)
    ),
    "MaskedDistribution": lambda a: d.Exponential(pair(a)).mask(tensor([True, False])).to_event(1),
    "MaskedMixture": lambda a: d.MaskedMixture(
        tensor([True, False]), d.Exponential(pair(a)), d.HalfNormal(pair(a))
    ).to_event(1),
    "MixtureOfDiagNormals": lambda a: d.MixtureOfDiagNormals(a * eye(2), a * ones(2, 2), pair(a)),
    "MixtureOfDiagNormalsSharedCovariance": lambda a: d.MixtureOfDiagNormalsSharedCovariance(
        a * eye(2), pair(a), pair(a)
    ),
    "MixtureSameFamily": lambda a: d.MixtureSameFamily(d.Categorical(pair(a)), d.Gamma(pair(a), a)),
    "Multinomial": lambda a: d.Multinomial(5, pair(a)),
    "MultivariateNormal": lambda a: d.MultivariateNormal(pair(a), spd(a)),
    "MultivariateNormal by precision": lambda a: d.MultivariateNormal(pair(a), None, spd(a)),
    "MultivariateStudentT": lambda a: d.MultivariateStudentT(a + 2, pair(a), a * eye(2)),
    "NanMaskedMultivariateNormal": lambda a: d.NanMaskedMultivariateNormal(pair(a), spd(a)),
    "NanMaskedNormal": lambda a: d.NanMaskedNormal(pair(a), a).to_event(1),
    "NegativeBinomial": lambda a: d.NegativeBinomial(a, 1 / a),
    "Normal": lambda a: d.Normal(a, a),
    "OMTMultivariateNormal": lambda a: d.OMTMultivariateNormal(pair(a), a * eye(2)),
    "OneHotCategorical": lambda a: d.OneHotCategorical(pair(a)),
    "OneHotCategoricalStraightThrough": lambda a: d.OneHotCategoricalStraightThrough(pair(a)),
    "OneOneMatching": lambda a: d.OneOneMatching(a * eye(2)),
    "OneTwoMatching": lambda a: d.OneTwoMatching(a * eye(2).repeat(2, 1)),
    "OrderedLogistic": lambda a: d.OrderedLogistic(a, pair(a)),
    "Pareto": lambda a: d.Pareto(1.0, a),
    "Poisson": lambda a: d.Poisson(a),
    "ProjectedNormal": lambda a: d.ProjectedNormal(pair(a)),
    "RelaxedBernoulli": lambda a: d.RelaxedBernoulli(a, logits=a),
    "RelaxedBernoulliStraightThrough": lambda a: d.RelaxedBernoulliStraightThrough(a, logits=a),
    "RelaxedOneHotCategorical": lambda a: d.RelaxedOneHotCategorical(a, logits=pair(a)),
    "RelaxedOneHotCategoricalStraightThrough": lambda a: d.RelaxedOneHotCategoricalStraightThrough(
        a, logits=pair(a)
    ),
    "SineBivariateVonMises": lambda a: d.SineBivariateVonMises(a, a, a, a, a / 4),
    "SineSkewed": lambda a: d.SineSkewed(d.VonMises(pair(a), a).to_event(1), pair(a) / 8),
    "SkewLogistic": lambda a: d.SkewLogistic(a, a, a),
    "SoftAsymmetricLaplace": lambda a: d.SoftAsymmetricLaplace(a, a, a, a),
    "SoftLaplace": lambda a: d.SoftLaplace(a, a),
    "SpanningTree": lambda a: d.SpanningTree(stack([a, a * a, -a])),
    "Stable": lambda a: d.Stable(a, 0.2),
    "StableWithLogProb": lambda a: d.StableWithLogProb(a, 0.2),
    "StudentT": lambda a: d.StudentT(a + 2, a, a),
    "TransformedDistribution": lambda a: d.TransformedDistribution(
        d.Gamma(a, a), d.transforms.PowerTransform(a)
    ),
    "TruncatedPolyaGamma": lambda a: d.TruncatedPolyaGamma(a),
    "Uniform": lambda a: d.Uniform(0.0, a),
    "Unit": lambda a: d.Unit(a),
    "VonMises": lambda a: d.VonMises(a, a),
    "VonMises3D": lambda a: d.VonMises3D(stack([a, a, a * a])),
    "Weibull": lambda a: d.Weibull(a, a),
    "Wishart": lambda a: d.Wishart(tensor(4.0), spd(a)),
    "ZeroInflatedDistribution": lambda a: d.ZeroInflatedDistribution(d.Poisson(a), gate=1 / a),
    "ZeroInflatedNegativeBinomial": lambda a: d.ZeroInflatedNegativeBinomial(
        a, logits=a - 1, gate_logits=-a
    ),
    "ZeroInflatedPoisson": lambda a: d.ZeroInflatedPoisson(a, gate=0.2 / a),
}
NO_DENSITY = {"Distribution", "ExponentialFamily", "TorchDistribution", "LinearHMM", "Rejector"}
OBSERVED = {
    "GammaGaussianHMM": lambda: ones(2, 2),
    "GaussianMRF": lambda: ones(2, 2),
    "GroupedNormalNormal": lambda: ones(3),
    "ImproperUniform": lambda: tensor(1.0),
    "LogNormalNegativeBinomial": lambda: tensor(2.0),
    "ProjectedNormal": lambda: tensor([0.6, 0.8]),
    "NanMaskedMultivariateNormal": lambda: tensor([0.5, torch.nan]),
    "NanMaskedNormal": lambda: tensor([0.5, torch.nan]),
    "CoalescentTimesWithRate": lambda: tensor([0.5]),
    "RelaxedBernoulliStraightThrough": lambda: tensor(0.4),
    "RelaxedOneHotCategoricalStraightThrough": lambda: tensor([0.4, 0.6]),
    "SpanningTree": lambda: tensor([[0, 1], [0, 2]]),
    "Uniform": lambda: tensor(0.5),
    "VonMises3D": lambda: tensor([0.6, 0.8, 0.0]),
}
PAGE = (Path(__file__).parents[3] / "docs" / "pyro.md").read_text()


def listed(row):
    """The classes in one row of the manual's table of exceptions."""
    return set(re.findall(r"`(\w+)`", re.search(rf"^\| {row}[^|]*\|(.*)\|$", PAGE, re.M)[1]))


def test_no_class_is_left_out():
    classes = {
        name
        for name in d.__all__
        if inspect.isclass(kind := getattr(d, name))
        and issubclass(kind, (torch.distributions.Distribution, d.Distribution))
    }
    assert classes - NO_DENSITY <= set(FAMILIES)


def plainly(name, a, value):
    """The log density in float64; with no value, that of the marginal after `then`."""
    distribution = FAMILIES[name](a)
    if value is None:
        values = distribution.enumerate_support()
        each = [distribution.log_prob(x).sum() + then(x, a) for x in values]
        return stack(each).logsumexp(0)
    return distribution.log_prob(value.double() if value.is_floating_point() else value).sum()


def then(x, a):
    return -((a - x.double().mean()) ** 2)


def run(name, observed):
    """A few states and their densities, with the warnings that sampling them gave."""

    def model():
        a = pyro.sample("a", d.Uniform(1.1, 1.9))
        distribution = FAMILIES[name](a)
        x = pyro.sample("x", distribution, obs=observed)
        if observed is None and distribution.has_enumerate_support:
            axes = tuple(range(-distribution.event_dim, 0))
            pyro.factor("then", -((a - (x.float().mean(axes) if axes else x)) ** 2))

    torch.set_default_dtype(torch.float32)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "class LKJCorrCholesky|.*deprecated in favor")
        chains = dmh.pyro.sample(
            model, num_chains=5, num_steps=2, warmup=0, proposal=dmh.MALA(0.01), seed=0
        )
        draws, tape = chains.draws, chains._run.tape
    torch.set_default_dtype(torch.float64)
    looped = [w for w in caught if "cannot be vectorised" in str(w.message)]
    assert [str(w.message) for w in caught if w not in looped] == []
    assert not looped or name in listed("may run one state"), looped[0].message
    assert looped or chains._run.density.model.quick_log_prob is not None
    return {site: value[:, -1] for site, value in draws.items()}, tape


def expected(name, state, observed):
    """The density of an unconstrained state, with its gradient."""
    state = state.double().requires_grad_()
    first = biject_to(constraints.interval(1.1, 1.9))
    a = first(state[0])
    total = first.log_abs_det_jacobian(state[0], a) - tensor(0.8).log()
    if len(state) > 1:
        distribution = FAMILIES[name](a)
        transform = onto(distribution, distribution.support)
        free = state[1:].view(transform.inverse_shape(distribution.shape()))
        observed = transform(free)
        total = total + transform.log_abs_det_jacobian(free, observed).sum()
    total = total + plainly(name, a, observed)
    return total.detach(), torch.autograd.grad(total, state)[0]


def assert_right(name, tape, observed):
    for row, log_prob in zip(tape.states[:, -1], tape.log_prob[:, -1], strict=True):
        value, grad = expected(name, row[: tape.dim], observed)
        torch.testing.assert_close(log_prob, value, atol=2e-3, rtol=1e-4)
        torch.testing.assert_close(row[tape.dim :].double(), grad, atol=5e-3, rtol=5e-3)


KNOWN = [x for x in FAMILIES if hasattr(d, x.split()[0])]
names = pytest.mark.parametrize("name", studies_but(KNOWN, *KNOWN[::3]))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@names
def test_as_an_observation(name):
    if name in listed("has no gradient"):
        with pytest.raises(RuntimeError, match="inplace"):
            expected(name, zeros(1), ones(2))
        return
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float32)
    observed = OBSERVED[name]() if name in OBSERVED else FAMILIES[name](tensor(1.5)).sample()
    with pyro.validation_enabled(False):
        assert_right(name, run(name, observed)[1], observed)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@names
def test_as_a_latent(name):
    distribution = FAMILIES[name](tensor(1.5))
    support = declared_support(distribution)
    unbounded = not distribution.has_enumerate_support and getattr(support, "is_discrete", False)
    if unbounded or name in listed("is refused as a latent"):
        with pytest.raises(ValueError, match=r"'x'|group_idx"):
            run(name, None)
    elif name == "Delta":
        assert (run(name, None)[0]["x"] == 1).all()
    else:
        assert_right(name, run(name, None)[1], None)
