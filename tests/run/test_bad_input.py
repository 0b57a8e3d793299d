import math
import os
import signal
import threading

import pytest
import torch
from torch import nn
from torch.distributions import (
    Bernoulli,
    Distribution,
    Exponential,
    MultivariateNormal,
    Normal,
)

import torchdmh as dmh
from torchdmh._graph.cost import Cost

from ..helpers import F64, assert_matches, gaussian, parameter, quadrature, randn, zeros

PER_CHAIN = randn(8, 2)


def run(log_prob=None, init=None, num_steps=30, **options):
    init = zeros(8, 2) if init is None else init
    return dmh.sample(log_prob or gaussian(), init, num_steps, **{"seed": 0, **options})


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"log_prob": lambda x: -(x**2)}, ValueError, r"shape \(8, 2\) for a batch of 8.*Sum over"),
        ({"log_prob": lambda x: -(x**2).sum()}, ValueError, r"shape \(\) .*Keep the batch axis"),
        ({"log_prob": lambda x: 0.0}, TypeError, "returned a float"),
        ({"log_prob": Normal(0.0, 1.0)}, TypeError, r"Pass its \.log_prob"),
        (
            {"log_prob": lambda x: x.log().sum(1), "init": torch.tensor([[1.0], [-1], [0]])},
            ValueError,
            r"chains 1, 2 \(2 of 3\)",
        ),
        (
            {"log_prob": lambda x: Normal(x, -1.0).log_prob(x).sum(1)},
            ValueError,
            "Expected parameter scale",
        ),
        ({"log_prob": lambda x: -x.abs().log().sum(1)}, ValueError, r"\+inf at the start"),
        (
            {"log_prob": lambda x: torch.where(x[:, 0] > 1, math.inf, gaussian()(x))},
            ValueError,
            r"\+inf at a proposal",
        ),
        ({"log_prob": lambda x: gaussian()(nn.functional.dropout(x))}, ValueError, "is random"),
        ({"log_prob": lambda x: gaussian()(x - x.mean(0))}, ValueError, "each row on its own"),
        ({"log_prob": gaussian(PER_CHAIN)}, ValueError, "context="),
        ({"log_prob": lambda x: gaussian(PER_CHAIN[: len(x)])(x)}, ValueError, "context="),
        ({"log_prob": lambda x: gaussian()(x.sub_(1))}, ValueError, "in place"),
        ({"init": [0.0, 1.0]}, TypeError, "init must be a tensor"),
        ({"init": torch.tensor(0.0)}, ValueError, r"init\[None\]"),
        ({"init": {"a": zeros(2), "b": zeros(3)}}, ValueError, "same number of chains"),
        ({"init": {"a": zeros(2), "b": torch.zeros(2)}}, TypeError, "mixes"),
        ({"init": torch.zeros(4, 2, dtype=torch.long)}, TypeError, "SingleSite"),
        ({"num_steps": 0}, ValueError, "num_steps must be at least 1"),
        ({"num_steps": 1e3}, TypeError, "num_steps must be an integer"),
        ({"num_steps": True}, TypeError, "num_steps must be an integer"),
        ({"warmup": -1}, ValueError, "warmup must be at least 0"),
        ({"horizon": "long"}, ValueError, "horizon must be one of"),
        ({"seed": 0.5}, TypeError, "seed must be an integer"),
        ({"proposal": dmh.RandomWalk}, TypeError, "Proposal instance"),
        ({"proposal": dmh.RandomWalk([1.0, 1.0, 1.0])}, ValueError, r"scale has shape \(3,\)"),
        ({"proposal": dmh.RandomWalk(scale_tril=torch.eye(3))}, ValueError, r"must be \(2, 2\)"),
        ({"num_steps": 10**13}, MemoryError, r"needs 5,200,000\.0 GB"),
    ],
)
def test_sample_names_the_fault(arguments, error, message):
    with pytest.raises(error, match=message):
        run(**arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dmh.RandomWalk(0.0), "scale must be positive"),
        (lambda: dmh.RandomWalk([1.0, math.nan]), "scale must be positive"),
        (lambda: dmh.RandomWalk(1.0, scale_tril=torch.eye(2)), "both were given"),
        (lambda: dmh.RandomWalk(scale_tril=torch.ones(2, 2)), "lower triangular"),
        (lambda: dmh.RandomWalk(scale_tril=-torch.eye(2)), "diagonal of scale_tril"),
        (lambda: dmh.MALA(-1), "step_size must be positive"),
        (lambda: dmh.HMC(num_leapfrog=0), "num_leapfrog must be at least 1"),
        (lambda: dmh.SingleSite([1, 1]), "two different values"),
    ],
)
def test_proposals_name_the_fault(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.expectation(lambda x: x[0]), r"f returned shape \(2,\)"),
        (lambda c: c.expectation(lambda x: x.sum()), r"f returned shape \(\)"),
        (lambda c: c.expectation(lambda x: x - x.mean(0)), "f must treat each row"),
        (lambda c: c.expectation(torch.rand_like), "f is random"),
        (lambda c: c.expectation(keep=0), "keep must be"),
        (lambda c: c.expectation(keep="all"), "keep must be"),
        (lambda c: c.expectation(lag=1), "f is needed"),
        (lambda c: c.expectation(torch.mul, lag=30), "at least 31 draws"),
        (lambda c: c.expectation(estimator="spa"), "estimator must be one of"),
        (lambda c: c.gradient(None, torch.zeros(1)), "requires grad"),
        (lambda c: c.gradient(None, parameter(0.0)), "Neither log_prob nor f depends"),
    ],
)
def test_chains_name_the_fault(call, message):
    with pytest.raises(ValueError, match=message):
        call(run())


