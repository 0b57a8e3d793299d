"""Derivatives in the constants of a model's distributions, against exact answers."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from torch import tensor

import torchdmh as dmh

from ...helpers import F64, assert_matches, randn
from ..models import Y, grid

pytestmark = pytest.mark.filterwarnings("error::torchdmh.SamplingWarning")
X = randn(20, 3) + 0.5
RESPONSE = X @ tensor([1.0, -0.5, 2.0], dtype=F64) + randn(20, seed=1)
SCALES = tensor([1.0, 0.3, 0.5], dtype=F64)


def regression(x=X, y=RESPONSE):
    beta = pyro.sample("beta", dist.Normal(0, SCALES.to(x)).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ beta, 1.5), obs=y)


def regression_mean(loc=0.0, scale=SCALES, noise=1.5, weights=1.0):
    weighed = X.T * weights / noise**2
    return torch.linalg.solve(
        weighed @ X + scale.pow(-2).diag(), weighed @ RESPONSE + loc / scale**2
    )


def assert_close_to(found, exact, share):
    """Within its error, or within what rounding leaves of an estimate with none."""
    assert found.value.shape == exact.shape
    size = exact.abs().max()
    assert_matches((found.value, found.stderr + 1e-5 * size), exact, share * size)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_conjugate_regression_is_within_a_hundredth(dtype):
    torch.set_default_dtype(dtype)
    report = dmh.pyro.sensitivity(
        regression, (X.to(dtype), RESPONSE.to(dtype)), num_steps=100, seed=0
    )
    exact = torch.func.jacrev(regression_mean, (0, 1, 2))(tensor(0.0), SCALES, tensor(1.5))
    assert list(report.hyperparameters) == ["beta.loc", "beta.scale", "y.scale"]
    for found, value in zip(report.hyperparameters.values(), exact, strict=True):
        assert found["beta"].value.dtype == dtype
        assert_close_to(found["beta"], value.double(), 0.0025)


def beta_binomial():
    p = pyro.sample("p", dist.Beta(tensor([2.0, 0.7]), 3))
    pyro.sample("y", dist.Binomial(10, p), obs=tensor([7.0, 1.0]))


def test_a_beta_binomial():
    found = dmh.pyro.sensitivity(beta_binomial, seed=0).hyperparameters
    mean = lambda a, b: (a + tensor([7.0, 1.0])) / (a + b + 10)
    exact = torch.func.jacrev(mean, (0, 1))(tensor([2.0, 0.7]), tensor(3.0))
    assert list(found) == ["p.concentration1", "p.concentration0"]
    for each, value in zip(found.values(), exact, strict=True):
        assert_close_to(each["p"], value, 0.01)


LINE, HALF = (-9, 9), (0, 12)
# A prior for the mean of Y, the constants that it was given, and its range.
PRIORS = {
    "a kink": (dist.Laplace, {"loc": 0.6, "scale": 0.4}, LINE),
    "integers": (dist.StudentT, {"df": 3, "loc": -1, "scale": 1}, LINE),
    "a property": (dist.HalfNormal, {"scale": 0.5}, HALF),
    "exact at its edge": (dist.Gamma, {"concentration": 3.0, "rate": 6.0}, HALF),
    "in other terms": (dist.Chi2, {"df": 5.0}, HALF),
    "nested": (
        lambda **x: dist.FoldedDistribution(dist.Normal(**x)),
        {"loc": 0.2, "scale": 0.4},
        HALF,
    ),
    "of torch's": (
        lambda **x: dist.TransformedDistribution(
            torch.distributions.Normal(**x), dist.transforms.ExpTransform()
        ),
        {"loc": -1.0, "scale": 0.5},
        HALF,
    ),
    "a mixture": (
        lambda probs, **x: dist.MixtureSameFamily(dist.Categorical(probs), dist.Normal(**x)),
        {
            "probs": tensor([3.0, 1.0], dtype=F64),
            "loc": tensor([0.0, 1.5], dtype=F64),
            "scale": 0.5,
        },
        LINE,
    ),
}


def mean_of_y(prior):
    x = pyro.sample("x", prior())
    with pyro.plate("data", len(Y)):
        pyro.sample("y", dist.Normal(x, 1.0), obs=Y)


def by_quadrature(family, constants, points, step=0):
    leaves = {
        k: torch.as_tensor(x, dtype=F64).clone().requires_grad_() for k, x in constants.items()
    }
    x = points(**leaves)
    law = (family(**leaves).log_prob(x) - (Y[:, None] - x).square().sum(0) / 2).softmax(0)
    return dict(
        zip(
            leaves,
            torch.autograd.grad(
                law @ (x + step * (200 * (x - 1)).sigmoid()), list(leaves.values())
            ),
            strict=True,
        )
    )


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_against_quadrature(name):
    family, constants, limits = PRIORS[name]
    found = dmh.pyro.sensitivity(mean_of_y, (lambda: family(**constants),), seed=0).hyperparameters
    exact = by_quadrature(family, constants, lambda **_: grid(limits, points=20_000)[0])
    assert list(found) == [*(f"x.{key}" for key in exact), "y.scale"]
    for key, value in exact.items():
        assert_matches(found[f"x.{key}"]["x"], value, 0.01)


@pytest.mark.parametrize(
    ("family", "constants", "points"),
    [
        (
            dist.Uniform,
            {"low": 0.5, "high": 1.5},
            lambda low, high: low + (high - low) * grid((0, 1), points=5000)[0],
        ),
        (
            dist.Pareto,
            {"scale": 0.7, "alpha": 2.0},
            lambda scale, alpha: scale + grid((0, 6), points=5000)[0],
        ),
    ],
)
def test_an_argument_that_moves_a_support(family, constants, points):
    report = dmh.pyro.sensitivity(mean_of_y, (lambda: family(**constants),), seed=0)
    for key, value in by_quadrature(family, constants, points).items():
        assert_matches(report.hyperparameters[f"x.{key}"]["x"], value, 0.01)
    stepped = report.of(lambda sites: sites["x"] + (sites["x"] > 1)).hyperparameters
    for key, value in by_quadrature(family, constants, points, step=1).items():
        assert_matches(stepped[f"x.{key}"]["f"], value, 0.06)


def test_a_distribution_that_was_made_outside_and_serves_twice():
    prior = dist.Normal(0.5, tensor([1.0, 2.0]))

    def model():
        a, b = (pyro.sample(name, prior.to_event(1)) for name in "ab")
        pyro.sample("y", dist.Normal(a + 0 * b, 1.0).to_event(1), obs=tensor([2.0, 2.0]))

    found = dmh.pyro.sensitivity(model, num_steps=50, seed=0).hyperparameters
    assert_close_to(found["a.loc"]["a"], tensor([0.5, 0.2]), 0.01)
    assert_close_to(found["b.loc"]["b"], tensor([1.0, 1.0]), 0.01)
    assert (
        found["a.scale"]["b"].value.shape == (2, 2) and found["a.loc"]["b"].value.abs().max() < 1e-6
    )


def untidy():
    loc = pyro.sample("loc", dist.MultivariateNormal(torch.zeros(2), precision_matrix=torch.eye(2)))
    pyro.deterministic("twice", 2 * loc)
    pyro.factor("penalty", -loc.square().sum())
    with pyro.plate("columns", 3, dim=-1), pyro.plate("rows", 2, dim=-2):
        x = pyro.sample("x", dist.Normal(loc[:, None], tensor([[1.0], [2.0]])))
        pyro.sample("step", dist.Normal(x, torch.where(x > 40, 1.0, 2.0)), obs=torch.ones(2, 3))
        pyro.sample("count", dist.Binomial(tensor(5.0), logits=x), obs=torch.ones(2, 3))
    with pyro.plate("data", 6):
        z = pyro.sample("z", dist.Bernoulli(logits=0.3)).long()
        pyro.sample("y", dist.Normal(loc[0], tensor([1.0, 2.0])[z]), obs=Y)
        pyro.sample("w", dist.Normal(loc[1], 1.0), obs=Y, obs_mask=Y > 0)


def test_names_and_shapes_are_as_written():
    found = dmh.pyro.sensitivity(untidy, num_chains=64, num_steps=20, seed=0).hyperparameters
    assert {name: x["twice"].value.shape[1:] for name, x in found.items()} == {
        "loc.loc": (2,),
        "loc.precision_matrix": (2, 2),
        "x.scale": (2, 1),
        "z.logits": (),
        "w.scale": (),
    }
    with pytest.raises(KeyError, match=r"There is no hyperparameter 'z.probs'; .*'z.logits'"):
        found["z.probs"]


def test_the_constant_of_a_latent_that_is_summed_out():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("data", len(Y)):
            pyro.sample("y", dist.Normal(x * pyro.sample("z", dist.Bernoulli(0.3)), 0.7), obs=Y)

    def mean(probs, scale):
        (x,), each = (
            grid(LINE, points=5000),
            lambda loc: dist.Normal(loc, scale).log_prob(Y[:, None]).exp(),
        )
        return ((probs * each(x) + (1 - probs) * each(0 * x)).log().sum(0) - x**2 / 2).softmax(
            0
        ) @ x

    found = dmh.pyro.sensitivity(model, seed=0).hyperparameters
    exact = torch.autograd.functional.jacobian(mean, (tensor(0.3), tensor(0.7)))
    for name, value in zip(("z.probs", "y.scale"), exact, strict=True):
        assert_matches(found[name]["x"], value, 0.03)


def test_a_reparametrised_site_has_those_that_it_was_written_with():
    model = poutine.reparam(regression, {"beta": LocScaleReparam(0.0)})
    found = dmh.pyro.sensitivity(model, seed=0).hyperparameters
    assert list(found) == ["beta.loc", "beta.scale", "y.scale"]
    exact = torch.func.jacrev(regression_mean, 1)(0.0, SCALES)
    assert_close_to(found["beta.scale"]["beta"], exact, 0.03)


@pytest.mark.filterwarnings("ignore::torchdmh.PerformanceWarning")
def test_a_model_that_branches_in_python():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x, 1.0) if x > -50 else dist.Cauchy(x, 1.0), obs=tensor(1.0))

    report = dmh.pyro.sensitivity(
        model, num_chains=32, num_steps=20, warmup=20, proposal=dmh.RandomWalk(1.5), seed=0
    )
    assert_matches(report.hyperparameters["x.loc"]["x"], 0.5, 0.1)
    assert_matches(report.influence["y"]["x"], 0.25, 0.1)


def test_a_model_that_has_changed_since_is_refused():
    data = {"y": RESPONSE}
    report = dmh.pyro.sensitivity(lambda: regression(X, data["y"]), num_steps=10, seed=0)
    data["y"] = RESPONSE + 1e-3
    for name in ("hyperparameters", "influence"):
        with pytest.raises(RuntimeError, match="no longer gives the density"):
            getattr(report, name)


def uniform_prior():
    return dist.Uniform(0.5, 1.5)


def test_after_a_pickle_only_what_needs_a_lost_f_is_refused():
    report = dmh.pyro.sensitivity(
        mean_of_y, (uniform_prior,), f=lambda x: x["x"], num_steps=20, seed=0
    )
    loaded = pickle.loads(pickle.dumps(report))
    torch.testing.assert_close(loaded.hyperparameters["y.scale"], report.hyperparameters["y.scale"])
    with pytest.raises(ValueError, match=r"'x.low' moves a site.*report.of\(f\)"):
        loaded.hyperparameters["x.low"]
    again = loaded.of(lambda x: x["x"]).hyperparameters
    torch.testing.assert_close(again["x.low"], report.hyperparameters["x.low"])


def test_constructors_are_left_as_they_were():
    before = [dict(vars(x)) for x in (torch.distributions.Normal, dist.Normal)]
    assert dmh.pyro.sensitivity(regression, num_steps=5, seed=0).hyperparameters
    assert [dict(vars(x)) for x in (torch.distributions.Normal, dist.Normal)] == before


def hierarchy(mu_scale=1.0, tau_scale=0.5):
    mu = pyro.sample("mu", dist.Normal(0.0, mu_scale))
    tau = pyro.sample("tau", dist.HalfNormal(tau_scale))
    with pyro.plate("groups", len(Y)):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), 0.6), obs=Y)


def hierarchy_means(mu_scale, tau_scale, weights):
    """``theta`` integrates out, with each observation's precision weighed."""
    mu, tau = grid((-4, 4), (0, 4), points=300)
    each = dist.Normal(mu, (tau**2 + 0.36 / weights[:, None]).sqrt()).log_prob(Y[:, None])
    law = (each.sum(0) - (mu / mu_scale) ** 2 / 2 - (tau / tau_scale) ** 2 / 2).softmax(0)
    return torch.stack([law @ mu, law @ tau])


def hierarchy_answers(report):
    exact = torch.autograd.functional.jacobian(
        hierarchy_means, (tensor(1.0), tensor(0.5), torch.ones(6))
    )
    found = (
        report.hyperparameters["mu.scale"],
        report.hyperparameters["tau.scale"],
        report.influence["y"],
    )
    for each, values in zip(found, exact, strict=True):
        yield from zip((each["mu"], each["tau"]), values, strict=True)


def test_a_hierarchy():
    for found, exact in hierarchy_answers(dmh.pyro.sensitivity(hierarchy, seed=0)):
        assert_matches(found, exact, 0.005)


@pytest.mark.study
@pytest.mark.parametrize("control", ["auto", None])
def test_the_intervals_cover(control):
    inside = []
    for seed in range(60):
        report = dmh.pyro.sensitivity(
            hierarchy, num_chains=128, num_steps=100, control=control, seed=seed
        )
        inside += [
            ((x.value - y).abs() < 1.96 * x.stderr).flatten() for x, y in hierarchy_answers(report)
        ]
    assert 0.9 < torch.cat(inside).double().mean() < 0.98
