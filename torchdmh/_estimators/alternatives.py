"""Follows alternatives until they meet the primal, extending the primal where they outlast it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._engine.pool import new_sweep, run_pool
from .._engine.primal import Start
from .._engine.progress import SILENT, Progress
from .._kernels.records import Pool
from .._run.run import Run
from .._target.density import Rows
from ..proposals._fused import walk_factor
from .branches import Branches
from .functional import Evaluator, Functional
from .windows import Windows

_EXTENSION_ELEMENTS = 1 << 23
_LONGEST_EXTENSION, _WALK_SPARE = 1024, 3
# Picking out the rows that moved costs about this many nanoseconds for each row of the pool.
_SELECTION_COST = 40
_LONGEST_WAIT = 10_000
# With no max_meeting_time, a wait that has cost this many counted nanoseconds goes on only while
# this share of the alternatives meets each time that it doubles.
_CHEAP_WAIT, _WORTH_WAITING = 1e10, 0.1


class _PoolValues:
    """``f`` on a pool. A costly or thinned ``f`` is only evaluated on the rows that need it."""

    def __init__(self, functional: Functional, evaluate: Evaluator) -> None:
        self._function, self._width = evaluate, functional.width
        self._work, self._cost = functional.run.stepper.work, functional.cost
        self._needs_chains = functional.by_chain or evaluate != functional.evaluate
        on_cpu = functional.run.tape.states.device.type == "cpu"
        self._selective = (
            on_cpu and functional.cost.row > 2 * _SELECTION_COST + 4 * functional.layout.size
        )
        self._pool: Pool | None = None

    def _evaluate(self, *inputs: Tensor) -> Tensor:
        self._work.spent += self._cost.call + len(inputs[0]) * self._cost.row
        return self._function(*inputs)

    def __call__(self, pool: Pool, windows: Windows, chain_ids: Tensor, context: Rows) -> Tensor:
        is_new = pool is not self._pool
        if is_new:
            self._pool, self._windows = pool, pool.live.states[:, :: windows.thin, : self._width]
        inputs = (
            self._windows,
            chain_ids[pool.live.chain] if self._needs_chains else pool.slot,
            *context,
        )
        if not self._selective and windows.thin == 1:
            return self._evaluate(*inputs)
        if is_new and windows.thin == 1:
            self._values = self._evaluate(*inputs).clone()
            return self._values
        if is_new:
            self._values = torch.zeros_like(pool.totals)
        needed = pool.moved if windows.thin == 1 else windows.ends_at(pool.live.step)
        if len(rows := needed.nonzero()[:, 0]):
            self._values.index_copy_(
                0, rows, self._evaluate(*(x.index_select(0, rows) for x in inputs))
            )
        return self._values


class _Patience:
    """Decides how long to wait, beyond the end of the tape, for alternatives that are apart."""

    def __init__(self, run: Run) -> None:
        self._run, self.waited, self._spent = run, 0, 0.0
        self._mark: tuple[int, float] = (0, math.inf)

    def is_spent(self, apart: int) -> bool:
        waited, before = self._mark
        if self._run.settings.max_meeting_time is not None or self.waited < 2 * waited:
            return False
        self._mark = self.waited, apart
        return self._spent > _CHEAP_WAIT and apart > (1 - _WORTH_WAITING) * before

    def wait(self, steps: int, chains: int, apart: int) -> None:
        step_cost = self._run.stepper.step_cost
        self._spent += steps * (step_cost(chains) + step_cost(apart))
        self.waited += steps


def _warn_of_unmet(functional: Functional, unmet: int, count: int, steps: int) -> None:
    stationary = not functional.run.settings.finite and not functional.lag
    score = "estimator='score', which needs no alternatives, or " if stationary else ""
    functional.run.warn(
        f"{unmet:,} of {count:,} alternatives ({unmet / count:.2%}) had not met the primal chain "
        f"after {steps:,} steps and were cut off, which biases the gradient. Use {score}a proposal "
        "that mixes faster, or raise max_meeting_time."
    )


def follow(
    functional: Functional,
    branches: Branches,
    evaluate: Evaluator,
    *,
    watch: Callable[[Pool], None] | None = None,
) -> Tensor:
    """``(branches, outputs)`` sums of ``f(alternative) - f(primal)``. Notes the meeting times.

    ``watch`` sees the pool before each sweep along the run's own tape.
    """
    run, span, thin = functional.run, functional.windows.span, functional.windows.thin
    stepper, cap = run.stepper, (run.settings.max_meeting_time or _LONGEST_WAIT) + span
    rows = min(run.density.cost.pool_rows, functional.cost.chunk_rows)
    values = _PoolValues(functional, evaluate)

    def observe(pool: Pool, chain_ids: Tensor, context: Rows) -> Tensor:
        if watch is not None and windows is functional.windows:
            watch(pool)
        return values(pool, windows, chain_ids, context)

    windows, waiting = functional.windows, branches.alternatives(span)
    owners = torch.arange(len(branches), device=branches.chain.device)
    times, unmet, totals = torch.full_like(owners, -1), 0, None
    # A walk speculates, so steps to spare cost it less than coming back for more.
    length = int(stepper.traits.mixing_time) * (_WALK_SPARE if walk_factor(stepper.proposal) else 1)
    length = min(max(length, 8), _LONGEST_EXTENSION)
    patience = _Patience(run)
    with Progress(run.settings.progress, "alternatives", len(branches)) as progress:
        while True:
            sweep = new_sweep(
                stepper, windows.tape, waiting, functional.reference(windows, evaluate), rows, cap
            )
            run_pool(stepper, sweep, observe, progress if totals is None else SILENT)
            totals = sweep.totals if totals is None else totals.index_add_(0, owners, sweep.totals)
            met = waiting.streak > 0
            times[owners[met]] = (waiting.age - waiting.streak + 1)[met]
            at_end = (waiting.streak <= span) & (waiting.step == windows.tape.steps)
            if not run.settings.finite:
                at_end &= waiting.age < cap
                if patience.is_spent(int(at_end.sum())):
                    at_end, cap = torch.zeros_like(at_end), patience.waited + span
            unmet += int(((waiting.streak <= span) & ~at_end).sum())
            if run.settings.finite or not at_end.any():
                break
            progress.advance(0)
            owners, waiting = owners[at_end], waiting[at_end]
            chains, chain = waiting.chain.unique(return_inverse=True)
            waiting = replace(waiting, chain=chain, step=torch.zeros_like(chain))
            steps = min(length, max(_EXTENSION_ELEMENTS // (len(chains) * run.tape.width), 1))
            steps = thin * math.ceil(steps / thin)
            patience.wait(steps, len(chains), len(waiting))
            tape = stepper.run(Start.after(windows.tape).of_chains(chains), steps)
            windows = windows.continued(tape, chains)
            length = min(2 * length, _LONGEST_EXTENSION)

    run.meeting_times = times
    if unmet:
        _warn_of_unmet(functional, unmet, len(branches), cap - span)
    return totals
