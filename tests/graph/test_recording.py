"""A recording never stands in for a function that it does not equal."""

import contextlib
import math
import random
import warnings

import pytest
import torch
from torch.linalg import LinAlgError, cholesky

import torchdmh as dmh
from torchdmh._graph import compile as compiler
from torchdmh._graph.facts import hides_gradients, objection
from torchdmh._graph.play import played_back
from torchdmh._graph.record import record
from torchdmh._graph.vectorise import Vectorised

from ..helpers import F64, parameter, randn, zeros

TABLE, EYE = torch.arange(3.0, dtype=F64), torch.eye(2, dtype=F64)


def singular_below_zero(x):
    return torch.stack([x.relu(), torch.ones_like(x)], -1).diag_embed()


def catching(first, second, errors=LinAlgError):
    def function(x):
        try:
            return first(x)
        except errors:
            return second(x)

    return function


def root(x, jitter=0.0):
    return cholesky(singular_below_zero(x) + jitter * EYE).sum((-2, -1))


def only_tests_it(x):
    with contextlib.suppress(LinAlgError):
        root(x)
        return x + 1
    return x - 1


def counts_rows(x):
    return x + 1 if len((x < 0).nonzero()) else x


def into_a_buffer(x):
    out = x.new_zeros(*x.shape, 3)
    early = out[..., 0]
    out[..., 0], out[..., 1:] = x, 2 * x[..., None]
    out[out < 0] = 5.0
    return early * out.mul_(2).sum(-1)


def onto_a_constant(x):
    total = torch.ones(2, dtype=F64)
    before = total.sum()
    total[0] += x.sum()
    return before + total.sum() + 0 * x


def through_data(x):
    y = x.clone()
    y.data = y * 2
    return y


SCRATCH = zeros(1)
# Of one number or of a batch. Each is recorded at positive numbers, and then gets some others.
FUNCTIONS = {
    "branch": lambda x: x if (x > 0).all() else -x,
    "item": lambda x: x * x.min().item(),
    "tolist": lambda x: x * min(x.reshape(-1).tolist()),
    "NumPy": lambda x: x * float(x.detach().numpy().min()),
    "a list of tensors": lambda x: x * torch.tensor([x.min().detach()])[0],
    "equal": lambda x: x + torch.equal(x.abs(), x),
    "nonzero": counts_rows,
    "mask": lambda x: x + x[x < 0].numel(),
    "unique": lambda x: x + len((x > 0).unique()),
    "masked_select": lambda x: x + x.masked_select(x < 0).shape[0],
    "sparse": lambda x: x + (x < 0).reshape(-1).to_sparse().values().numel(),
    "cholesky": catching(root, lambda x: root(x, 1.0)),
    "inverse": catching(lambda x: singular_below_zero(x).inverse().sum((-2, -1)), torch.sin),
    "unused factor": only_tests_it,
    "index": catching(
        lambda x: TABLE[(x < 0).long()[..., None] * 9][..., 0], torch.sin, IndexError
    ),
    "one index": catching(lambda x: TABLE[(x < 0).long() * 9] + x, torch.sin, IndexError),
    "gather": catching(
        lambda x: TABLE.gather(0, (x < 0).long().view(-1) * 9).view_as(x), torch.sin, RuntimeError
    ),
    "array": lambda x: x + torch.from_numpy(TABLE.numpy())[1],
    "buffer": into_a_buffer,
    "constant": onto_a_constant,
    "captured": lambda x: x + SCRATCH.copy_(x.detach().min())[0],
    "data": through_data,
}


def inputs(rows):
    return randn(rows).abs() + 0.1, randn(rows, seed=1)


@pytest.fixture
def without_inductor(monkeypatch):
    """The traced graph itself, which has lost what Inductor would have."""

    def bare(module, _):
        module.graph.eliminate_dead_code()
        module.recompile()
        return lambda inputs: module(*inputs)

    monkeypatch.setattr("torchdmh._torch.inductor._inductor", bare)
    monkeypatch.setattr(compiler, "_cache", type(compiler._cache)())


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("way", ["played", "compiled"])
@pytest.mark.one_in(4)
def test_a_batch_gets_the_function_s_own_answer(name, way, without_inductor):
    function, (usual, others) = lambda x: (FUNCTIONS[name](x),), inputs(7)
    fast = (
        played_back(function, [usual])
        if way == "played"
        else compiler.compiled(None, function, usual)
    )
    for x in (usual, others, usual):
        torch.testing.assert_close((fast or function)(x), function(x))
    assert fast or name not in ("cholesky", "inverse", "index", "gather", "buffer", "constant")


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("frozen", [False, True])
def test_each_row_gets_the_function_s_own_answer(name, frozen):
    function, (usual, others) = FUNCTIONS[name], inputs(9)
    found = Vectorised(lambda _, x: {"y": function(x[0])}, ["y"], usual[:2, None])
    x = others.requires_grad_()
    values = found.batched("y", frozen=frozen)(x[:, None])
    expected = torch.stack([function(row) for row in x])
    torch.testing.assert_close(values, expected)
    assert found.is_recorded or name not in ("cholesky", "index", "buffer", "constant")
    assert found.cause is None or name != "one index"
    if name in ("buffer", "constant", "branch"):
        torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in (values, expected)))


