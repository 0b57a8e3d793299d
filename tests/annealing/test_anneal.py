import itertools
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as dist
from torch import nn

import torchdmh as dmh
from torchdmh._annealing import alternatives, bound
from torchdmh._graph.cost import Cost
from torchdmh.examples import ising

from ..helpers import F64, assert_matches, gaussian, mean_and_error, parameter, randn, zeros
from .reference import PROPOSALS, Sampled, after, normal_nodes, skewed

STANDARD = dist.Normal(zeros(), 1.0)
# The target, the proposal, the base's location and scale, and the first temperature.
VALUES = 0.4, 1.6, 0.8, 1.3, 0.45


def schedule_of(first, steps):
    return 1 - (1 - first) * torch.linspace(1, 0, steps).to(first)


def exact_bound(name, steps):
    theta, scale, location, spread, first = wrt = [parameter(value) for value in VALUES]
    base, betas = dist.Normal(location, spread), [0, *schedule_of(first, steps)]
    gap = lambda x: skewed(theta)(x) - base.log_prob(x)

    def value(k, x):
        own = (betas[k + 1] - betas[k]) * gap(x)
        if k + 1 == steps:
            return own
        tempered = lambda y: base.log_prob(y) + betas[k + 1] * gap(y)
        return own + after(PROPOSALS[name][1](scale), tempered, x, lambda y: value(k + 1, y))

    nodes, weights = normal_nodes(240 if steps < 3 else 60)
    total = value(0, location + spread * nodes) @ weights
    return total.detach(), torch.stack(torch.autograd.grad(total, wrt, materialize_grads=True))


def annealed(name, steps, chains, seed=0, values=VALUES, dtype=F64, base=dist.Normal):
    theta, scale, location, spread, first = wrt = [parameter(value, dtype) for value in values]
    options = {"schedule": schedule_of(first, steps), "proposal": PROPOSALS[name][0](scale)}
    run = dmh.anneal(
        skewed(theta), base(location, spread), steps, num_chains=chains, seed=seed, **options
    )
    return run, wrt


def gradients(name, steps, chains, repeats=16, **options):
    runs = (annealed(name, steps, chains, seed, **options) for seed in range(repeats))
    found = [torch.stack(torch.autograd.grad(run.bound(), wrt)) for run, wrt in runs]
    return mean_and_error(torch.stack(found))


@pytest.mark.parametrize(
    ("name", "steps", "dtype"),
    [*((name, 2, F64) for name in PROPOSALS), ("MALA", 3, torch.float32), ("no rsample", 3, F64)],
)
@pytest.mark.one_in(4)
def test_every_gradient_against_quadrature(name, steps, dtype):
    value, exact = exact_bound(name, steps)
    assert_matches(gradients(name, steps, 4000, dtype=dtype), exact, 0.03)
    run, _ = annealed(name, steps, 20_000, dtype=dtype)
    assert_matches(mean_and_error(run.bound(per_chain=True).detach()), value, 0.02)


def test_one_temperature_is_the_plain_evidence_bound():
    theta, location = parameter(0.4), parameter(1.0)
    run = dmh.anneal(gaussian(theta), dist.Normal(location, 1.0), 1, num_chains=10_000, seed=0)
    grads = torch.autograd.grad(run.bound(), (theta, location))
    assert grads == pytest.approx((0.6, -0.6), abs=0.04)


def test_a_base_with_no_rsample_counts_by_its_score():
    assert_matches(gradients("MALA", 2, 8000, base=Sampled), exact_bound("MALA", 2)[1], 0.05)


def test_without_the_accept_term_it_would_be_wrong(monkeypatch):
    monkeypatch.setattr(bound, "follow", lambda _, branches: zeros(len(branches)))
    value, stderr = gradients("MALA", 2, 4000)
    assert ((value - exact_bound("MALA", 2)[1]).abs() > 10 * stderr).any()


