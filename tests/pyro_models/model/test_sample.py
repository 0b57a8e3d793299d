import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch.distributions import Distribution, constraints

import torchdmh as dmh

from ...helpers import assert_matches, mean_and_error, parameter, quadrature
from .. import models

pytestmark = pytest.mark.filterwarnings("error::torchdmh.PerformanceWarning")
SMALL = {"num_chains": 256, "num_steps": 100, "seed": 0}
TINY = {"num_chains": 4, "num_steps": 5, "warmup": 5, "seed": 0}
FIXED_SUPPORTS = """positive interval_conditioned_factor simplex ordered_improper correlation
mixture mixture_prior hidden_markov"""


@pytest.mark.parametrize("name", FIXED_SUPPORTS.split())
def test_the_density_is_pyro_s_potential(name):
    model = getattr(models, name)
    run = dmh.pyro.sample(model, **TINY)
    assert run._run.density.model.quick_log_prob is not None
    _, potential, transforms, _ = initialize_model(
        model,
        max_plate_nesting=1,
        init_strategy=init_to_value(values={"cuts": torch.tensor([0.0, 1.0])}),
    )
    for chain in range(4):
        state = {
            site: transform(run.draws[site][chain, -1]) for site, transform in transforms.items()
        }
        torch.testing.assert_close(run._run.tape.log_prob[chain, -1], -potential(state))


def conjugate(location, y):
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(location, 1.0)), 1.0), obs=y)


def x_of(sites):
    return sites["x"]


@pytest.mark.parametrize(
    "proposal",
    [
        None,
        dmh.RandomWalk(),
        dmh.HMC(),
        dmh.Independence(dist.StudentT(5.0, 0.0, 1.5)),
        dmh.FromDistribution(lambda x: dist.Normal(x, 1.5)),
    ],
)
@pytest.mark.one_in(4)
def test_gradients_reach_hyperparameters_and_data(proposal):
    location, y = parameter(0.0), parameter(1.0)
    run = dmh.pyro.sample(conjugate, (location,), {"y": y}, proposal=proposal, **SMALL)
    estimates = run.gradient(x_of, (location, y))
    for estimate in estimates:
        assert_matches(estimate, 0.5, 0.025)
    run.expectation()["x"].backward()
    torch.testing.assert_close(y.grad, estimates[1].value)


