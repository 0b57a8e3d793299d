"""``control="auto"`` beside ``control=None``: where it gains, and what it costs where it cannot."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

import torchdmh as dmh

from . import bodyfat, targets
from .common import accuracy, report

Case = tuple[str, targets.Problem, dmh.Proposal, tuple[int, int], int]


def _cases() -> list[Case]:
    logistic = targets.logistic()
    shape = torch.linalg.cholesky(logistic.start(20_000, 0).T.cov())
    gaussian = targets.gaussian(5)
    # The derivative of P(x > 1) in the location.
    density = torch.distributions.Normal(0.0, 1.0).log_prob(torch.ones(1)).exp().double()
    indicator = replace(gaussian, f=lambda x: x[:, :1] > 1, exact=density)
    moon = dmh.RandomWalk(scale_tril=torch.tensor([[2.4, 0], [-1.9, 1.4]]))
    walk, mean = dmh.RandomWalk(2.4), lambda x: x
    return [
        ("logistic regression", logistic, dmh.MALA(0.95, scale_tril=shape), (256, 250), 4),
        ("dual moon", targets.dual_moon(), moon, (256, 500), 40),
        ("ReLU energy", targets.mlp(relu=True, f=mean), walk, (256, 200), 20),
        ("indicator", indicator, dmh.MALA(1.2), (256, 500), 100),
        ("training call", targets.mlp(f=mean), walk, (256, 10), 100),
    ]


def _estimate(case: Case, chosen: list[str], seed: int, **options: str | None) -> Tensor:
    _, problem, proposal, size, _ = case
    chains = problem.sample(proposal, *size, seed)
    if len(problem.exact) == 1:
        mean = chains.expectation(problem.f, **options)
        estimate = torch.autograd.grad(mean.sum(), problem.theta)[0][None]
    else:
        estimate = chains.gradient(problem.f, problem.theta, **options).value
    chosen.append(chains._run.control.split(",")[0])
    return estimate


def _gains() -> None:
    rows = []
    for case in _cases():
        name, problem, *_, repeats = case
        for estimator in ("dmh", "score"):
            chosen: list[str] = []
            run = partial(_estimate, case, estimator=estimator)
            both = {"plain": partial(run, [], control=None), "auto": partial(run, chosen)}
            plain, auto = accuracy(both, problem.exact, problem.sd, repeats).values()
            ratios = auto.seconds / plain.seconds, plain.error / auto.error, plain.cost / auto.cost
            rows.append([name, estimator, max(chosen, key=chosen.count), *ratios])
    header = ["target", "estimator", "chosen", "time", "less error", "accuracy per second"]
    report('control="auto" over None, eager', header, rows)


def _coverage(runs: int = 30) -> None:
    mala = dmh.MALA(1.03, scale_tril=bodyfat.tril())
    covered = dict.fromkeys(("dmh", "score", "combined"), 0.0)
    for seed in range(runs):
        chains = bodyfat.sample(128, 100, seed, proposal=mala)
        for estimator in covered:
            value, stderr = chains.gradient(
                bodyfat.constrained, bodyfat.THETA, estimator=estimator, control=2
            )
            inside = (value - bodyfat.EXACT["prior"]).abs() < 1.96 * stderr
            covered[estimator] += float(inside.double().mean()) / runs
    row = [f"{share:.1%}" for share in covered.values()]
    report("Coverage of 95% intervals on body fat", list(covered), [row])


def main() -> None:
    _gains()
    _coverage()
