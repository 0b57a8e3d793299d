"""``horizon="finite"`` through every proposal."""

import gc
import weakref

import pytest
import torch
from torch import distributions as dist
from torch import nn

import torchdmh as dmh
from torchdmh._estimators import coupled
from torchdmh._graph.cost import Cost
from torchdmh.proposals import Move

from ..annealing.reference import PROPOSALS, after, gaussian_rule, skewed
from ..helpers import F64, assert_matches, gaussian, mean_and_error, parameter, randn, zeros

FINITE = {"horizon": "finite", "seed": 0}


def f(x):
    return x + 0.5 * x**2


def exact_run(name, steps):
    """The gradient of the mean over the draws, in the target, the proposal and the start."""
    theta, scale, start = wrt = parameter(0.4), parameter(1.6), parameter([1.0])
    once = lambda value: lambda x: after(PROPOSALS[name][1](scale), skewed(theta), x, value)
    total = once(f if steps == 1 else lambda x: f(x) + once(f)(x))(start)
    return [grad.squeeze() for grad in torch.autograd.grad(total.sum() / steps, wrt)]


def run(name, steps, chains, values=(0.4, 1.6, 1.0), dtype=F64):
    theta, scale, start = wrt = [parameter(value, dtype) for value in values]
    proposal = PROPOSALS[name][0](scale)
    return dmh.sample(skewed(theta), start.expand(chains), steps, proposal=proposal, **FINITE), wrt


