"""Quantities with an edge that moves, each with its exact derivative at theta = 1."""

import math
from typing import NamedTuple

import torch
from torch.distributions import Exponential, Gamma, Normal, Uniform

import torchdmh as dmh

from ..helpers import F64, gaussian

NORMAL = Normal(torch.zeros((), dtype=F64), 1.0)
pdf, cdf = (lambda x: math.exp(-x * x / 2) / math.sqrt(2 * math.pi)), NORMAL.cdf
first = lambda x: x[:, 0]


class Case(NamedTuple):
    """``make`` gives the log density and f. ``noise`` bounds the error of 256 chains of 1,000."""

    make: object
    exact: float
    noise: float
    start: tuple = (0.0,)


def slope(function):
    theta = torch.tensor(1.0, dtype=F64, requires_grad=True)
    return torch.autograd.grad(function(theta), theta)[0].item()


def walled(inside, log_prob):
    return lambda x: torch.where(inside(x), log_prob(x), -math.inf)


def above(t):
    return NORMAL.log_prob(t).exp() / cdf(-t)


def stepped(t, size=1.5):
    return math.expm1(size) * NORMAL.log_prob(t).exp() / (cdf(t) + math.exp(size) * cdf(-t))


def rods(theta):
    def apart(x):
        gaps = (x[:, :, None] - x[:, None]).abs() + 9 * torch.eye(4, dtype=x.dtype)
        inside = ((x > 0) & (x < 8)).all(1)
        return (gaps > theta).flatten(1).all(1) & inside

    return walled(apart, lambda x: 0 * x[:, 0]), lambda x: x.amin(1)


GAUSSIAN, TRUNCATED = gaussian(), slope(above)
# The noise is that of the design's prototype, with half a unit in its last digit.
TABLE = {
    "tail": Case(lambda t: (GAUSSIAN, lambda x: x[:, 0] > t), -pdf(1), 0.0075),
    "failure": Case(
        lambda t: (GAUSSIAN, lambda x: x.sum(1) / 5**0.5 > 3 * t), -3 * pdf(3), 0.0035, (0.0,) * 5
    ),
    "uniform": Case(
        lambda t: (lambda x: Uniform(0 * t, t).log_prob(x[:, 0]), first), 0.5, 0.015, (0.5,)
    ),
    "truncated": Case(
        lambda t: (walled(lambda x: x[:, 0] > t, GAUSSIAN), first), TRUNCATED, 0.025, (1.5,)
    ),
    "step": Case(
        lambda t: (lambda x: GAUSSIAN(x) + 1.5 * (x[:, 0] > t), first), slope(stepped), 0.025
    ),
    "ball": Case(
        lambda t: (
            walled(lambda x: x.norm(dim=1) < t, lambda x: 0 * x[:, 0]),
            lambda x: x.square().sum(1),
        ),
        10 / 7,
        0.045,
        (0.0,) * 5,
    ),
    "rods": Case(rods, -0.6, 0.045, (1.0, 3.0, 5.0, 7.0)),
}


def in_f(f, exact, noise, dim=1):
    return Case(lambda t: (GAUSSIAN, lambda x: f(x.squeeze(1), t)), exact, noise, (0.0,) * dim)


HAZARDS = {
    "twice": in_f(lambda x, t: (x > t) & (x.exp() >= t.exp()) & ~(2 * t > 2 * x), -pdf(1), 0.0075),
    "covered": in_f(lambda x, t: (x > t) & (x.square() > t.square()), -pdf(1), 0.012),
    "in both": Case(
        lambda t: (lambda x: GAUSSIAN(x) + 1.5 * (x[:, 0] > t), lambda x: x[:, 0] ** 3 > t**3),
        slope(lambda t: math.exp(1.5) * cdf(-t) / (cdf(t) + math.exp(1.5) * cdf(-t))),
        0.02,
    ),
    "near edges": in_f(lambda x, t: (x > t) & (x < 1.15), -pdf(1), 0.04),
    "two that move": in_f(lambda x, t: (x > t) & (x < 1.2 * t), 1.2 * pdf(1.2) - pdf(1), 0.04),
    "rare part": in_f(
        lambda x, t: (x[:, 0] > t) * (x[:, 1] > 2.5),
        -pdf(1) * cdf(torch.tensor(-2.5)).item(),
        0.001,
        2,
    ),
    "atom": in_f(lambda x, t: x.relu() > 0.3 * t, -0.3 * pdf(0.3), 0.01),
    "sign": in_f(lambda x, t: (x - t).sign(), -2 * pdf(1), 0.015),
    "floor": in_f(lambda x, t: (x - t / 3).floor(), -1 / 3, 0.03),
    "round": in_f(
        lambda x, t: (x / t).round().abs(),
        slope(lambda t: 2 * sum(cdf(-(k + 0.5) * t) for k in range(9))),
        0.05,
    ),
    "long": in_f(
        lambda x, t: (x.abs() * t).long(),
        slope(lambda t: 2 * sum(cdf(-k / t) for k in range(1, 9))),
        0.05,
    ),
    "bucketize": in_f(
        lambda x, t: torch.bucketize(x.contiguous(), torch.stack([-t, 0.5 * t, 2 * t])),
        pdf(1) - 0.5 * pdf(0.5) - 2 * pdf(2),
        0.03,
    ),
    "shifted support": Case(
        lambda t: (lambda x: Exponential(2 + 0 * t).log_prob(x[:, 0] - t), first), 1, 0.05, (1.5,)
    ),
    "fading wall": Case(
        lambda t: (lambda x: Gamma(4 + 0 * t, 1.0).log_prob(x[:, 0] - t), first), 1, 0.02, (3.0,)
    ),
    "many thresholds": in_f(
        lambda x, t: (x[:, None] > t * torch.linspace(0.6, 1.4, 5)).double().mean(1),
        -sum(k / 5 * pdf(k / 5) for k in range(3, 8)) / 5,
        0.04,
    ),
    "many entries": in_f(lambda x, t: (x > t).double().mean(1), -pdf(1), 0.03, 40),
}
CASES = TABLE | HAZARDS


def run(name, dtype=F64, chains=256, steps=1000, seed=0):
    case, theta = CASES[name], torch.tensor(1.0, dtype=dtype, requires_grad=True)
    log_prob, f = case.make(theta)
    start = torch.tensor(case.start, dtype=dtype).repeat(chains, 1)
    return dmh.sample(log_prob, start, steps, seed=seed), f, theta
