"""Are the defaults of ``pyro.sensitivity`` right on untidy posteriors, or is the user told?"""

from __future__ import annotations

import statistics
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import torchdmh as dmh

from ..common import report, timed
from . import hierarchies, modes, regressions
from .reference import Problem, answers

MODELS: dict[str, Callable[[], Problem]] = {
    name: make
    for module in (regressions, hierarchies, modes)
    for name, make in vars(module).items()
    if getattr(make, "__module__", "") == module.__name__ and not name.startswith("_")
}
SEEDS, TOLERANCE = range(5), 0.1
_MOST_ERRORS, _MOST_SD_ERROR = 4.5, 0.1


def problem(name: str) -> Problem:
    torch.manual_seed(0)
    return MODELS[name]()


@dataclass(frozen=True)
class Trial:
    seconds: float
    errors: float  # the largest miss of a mean or a sensitivity, in standard errors
    sd_error: float
    warnings: list[str]
    kernel: str

    @property
    def is_right(self) -> bool:
        return self.errors <= _MOST_ERRORS and self.sd_error <= _MOST_SD_ERROR


def attempt(
    problem: Problem,
    exact: dict[str, tuple[Tensor, Tensor]],
    seed: int,
    tolerance: float | None = None,
) -> Trial:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, found = timed(
            lambda: dmh.pyro.sensitivity(
                problem.model, seed=seed, progress=False, tolerance=tolerance, **problem.options
            )
        )
    flat = lambda parts: torch.cat([part.flatten().double() for part in parts])
    misses = []
    for kind in ("mean", "prior", "likelihood"):
        value, error = map(flat, zip(*getattr(found, kind).values(), strict=True))
        misses.append((value - exact[kind][0]).abs() / error.hypot(exact[kind][1]))
    sd_error = (flat(found.sd.values()) / exact["sd"][0] - 1).abs().max()
    told = [str(w.message) for w in caught if issubclass(w.category, dmh.SamplingWarning)]
    return Trial(seconds, float(flat(misses).max()), float(sd_error), told, _kernel(found.chains))


def _kernel(chains: dmh.Chains) -> str:
    local, *jump = getattr(chains.proposal, "proposals", [chains.proposal])
    thinned = getattr(chains, "thin", 1) > 1
    return " + ".join([type(local).__name__, *["jump"] * len(jump), *["thin"] * thinned])


def _row(
    name: str, exact: dict[str, tuple[Tensor, Tensor]], tolerance: float | None
) -> list[object]:
    trials = [attempt(problem(name), exact, seed, tolerance) for seed in SEEDS]
    return [
        name.replace("_", " "),
        len(exact["sd"][0]),
        statistics.mode(trial.kernel for trial in trials),
        statistics.median(trial.seconds for trial in trials),
        f"{max(trial.errors for trial in trials):.1f}",
        f"{max(trial.sd_error for trial in trials):.1%}",
        sum(bool(trial.warnings) for trial in trials),
        sum(not trial.is_right and not trial.warnings for trial in trials),
    ]


def main() -> None:
    exact = {name: answers(problem(name)) for name in MODELS}
    header = ["model", "latents", "kernel", "seconds", "worst miss, s.e.", "worst s.d."]
    for title, tolerance in (("The defaults", None), (f"A tolerance of {TOLERANCE}", TOLERANCE)):
        rows = [_row(name, exact[name], tolerance) for name in MODELS]
        report(f"{title} over {len(SEEDS)} seeds", [*header, "warned", "silently wrong"], rows)
