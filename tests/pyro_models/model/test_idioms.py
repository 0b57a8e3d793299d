"""Handlers, reparametrisers and the arguments of ``pyro.sample``, against exact answers."""

import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate, reparam
from pyro.infer.autoguide import AutoDiagonalNormal, AutoMultivariateNormal, AutoStructured
from torch import tensor

import torchdmh as dmh

from ...helpers import assert_matches, mean_and_error, parameter, studies_but, study
from .. import models
from ..models import grid, normal

pytestmark = pytest.mark.filterwarnings("error::torchdmh.PerformanceWarning")
SMALL = {"num_steps": 100, "seed": 0}
TINY = {"num_chains": 4, "num_steps": 2, "warmup": 0, "seed": 0}
Y = [1.5, -0.5]


def assert_report(report, prior, likelihood, values, precision=0.04):
    for site, exact in models.exact(prior, likelihood, values).items():
        for estimate, truth in zip(
            (report.mean, report.prior, report.likelihood), exact, strict=True
        ):
            assert_matches(estimate[site], truth, precision * report.sd[site])


# ---- Reparametrisers. The latent scale makes a wrongly scaled Jacobian show. ----

PRIORS = {
    "normal": lambda s: dist.Normal(torch.zeros(2), s).to_event(1),
    "transformed": lambda s: dist.TransformedDistribution(
        dist.Normal(torch.zeros(2), 1.0), dist.transforms.AffineTransform(0.0, s)
    ).to_event(1),
    "student": lambda s: dist.StudentT(8.0, torch.zeros(2), s).to_event(1),
}


def scaled(prior="normal"):
    s = pyro.sample("s", dist.Gamma(8.0, 8.0))
    x = pyro.sample("x", PRIORS[prior](s))
    pyro.sample("y", dist.Normal(x, s).to_event(1), obs=tensor(Y))


def scaled_grid(prior="normal"):
    s, *x = grid((0.1, 3.4), (-6, 7), (-7, 6), points=70)
    x = torch.stack(x, 1)
    own = dist.Gamma(8.0, 8.0).log_prob(s) + PRIORS[prior](s[:, None]).log_prob(x)
    return own, normal(tensor(Y), x, s[:, None]).sum(1), {"s": s, "x": x}


def guided(kind, wrap):
    guide = kind(scaled)
    guide()
    return wrap(guide).reparam(scaled)


def config(**sites):
    return lambda: poutine.reparam(scaled, sites)


REPARAMETRISED = {
    "LocScale": (config(x=reparam.LocScaleReparam(0.0)), "normal"),
    "LocScale, observed": (config(y=reparam.LocScaleReparam(0.3)), "normal"),
    "Transform": (config(x=reparam.TransformReparam()), "transformed"),
    "StudentT": (config(x=reparam.StudentTReparam()), "student"),
    "Split": (config(x=reparam.SplitReparam([1, 1], -1)), "normal"),
    "Haar": (config(x=reparam.HaarReparam()), "normal"),
    "DiscreteCosine": (config(x=reparam.DiscreteCosineReparam()), "normal"),
    "Conjugate": (config(s=reparam.ConjugateReparam(dist.Gamma(2.0, 1.0))), "normal"),
    "Auto": (lambda: reparam.AutoReparam(centered=0.0)(scaled), "transformed"),
    "Minimal": (lambda: reparam.MinimalReparam()(scaled), "normal"),
    "NeuTra": (lambda: guided(AutoDiagonalNormal, reparam.NeuTraReparam), "normal"),
    "NeuTra, dense": (lambda: guided(AutoMultivariateNormal, reparam.NeuTraReparam), "normal"),
    "Structured": (lambda: guided(AutoStructured, reparam.StructuredReparam), "normal"),
}


@pytest.mark.parametrize("name", studies_but(REPARAMETRISED, *list(REPARAMETRISED)[:3], "NeuTra"))
def test_a_reparametrised_model_has_the_plain_one_s_sensitivities(name):
    make, prior = REPARAMETRISED[name]
    torch.manual_seed(0)
    arguments = () if prior == "normal" else (prior,)
    report = dmh.pyro.sensitivity(
        make(), arguments, f=lambda s: {"s": s["s"], "x": s["x"]}, **SMALL
    )
    assert_report(report, *scaled_grid(prior))
    assert list(report.by_site) == ["s", "x", "y"]


