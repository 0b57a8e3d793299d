"""One sweep of the pool: the native kernel beside its torch twin."""

from __future__ import annotations

import torch

import torchdmh as dmh
from torchdmh._engine.pool import Reference, new_sweep
from torchdmh._estimators.branches import Branches
from torchdmh._estimators.functional import Functional
from torchdmh._kernels import native, twin

from .common import report, timed

ROWS, DIM, SWEEPS = 4096, 15, 200


def main() -> None:
    walk = dmh.RandomWalk(scale_tril=0.6 * torch.eye(DIM))
    start = torch.randn(64, DIM, dtype=torch.float64)
    run = dmh.sample(lambda x: -0.5 * (x**2).sum(1), start, 2000, warmup=0, proposal=walk)._run
    functional = Functional(run, None, 0)
    reference = Reference(functional.values, functional.windows.index_by_state, 1, 1)
    kernels = {}
    for name, bind in (("native", native.load("cpu").bind), ("twin", twin.bind)):
        waiting = Branches.every(run.tape, run.fingerprint.values, 0).alternatives(0)
        sweep = new_sweep(run.stepper, run.tape, waiting, reference, ROWS, 10_000)
        kernels[name] = bind(sweep), sweep.pool
        kernels[name][0]()
    seconds = dict.fromkeys(kernels, 0.0)
    for _ in range(SWEEPS):
        for name, (kernel, pool) in kernels.items():
            (log_prob,), values = (
                run.density.evaluate(pool.candidates),
                pool.live.states[:, 0].clone(),
            )
            seconds[name] += timed(lambda: kernel(log_prob, None, values))[0] / SWEEPS  # noqa: B023
    row = [1e6 * seconds["native"], 1e6 * seconds["twin"], seconds["twin"] / seconds["native"]]
    report(f"One sweep, {DIM} dimensions, {ROWS} rows", ["native µs", "twin µs", "speed-up"], [row])