@pytest.mark.parametrize("name", ["RandomWalk", "MALA", "HMC", "no rsample", "a user's"])
@pytest.mark.one_in(4)
def test_a_longer_run_against_finite_differences(monkeypatch, name):
    # So that old alternatives are dropped and reweighted.
    monkeypatch.setattr(alternatives, "_YOUTH", 2)
    direction = torch.tensor([0.3, 1.0, -0.3, 0.3, 0.3], dtype=F64)
    with torch.no_grad():
        high, low = (
            annealed(name, 8, 60_000, values=(torch.tensor(VALUES) + step * direction).tolist())[0]
            for step in (0.04, -0.04)
        )
    slope, noise = mean_and_error((high.log_weights - low.log_weights) / 0.08)
    runs = (annealed(name, 8, 2000, seed) for seed in range(12))
    found = [torch.stack(torch.autograd.grad(run.bound(), wrt)) @ direction for run, wrt in runs]
    value, stderr = mean_and_error(torch.stack(found))
    assert_matches((value, stderr.hypot(noise)), slope, 0.025)


def test_discrete_states_against_enumeration():
    def problem():
        return parameter(0.9), parameter([0.3, -0.5, 0.1]), parameter(0.4)

    coupling, logits, first = wrt = problem()
    log_prob = lambda c: lambda x: c * ((2 * x - 1) * (2 * x.roll(1, 1) - 1)).sum(1) + x[:, 0]
    states = torch.tensor(list(itertools.product((0, 1), repeat=3)), dtype=F64)
    base = dist.Bernoulli(logits=logits).log_prob(states).sum(1)
    gap, neighbours = log_prob(coupling)(states) - base, torch.cdist(states, states, 1) == 1
    law, total, last = base.exp(), 0, 0
    for beta in schedule_of(first, 4):
        total, last, tempered = total + (beta - last) * law @ gap, beta, base + beta * gap
        moves = neighbours / 6 * (tempered - tempered[:, None]).clamp(max=0).exp()
        law = law @ (moves + (1 - moves.sum(1)).diag())
    exact, found = torch.hstack(torch.autograd.grad(total, wrt)), []
    for seed in range(16):
        coupling, logits, first = wrt = problem()
        options = {"schedule": schedule_of(first, 4), "num_chains": 4000, "seed": seed}
        run = dmh.anneal(log_prob(coupling), dist.Bernoulli(logits=logits), 4, **options)
        found.append(torch.hstack(torch.autograd.grad(run.bound(), wrt)))
    assert_matches(mean_and_error(torch.stack(found)), exact, 0.012)


def test_the_context_and_an_encoder_get_each_row_s_own_gradient():
    # One row for each value of the target's parameter and the base's location.
    rows = torch.tensor([VALUES[0], VALUES[2]], dtype=F64).repeat(60_000, 1).requires_grad_()
    context = {"theta": rows[:, 0], "location": rows[:, 1]}
    run = dmh.anneal(
        lambda x, c: skewed(c["theta"])(x),
        lambda c: dist.Normal(c["location"], VALUES[3]),
        3,
        schedule=schedule_of(torch.tensor(VALUES[4]), 3),
        proposal=dmh.MALA(VALUES[1]),
        context=context,
        seed=0,
    )
    run.bound(per_chain=True).sum().backward()
    assert_matches(mean_and_error(rows.grad), exact_bound("MALA", 3)[1][[0, 2]], 0.015)


