"""What the default Pyro call costs beside the first release, and how often good runs warn."""

from __future__ import annotations

import itertools
import math
import os
import signal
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

ROOT, FIRST_RELEASE = Path(__file__).parents[1], "bc79d64"
_MOST_SECONDS = 400
_CALL = """
import signal, time, torchdmh
from benchmarks.posteriors import problem
from torchdmh.examples import bodyfat
signal.alarm({limit})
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


def _seconds(package: Path, job: str, folder: str) -> float:
    """Infinite for a job that outlasts the limit."""
    paths = os.pathsep.join(map(str, [package, ROOT]))
    # The first release's own benchmarks are not unpacked, so both sides run these models.
    done = subprocess.run(
        [sys.executable, "-c", _CALL.format(limit=_MOST_SECONDS, job=job)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": paths, "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    if done.returncode == -signal.SIGALRM:
        return math.inf
    done.check_returncode()
    return float(done.stdout.split()[-1])


def against_the_first_release() -> None:
    with tempfile.TemporaryDirectory() as folder:
        old = Path(folder) / "old"
        old.mkdir()
        files = "torchdmh", "csrc", "setup.py", "setup.cfg", "README.md"
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, *files], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)
        build = [sys.executable, "setup.py", "build_ext", "--inplace"]
        environment = os.environ | {"TORCHDMH_NVCC": "none"}
        subprocess.run(build, cwd=old, env=environment, check=True, capture_output=True)
        rows: list[list[str | float]] = []
        for name, job in JOBS.items():
            before, now = (_seconds(package, job, folder) for package in (old, ROOT))
            if math.isinf(before):
                rows.append([name, f"over {_MOST_SECONDS}", now, f"over {_MOST_SECONDS / now:.1f}"])
            else:
                rows.append([name, before, now, before / now])
    report("The whole default call", ["job", f"{FIRST_RELEASE} s", "now s", "speed-up"], rows)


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
    against_the_first_release()