@pytest.mark.parametrize("name", PROPOSALS)
@pytest.mark.parametrize(("steps", "dtype"), [(1, F64), (2, torch.float32)])
@pytest.mark.one_in(4)
def test_against_quadrature(name, steps, dtype):
    chains, wrt = run(name, steps, 60_000, dtype=dtype)
    estimates = chains.gradient(f, wrt)
    for estimate, exact in zip(estimates, exact_run(name, steps), strict=True):
        assert_matches(estimate, exact, 0.03)
    grads = torch.autograd.grad(chains.expectation(f), wrt)
    torch.testing.assert_close(grads, tuple(x.value for x in estimates), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", PROPOSALS)
def test_the_steps_are_so_large_that_the_accept_term_matters(monkeypatch, name):
    monkeypatch.setattr(coupled, "follow", lambda _, rows, __: (zeros(len(rows), 1), None))
    chains, wrt = run(name, 1, 20_000)
    pairs = zip(chains.gradient(f, wrt), exact_run(name, 1), strict=True)
    assert max((value - exact).abs() - 6 * stderr for (value, stderr), exact in pairs) > 0.05


@pytest.mark.parametrize("name", PROPOSALS)
def test_a_longer_run_against_finite_differences(name):
    values, direction = torch.tensor([0.4, 1.6, 1.0], dtype=F64), torch.tensor([1.0, -1.0, 1.0])
    with torch.no_grad():
        high, low = (
            run(name, 6, 30_000, (values + sign * 0.03 * direction).tolist())[0] for sign in (1, -1)
        )
        slope, noise = mean_and_error((f(high.draws) - f(low.draws)).mean(1) / 0.06)
    chains, wrt = run(name, 6, 10_000)
    value, stderr = torch.tensor(chains.gradient(f, wrt)).T
    error = (stderr.sum().square() + noise**2).sqrt()
    assert_matches((value.double() @ direction.double(), error), slope, 0.1)


@pytest.mark.parametrize("kind", ["dict", "tensor"])
def test_a_scale_for_each_chain_from_the_context(kind):
    scales, theta = parameter([0.5, 3.0]), parameter(0.4)
    rules = [gaussian_rule(lambda x, _: x, lambda _, s=s: s) for s in scales]
    total = sum(after(rule, skewed(theta), zeros(1) + 1, f) for rule in rules) / 2
    (exact,) = torch.autograd.grad(total, scales)
    rows = scales.repeat(30_000)
    context, pick = ({"s": rows}, lambda c: c["s"]) if kind == "dict" else (rows, lambda c: c)
    proposal = dmh.FromDistribution(lambda x, c: dist.Normal(x, pick(c)))
    log_prob = lambda x, _: skewed(theta)(x)
    chains = dmh.sample(
        log_prob, zeros(60_000) + 1, 1, proposal=proposal, context=context, **FINITE
    )
    assert_matches(chains.gradient(lambda x, _: f(x), scales), exact, 0.01)


def test_a_function_with_a_second_argument_of_its_own_does_not_get_the_context():
    proposal = dmh.FromDistribution(lambda x, scale=1.0: dist.Normal(x, float(scale)))
    chains = dmh.sample(
        lambda x, y: -((x - y) ** 2), zeros(4), 3, proposal=proposal, context=randn(4), **FINITE
    )
    assert chains.draws.shape == (4, 3)


@pytest.mark.parametrize("dtype", [torch.int64, torch.float32])
def test_discrete_states_against_the_transition_matrix(dtype):
    energies, logits = parameter([0.0, 1.0, -0.5]), (randn(3, 3) * 0.7).requires_grad_()
    proposing, worth = logits.softmax(1), torch.tensor([0.0, 1.0, 3.0], dtype=F64)
    flow = energies.exp()[:, None] * proposing
    moves = proposing * (flow.T / flow).clamp(max=1) * (1 - torch.eye(3))
    kernel = moves + (1 - moves.sum(1)).diag()
    mean = sum(torch.linalg.matrix_power(kernel, n)[0] @ worth for n in (1, 2, 3)) / 3
    exact = torch.autograd.grad(mean, (energies, logits))

    proposal = dmh.FromDistribution(lambda x: dist.Categorical(logits=logits[x.long()]))
    init = torch.zeros(30_000, dtype=dtype)
    chains = dmh.sample(lambda x: energies[x.long()], init, 3, proposal=proposal, **FINITE)
    estimates = chains.gradient(lambda x: worth[x.long()], (energies, logits))
    for estimate, truth in zip(estimates, exact, strict=True):
        assert_matches(estimate, truth, 0.01)


def test_a_family_that_is_drawn_by_rejection():
    shape, grid = parameter(3.0), (torch.arange(8000, dtype=F64) + 0.5) / 200
    log_prob, law = lambda x: -0.5 * (x - 2) ** 2, dist.Gamma(shape, 1.0)
    weigh = lambda x: log_prob(x) - law.log_prob(x)
    accept = (weigh(grid) - weigh(zeros(1) + 1)).clamp(max=0).exp()
    (exact,) = torch.autograd.grad(law.log_prob(grid).softmax(0) @ (accept * (grid - 1)), shape)
    chains = dmh.sample(log_prob, zeros(200_000) + 1, 1, proposal=dmh.Independence(law), **FINITE)
    assert_matches(chains.gradient(None, shape), exact, 0.005)


def encoded(steps=12, activation=nn.SiLU, proposal=None, **options):
    """An encoder gives the start of a latent model's chains."""
    torch.manual_seed(0)
    encoder = nn.Linear(3, 2)
    decoder = nn.Sequential(nn.Linear(2, 16), activation(), nn.Linear(16, 3))
    step, data = torch.tensor(0.9, requires_grad=True), torch.randn(40, 3)
    log_prob = lambda z, y: -0.5 * z.square().sum(1) - (y - decoder(z)).square().sum(1)
    proposal = (proposal or dmh.MALA)(step)
    chains = dmh.sample(
        log_prob, encoder(data), steps, proposal=proposal, context=data, **FINITE, **options
    )
    return chains, [step, *encoder.parameters(), *decoder.parameters()]


@pytest.mark.parametrize("proposal", [dmh.MALA, dmh.HMC])
@pytest.mark.study
def test_checkpoints_along_time_change_nothing_and_free_their_activations(monkeypatch, proposal):
    def results():
        chains, wrt = encoded(proposal=proposal, warmup=2, thin=2)
        alive = []

        def square(z, _):
            return z.square()

        original = nn.SiLU.forward
        with monkeypatch.context() as patch:
            note = lambda x: alive.append(weakref.ref(x.untyped_storage())) or x
            patch.setattr(nn.SiLU, "forward", lambda self, x: original(self, note(x)))
            mean = chains.expectation(square, keep=1.0).sum()
        held = sum(ref() is not None for ref in alive)
        errors = chains.gradient(square, wrt[0], keep=1.0)
        return (torch.autograd.grad(mean, wrt), errors), held

    expected, all_held = results()
    monkeypatch.setattr(Cost, "chunk_rows", 30)
    found, held = results()
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)
    assert held < all_held / 4


def test_a_graph_that_is_never_used_is_freed_without_the_collector(monkeypatch):
    monkeypatch.setattr(Cost, "chunk_rows", 30)
    gc.disable()
    try:
        chains, _ = encoded()
        tape, mean = weakref.ref(chains._run.tape), chains.expectation(lambda z, _: z)
        del chains, mean
        assert tape() is None
    finally:
        gc.enable()


def test_hopeless_proposals_leave_the_gradient_finite():
    step, theta = parameter(30.0, torch.float32), parameter(1.0, torch.float32)
    log_prob = lambda x: theta * x - x.exp().exp()
    for proposal in (dmh.MALA(step), dmh.HMC(step / 10, 4), dmh.RandomWalk(step)):
        chains = dmh.sample(log_prob, torch.zeros(500), 4, proposal=proposal, **FINITE)
        grads = torch.stack(torch.autograd.grad(chains.expectation(), (step, theta)))
        assert chains._run.tape.outcome.max() > 1
        assert grads.isfinite().all()