def test_a_block_may_name_sites():
    def model():
        pyro.sample("held", dist.Dirichlet(torch.ones(3)))
        a = pyro.sample("a", dist.Normal(location, 1.0))
        b = pyro.sample("b", dist.Normal(a, 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(b.sum(), 1.0), obs=torch.tensor(1.0))

    location = parameter(0.5, torch.float32)
    blocks = dmh.Mixture([dmh.Block(dmh.MALA(), "a"), dmh.Block(dmh.RandomWalk(), ["b"], size=1)])
    run = dmh.pyro.sample(model, proposal=blocks, init={"held": torch.ones(3) / 3}, **SMALL)
    assert (run.draws["held"].diff(dim=1) == 0).all()
    assert_matches(run.gradient(lambda s: s["a"], location, estimator="score"), 3 / 7, 0.03)
    with pytest.raises(ValueError, match=r"sampled sites are \['held', 'a', 'b'\]"):
        dmh.pyro.sample(model, proposal=dmh.Block(dmh.MALA(), "y"), **TINY)


def test_gradients_reach_params_and_modules():
    class Module(PyroModule):
        def __init__(self):
            super().__init__()
            self.shift = torch.nn.Parameter(torch.tensor(0.0))
            self.scale = PyroParam(torch.tensor(1.0), constraints.positive)
            self.x = PyroSample(
                lambda self: dist.Normal(self.shift + pyro.param("offset"), self.scale)
            )

        def forward(self):
            pyro.sample("y", dist.Normal(self.x, 1.0), obs=torch.tensor(2.0))

    module, offset = Module(), pyro.param("offset", torch.tensor(0.0))
    run = dmh.pyro.sample(module, **SMALL)
    for estimate, exact in zip(
        run.gradient(x_of, (module.shift, offset, module.scale_unconstrained)),
        (0.5, 0.5, 1.0),
        strict=True,
    ):
        assert_matches(estimate, exact, 0.04)
    assert list(pyro.get_param_store().keys()) == ["offset"]


def test_a_support_that_moves_with_a_parameter():
    def model(upper):
        pyro.sample(
            "y", dist.Normal(pyro.sample("x", dist.Uniform(0.0, upper)), 1.0), obs=torch.tensor(2.0)
        )

    upper = parameter(1.5)
    exact = quadrature(
        lambda u: models.normal(upper * u[:, 0], 2.0), lambda u: upper * u[:, 0], upper, 0, 1
    )
    assert_matches(dmh.pyro.sample(model, (upper,), **SMALL).gradient(x_of, upper), exact, 0.01)


def test_masked_nans_never_reach_a_gradient():
    def model(location):
        x = pyro.sample("x", dist.Normal(location, 1.0))
        with pyro.plate("data", 3), pyro.poutine.mask(mask=~models.HOLES[0].isnan()):
            pyro.sample("y", dist.Normal(x + location, 1.0), obs=models.HOLES[0])

    location = parameter(0.0)
    assert_matches(
        dmh.pyro.sample(model, (location,), **SMALL).gradient(x_of, location), -1 / 3, 0.02
    )


def test_a_context_row_follows_the_arguments():
    y = torch.tensor([-2.0, 4.0]).repeat(128)
    run = dmh.pyro.sample(conjugate, (0.0,), context=y, **SMALL)
    assert_matches(mean_and_error(run.draws["x"].mean(1).view(-1, 2)), [-1.0, 2.0], 0.03)


def test_init_values_and_retries():
    still = {
        "num_chains": 6,
        "num_steps": 1,
        "proposal": dmh.RandomWalk(1e-9),
        "horizon": "finite",
        "seed": 0,
    }
    upper = torch.arange(1.0, 7.0)
    draws = dmh.pyro.sample(
        models.dependent_support, init={"upper": upper, "x": 0.5}, **still
    ).draws
    torch.testing.assert_close(
        (draws["upper"][:, 0], draws["x"][:, 0]), (upper, torch.full((6,), 0.5))
    )
    assert (
        dmh.pyro.sample(models.dependent_support, init={"x": 3.0}, **still).draws["upper"].min() > 3
    )
    assert dmh.pyro.sample(models.failing_cholesky, **still).draws["rho"].abs().max() < 1


def test_python_branches_fall_back_to_a_loop():
    def model(branch):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        scale = (1.0 if x > 0 else 2.0) if branch else torch.where(x > 0, 1.0, 2.0)
        pyro.sample("y", dist.Normal(x, scale), obs=torch.tensor(0.5))

    with pytest.warns(dmh.PerformanceWarning, match="cannot be vectorised.*control flow"):
        looped = dmh.pyro.sample(model, (True,), **TINY)
    torch.testing.assert_close(looped.draws, dmh.pyro.sample(model, (False,), **TINY).draws)


def test_the_hot_loop_does_not_run_the_model():
    def runs(steps):
        calls = []
        dmh.pyro.sample(lambda: calls.append(1) or models.positive(), **TINY | {"num_steps": steps})
        return len(calls)

    assert runs(100) == runs(5)


def test_sequential_plates_and_float32():
    def model():
        x = pyro.sample("x", dist.HalfNormal(torch.ones(2)).to_event(1))
        for index in pyro.plate("data", 2):
            pyro.sample(f"y{index}", dist.Poisson(x[index]), obs=torch.tensor(3.0))

    torch.set_default_dtype(torch.float32)
    draws = dmh.pyro.sample(model, **TINY).draws["x"]
    assert (draws.dtype, draws.shape) == (torch.float32, (4, 5, 2))


@pytest.mark.slow
@pytest.mark.study
def test_compiled_models_give_the_same_answers():
    def estimate(compile):
        report = dmh.pyro.sensitivity(
            models.positive,
            compile=compile,
            **TINY | {"num_chains": 32, "warmup": 100, "estimator": "dmh"},
        )
        return report.prior

    torch.testing.assert_close(estimate(True), estimate(False))


def test_data_that_need_validation_off():
    def model():
        pyro.sample(
            "y", dist.Poisson(pyro.sample("x", dist.Gamma(2.0, 1.0))), obs=torch.tensor(1.5)
        )

    with pytest.raises(ValueError, match="failed its distribution's check"):
        dmh.pyro.sample(model, **TINY)
    with pyro.validation_enabled(False):
        draws = dmh.pyro.sample(model, **SMALL).draws["x"]
    assert_matches(mean_and_error(draws.mean(1)), 1.75, 0.02)


def subsampled():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 6, subsample_size=3) as rows:
        pyro.sample("y", dist.Normal(x, 1.0), obs=models.Y[rows])