@pytest.mark.parametrize("change", ["step", "tiny step", "rebind", "number", "f", "dropout"])
def test_changes_before_backward_are_refused(change):
    held = {"theta": parameter(0.0), "scale": 1.0, "power": 1}
    dropout = nn.Dropout().eval()
    chains = run(lambda x: gaussian(held["theta"], held["scale"])(dropout(x)))
    mean = chains.expectation(lambda x: x ** held["power"]).sum()
    {
        "step": lambda: held["theta"].data.add_(0.1),
        "tiny step": lambda: held["theta"].data.add_(1e-9),
        "rebind": lambda: held.update(theta=parameter(1.0)),
        "number": lambda: held.update(scale=1.1),
        "f": lambda: held.update(power=2),
        "dropout": dropout.train,
    }[change]()
    with pytest.raises(RuntimeError, match="no longer gives the values"):
        mean.backward()
    assert held["theta"].grad is None


def test_a_change_that_only_rare_rows_show_is_refused(monkeypatch):
    monkeypatch.setattr(Cost, "chunk_rows", 200)
    theta, far = parameter(0.0), {"slope": 0.0}
    chains = run(lambda x: gaussian(theta)(x) + far["slope"] * (x[:, 0] - 7).relu(), num_steps=3000)
    mean = chains.expectation(keep=1.0).sum()
    far["slope"] = 1.0
    assert chains._run.fingerprint.matches()
    with pytest.raises(RuntimeError, match="no longer gives the values"):
        mean.backward()


def test_a_threshold_that_moves_slightly_is_refused():
    chains, level = run(gaussian(parameter(0.0)), num_steps=500), 2.0
    tail = chains.expectation(lambda x: x[:, 0] > level)
    level = 2.1
    with pytest.raises(RuntimeError, match="f no longer gives the values"):
        tail.backward()


def test_one_changed_row_of_a_context_is_refused():
    theta, context = parameter(0.0), zeros(200, 2)
    chains = run(lambda x, c: gaussian(theta + c)(x), zeros(200, 2), context=context)
    mean = chains.expectation().sum()
    context[199] = 1
    with pytest.raises(RuntimeError, match="no longer gives the values"):
        mean.backward()


def test_changes_before_the_expectation_are_refused():
    theta = parameter(0.0)
    chains = run(gaussian(theta))
    theta.data += 1
    with pytest.raises(RuntimeError, match="no longer gives the values"):
        chains.expectation()
    chains.draws.add_(1)
    with pytest.raises(RuntimeError, match="changed in place"):
        chains.expectation()