@pytest.mark.parametrize("proposal", [dmh.MALA, dmh.HMC])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.LeakyReLU, nn.SELU])
def test_a_proposal_that_follows_the_gradient_refuses_kinks(proposal, activation):
    chains, _ = encoded(activation=activation, proposal=proposal)
    with pytest.raises(ValueError, match=r"has a kink.*SiLU"):
        chains.expectation(lambda z, _: z)


def test_a_walk_takes_kinks_and_mala_takes_a_smooth_density_in_pieces():
    assert (
        encoded(activation=nn.ReLU, proposal=dmh.RandomWalk)[0].expectation(lambda z, _: z).grad_fn
    )
    huber = lambda x: -torch.where(x.abs() < 1, x**2 / 2, x.abs() - 0.5)
    chains = dmh.sample(huber, randn(64), 5, proposal=dmh.MALA(parameter(1.0)), **FINITE)
    assert chains.expectation().grad_fn


@pytest.mark.parametrize(
    ("log_prob", "f", "message"),
    [
        (gaussian(), lambda x: x > 0.5, "f has a jump"),
        (gaussian(), lambda x: x + 0.05 * x.floor(), "f has a jump"),
        (lambda x: gaussian()(x) + 0.1 * (x > 0.5), None, "log_prob has a jump"),
        (lambda x: gaussian()(x) + 0.3 * x.detach(), None, "autograd cannot see"),
        (lambda x: torch.where(x > -1, -x, -torch.inf), None, "-inf or NaN"),
        (lambda x: -(x - 0.3).abs(), None, "has a kink"),
        (lambda x: -((x - 0.3) ** 2).sqrt(), None, "has a kink"),
    ],
)
def test_what_would_be_biased_is_refused(log_prob, f, message):
    chains = dmh.sample(log_prob, zeros(64), 5, proposal=dmh.MALA(parameter(1.2)), **FINITE)
    with pytest.raises(ValueError, match=message):
        chains.expectation(f)


def test_a_step_in_f_is_fine_where_the_states_do_not_move():
    logit = parameter(0.3)
    proposal = dmh.Independence(dist.Bernoulli(logits=logit))
    chains = dmh.sample(lambda x: 5 * x, zeros(20_000), 1, proposal=proposal, **FINITE)
    assert_matches(
        chains.gradient(lambda x: x > 0.5, logit), logit.sigmoid() * (-logit).sigmoid(), 0.003
    )


class Written(dmh.Proposal):
    def __init__(self, move):
        self.move = move

    def propose(self, current, target, rng):
        return Move(target(current.position + self.move(current.position, rng)))


@pytest.mark.parametrize(
    ("move", "error", "message"),
    [
        (lambda s, x, rng: rng.normal() * (1 + (rng.uniform() < s)), ValueError, "has a jump"),
        (lambda s, x, rng: s * rng.normal() + 0.1 * (x > 0), ValueError, "has a jump"),
        (lambda s, x, rng: s * rng.normal() - 0.1 * x.detach(), ValueError, "hides"),
        (lambda s, x, rng: s.detach() * rng.normal(), ValueError, "hides"),
        (lambda s, x, rng: s.item() * rng.normal(), ValueError, "hides"),
        (lambda s, x, rng: s * torch.randn(x.shape), RuntimeError, "randomness from rng"),
    ],
)
def test_a_proposal_that_cannot_be_replayed_is_refused(move, error, message):
    scale = parameter(0.5)
    proposal = Written(lambda x, rng: move(scale, x, rng))
    with pytest.raises(error, match=message):
        dmh.sample(gaussian(), randn(64), 3, proposal=proposal, **FINITE).expectation()


def test_a_step_size_that_changed_after_sampling_is_caught():
    chains, (step, *_) = encoded()
    step.data *= 1.01
    with pytest.raises(RuntimeError, match="proposal no longer gives"):
        chains.expectation(lambda z, _: z)


def test_a_stationary_start_gets_a_zero_gradient_again_and_again():
    encoder = nn.Linear(1, 1)
    init = encoder(torch.ones(32, 1)).exp()
    for _ in range(2):
        dmh.sample(gaussian(), init, 20, seed=0).expectation().sum().backward()
        assert encoder.weight.grad == 0


@pytest.mark.slow
def test_a_compiled_run_has_the_same_gradient():
    def grads(compile):
        chains, wrt = encoded(4, compile=compile)
        return torch.autograd.grad(chains.expectation(lambda z, _: z, keep=1.0).sum(), wrt)

    torch.testing.assert_close(grads(True), grads(False), rtol=1e-3, atol=1e-4)
