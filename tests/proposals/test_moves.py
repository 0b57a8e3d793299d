"""Block, Exchange, periods and Gibbs updates, against enumeration and quadrature."""

import itertools
import math

import pytest
import torch
from torch import distributions as dist
from torch.distributions import Bernoulli, Categorical, Laplace, MultivariateNormal, Normal

import torchdmh as dmh
from torchdmh import Block, Exchange, FromDistribution, Mixture, RandomWalk, SingleSite
from torchdmh._summary import meeting_times
from torchdmh.proposals._layers import Layers

from ..helpers import F64, assert_matches, gaussian, parameter, randn, study, zeros

W = 0.6 * randn(6, 6).float()
J = (W + W.T).fill_diagonal_(0) / 2
BITS = torch.tensor([*itertools.product([0.0, 1.0], repeat=6)])
LINE = torch.linspace(-7, 7, 141)
CIRCLE = (torch.arange(200) + 0.5) * math.pi / 100


def spins(t):
    return lambda x: t * x.float() @ W[0] + (x.float() @ J * x).sum(1) / 2


def layers(t):
    return lambda x: t * x["v"][:, 0] + (x["v"] @ W[:4, :2] * x["h"]).sum(1)


def plane(t):
    return lambda x: t * x[:, 0] - 2 * x[:, 0].cosh().log() - (x[:, 1] - x[:, 0].sin()) ** 2 / 2


def cylinder(t):
    return lambda x: t * x[:, 0].cos() + x[:, 0].sin() * x[:, 1].tanh() - x[:, 1] ** 2 / 2


def labelled(t):
    means = torch.tensor([-1.0, 0, 1.5])
    return lambda x: t * x["k"] - (x["z"] - means[x["k"]]) ** 2 / 2


def correlated(t):
    return lambda x: t * x[:, 0] - (x[:, 0] ** 2 + x[:, 1] ** 2 - x[:, 0] * x[:, 1]) / 2


def signs(logits):
    return dist.TransformedDistribution(Bernoulli(logits=logits), dist.AffineTransform(-1, 2))


def shifted(base, shift):
    return dist.TransformedDistribution(base, dist.AffineTransform(shift, 1))


def gibbs(conditional, part=None, **options):
    return Block(FromDistribution(conditional), part, **options)


HALF = BITS[BITS.sum(1) == 3]
ORDERS = torch.tensor([*itertools.permutations(range(4))])
LAYERS = {"v": BITS[:, :4], "h": BITS[:, 4:]}
PLANE = torch.cartesian_prod(2 * LINE, LINE)
LABELLED = {"k": torch.arange(3).repeat(141), "z": LINE.repeat_interleave(3)}
FIRST = lambda x: x[:, 0].float()