@pytest.mark.study
def test_reparametrisers_give_a_bijection_or_a_density_where_there_was_none():
    def model():
        pyro.sample("direction", dist.ProjectedNormal(tensor([1.0, 0.0])))
        pyro.sample("soft", dist.RelaxedOneHotCategorical(tensor(1.0), logits=tensor([1.0, 0.0])))
        pyro.sample("heavy", dist.Stable(tensor(1.8), tensor(0.0)))

    sites = {
        "direction": reparam.ProjectedNormalReparam(),
        "soft": reparam.GumbelSoftmaxReparam(),
        "heavy": reparam.LatentStableReparam(),
    }
    draws = dmh.pyro.sample(poutine.reparam(model, sites), **SMALL).draws
    positive = 0.5 * (1 + math.erf(0.5**0.5))
    assert_matches(
        mean_and_error((draws["direction"][..., 0] > 0).double().mean(1)), positive, 0.006
    )
    assert_matches(
        mean_and_error((draws["soft"][..., 0] > 0.5).double().mean(1)),
        1 / (1 + math.exp(-1)),
        0.008,
    )
    assert_matches(mean_and_error(draws["heavy"].cos().mean(1)), math.exp(-1), 0.012)


def stable(kind):
    model = lambda: pyro.sample("x", dist.Stable(tensor(1.9), tensor(0.0)))
    return poutine.reparam(model, {"x": kind()})


@pytest.mark.study
def test_a_reparametrised_stable_site_keeps_its_law():
    draws = dmh.pyro.sample(stable(reparam.StableReparam), **SMALL).draws["x"]
    assert_matches(mean_and_error(draws.cos().mean(1)), math.exp(-1), 0.012)


def test_the_symmetric_stable_reparametriser_runs_one_state_at_a_time():
    model = stable(reparam.SymmetricStableReparam)
    with pytest.warns(dmh.PerformanceWarning, match="cannot be vectorised"):
        chains = dmh.pyro.sample(model, **TINY)
    last = {name: draws[0, -1] for name, draws in chains.draws.items()}
    u, e = last["x_uniform"] / math.pi + 0.5, last["x_exponential"]
    exact = poutine.trace(poutine.condition(model, last)).get_trace().log_prob_sum()
    torch.testing.assert_close(
        chains._run.tape.log_prob[0, -1], exact + (math.pi * u * (1 - u) * e).log()
    )


def linear_hmm():
    step = dist.Normal(torch.zeros(1), 1.0).to_event(1)
    noise = dist.StudentT(5.0, torch.zeros(1), 1.0).to_event(1)
    hmm = dist.LinearHMM(step, torch.eye(1), step, torch.eye(1), noise, duration=2)
    with poutine.reparam(config={"y": reparam.LinearHMMReparam(obs=reparam.StudentTReparam())}):
        pyro.sample("y", hmm, obs=torch.ones(2, 1))


def test_init_and_prior_sites_take_either_name_of_a_reparametrised_site():
    model, still = config(x=reparam.LocScaleReparam(0.0))(), TINY | {"proposal": dmh.MALA(1e-9)}
    for init in ({"s": 2.0, "x": [1.0, 3.0]}, {"s": 2.0, "x_decentered": [0.5, 1.5]}):
        draws = dmh.pyro.sample(model, init=init, **still).draws
        torch.testing.assert_close(draws["x"][0, 0], tensor([1.0, 3.0]))
    report = dmh.pyro.sensitivity(model, prior_sites=["x_decentered"], **TINY | {"num_chains": 32})
    torch.testing.assert_close(report.prior, report.by_site["x_decentered"])


def test_a_step_in_a_site_that_moves_with_a_parameter():
    location = parameter(0.0)
    plain = lambda: pyro.sample("x", dist.Normal(location, 1.0))
    chains = dmh.pyro.sample(poutine.reparam(plain, {"x": reparam.LocScaleReparam(0.0)}), **SMALL)
    assert_matches(
        chains.gradient(lambda s: (s["x"] + 1).abs(), location), math.erf(0.5**0.5), 0.012
    )
    stepped = chains.gradient(lambda s: s["x"] + (s["x"] > 0), location)
    assert_matches(stepped, 1 + (2 * math.pi) ** -0.5, 0.03)


# ---- Other handlers. Each of these is a ~ N(0, 1), observed twice with unit noise. ----


def base(y=Y):
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 2):
        return pyro.sample("y", dist.Normal(a, 1.0), obs=y)