def changing():
    if pyro.sample("x", dist.Normal(0.0, 1.0)) > 0:
        pyro.sample("extra", dist.Normal(0.0, 1.0))


@pytest.mark.filterwarnings("ignore::torchdmh.PerformanceWarning")
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: pyro.sample("n", dist.Poisson(3.0)), {}, "'n' is a discrete latent.*Bound it"),
        (subsampled, {}, "'data' is subsampled.*Remove subsample_size"),
        (changing, {}, "'extra' comes and goes"),
        (
            lambda: pyro.sample("u", dist.ProjectedNormal(torch.ones(3))),
            {},
            "'u' has support.*no bijection",
        ),
        (
            lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=models.Y[0]),
            {},
            "no continuous latent",
        ),
        (lambda: conjugate(0.0, torch.tensor(torch.nan)), {}, r"not finite at \['y'\]"),
        (models.positive, {"init": {"sigma": 1.0}}, "init has 'sigma'"),
        (models.positive, {"init": {"scale": -1.0}}, r"init\['scale'\] is not strictly inside"),
        (models.positive, {"init": {"scale": [1.0, 2.0]}}, r"has shape \(2,\)"),
    ],
)
def test_refusals_name_the_site(model, options, message):
    with pytest.raises(ValueError, match=message):
        dmh.pyro.sample(model, **TINY | options)


@pytest.mark.parametrize(("in_pyro", "in_torch"), list(itertools.product([True, False], repeat=2)))
def test_global_state_is_left_as_found(in_pyro, in_torch):
    def model():
        conjugate(pyro.param("new", lambda: torch.randn(())), torch.tensor(1.0))

    with pyro.validation_enabled(in_pyro):
        Distribution.set_default_validate_args(in_torch)
        state = torch.get_rng_state()
        dmh.pyro.sample(model, **TINY).expectation()["x"].backward()
        with pytest.raises(ValueError, match="subsampled"):
            dmh.pyro.sample(subsampled, **TINY)
        assert pyro.infer.is_validation_enabled() == dist.is_validation_enabled() == in_pyro
        assert Distribution._validate_args == in_torch
    assert torch.equal(torch.get_rng_state(), state)
    assert not list(pyro.get_param_store().keys())


def autoregression(y):
    slope, scale = (
        pyro.sample("slope", dist.Normal(0.0, 1.0)),
        pyro.sample("s", dist.LogNormal(0.0, 1.0)),
    )
    level = pyro.sample("level", dist.Normal(0.0, scale))
    for t in range(1, len(y)):
        pyro.sample(f"y{t}", dist.Normal(level + slope * y[t - 1], 3.0), obs=y[t])


@pytest.mark.parametrize(("init", "most"), [(None, 6), ({"slope": 0.5}, 9)])
@pytest.mark.parametrize("function", [dmh.pyro.sample, dmh.pyro.sensitivity])
def test_a_whole_call_runs_the_model_a_few_times(function, init, most):
    calls, y = [], torch.arange(10.0).sin()
    result = function(lambda: calls.append(1) or autoregression(y), init=init, **SMALL)
    result.to_arviz()
    assert len(calls) <= most


def test_a_fallback_for_a_failed_factorisation_is_kept():
    def model(always):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        covariance = torch.stack([x.relu(), torch.ones_like(x)]).diag_embed()
        jittered = covariance + 1e-20 * torch.eye(2)
        try:
            factor = torch.linalg.cholesky(jittered if always else covariance)
        except torch.linalg.LinAlgError:
            factor = torch.linalg.cholesky(jittered)
        pyro.sample("y", dist.Normal(factor.sum(1), 1.0).to_event(1), obs=torch.ones(2))

    options = TINY | {
        "num_steps": 30,
        "speculate": 1,
        "init": {"x": 1.0},
        "proposal": dmh.RandomWalk(2.0),
    }
    caught, expected = (dmh.pyro.sample(model, (x,), **options).draws["x"] for x in (False, True))
    torch.testing.assert_close(caught, expected)
    assert caught.min() < 0


def test_a_row_of_the_context_may_index_a_latent():
    def model(group):
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x[group], 1.0), obs=torch.tensor(4.0))

    options = SMALL | {"num_steps": 30, "warmup": 50, "proposal": dmh.MALA(0.8)}
    draws = dmh.pyro.sample(model, context=torch.arange(256) % 2, **options).draws["x"]
    assert_matches(mean_and_error(draws.mean(1).view(-1, 4)), [2.0, 0.0, 0.0, 2.0], 0.05)
