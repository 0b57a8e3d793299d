import random

import numpy as np
import pytest
import torch
from torch.distributions import Exponential

import torchdmh as dmh
from torchdmh._estimators import jacobian
from torchdmh._graph import compile as compiler

from ..helpers import parameter, randn, zeros

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::torchdmh.PerformanceWarning")]


@pytest.fixture
def compilations(monkeypatch):
    made, build = [], compiler._Program.__init__
    monkeypatch.setattr(compiler._Program, "__init__", lambda *args: made.append(1) or build(*args))
    monkeypatch.setattr(compiler, "_cache", type(compiler._cache)())
    monkeypatch.setattr(compiler, "_variants", type(compiler._variants)())
    return made


def assert_as_eager(log_prob, theta, f=None, init=None, **options):
    options = {"proposal": dmh.RandomWalk(1.0), "warmup": 10, "seed": 0, **options}
    init = zeros(32, 2) + 1 if init is None else init
    fast, eager = (dmh.sample(log_prob, init, 30, compile=on, **options) for on in (True, False))
    torch.testing.assert_close(fast.draws, eager.draws)
    torch.testing.assert_close(fast.gradient(f, theta), eager.gradient(f, theta))


def test_compiles_once_and_is_never_stale(compilations):
    theta, held = parameter(0.0), {"shift": zeros(2), "scale": 1.0}
    log_prob = lambda x: -0.5 * ((x - theta - held["shift"]) ** 2).sum(1) / held["scale"]
    assert_as_eager(log_prob, theta)
    theta.data += 1
    assert_as_eager(log_prob, theta)
    held["shift"] = 2 * theta + randn(2)
    assert_as_eager(log_prob, theta, init=zeros(40, 2))
    sampler = dmh.Sampler(log_prob, zeros(8, 2), 5, compile=True, seed=0)
    for _ in range(3):
        sampler()
        theta.data += 1
    assert len(compilations) == 1
    held["scale"] = 2.0
    assert_as_eager(log_prob, theta)
    assert len(compilations) == 2


def test_a_number_that_keeps_changing_ends_in_eager(compilations, monkeypatch):
    monkeypatch.setattr(compiler, "_MOST_VARIANTS", 1)
    theta, scale = parameter(0.0), np.ones(1)
    log_prob = lambda x: -((x - theta) ** 2).sum(1) * torch.tensor(scale)
    assert_as_eager(log_prob, theta)
    scale += 1
    with pytest.warns(dmh.PerformanceWarning, match="hold that number in a tensor"):
        assert_as_eager(log_prob, theta)