def test_a_list_gives_each_temperature_its_own_step():
    def grads(steps):
        options = {"proposal": [dmh.MALA(step) for step in steps], "seed": 0}
        return torch.autograd.grad(dmh.anneal(skewed(0.4), STANDARD, 4, **options).bound(), wrt)[0]

    wrt = parameter([1.2] * 4)
    apart, shared = grads(wrt), grads(wrt[:1].expand(4))
    torch.testing.assert_close(apart.sum(), shared[0])
    assert (apart != 0).tolist() == [True, True, True, False]


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("proposal", [None, dmh.RandomWalk(), dmh.HMC()], ids=str)
@pytest.mark.one_in(4)
def test_log_normalizer_of_a_badly_scaled_gaussian(dtype, proposal):
    tril = torch.tensor([[0.05, 0, 0], [0.5, 0.2, 0], [-3, 2, 4]], dtype=dtype)
    target = dist.MultivariateNormal(torch.tensor([0.5, -1, 3], dtype=dtype), scale_tril=tril)
    base = dist.Normal(torch.zeros(3, dtype=dtype), torch.tensor([1, 2, 8], dtype=dtype))
    options = {"schedule": torch.linspace(0, 1, 201) ** 4, "proposal": proposal, "seed": 0}
    run = dmh.anneal(lambda x: target.log_prob(x) + 7, base, 200, num_chains=512, **options)
    assert_matches(run.log_normalizer, 7, 0.1)
    assert run.bound() < 7
    assert 0.2 < run.acceptance_rate.mean() < 0.95
    mean = run.log_weights.softmax(0) @ run.draws
    assert ((mean - target.mean).abs() < 4 * target.stddev / run.ess.sqrt()).all()


def test_log_normalizer_of_a_small_ising_model():
    spins = torch.tensor(list(itertools.product((-1, 1), repeat=9))).view(-1, 3, 3)
    log_prob = lambda bits: -ising.energy(2 * bits - 1) / 2.5
    run = dmh.anneal(
        log_prob, dist.Bernoulli(torch.full((3, 3), 0.5)), 200, num_chains=1024, seed=0
    )
    assert_matches(run.log_normalizer, (-ising.energy(spins) / 2.5).logsumexp(0), 0.04)
    assert run.draws.shape == (1024, 3, 3)


def test_categories_walls_and_densities_with_no_gradient():
    table = torch.tensor([0.0, 2.0, -1.0, 1.0])
    run = dmh.anneal(lambda k: table[k], dist.Categorical(torch.ones(4)), 20, seed=0)
    assert_matches(run.log_normalizer, table.logsumexp(0), 0.03)
    half = lambda x: torch.where(x > 0, -0.5 * x**2, -torch.inf)
    run = dmh.anneal(half, dist.Normal(0.5, 1.5), 20, num_chains=2000, seed=0)
    assert_matches(run.log_normalizer, 0.5 * math.log(math.pi / 2), 0.03)
    assert run.bound() == -math.inf
    run = dmh.anneal(lambda x: torch.from_numpy(-0.5 * (x.numpy() - 1) ** 2), STANDARD, 20, seed=0)
    assert_matches(run.log_normalizer, 0.5 * math.log(2 * math.pi), 0.04)


def test_a_base_of_the_user_s_own():
    class Own(dist.Distribution):
        has_rsample = True

        def rsample(self, sample_shape=()):
            return location + torch.randn(*sample_shape, 2, dtype=F64)

        def log_prob(self, value):
            return STANDARD.log_prob(value - location).sum(-1)

    location, base = parameter(1.0), Own(event_shape=(2,), validate_args=False)
    assert_matches(
        dmh.anneal(gaussian(), base, 20, seed=0).log_normalizer, math.log(2 * math.pi), 0.04
    )
    dmh.anneal(gaussian(), base, 1, num_chains=10_000, seed=0).bound().backward()
    assert location.grad.item() == pytest.approx(-2, abs=0.06)


def test_each_distinct_row_has_a_log_normalizer_in_order_of_appearance():
    scales = torch.tensor([2.0, 0.5, 1.0])
    log_prob = lambda x, scale: -0.5 * (x / scale) ** 2
    run = dmh.anneal(log_prob, dist.Normal(0.0, 2.0), 30, context=scales.repeat(600), seed=0)
    assert_matches(run.log_normalizer, (scales * math.sqrt(2 * math.pi)).log(), 0.04)
    assert run.ess.shape == (3,)