def lifted():
    def model():
        a, noise = pyro.param("a", tensor(0.0)), pyro.param("noise", tensor(7.0))
        with pyro.plate("data", 2):
            pyro.sample("y", dist.Normal(a, noise), obs=tensor(Y))

    poutine.substitute(poutine.lift(model, {"a": dist.Normal(0.0, 1.0)}), {"noise": tensor(1.0)})()


def equalised():
    with poutine.equalize(sites=["a", "b"]):
        for name, y in zip("ab", Y, strict=True):
            pyro.sample(
                f"y{name}", dist.Normal(pyro.sample(name, dist.Normal(0.0, 1.0)), 1.0), obs=y
            )


def intervened():
    def model():
        noise = pyro.sample("noise", dist.LogNormal(0.0, 0.3))
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(a, noise).expand([2]).to_event(1), obs=tensor(Y))

    poutine.do(model, {"noise": 1.0})()


def with_holes(scale=1.0):
    a, y = pyro.sample("a", dist.Normal(0.0, 1.0)), tensor([Y[0], math.nan, Y[1], math.nan])
    with pyro.plate("data", 4):
        pyro.sample("y", dist.Normal(a, scale), obs=y, obs_mask=~y.isnan())


def ragged():
    with pyro.plate("groups", 3), poutine.mask(mask=tensor([False, True, False])):
        padded = pyro.sample("padded", dist.Normal(0.0, 1.0))
    a = pyro.sample("a", dist.Delta(padded[1]))
    pyro.sample("y", dist.Normal(a, 1.0).expand([2]).to_event(1), obs=tensor(Y))


def flat_prior_and_factor():
    with poutine.mask(mask=tensor(False)):
        a = pyro.sample("a", dist.Normal(5.0, 0.1))
    pyro.factor("belief", normal(a))
    pyro.sample("y", dist.Normal(a, 1.0).expand([2]).to_event(1), obs=tensor(Y))


def hidden_extra():
    base()
    with poutine.block():
        pyro.sample("ignored", dist.Normal(0.0, 1.0), obs=tensor(9.0))


SAME = {
    "a list": base,
    "NumPy": lambda: base(np.array(Y, dtype=np.float32)),
    "condition": poutine.condition(lambda: base(None), {"y": tensor(Y)}),
    "uncondition": poutine.condition(
        poutine.uncondition(lambda: base([9.0, 9.0])), {"y": tensor(Y)}
    ),
    "seed, trace, broadcast and infer_config": poutine.seed(
        poutine.trace(
            poutine.broadcast(poutine.infer_config(base, lambda _: {"is_auxiliary": True}))
        ),
        3,
    ),
    "scales that cancel": poutine.scale(poutine.scale(base, 4.0), 0.25),
    "lift and substitute": lifted,
    "equalize": equalised,
    "do": intervened,
    "obs_mask": with_holes,
    "a masked latent that is unused": ragged,
    "a masked latent that is used": flat_prior_and_factor,
    "block": hidden_extra,
    "enumerate on a continuous site": poutine.infer_config(
        base, lambda _: {"enumerate": "parallel", "num_samples": 3}
    ),
}


@pytest.mark.parametrize("name", studies_but(SAME, *list(SAME)[::3]))
def test_a_handler_gives_the_plain_model_s_answer(name):
    factors = {"belief": "prior"} if SAME[name] is flat_prior_and_factor else None
    report = dmh.pyro.sensitivity(SAME[name], f=lambda s: {"a": s["a"]}, factors=factors, **SMALL)
    (a,) = grid((-6, 6), points=2000)
    assert_report(report, normal(a), normal(tensor(Y), a[:, None]).sum(1), {"a": a}, 0.025)


@pytest.mark.parametrize("family", ["Normal", "Poisson", "Bernoulli"])
@pytest.mark.study
def test_missing_values_are_neither_prior_nor_likelihood(family):
    make = {
        "Normal": lambda s: dist.Normal(0.0, s),
        "Poisson": dist.Poisson,
        "Bernoulli": lambda s: dist.Bernoulli(logits=s),
    }[family]
    y = tensor([1.0, math.nan, 0.0, math.nan, math.nan])

    def model():
        s = pyro.sample("s", dist.Gamma(6.0, 5.0))
        with pyro.plate("data", 5):
            pyro.sample("y", make(s), obs=y, obs_mask=~y.isnan())

    report, (s,) = dmh.pyro.sensitivity(model, **SMALL), grid((0, 8), points=4000)
    assert_report(
        report, 5 * s.log() - 5 * s, make(s[:, None]).log_prob(y[~y.isnan()]).sum(1), {"s": s}
    )
    assert ("y" in report.mean) == (family == "Normal")


