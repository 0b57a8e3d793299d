"""Follows alternatives until they meet the primal, extending the primal where they outlast it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._engine.pool import new_sweep, run_pool
from .._engine.primal import Start
from .._engine.progress import SILENT, Progress
from .._errors import warn
from .._kernels.records import Pool
from .._target.density import Rows
from .branches import Branches
from .functional import Evaluator, Functional, Windows

_EXTENSION_ELEMENTS = 1 << 23
_LONGEST_EXTENSION = 1024
# Picking out the rows that moved costs about this many nanoseconds for each row of the pool.
_SELECTION_COST = 40


class _PoolValues:
    """``f`` on a pool. A costly ``f`` is only evaluated on the rows that moved."""

    def __init__(self, functional: Functional, evaluate: Evaluator) -> None:
        self._evaluate, self._dim = evaluate, functional.run.tape.dim
        self._needs_chains = evaluate != functional.evaluate
        on_cpu = functional.run.tape.states.device.type == "cpu"
        self._selective = (
            on_cpu and functional.cost.row > 2 * _SELECTION_COST + 4 * functional.layout.size
        )
        self._pool: Pool | None = None

    def __call__(self, pool: Pool, chain_ids: Tensor, context: Rows) -> Tensor:
        is_new = pool is not self._pool
        if is_new:
            self._pool, self._windows = pool, pool.live.states[..., : self._dim]
        inputs = (
            self._windows,
            chain_ids[pool.live.chain] if self._needs_chains else pool.slot,
            *context,
        )
        if not self._selective:
            return self._evaluate(*inputs)
        if is_new:
            self._values = self._evaluate(*inputs).clone()
        elif len(rows := pool.moved.nonzero()[:, 0]):
            self._values.index_copy_(
                0, rows, self._evaluate(*(x.index_select(0, rows) for x in inputs))
            )
        return self._values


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
    run, lag = functional.run, functional.lag
    stepper, cap = run.stepper, run.settings.max_meeting_time + lag
    rows = min(run.density.cost.pool_rows, functional.cost.chunk_rows)
    values = _PoolValues(functional, evaluate)

    def observe(pool: Pool, chain_ids: Tensor, context: Rows) -> Tensor:
        if watch is not None and windows is functional.windows:
            watch(pool)
        return values(pool, chain_ids, context)

    windows, waiting = functional.windows, branches.alternatives(lag)
    owners = torch.arange(len(branches), device=branches.chain.device)
    times, unmet, totals = torch.full_like(owners, -1), 0, None
    length = min(max(int(stepper.proposal._mixing_time(run.tape.dim)), 8), _LONGEST_EXTENSION)
    with Progress(run.settings.progress, "alternatives", len(branches)) as progress:
        while True:
            sweep = new_sweep(
                stepper, windows.tape, waiting, functional.reference(windows, evaluate), rows, cap
            )
            run_pool(stepper, sweep, observe, progress if totals is None else SILENT)
            totals = sweep.totals if totals is None else totals.index_add_(0, owners, sweep.totals)
            met = waiting.streak > 0
            times[owners[met]] = (waiting.age - waiting.streak + 1)[met]
            at_end = (waiting.streak <= lag) & (waiting.step == windows.tape.steps)
            if not run.settings.finite:
                at_end &= waiting.age < cap
            unmet += int(((waiting.streak <= lag) & ~at_end).sum())
            if run.settings.finite or not at_end.any():
                break
            progress.advance(0)
            owners, waiting = owners[at_end], waiting[at_end]
            chains, chain = waiting.chain.unique(return_inverse=True)
            waiting = replace(waiting, chain=chain, step=torch.zeros_like(chain))
            steps = min(length, max(_EXTENSION_ELEMENTS // (len(chains) * run.tape.width), 1))
            tape = stepper.run(Start.after(windows.tape).of_chains(chains), steps)
            windows = Windows(tape, lag, 1, windows.last_states(chains))
            length = min(2 * length, _LONGEST_EXTENSION)

    run.meeting_times = times
    if unmet:
        warn(
            f"{unmet:,} of {len(branches):,} alternatives ({unmet / len(branches):.2%}) had not "
            f"met the primal chain after {cap - lag:,} steps and were cut off, which biases the "
            "gradient. Use a proposal that mixes faster, or raise max_meeting_time."
        )
    return totals
