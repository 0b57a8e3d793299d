"""Body fat as a Pyro model: torchdmh beside Pyro's own samplers."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import pyro
import torch
from pyro.infer import MCMC, NUTS, RandomWalkKernel
from torch import Tensor

import torchdmh as dmh
from torchdmh.examples import bodyfat

from .bodyfat import EXACT, X, Y
from .common import accuracy, report, report_accuracy, side_by_side

ARGS = X, Y, torch.ones(13, dtype=torch.float64)
SITES = "beta", "intercept", "sigma"


def _pyro_draws(kernel: Any, warmup: int, steps: int, seed: int = 0) -> dict[str, Tensor]:
    pyro.set_rng_seed(seed)
    mcmc = MCMC(kernel, steps, warmup, disable_progbar=True)
    mcmc.run(*ARGS)
    return mcmc.get_samples()


def _nuts(seed: int) -> Tensor:
    # A dense mass matrix and the JIT are Pyro's best on this posterior.
    kernel = NUTS(bodyfat.model, full_mass=True, jit_compile=True, ignore_jit_warnings=True)
    draws = _pyro_draws(kernel, 300, 2000, seed)
    tails = ((torch.stack([draws["intercept"] - Y.mean(), draws["sigma"]]) / 9.2) ** 2 / 3).log1p()
    score = math.log(2) * (-0.5 * draws["beta"].square().sum(1) - 2 * tails.sum(0))
    return (score - score.mean()) @ torch.column_stack([draws[site] for site in SITES]) / len(score)


def _ours(seed: int, **options: Any) -> Tensor:
    report = dmh.pyro.sensitivity(bodyfat.model, ARGS, seed=seed, progress=False, **options)
    return torch.hstack([report.prior[site].value for site in SITES])


def main() -> None:
    walk = partial(
        dmh.pyro.sample,
        bodyfat.model,
        ARGS,
        num_chains=64,
        num_steps=1000,
        warmup=0,
        proposal=dmh.RandomWalk(0.01),
        progress=False,
    )
    theirs = lambda: _pyro_draws(RandomWalkKernel(bodyfat.model), 0, 1000)
    peer, own = side_by_side({"peer": theirs, "own": walk}, repeats=3).values()
    row = [f"{1e3 * peer:,.0f}", 1e3 * own / 64, 64 * peer / own]
    report(
        "A random-walk step of one chain",
        ["Pyro µs", "ours µs, 64 chains, eager", "speed-up"],
        [row],
    )

    estimators = {
        "Pyro NUTS": _nuts,
        "defaults": _ours,
        "control=None": partial(_ours, control=None),
        '"combined"': partial(_ours, estimator="combined"),
        "compile=True": partial(_ours, compile=True),
    }
    results = accuracy(estimators, EXACT["prior"], EXACT["sd"], repeats=3)
    report_accuracy("Prior sensitivity of the Pyro model, warm-up included", results, "Pyro NUTS")