def test_a_masked_latent_that_is_only_faintly_used_stays_flat():
    def model():
        with poutine.mask(mask=tensor(False)):
            a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(a, 1000.0), obs=0.0)

    assert dmh.pyro.sample(model, **SMALL).draws["a"].std().item() == pytest.approx(1000, rel=0.03)


# ---- Discrete latents ----


def switch(style):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    z = pyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "sequential"})
    pyro.deterministic("shifted", mu + 3 * z)
    if style == "broadcast":
        pyro.sample("y", dist.Normal(mu + 3 * z, 1.0), obs=tensor(2.0))
    elif style == "sum":
        pyro.sample("y", dist.Normal((mu + 3 * z).sum(), 1.0), obs=tensor(2.0))
    elif z:
        pyro.sample("far", dist.Normal(mu + 3, 1.0), obs=tensor(2.0))
    else:
        pyro.sample("near", dist.Normal(mu, 1.0), obs=tensor(2.0))


@pytest.mark.parametrize("style", ["broadcast", "sum", "branch"])
def test_sequential_enumeration(style):
    report, (mu,) = dmh.pyro.sensitivity(switch, (style,), **SMALL), grid((-7, 7), points=2000)
    likelihood = torch.logaddexp(math.log(0.7) + normal(mu, 2.0), math.log(0.3) + normal(mu, -1.0))
    assert_report(report, normal(mu), likelihood, {"mu": mu})
    assert list(report.mean) == ["mu"]


def spike_and_slab(size=2):
    with pyro.plate("features", size):
        w, z = pyro.sample("w", dist.Normal(0.0, 1.0)), pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal((w * z) @ torch.arange(1.0, size + 1), 0.7), obs=tensor(1.5))


def test_indicators_that_feed_a_site_outside_their_plate():
    w = torch.stack(grid((-6, 6), (-6, 6), points=200), 1)
    means = w @ tensor([[0.0, 0, 1, 1], [0, 2, 0, 2]])
    report = dmh.pyro.sensitivity(spike_and_slab, **SMALL)
    assert_report(report, normal(w).sum(1), normal(means, 1.5, 0.7).logsumexp(1), {"w": w})


def test_a_discrete_latent_may_move_an_observation_s_support():
    y = tensor([0.3, 0.6, 1.5, 0.2])

    @config_enumerate(default="sequential")
    def model():
        p = pyro.sample("p", dist.Beta(2.0, 2.0))
        with pyro.plate("data", 4):
            pyro.sample("y", dist.Uniform(0.0, 1 + pyro.sample("z", dist.Bernoulli(p))), obs=y)

    (p,) = grid((0, 1), points=2000)
    likelihood = 3 * (1 - p / 2).log() + (p / 2).log()
    assert_report(dmh.pyro.sensitivity(model, **SMALL), (p * (1 - p)).log(), likelihood, {"p": p})


# ---- Refusals ----


def moved_support():
    pyro.sample("x", dist.Uniform(0.0, 1 + pyro.sample("z", dist.Bernoulli(0.5))))


def latent_spin():
    sign = dist.TransformedDistribution(dist.Bernoulli(0.5), dist.transforms.AffineTransform(-1, 2))
    pyro.sample("x", dist.Normal(pyro.sample("spin", sign), 1.0))


def used_counts():
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("data", 2):
        n = pyro.sample("n", dist.Poisson(rate), obs=torch.ones(2), obs_mask=tensor([True, False]))
        pyro.sample("y", dist.Normal(n, 1.0), obs=torch.ones(2))


def masked_covariate():
    x = tensor([1.0, math.nan])
    b = pyro.sample("b", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 2), poutine.mask(mask=~x.isnan()):
        pyro.sample("y", dist.Normal(b * x, 1.0), obs=torch.ones(2))