@pytest.mark.study
def test_support_context_gradients_f_and_jacobians(compilations, monkeypatch):
    monkeypatch.setattr(jacobian, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(
        "torchdmh._graph.cost._CACHE_BYTES", 2500
    )  # so that there are several chunks
    theta = parameter(1.0)
    log_prob = lambda x, c: Exponential(theta * c["rate"]).log_prob(x).sum(1)
    f = lambda x, c: torch.stack(
        [x[:, 0].sin() * x[:, 1].cos(), (x > c["rate"]).sum(1), x[:, 1] + 1, x[:, 0] * 2], 1
    )
    with pytest.warns(dmh.SamplingWarning, match="groups"):
        assert_as_eager(
            log_prob, theta, f, context={"rate": 1 + randn(32, 1).abs()}, proposal=dmh.HMC(0.3, 2)
        )
    assert len(compilations) == 3
    assert not any(isinstance(program, str) for program in compiler._cache.values())


def test_a_density_that_reads_the_batch_size_and_a_failing_factorisation():
    theta = parameter(0.5)

    def log_prob(x):
        covariance = torch.eye(2).expand(len(x), 2, 2) + x[:, :, None] * (1 - torch.eye(2))
        return torch.linalg.cholesky(covariance)[:, 1, 1].log() + theta * x[:, 0]

    assert_as_eager(log_prob, theta, init=zeros(32, 1), proposal=dmh.RandomWalk(0.4))


@pytest.mark.parametrize(
    "part",
    [
        lambda x: torch.from_numpy(np.square(x.numpy()).sum(1)),
        lambda x: x.square().sum(1) if x.abs().max() < 1e9 else x[:, 0],
    ],
)
def test_what_cannot_be_compiled_runs_eagerly(part):
    theta = parameter(1.0)
    with pytest.warns(dmh.PerformanceWarning, match="log_prob could not be compiled"):
        assert_as_eager(lambda x: -theta * part(x), theta)


@pytest.mark.filterwarnings("error:Dynamo does not know")
def test_a_density_that_the_user_compiled_keeps_its_support():
    rate = parameter(2.0)
    plain = lambda x: Exponential(rate).log_prob(x)
    options = {"proposal": dmh.RandomWalk(1.0), "warmup": 10, "seed": 0}
    compiled = torch.compile(plain, backend="eager")
    # Code that was compiled outside a density has no checks, and must not be reused.
    compiled(zeros(32) + 1)
    own, eager = (
        dmh.sample(log_prob, zeros(32) + 1, 30, **options) for log_prob in (compiled, plain)
    )
    assert torch.equal(own.draws, eager.draws)
    torch.testing.assert_close(own.gradient(None, rate), eager.gradient(None, rate))


def test_a_compiled_model_may_hold_a_sampler():
    def grad(wrap):
        theta = parameter(0.5)
        sampler = dmh.Sampler(lambda x: -((x - theta) ** 2), zeros(32), 50, seed=0)
        wrap(lambda: sampler().expectation().sin() + theta)().backward()
        return theta.grad

    assert grad(lambda model: torch.compile(model, backend="aot_eager")) == grad(
        lambda model: model
    )


def varied(held):
    """A function in which each entry of ``held`` decides one thing."""

    def function(x):
        z = (x - held["tensor"]) * held["number"] + torch.from_numpy(held["array"])
        sides = [(z > 0.3) * z, (z < 0.3) * z, held["operation"](z)]
        first, second = sides[held["output"]], z.flip(held["axis"] * [1])
        total = (first + torch.tensor(held["list"])) * len(x) / x.shape[0]
        return (*(total, second)[:: held["order"]], held["flag"] * x if held["flag"] else x + 1)

    return function


CHANGES = [
    lambda held: held["tensor"].add_(1),
    lambda held: held.update(tensor=held["tensor"] * 2 + 1),
    lambda held: held.update(tensor=held["tensor"].sum()),
    lambda held: held.update(number=-held["number"]),
    lambda held: np.negative(held["array"], out=held["array"]),
    lambda held: held.update(array=held["array"].copy()),
    lambda held: held.update(output=(held["output"] + 1) % 3),
    lambda held: held.update(order=-held["order"]),
    lambda held: held.update(axis=1 - held["axis"]),
    lambda held: held.update(operation=torch.cos if held["operation"] is torch.sin else torch.sin),
    lambda held: held["list"].reverse(),
    lambda held: held["flag"].copy_(2 - held["flag"]),
]


@pytest.mark.parametrize("inductor", [False, True])
def test_one_change_at_a_time_never_meets_stale_code(compilations, monkeypatch, inductor):
    monkeypatch.setattr(compiler, "_MOST_VARIANTS", 1000)
    # The check against eager code would hide a stale hit, by falling back.
    monkeypatch.setattr(compiler, "all_agree", lambda *_, **__: True)
    if not inductor:
        bare = lambda module, _: lambda inputs: module(*inputs)
        monkeypatch.setattr("torchdmh._torch.inductor._inductor", bare)
    held = {
        "tensor": randn(2),
        "number": 1.5,
        "array": np.array([0.25, -0.5]),
        "output": 0,
        "order": 1,
        "axis": 0,
        "operation": torch.sin,
        "list": [1.0, 2.0],
        "flag": torch.tensor(2.0),
    }
    function, x, choices = varied(held), randn(50, 2), random.Random(0)
    changes = [CHANGES[n] for n in (4, 4, 6, 0)] if inductor else choices.choices(CHANGES, k=40)
    # Each change is made twice, which often returns to a key that was seen before.
    for change in changes if inductor else [change for change in changes for _ in range(2)]:
        change(held)
        torch.testing.assert_close(compiler.compiled("f", function, x)(x), function(x))
    assert len(compilations) < 2 * len(changes)