@pytest.mark.study
def test_intervals_cover_with_steps_from_the_pilot():
    runs = (dmh.anneal(gaussian(1.0, 0.5), STANDARD, 8, seed=seed) for seed in range(100))
    value, stderr = torch.tensor([run.log_normalizer for run in runs]).T
    exact = math.log(0.5 * math.sqrt(2 * math.pi))
    assert 0.9 <= ((value - exact).abs() < 1.96 * stderr).double().mean() <= 0.99
    assert_matches(mean_and_error((value - exact).exp()), 1, 0.01)


def test_a_few_weights_and_a_narrow_base_are_flagged():
    run = dmh.anneal(gaussian(6.0, 0.1), STANDARD, 2, seed=0)
    with pytest.warns(dmh.SamplingWarning, match="A few weights carry"):
        assert run.log_normalizer.value < 0
    with pytest.warns(dmh.SamplingWarning, match="outside the base's support"):
        dmh.anneal(gaussian(), dist.Uniform(-1.0, 1.0), 5, seed=0)


@given(
    steps=st.integers(1, 6),
    chains=st.integers(1, 5),
    shift=st.floats(-9, 9),
    seed=st.integers(0, 99),
)
def test_a_constant_shifts_the_bound_and_has_gradient_one(steps, chains, shift, seed):
    shift, options = parameter(shift), {"num_chains": chains, "seed": seed}
    plain = dmh.anneal(skewed(0.4), STANDARD, steps, **options)
    run = dmh.anneal(lambda x: skewed(0.4)(x) + shift, STANDARD, steps, **options)
    torch.testing.assert_close(run.bound(per_chain=True), plain.log_weights + shift)
    assert torch.autograd.grad(run.bound(), shift)[0] == pytest.approx(1)


def autoencoder(activation=nn.SiLU, **options):
    torch.manual_seed(0)
    encoder, data = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 2)), torch.randn(50, 3)
    decoder = nn.Sequential(nn.Linear(2, 8), activation(), nn.Linear(8, 3))
    log_prob = lambda z, y: -0.5 * z.square().sum(1) - (y - decoder(z)).square().sum(1)
    base = lambda y: dist.Normal(encoder(y), 0.8)
    run = dmh.anneal(log_prob, base, 8, context=data, seed=0, **options)
    return run, [*encoder.parameters(), *decoder.parameters()]


@pytest.mark.parametrize("proposal", [dmh.MALA(0.7), dmh.HMC(0.5, 2)], ids=["MALA", "HMC"])
def test_checkpoints_along_time_change_nothing(monkeypatch, proposal):
    def grads():
        run, wrt = autoencoder(proposal=proposal)
        return torch.autograd.grad(run.bound(), wrt)

    expected = grads()
    monkeypatch.setattr(Cost, "chunk_rows", 20)
    torch.testing.assert_close(grads(), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "kind"), [(4, dmh.MALA), (16, dmh.MALA), (16, dmh.RandomWalk)])
@pytest.mark.study
def test_compiling_changes_nothing(monkeypatch, recwarn, steps, kind):
    def grads(compile, seed):
        torch.manual_seed(seed)
        encoder, decoder = nn.Linear(3, 2).double(), nn.Linear(2, 3).double()
        data, sizes, logits = (
            randn(*x, seed=seed).requires_grad_() for x in [(50, 3), [steps], [steps]]
        )
        tied = 2 * decoder.bias
        run = dmh.anneal(
            lambda z, y: gaussian()(z) - (y - decoder(z).tanh() - tied).square().sum(1),
            lambda y: dist.Normal(encoder(y), 0.8),
            steps,
            schedule=logits.softmax(0).cumsum(0),
            proposal=[kind(size) for size in (sizes / 3).exp()],
            context=data,
            seed=seed,
            compile=compile,
        )
        wrt = [data, sizes, logits, *encoder.parameters(), *decoder.parameters()]
        return torch.autograd.grad(run.bound(per_chain=True) @ randn(50), wrt)

    expected = [grads(False, seed) for seed in (0, 1)]
    if steps == 16:
        monkeypatch.delattr(bound, "_replayed")
        monkeypatch.delattr(alternatives, "settle")
    torch.testing.assert_close([grads(True, seed) for seed in (0, 1)], expected)
    assert not [x for x in recwarn if x.category is dmh.PerformanceWarning]