def decentred(wrap):
    return wrap(config(x=reparam.LocScaleReparam(0.0))())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: poutine.block(base, hide=["a"]), "'a' is hidden.*Expose it"),
        (
            lambda: poutine.replay(scaled, poutine.trace(scaled).get_trace()),
            "'s' is latent.*poutine.condition",
        ),
        (
            lambda: decentred(lambda m: poutine.condition(m, {"x": torch.ones(2)})),
            "'x' is conditioned on after",
        ),
        (
            lambda: decentred(lambda m: poutine.scale(m, 2.0)),
            "'x' is reparametrised inside poutine.scale",
        ),
        (lambda: linear_hmm, "'y' is reparametrised and has no density as written"),
        (lambda: lambda: pyro.sample("u", torch.rand, 2), "'u' samples from a.*no density"),
        (lambda: lambda: base(np.ma.masked_invalid([1.0, np.nan])), "'y' observes.*obs_mask"),
        (lambda: moved_support, "support of site 'x' moves with a discrete latent"),
        (lambda: lambda: spike_and_slab(9), r"\['z'\] cannot be summed out together"),
        (lambda: latent_spin, "'spin' is a discrete latent"),
        (lambda: used_counts, "'n_unobserved'.*obs_mask.*the model uses them"),
        (lambda: masked_covariate, r"at \['y'\].*parameter loc.*nan_to_num"),
    ],
)
def test_a_refusal_names_the_site_and_a_fix(make, message):
    with pytest.raises(ValueError, match=message):
        dmh.pyro.sensitivity(make(), **TINY)


def test_a_site_with_no_density_as_written_can_still_be_sampled():
    assert dmh.pyro.sample(linear_hmm, **TINY).draws["y_obs_gamma"].shape == (4, 2, 2, 1)


# ---- Supports, saving and threads ----


@pytest.mark.parametrize("validate", [True, False])
def test_every_check_holds_beside_a_covariance_matrix(validate):
    def model():
        floor = pyro.sample("floor", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Pareto(floor, 2.0), obs=tensor(1.0))
        p = pyro.sample("p", dist.Beta(2.0, 2.0))
        pyro.sample(
            "k", dist.MultivariateNormal(torch.zeros(2), p * torch.eye(2)), obs=torch.ones(2)
        )
        pyro.sample("g", dist.Geometric(p), obs=tensor(1.0))

    with pyro.validation_enabled(validate):
        floor = dmh.pyro.sample(model, **SMALL).draws["floor"]
    (x,) = grid((0, 1), points=5000)
    assert floor.max() <= 1
    assert_matches(mean_and_error(floor.mean(1)), (normal(x.log()) + x.log()).softmax(0) @ x, 0.006)


@pytest.mark.study
def test_angles_and_covariances_as_latents():
    def model():
        angle = pyro.sample("angle", dist.VonMises(tensor(3.0), 2.0))
        pyro.sample("y", dist.VonMises(angle, 1.0), obs=tensor(-2.5))
        pyro.sample("matrix", dist.Wishart(tensor(5.0), tensor([[1.0, 0.5], [0.5, 2.0]])))

    (x,) = grid((-math.pi, math.pi), points=4000)
    draws, law = (
        dmh.pyro.sample(model, **SMALL).draws,
        (2 * (x - 3).cos() + (x + 2.5).cos()).softmax(0),
    )
    assert draws["angle"].abs().max() <= math.pi
    assert_matches(mean_and_error(draws["angle"].mean(1)), law @ x, 0.06)
    assert_matches(mean_and_error(draws["angle"].cos().mean(1)), law @ x.cos(), 0.006)
    assert_matches(mean_and_error(draws["matrix"].mean(1)), [[5.0, 2.5], [2.5, 10.0]], 0.12)


def funnel():
    pyro.sample("x", dist.Normal(0.0, pyro.sample("s", dist.LogNormal(0.0, 1.0))))


@pytest.mark.parametrize("f", [study(None), lambda sites: sites["s"].log()])
@pytest.mark.study
def test_results_can_be_saved_and_still_answer(f):
    report, file = (
        dmh.pyro.sensitivity(funnel, f=f, num_chains=64, num_steps=50, seed=0),
        io.BytesIO(),
    )
    torch.save(report, file)
    file.seek(0)
    for loaded in (torch.load(file, weights_only=False), pickle.loads(pickle.dumps(report))):
        torch.testing.assert_close(loaded.prior, report.prior)
        torch.testing.assert_close(loaded.derivative(0.9), report.derivative(0.9))
        torch.testing.assert_close(loaded.chains.expectation(), report.chains.expectation())
        assert repr(loaded.summary()) == repr(report.summary())
        assert loaded.to_arviz().log_prior.equals(report.to_arviz().log_prior)


@pytest.mark.study
def test_models_may_be_sampled_from_several_threads():
    def job(seed):
        init = {"s": 1.0, "x": 0.1 * seed}
        return dmh.pyro.sample(scaled, init=init, **TINY | {"seed": seed, "num_steps": 30}).draws[
            "x"
        ]

    with ThreadPoolExecutor(2) as pool:
        torch.testing.assert_close(list(pool.map(job, range(4))), list(map(job, range(4))))