# The density and the proposal for a parameter, every state or a grid of them, and f.
MOVES = {
    "Exchange": (spins, lambda t: Exchange(), HALF.long(), FIRST),
    "Exchange of distinct values": (
        lambda t: lambda x: t * x.float() @ W[0, :4] + 0.2 * x[:, 0] * x[:, 1],
        lambda t: Exchange(),
        ORDERS,
        FIRST,
    ),
    "Exchange beside flips": (
        spins,
        lambda t: Mixture([Exchange(), SingleSite([0, 1])]),
        BITS.bool(),
        FIRST,
    ),
    "period": (
        cylinder,
        lambda t: RandomWalk(period=[2 * math.pi, math.inf]),
        torch.cartesian_prod(CIRCLE, LINE),
        lambda x: (x[:, 0] < math.pi / 2).float(),
    ),
    "one coordinate at a time": (plane, lambda t: Block(RandomWalk(), size=1), PLANE, FIRST),
    "blocks with gradients": (
        plane,
        lambda t: Mixture([Block(dmh.MALA(), [0]), Block(dmh.HMC(0.6, 3), [-1])]),
        PLANE,
        FIRST,
    ),
    "a block of a mixture": (
        plane,
        lambda t: Block(Mixture([RandomWalk(), dmh.Independence(Laplace(0.0, 2.0))]), size=1),
        PLANE,
        FIRST,
    ),
    "block Gibbs": (
        layers,
        lambda t: Mixture(
            [
                gibbs(lambda x: Bernoulli(logits=x["v"] @ W[:4, :2]), "h"),
                gibbs(lambda x: Bernoulli(logits=x["h"] @ W[:4, :2].T + t * torch.eye(4)[0]), "v"),
            ]
        ),
        LAYERS,
        lambda x: x["v"][:, 0] * (1 + x["h"][:, 1]),
    ),
    "single-site Gibbs": (
        spins,
        lambda t: gibbs(lambda x: Bernoulli(logits=t * W[0] + x.float() @ J), size=1),
        BITS.long(),
        FIRST,
    ),
    "single-site Gibbs on spins of either sign": (
        lambda t: lambda x: spins(t)(x) / 2,
        lambda t: gibbs(lambda x: signs(t * W[0] + x @ J), size=1),
        2 * BITS - 1,
        FIRST,
    ),
    "a walk on the integers": (
        lambda t: lambda x: t * x[:, 0] - x[:, 0] ** 2 / 4,
        lambda t: FromDistribution(lambda x: shifted(dist.Binomial(4, 0 * x + 0.5), x - 2)),
        torch.arange(-15, 16)[:, None],
        FIRST,
    ),
    "a shifted distribution with a bounded support": (
        plane,
        lambda t: FromDistribution(lambda x: shifted(dist.Gamma(0 * x + 3, 1.5), x - 2)),
        PLANE,
        FIRST,
    ),
    "Gaussian Gibbs": (
        correlated,
        lambda t: Mixture(
            [
                gibbs(lambda x: Normal(t + x[:, 1] / 2, 1.0), [0]),
                gibbs(lambda x: Normal(x[:, 0] / 2, 1.0), [1]),
            ]
        ),
        PLANE,
        FIRST,
    ),
    "integers and reals": (
        labelled,
        lambda t: Mixture([Block(SingleSite(range(3)), "k"), Block(dmh.MALA(), "z")]),
        LABELLED,
        lambda x: x["z"],
    ),
    "integers by Gibbs, and reals": (
        labelled,
        lambda t: Mixture(
            [
                gibbs(
                    lambda x: Categorical(
                        logits=labelled(t)({"k": torch.arange(3), "z": x["z"][:, None]})
                    ),
                    "k",
                ),
                Block(RandomWalk(), "z"),
            ]
        ),
        LABELLED,
        lambda x: x["z"] + x["k"],
    ),
}
SLOW = "single-site Gibbs on spins of either sign", "a shifted distribution with a bounded support"
every = pytest.mark.parametrize("name", [study(name) if name in SLOW else name for name in MOVES])


def draw(states, log_prob, chains):
    generator = torch.Generator().manual_seed(0)
    rows = log_prob(states).detach().softmax(0).multinomial(chains, True, generator=generator)
    return {k: x[rows] for k, x in states.items()} if isinstance(states, dict) else states[rows]


@every
@pytest.mark.one_in(4)
def test_both_estimators_give_the_exact_gradient(name):
    density, proposal, states, f = MOVES[name]
    t = parameter(0.4, torch.float32)
    log_prob = density(t)
    (exact,) = torch.autograd.grad(log_prob(states).double().softmax(0) @ f(states).double(), t)
    init = draw(states, log_prob, 1024)
    chains = dmh.sample(log_prob, init, 200, warmup=100, proposal=proposal(t), seed=0)
    for estimator in ("dmh", "score"):
        assert_matches(chains.gradient(f, t, estimator=estimator), exact, 0.035 * abs(exact))
        # Control variates can leave so little to the estimator that its faults would not show.
        if not chains._run.control.startswith("none"):
            plain = chains.gradient(f, t, estimator=estimator, control=None)
            assert_matches(plain, exact, 0.035 * abs(exact))
    assert (meeting_times(chains._run) > 0).all()
    chains.expectation(f, estimator="score").backward()
    assert t.grad.item() == pytest.approx(exact.item(), rel=0.1)


@every
@pytest.mark.one_in(4)
def test_it_passes_the_check(name):
    density, proposal, states, _ = MOVES[name]
    assert dmh.check_proposal(proposal(0.4), density(0.4), draw(states, density(0.4), 256)) is None