def test_a_relu_decoder_is_refused_under_mala_and_gets_a_walk_by_default():
    with pytest.raises(ValueError, match=r"kink \(relu\).*SiLU"):
        autoencoder(nn.ReLU, proposal=dmh.MALA())[0].bound()
    with pytest.warns(dmh.PerformanceWarning, match="SiLU"):
        assert autoencoder(nn.ReLU)[0].bound().grad_fn
    with torch.no_grad():
        assert autoencoder(nn.ReLU, proposal=dmh.MALA())[0].bound().isfinite()


def test_jumps_walls_and_changes_are_refused():
    location = parameter(1.0)
    base = dist.Normal(location, 0.1)
    for log_prob, message in [
        (lambda x: -(x**2) + (x > 1), "log_prob has a jump"),
        (lambda x: torch.where(x > 0, -x, -torch.inf), "-inf or NaN"),
        (lambda x: torch.where(x > 1, -x, -torch.inf), "bound is -inf"),
    ]:
        with pytest.raises(ValueError, match=message):
            dmh.anneal(log_prob, base, 5, proposal=dmh.RandomWalk(1.0), seed=0).bound()
    run, wrt = autoencoder()
    value = run.bound()
    wrt[-1].data += 0.1
    with pytest.raises(RuntimeError, match="no longer gives"):
        value.backward()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"schedule": [0.5, 0.4, 1.0]}, ValueError, "must rise"),
        ({"schedule": [0.2, 0.4, 0.9]}, ValueError, "must rise"),
        ({"schedule": [0.2, math.nan, 1.0]}, ValueError, "must rise"),
        ({"schedule": [0.5, 1.0]}, ValueError, "each of the 3 steps"),
        ({"schedule": "linear"}, TypeError, "schedule must be"),
        ({"proposal": [dmh.MALA(1.0)]}, ValueError, "1 entries"),
        ({"proposal": [dmh.MALA()] * 3}, ValueError, "needs its scale"),
        ({"proposal": dmh.MALA}, TypeError, "must be a Proposal"),
        ({"num_chains": 0}, ValueError, "num_chains"),
        ({"num_chains": 5, "context": zeros(4)}, ValueError, "one row for each"),
        ({"base": lambda: STANDARD}, TypeError, "base must be"),
        ({"base": lambda _: STANDARD, "context": zeros(4)}, ValueError, "first batch axis"),
        ({"base": dist.Poisson(2.0)}, ValueError, "Pass one as proposal"),
        ({"log_prob": lambda x: x[:, None]}, ValueError, "returned shape"),
        ({"log_prob": lambda x: x * torch.nan}, ValueError, "NaN at the start"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        dmh.anneal(**{"log_prob": gaussian(), "base": STANDARD, "num_steps": 3, **options})


def test_seeds_progress_modes_and_pickling(capsys):
    log_prob = gaussian(parameter(randn(2).tolist()))
    run = lambda **options: dmh.anneal(log_prob, STANDARD.expand([2]), 5, seed=1, **options)
    state, first = torch.get_rng_state(), run(progress=True)
    assert "annealing" in capsys.readouterr().err
    assert torch.equal(state, torch.get_rng_state())
    with torch.inference_mode():
        assert torch.equal(run().bound(), first.bound())
    assert torch.equal(pickle.loads(pickle.dumps(first)).log_weights, first.log_weights)
    assert repr(first).startswith("Annealed(256 chains")
