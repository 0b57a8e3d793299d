"""What all of a report's influences and hyperparameters cost, beside the run itself."""

from __future__ import annotations

import json
import resource
import subprocess
import sys
from pathlib import Path

import torch

from torchdmh.examples import bodyfat

from .against_numpyro import data, ours
from .common import report, timed

_JOBS = {
    "body fat": lambda: bodyfat.study("original", seed=0, progress=False),
    "large hierarchy": lambda: ours.fit("large_hierarchy", data.large_hierarchy()),
    "ARMA": lambda: ours.fit("arma", data.arma()),
}


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _job(name: str) -> list[float]:
    torch.set_default_dtype(torch.float64)
    run, found = timed(_JOBS[name])
    before = _peak()
    more = [timed(lambda x=x: getattr(found, x))[0] for x in ("influence", "hyperparameters")]
    return [run, *more, sum(more) / run, _peak() - before]


def main() -> None:
    command, root = [sys.executable, "-m", __name__], Path(__file__).parents[1]
    rows = [[x, *json.loads(subprocess.check_output([*command, x], cwd=root))] for x in _JOBS]
    header = ["model", "run s", "influence s", "hyperparameters s", "over the run", "more MB"]
    report("What the answer rests on", header, rows)


if __name__ == "__main__":
    print(json.dumps(_job(sys.argv[1])))
