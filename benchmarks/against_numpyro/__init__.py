"""How long a sensitivity report takes, beside NumPyro's NUTS and a covariance."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from pathlib import Path

from ..common import report
from .data import NAMES

_LEAST_TOLERANCE, _MOST_TOLERANCE = 0.02, 0.2
_SCALED = "logistic", "hierarchy", "arma", "hidden_markov"


def job(side: str, what: str, name: str, size: int = 1, *tolerance: float) -> dict[str, float]:
    """In a new process on one core. Neither side has a cache on disk."""
    command = [sys.executable, "-m", f"{__package__}.job", side, what, name, size, *tolerance]
    core = max(os.sched_getaffinity(0))
    printed = subprocess.check_output(
        list(map(str, command)),
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        preexec_fn=lambda: os.sched_setaffinity(0, {core}),
    )
    return json.loads(printed.splitlines()[-1])


def main() -> None:
    calls, gradients, scaling = [], [], []
    for name in NAMES:
        label, theirs, ours = (
            name.replace("_", " "),
            job("theirs", "fit", name),
            job("ours", "fit", name),
        )
        tolerance = min(max(theirs["error"], _LEAST_TOLERANCE), _MOST_TOLERANCE)
        quick = job("ours", "fit", name, 1, tolerance)
        calls.append([label, theirs["seconds"], theirs["error"]])
        for found in (ours, quick):
            calls[-1] += found["seconds"], found["seconds"] / theirs["seconds"], found["error"]
        jax, own = (1000 * job(x, "gradient", name)["seconds"] for x in ("theirs", "ours"))
        gradients.append([label, jax, own, own / jax])
        if name in _SCALED:
            large = job("ours", "fit", name, 10)
            scaling.append([label, *(large[key] / ours[key] for key in ("seconds", "MB"))])
    columns = [
        f"{x}{y}" for x in ("default", "with a tolerance") for y in (" s", ": ratio", ": error")
    ]
    report("The whole call", ["model", "NumPyro s", "its error", *columns], calls)
    report("Value and gradient of 256 rows", ["model", "JAX ms", "our ms", "ratio"], gradients)
    report("Ten times the data", ["model", "times the seconds", "times the memory"], scaling)