@pytest.mark.parametrize(
    ("log_prob", "init", "proposal"),
    [
        (
            lambda x: 0.1 * (x * x.roll(1, 1)).sum(1),
            torch.tensor([1, -1]).repeat(16, 20),
            Exchange(),
        ),
        (
            lambda x: 0.3 * x.sum(1),
            zeros(16, 200),
            FromDistribution(lambda x: Bernoulli(logits=0.28 + 0.05 * x.roll(1, 1))),
        ),
        (
            lambda x: -x.abs().sum(1),
            zeros(16, 40),
            FromDistribution(lambda x: Laplace(0.05 * x, 1.0)),
        ),
        (gaussian(), randn(16, 30), FromDistribution(lambda x: Normal(x, 0.4))),
    ],
    ids=["Exchange", "Bernoulli", "Laplace", "Normal"],
)
def test_alternatives_meet_in_many_dimensions(log_prob, init, proposal):
    chains = dmh.sample(
        log_prob, init, 40, warmup=30, proposal=proposal, max_meeting_time=3000, seed=0
    )
    times = chains.summary().meeting_times
    assert len(times) > 100 and (times > 0).all()


def test_a_period_keeps_the_chains_in_the_box_and_its_scale_bounded():
    init = {"angle": zeros(32, 3) - 0.5, "z": zeros(32)}
    log_prob = lambda x: 0.01 * (2 * math.pi * x["angle"]).cos().sum(1) - x["z"] ** 2
    chains = dmh.sample(log_prob, init, 50, proposal=RandomWalk(period={"angle": 1}), seed=0)
    assert 0 <= chains.draws["angle"].min() < chains.draws["angle"].max() < 1
    assert chains.draws["z"].min() < 0 and chains.proposal.scale_tril[:3].norm(dim=1).max() < 0.51


def test_warm_up_learns_a_peak_that_straddles_the_seam():
    log_prob = lambda x: 400 * x[:, 0].cos() - x[:, 1] ** 2 / 2
    walk = RandomWalk(period=[2 * math.pi, math.inf])
    scales = dmh.sample(log_prob, zeros(64, 2), 10, proposal=walk, seed=0).proposal.scale_tril
    assert (scales[1, 1] / scales[0, 0]).item() == pytest.approx(20, rel=0.3)


def test_what_no_move_changes_parts_the_targets():
    """Neither warm-up nor the score may treat the differences as part of one distribution."""
    t = parameter(0.5)
    init = {"held": torch.tensor([-1.0, 3], dtype=F64).repeat(256), "z": zeros(512)}
    log_prob = lambda x: -((x["z"] - t * x["held"]) ** 2) / 2 + t * x["held"]
    chains = dmh.sample(log_prob, init, 60, proposal=Block(RandomWalk(), "z"), seed=0)
    assert (chains.draws["held"] == init["held"][:, None]).all()
    for estimator in ("dmh", "score"):
        assert_matches(chains.gradient(lambda x: x["z"], t, estimator=estimator), 1.0, 0.07)


TWO_SPECIES = {
    "runs": Block(Exchange(), size=3),
    "blocks": Mixture([Block(Exchange(), range(3)), Block(Exchange(), range(3, 6))]),
    "overlapping blocks": Mixture([Block(Exchange(), [i, i + 1]) for i in (0, 3, 4, 1)]),
    "an unused swap between them": Mixture([Block(Exchange(), size=3), Exchange()], [1, 0]),
}


@pytest.mark.parametrize("name", TWO_SPECIES)
def test_each_species_keeps_its_own_count(name):
    t, field = parameter(0.3, torch.float32), torch.tensor([1.0, 2, 0, -1, -3, -2])
    f = lambda x: x @ field
    sectors = [HALF[HALF[:, :3].sum(1) == count] for count in (1, 2)]
    exact = torch.autograd.grad(sum((t * f(x)).softmax(0) @ f(x) for x in sectors) / 2, t)[0]
    init = torch.stack([x[0] for x in sectors]).repeat(256, 1)
    chains = dmh.sample(lambda x: t * f(x), init, 150, proposal=TWO_SPECIES[name], seed=0)
    assert_matches(chains.gradient(f, t, estimator="score"), exact, 0.04)


def test_counts_that_a_flip_at_the_edge_changes_do_not_part_the_targets():
    t = parameter(0.4, torch.float32)
    log_prob, proposal = spins(t), Mixture([Exchange(), Block(SingleSite([0, 1]), [0])])
    exact = torch.autograd.grad(log_prob(BITS).softmax(0) @ FIRST(BITS), t)[0]
    chains = dmh.sample(log_prob, BITS.repeat(8, 1), 300, proposal=proposal, seed=0)
    assert_matches(chains.gradient(FIRST, t, estimator="score"), exact, 0.035 * abs(exact))


