"""The term of an edge that moves: its cost, and its error beside what users do without it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchdmh as dmh

from .common import accuracy, report, side_by_side

_F64 = torch.float64
_PDF = math.exp(-0.5) / math.sqrt(2 * math.pi)
_ABOVE = _PDF / (0.5 * math.erfc(math.sqrt(0.5)))
_STEPS, _WIDTHS = (0.05, 0.2), (0.05, 0.2)
# From theta and a function that stands for `> 0`, a log density and f.
Problem = Callable[[Tensor, Callable[[Tensor], Tensor]], tuple[Callable[..., Tensor], ...]]
_PROBLEMS: dict[str, tuple[Problem, float]] = {
    "tail": (lambda t, step: (lambda x: -0.5 * x * x, lambda x: step(x - t)), -_PDF),
    "truncation": (
        lambda t, step: (lambda x: step(x - t).log() - 0.5 * x * x, lambda x: x),
        _ABOVE * (_ABOVE - 1),
    ),
}


def _one() -> Tensor:
    return torch.ones((), dtype=_F64, requires_grad=True)


def _sample(log_prob: Callable[..., Tensor], seed: int) -> dmh.Chains:
    start = torch.full((256,), 1.5, dtype=_F64)
    return dmh.sample(log_prob, start, 1000, warmup=50, proposal=dmh.RandomWalk(1.5), seed=seed)


def _hard(gap: Tensor) -> Tensor:
    return (gap > 0).double()


def _by_gradient(problem: Problem, step: Callable[[Tensor], Tensor], seed: int) -> Tensor:
    log_prob, f = problem(theta := _one(), step)
    mean = _sample(log_prob, seed).expectation(f, estimator="score", control=None)
    return torch.autograd.grad(mean, theta)[0]


@torch.no_grad()
def _by_differences(problem: Problem, step: float, seed: int) -> Tensor:
    """One seed gives common random numbers. Where only f moves, one run serves both sides."""
    above, below = (problem(_one() + x, _hard) for x in (step, -step))
    first = _sample(above[0], seed)
    second = first if problem is _PROBLEMS["tail"][0] else _sample(below[0], seed)
    return (first.expectation(above[1]) - second.expectation(below[1])) / (2 * step)


def errors() -> None:
    rows = []
    for name, (problem, exact) in _PROBLEMS.items():
        methods = {"the edge's term": partial(_by_gradient, problem, _hard)}
        methods |= {f"differences of ±{x}": partial(_by_differences, problem, x) for x in _STEPS}
        for x in _WIDTHS:
            soft = partial(lambda width, gap: (gap / width).sigmoid(), x)
            methods[f"a sigmoid of width {x}"] = partial(_by_gradient, problem, soft)
        found = accuracy(methods, torch.tensor(exact), torch.ones(()), repeats=30)
        ours = found["the edge's term"].cost
        rows += [[name, k, x.seconds, math.sqrt(x.error), x.cost / ours] for k, x in found.items()]
    header = ["quantity", "method", "seconds", "root mean squared error", "error x s, over ours"]
    report("Beside what users do now", header, rows)


def _tail(size: Tensor, edge: Tensor) -> tuple[dmh.Chains, Callable[..., Tensor]]:
    return _sample(lambda x: -0.5 * (x / size) ** 2, 0), lambda x: x > edge


def _particles(size: Tensor, edge: Tensor) -> tuple[dmh.Chains, Callable[..., Tensor]]:
    """100 in a plane, in a trap, with a penalty for each pair that is too close."""

    def log_prob(x: Tensor) -> Tensor:
        squares = (x[:, :, None] - x[:, None]).square().sum(3)
        close = (squares < 0.01 * edge).sum((1, 2))
        return (
            -0.5 * (x / size).square().sum((1, 2))
            - 0.1 * size * (-squares).exp().mean((1, 2))
            - 0.2 * close
        )

    start = torch.randn(64, 100, 2, dtype=_F64, generator=torch.Generator().manual_seed(0))
    chains = dmh.sample(log_prob, start, 100, warmup=0, proposal=dmh.RandomWalk(0.02), seed=0)
    return chains, lambda x: x.square().mean((1, 2))


def cost() -> None:
    rows = []
    for name, make in (("a tail", _tail), ("100 particles", _particles)):
        size, edge = _one(), _one()
        chains, f = make(size, edge)

        def gradient(moves: bool, estimator: str) -> None:
            edge.requires_grad_(moves)  # noqa: B023
            chains.expectation(f, estimator=estimator).backward()  # noqa: B023

        # Alternatives would take minutes among the particles, and hide the edge's cost.
        for estimator in ("dmh", "score")[make is _particles :]:
            calls = {str(x): partial(gradient, x, estimator) for x in (False, True)}
            still, moving = side_by_side(calls, repeats=3).values()
            rows.append([name, estimator, still, moving, moving / still])
    report(
        "Forward and backward", ["target", "estimator", "fixed edge s", "moving s", "ratio"], rows
    )


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        errors()
        cost()
