"""What the default Pyro call costs, and how often good runs warn."""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import torch

import torchdmh as dmh

from .common import report, side_by_side
from .posteriors import problem

ROOT = Path(__file__).parents[1]
_CALL = """
import time, torchdmh
from benchmarks.posteriors import problem
from torchdmh.examples import bodyfat
start = time.perf_counter()
{job}
print(time.perf_counter() - start)
"""
_STUDY = "torchdmh.pyro.sensitivity(problem({!r}).model, seed=0, progress=False)"
JOBS = {
    "large regression": _STUDY.format("large_regression"),
    "large hierarchy": _STUDY.format("large_hierarchy"),
    "make demo": "bodyfat.main([])",
}
TARGETS = {
    "Gaussian": lambda x: -0.5 * x.square().sum(1),
    "Student, 7 degrees of freedom": lambda x: -4 * (x.square() / 7).log1p().sum(1),
    "log of a Gamma": lambda x: (2 * x - x.exp()).sum(1),
    "half-normal": lambda x: torch.where((x > 0).all(1), -0.5 * x.square().sum(1), -torch.inf),
}
# Chains, dimensions and draws.
SIZES = [(1, 2, 1000), (4, 3, 500), (16, 1, 200), (64, 5, 20), (256, 3, 120)]
PROPOSALS = [dmh.RandomWalk] * 4 + [dmh.MALA]


def whole_calls() -> None:
    rows, settings = [], {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
    for name, job in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", _CALL.format(job=job)]
            printed = subprocess.check_output(command, cwd=folder, env=os.environ | settings)
        rows.append([name, float(printed.split()[-1])])
    report("The whole default call", ["job", "seconds"], rows)


def the_default_against_the_score() -> None:
    rows = []
    for name in ("small_regression", "logistic_regression", "hierarchy_with_weak_data"):
        call = partial(dmh.pyro.sensitivity, problem(name).model, seed=0, progress=False)
        calls = {"default": call, "score": partial(call, estimator="score")}
        default, score = side_by_side(calls, repeats=3).values()
        rows.append([name.replace("_", " "), default, score, default / score])
    report("sensitivity", ["model", "default s", '"score" s', "ratio"], rows)


def false_alarms() -> None:
    rows, seeds = [], itertools.count()
    for name, log_prob in TARGETS.items():
        runs = alarms = 0
        for (chains, dim, steps), kind in itertools.product(SIZES * 4, PROPOSALS):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                init = torch.ones(chains, dim)
                dmh.sample(log_prob, init, steps, proposal=kind(), seed=next(seeds), progress=False)
            runs, alarms = runs + 1, alarms + bool(caught)
        rows.append([name, runs, alarms])
    report("Warnings on well-mixed targets", ["target", "runs", "warned"], rows)


def main() -> None:
    false_alarms()
    the_default_against_the_score()
    whole_calls()