def test_a_finite_run_is_differentiated_through_a_block_and_a_period():
    def mean(scale, f=torch.cos):
        walk = Block(RandomWalk(scale, period=2 * math.pi), size=1)
        log_prob = lambda x: 2 * x.cos().sum(1)
        chains = dmh.sample(
            log_prob, zeros(40_000, 2) + 1, 1, proposal=walk, horizon="finite", seed=0
        )
        return chains.gradient(lambda x: f(x[:, 0]), scale)

    scale, noise = parameter(1.5), torch.linspace(-8, 8, 16_001, dtype=F64)
    change = (1 + scale * noise).cos() - math.cos(1)
    exact = (-(noise**2) / 2).softmax(0) @ ((2 * change).exp().clamp(max=1) * change) / 2
    assert_matches(mean(scale), torch.autograd.grad(exact, scale)[0], 0.002)
    with pytest.raises(ValueError, match="f has a jump where a coordinate wraps"):
        mean(scale, torch.square)


def test_a_mixed_state_keeps_its_dtypes_through_a_sampler_and_a_checkpoint():
    def make():
        init = {
            "k": torch.zeros(8, dtype=torch.int8),
            "on": torch.ones(8, 2).bool(),
            "z": torch.zeros(8),
        }
        parts = Block(SingleSite([0, 1]), ["k", "on"]), Block(RandomWalk(), "z")
        log_prob = lambda x: -((x["z"] - x["k"]) ** 2) + (x["on"][:, 0] & x["on"][:, 1])
        return dmh.Sampler(log_prob, init, 5, warmup=40, proposal=Mixture(parts), seed=0)

    sampler, resumed = make(), make()
    assert [x.dtype for x in sampler().draws.values()] == [torch.int8, torch.bool, torch.float32]
    resumed.load_state_dict(sampler.state_dict())
    torch.testing.assert_close(sampler().draws, resumed().draws, rtol=0, atol=0)
    assert sampler.double()().draws["z"].dtype == F64


MIXED = {"k": torch.zeros(4, dtype=torch.int64), "z": torch.zeros(4)}
JOINT = FromDistribution(lambda x: MultivariateNormal(x, torch.eye(3, dtype=F64)))


@pytest.mark.parametrize(
    ("init", "make", "message"),
    [
        (MIXED, lambda: None, r"moves real entries only, but \['k'\]"),
        (MIXED, Exchange, "different dtypes"),
        (MIXED, lambda: Block(RandomWalk(), "k"), "needs float32 or float64"),
        (MIXED, lambda: Block(RandomWalk(), [0, 1]), "different dtypes"),
        (MIXED, lambda: Block(RandomWalk(), "y"), "the state has the keys"),
        ({**MIXED, "k": MIXED["k"] + 2**24 + 1}, Exchange, "cannot hold"),
        (zeros(4, 3), lambda: Block(RandomWalk(), "z"), "no keys"),
        (zeros(4, 3), lambda: Block(RandomWalk(), [3]), "3 flat coordinates"),
        (zeros(4, 3), lambda: Block(RandomWalk(), torch.ones(3).bool()), "For a mask"),
        (zeros(4, 3), lambda: Block(RandomWalk(), [0, 0]), "each once"),
        (zeros(4, 3), lambda: Block(RandomWalk(), size=2), "does not divide"),
        (zeros(4, 3), lambda: Block(JOINT, [0, 1]), "ties 3 coordinates"),
        (zeros(4, 3), lambda: Block(lambda x: x), "wrap the conditional"),
        (zeros(4, 3), lambda: RandomWalk(period=0), "must be positive"),
        (zeros(4, 3), lambda: RandomWalk(period=parameter(1.0)), "support must not move"),
        (zeros(4, 3), lambda: RandomWalk(period=[1, 2]), "period has shape"),
        (zeros(4, 3) - 1, lambda: RandomWalk(period=4), "not the same one period away"),
        (zeros(4), Exchange, "at least two sites"),
    ],
)
def test_bad_input_names_its_cause(init, make, message):
    log_prob = lambda x: -(x["z"] ** 2) if isinstance(x, dict) else gaussian()(x)
    with pytest.raises((TypeError, ValueError), match=message):
        dmh.sample(log_prob, init, 5, proposal=make())