def test_other_kinds_of_derivative_are_refused():
    theta = parameter(0.0)
    mean = lambda theta: run(gaussian(theta)).expectation().sum()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(mean(theta), theta, create_graph=True)
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.grad(mean)(theta)
    with torch.autograd.forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        mean(torch.autograd.forward_ad.make_dual(zeros(1), zeros(1) + 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"log_prob": lambda x: gaussian()(x) + 1e6, "init": torch.zeros(8, 2)}, "Use float64"),
        ({"proposal": dmh.RandomWalk(1e3), "warmup": 0}, "hardly move.*smaller scale"),
        ({"proposal": dmh.RandomWalk(1e-4), "warmup": 0}, "hardly move.*larger scale"),
        (
            {
                "log_prob": lambda x: x[:, 0].abs().log1p(),
                "proposal": dmh.RandomWalk(1.0),
                "num_steps": 1,
            },
            "had not settled",
        ),
        (
            {
                "log_prob": lambda x, c: gaussian(0.0, c)(x),
                "context": torch.tensor([1.0] * 7 + [1e-5])[:, None],
                "proposal": dmh.RandomWalk(1.5),
                "num_steps": 500,
            },
            r"chain 7 \(1 of 8\) accepted almost nothing",
        ),
    ],
)
def test_warnings(arguments, message):
    with pytest.warns(dmh.SamplingWarning, match=message) as caught:
        run(**arguments)
    assert caught[0].filename == __file__


def test_alternatives_that_do_not_meet_are_reported():
    chains = run(gaussian(parameter(0.0)), max_meeting_time=3)
    with pytest.warns(
        dmh.SamplingWarning, match=r"alternatives \(\d+\.\d+%\) had not met.*3 steps"
    ):
        chains.expectation(keep=1.0).sum().backward()
    assert chains._run.meeting_times.max() == 3


@pytest.mark.parametrize("layout", ["rows first", "rows last", "flattened", "as many data as rows"])
def test_invalid_distribution_parameters_reject_their_row_only(layout):
    theta, data = parameter(1.0), randn(8 if layout == "as many data as rows" else 5)

    def log_prob(x):
        if layout == "rows last":
            terms = Normal(0.0, x[:, 0]).log_prob(data[:, None]).sum(0)
        elif layout == "flattened":
            terms = (
                Normal(0.0, x.expand(-1, 5).flatten())
                .log_prob(data.repeat(len(x)))
                .view(-1, 5)
                .sum(1)
            )
        else:
            terms = Normal(data, x).log_prob(zeros(1)).sum(1)
        return terms - theta * x[:, 0]

    options = {"proposal": dmh.RandomWalk(1.0), "warmup": 20, "speculate": 1}
    chains = run(log_prob, zeros(8, 1) + 1, 60, **options)
    guarded = lambda x: torch.where(x[:, 0] > 0, log_prob(x.abs()), -math.inf)
    expected = run(guarded, zeros(8, 1) + 1, 60, **options)
    assert torch.equal(chains.draws, expected.draws)
    torch.testing.assert_close(chains.gradient(None, theta), expected.gradient(None, theta))
    assert Distribution._validate_args
    with pytest.raises(ValueError, match="Expected parameter"):
        Normal(0.0, -1.0)


def test_supports_hold_when_validation_is_off_unless_the_data_need_it_off(monkeypatch):
    monkeypatch.setattr(Distribution, "_validate_args", False)
    assert run(lambda x: Exponential(1.0).log_prob(x), zeros(8) + 1).draws.min() >= 0
    soft = run(lambda x: 50 * Bernoulli(logits=x).log_prob(zeros(1) + 0.5), zeros(8))
    assert soft.draws.abs().max() < 2
    assert not Distribution._validate_args


def test_a_failed_factorisation_rejects_its_row_only():
    theta, data = parameter(0.5), torch.tensor([0.3, -0.4], dtype=F64)

    def log_prob(x):
        covariance = torch.eye(2) + x[:, :, None] * (1 - torch.eye(2))
        return (
            MultivariateNormal(zeros(2), scale_tril=torch.linalg.cholesky(covariance)).log_prob(
                data
            )
            + theta * x[:, 0]
        )

    chains = run(log_prob, zeros(32, 1), 100, warmup=30, proposal=dmh.RandomWalk(0.5), speculate=1)
    exact = quadrature(log_prob, lambda x: x[:, 0], theta, -1, 1)
    assert_matches(chains.gradient(None, theta, estimator="score"), exact, 0.03)


@pytest.mark.skipif(os.name == "nt", reason="POSIX signals")
def test_ctrl_c_interrupts_alternatives_that_would_never_meet():
    class Apart(dmh.RandomWalk):
        def couple(self, current, primal, target, rng):
            return self.propose(current, target, rng)

    chains = run(gaussian(parameter(0.0)), proposal=Apart(1.5), max_meeting_time=10**8)
    mean, threads = chains.expectation(keep=1.0).sum(), torch.get_num_threads()
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        mean.backward()
    assert torch.get_num_threads() == threads