def test_a_failure_that_ends_the_function_is_learned_from_one_row():
    calls = []

    def function(_, x):
        calls.append(1)
        # The first is caught, and its fallback fails in turn below -1.
        return {"y": catching(root, lambda x: root(x + 1))(x[0]) + root(2 - x[0])}

    batched = Vectorised(function, ["y"], zeros(2, 1) + 1).batched("y")
    before = len(calls)
    assert batched(zeros(50, 1) + 3).isnan().all() and len(calls) == before + 1
    found = batched(torch.tensor([[3.0], [-0.75], [1.0]], dtype=F64))
    torch.testing.assert_close(found[1:], torch.tensor([2.5 + 2.75**0.5, 4.0], dtype=F64))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cholesky", "unused factor", "index", "buffer"])
def test_inductor_s_code_too(name):
    function, (usual, others) = lambda x: (FUNCTIONS[name](x),), inputs(5000)
    fast = compiler.compiled("f", function, usual)
    for x in (usual, others):
        torch.testing.assert_close(fast(x), function(x))


def test_a_function_that_cuts_a_large_batch_into_chunks(without_inductor):
    def function(x):
        out = torch.zeros_like(x)
        for begin in range(0, x.shape[0], 64):
            out[begin : begin + 64] = x[begin : begin + 64].sin()
        return (out,)

    with warnings.catch_warnings(action="ignore", category=dmh.PerformanceWarning):
        fast, x = compiler.compiled("f", function, randn(8)) or function, randn(200)
        torch.testing.assert_close(fast(x), function(x))


def test_a_caught_failure_keeps_its_fallback_beside_one_that_is_not():
    log_prob = lambda x: 0 * (catching(root, lambda x: root(x, 1.0))(x) + root(1 - x)) - x**2 / 2
    options = {"warmup": 10, "proposal": dmh.RandomWalk(2.0), "seed": 0}
    plain = lambda x: torch.where(x < 1, -(x**2) / 2, -math.inf)
    torch.testing.assert_close(
        *(dmh.sample(f, zeros(16) + 0.5, 40, **options).draws for f in (log_prob, plain))
    )


class Doubled(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x * 1

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad


def clamped_unseen(x):
    y = x * 1
    with torch.no_grad():
        y.clamp_(max=0)
    return y


def jittered(x):
    y = (x * torch.ones(2, 2, dtype=F64)).clone()
    y.data.diagonal().add_(x.data.abs())
    return y.square().sum()


def partly_constant(x):
    with torch.no_grad():
        factor = x.exp()
    return factor * x


@pytest.mark.parametrize(
    ("function", "hides"),
    [(Doubled.apply, True), (clamped_unseen, False), (jittered, False), (partly_constant, False)],
)
def test_gradients_are_the_function_s_own(function, hides):
    theta, x = parameter(0.5), randn(5, 1)
    of_row = lambda x: function(theta * x[0])
    recording, _ = record(of_row, x[0])
    assert objection(recording) is None and hides_gradients(recording) == hides
    found = Vectorised(lambda _, x: {"y": of_row(x)}, ["y"], x[:2])
    assert found.cause is None and found.is_recorded != hides
    values = found.batched("y")(x), torch.stack([of_row(row) for row in x])
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), theta) for y in values))


STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - 1.5,
    lambda a, b: a * b,
    lambda a, b: -a / (1 + b * b),
    lambda a, b: a.sum(),
    lambda a, b: (a * 0.5 + b.sum()).sum(),
    lambda a, b: a.expand(2, 3).sin(),
    lambda a, b: torch.where(a > b, a, b),
    lambda a, b: torch.where((a > -1e9).all(), a, b),
    lambda a, b: a.detach() * b,
    lambda a, b: a.float().tanh().double(),
    lambda a, b: a.expand(2, 3).clone().mul_(b),
    lambda a, b: a.expand(2, 3).clone().index_fill_(1, torch.tensor([1]), 2.0)[0],
]


@pytest.mark.parametrize("seed", range(40))
def test_rewriting_a_random_program_keeps_its_values_and_gradients(seed):
    constants = [randn(3, seed=seed), randn(2, 1, seed=seed + 1), zeros() + 2]

    def function(x):
        choices, values = random.Random(seed), [x, x[0], *constants]
        for _ in range(15):
            values.append(choices.choice(STEPS)(choices.choice(values), choices.choice(values)))
        return sum(value.sum() for value in values)

    x = randn(6, 3, seed=seed + 2).requires_grad_()
    found = Vectorised(lambda _, x: {"y": function(x)}, ["y"], x[:2])
    assert found.is_recorded, found.cause
    expected = torch.stack([function(row) for row in x])
    for frozen in (False, True):
        values = found.batched("y", frozen=frozen)(x)
        pair = (
            (y, *torch.autograd.grad(y.sum(), x, retain_graph=True)) for y in (values, expected)
        )
        torch.testing.assert_close(*pair, rtol=1e-5, atol=1e-5)