@pytest.mark.parametrize("flat", [False, True])
def test_the_quicker_twin_of_block_gibbs_changes_nothing(flat, monkeypatch):
    t = parameter(0.4)
    density, proposal, states, f = MOVES["block Gibbs"]
    log_prob, proposal, init = density(t), proposal(t), draw(states, density(t), 64)
    if flat:
        # Not conditionals, so that the reverse move matters.
        parts = (
            (lambda x: Bernoulli(logits=x[:, 2:] - x[:, :4]), range(4)),
            (lambda x: Bernoulli(0.3 + x[:, 4:] / 2), [4, 5]),
        )
        log_prob, proposal, init, f = spins(t), Mixture([gibbs(*x) for x in parts]), BITS, FIRST

    def run():
        chains = dmh.sample(log_prob, init, 20, warmup=5, proposal=proposal, seed=0)
        return chains.draws, chains.gradient(f, t), chains._run.stepper.in_python

    *quick, twin = run()
    assert isinstance(twin, Layers) and twin._applies
    monkeypatch.setattr(Layers, "of", lambda *_: None)
    torch.testing.assert_close(quick, run()[:2], rtol=1e-4, atol=1e-6)


def test_a_finite_run_of_gibbs_updates_counts_their_scores():
    t = parameter(0.4, torch.float32)
    v_given_h = gibbs(lambda s: Bernoulli(logits=t + 2 * t * s["h"]), "v")
    h_given_v = gibbs(lambda s: Bernoulli(logits=2 * t * s["v"] - 1), "h")
    log_prob = lambda s: t * s["v"] + 2 * t * s["v"] * s["h"] - s["h"]
    init, proposal = (
        {"v": torch.zeros(40_000), "h": torch.ones(40_000)},
        Mixture([v_given_h, h_given_v]),
    )
    chains = dmh.sample(log_prob, init, 2, proposal=proposal, horizon="finite", seed=0)
    on, hidden = (3 * t).sigmoid(), 1 / (1 + math.e)
    exact = (on + (hidden * on + (1 - hidden) * t.sigmoid()) / 4) / 2
    assert_matches(chains.gradient(lambda s: s["v"], t), torch.autograd.grad(exact, t)[0], 0.003)


def test_annealing_around_a_period_needs_a_base_that_fits_it():
    log_prob, walk = lambda x: x.cos().sum(1), Block(RandomWalk(period=2 * math.pi), size=1)
    base = torch.distributions.Uniform(zeros(2), 2 * math.pi)
    found = dmh.anneal(log_prob, base, 10, num_chains=4000, proposal=walk, seed=0).log_normalizer
    assert_matches(found, 2 * (2 * math.pi * torch.ones(()).i0()).log(), 0.012)
    with pytest.raises(ValueError, match="one period away"):
        dmh.anneal(log_prob, Normal(zeros(2), 2.0), 10, proposal=walk, seed=0)


def test_a_dict_state_is_still_a_flat_tensor_to_a_distribution_s_function():
    def langevin(x):
        slope = torch.func.grad(lambda x: gaussian()(x).sum())(x)
        return Normal(x + slope / 2, 1.0)

    log_prob = lambda x: gaussian()(x["a"]) + gaussian()(x["b"])
    options = {"warmup": 5, "proposal": FromDistribution(langevin), "seed": 0}
    keyed = dmh.sample(log_prob, {"a": zeros(8, 2), "b": zeros(8)}, 10, **options)
    assert torch.equal(
        keyed.draws["b"], dmh.sample(gaussian(), zeros(8, 3), 10, **options).draws[..., 2]
    )


@pytest.mark.parametrize("axes", [0, 1])
def test_annealing_spins_of_either_sign(axes):
    base = dist.Independent(signs(torch.zeros(6)), axes)
    log_prob = lambda x: spins(0.4)(x) / 2
    with pytest.raises(ValueError, match="No proposal is known"):
        dmh.anneal(log_prob, base, 20)
    found = dmh.anneal(log_prob, base, 20, num_chains=2000, proposal=SingleSite([-1, 1]), seed=0)
    assert_matches(found.log_normalizer, log_prob(2 * BITS - 1).logsumexp(0), 0.03)
