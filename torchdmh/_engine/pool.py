"""Runs alternatives alongside one tape, through a pool of rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._graph.record import Batched
from .._kernels import bind
from .._kernels.records import Alternatives, Kind, Pool, Purpose, Sweep, Tape
from .._target.density import Rows, infinite_density_error
from ..proposals import Point, Random, Target, Transition
from ..proposals._fused import fused
from . import memory
from .extension import Extension
from .primal import Stepper
from .progress import Progress
from .rows import submit, take_rows

# Once nothing is waiting, the pool narrows whenever this share of its rows is still in use.
_NARROW_AT, _NARROWEST = 0.7, 8
# A call that costs under this many times an empty one gains little, so narrowing comes later.
_WORTH_NARROWING, _NARROW_LATE = 2, 0.15
_BRIEF = 2e6  # counted nanoseconds of sweeps, which narrowing would not shorten
# Reading the counters makes the host wait for an accelerator.
_SWEEPS_PER_LOOK = {"cpu": 1}


@dataclass(frozen=True)
class Reference:
    """``f`` along a tape. See ``Sweep`` for the fields."""

    values: Tensor
    value_index: Tensor
    count_from: int
    thin: int


# f on a pool, as (rows, outputs) wide values, given the tape's chain_ids and the rows' context.
Observer = Callable[[Pool, Tensor, Rows], Tensor]


def new_sweep(
    stepper: Stepper, tape: Tape, waiting: Alternatives, reference: Reference, rows: int, cap: int
) -> Sweep:
    rows, device = min(rows, len(waiting)), tape.states.device
    live = Alternatives(*(x[:rows].clone() for x in vars(waiting).values()))
    proposal, outputs = fused(stepper.proposal, coupled=True), reference.values.shape[1]
    candidates, scratch = proposal.buffers(live.states[:, 0], tape.dim)
    pool = Pool(
        rows,
        live,
        slot=torch.full((rows,), -1, device=device),
        candidates=candidates,
        scratch=scratch,
        totals=reference.values.new_zeros(rows, outputs),
        moved=torch.ones(rows, dtype=torch.bool, device=device),
    )
    return Sweep(
        tape,
        proposal,
        pool,
        waiting,
        count=len(waiting),
        window=waiting.states.shape[1],
        outputs=outputs,
        count_from=reference.count_from,
        thin=reference.thin,
        cap=cap,
        values=reference.values,
        value_index=reference.value_index,
        totals=memory.empty((len(waiting), outputs), reference.values.dtype, device),
        counters=torch.zeros(3, dtype=torch.int64, device=device),
    )


def _results(
    stepper: Stepper, sweep: Sweep, chain_ids: Tensor, context: Rows, evaluate: Batched
) -> tuple[Tensor | None, ...]:
    """The candidates' log densities, and their gradients or corrections."""
    tape, live = sweep.tape, sweep.pool.live
    if sweep.proposal.kind is not Kind.PYTHON:
        return (*evaluate(sweep.pool.candidates, *context), None)[:2]
    # A row at the end of the tape only waits for its f, and its proposal is ignored.
    step = live.step.clamp(max=tape.steps - 1)
    move = live.chain * tape.steps + step

    def taped(states: Tensor, log_prob: Tensor, index: Tensor) -> Point:
        return stepper.point(take_rows(states, index), log_prob.take(index))

    key = tape.seed, chain_ids, step + tape.first_step
    primal = Transition(
        taped(tape.states, tape.log_prob, move + live.chain),
        taped(tape.proposals, tape.proposed_log_prob, move),
        Random(*key, torch.full_like(step, Purpose.PROPOSE)),
    )
    current = stepper.point(live.states[:, 0], live.log_prob)
    target = Target(evaluate, context, stepper.density.context.keys)
    coupled = stepper.in_python.couple(
        current, primal, target, Random(*key, live.age << 4 | Purpose.COUPLE)
    )
    return submit(stepper.proposal, coupled, current, sweep.pool.candidates)


def _run_at_width(
    stepper: Stepper,
    sweep: Sweep,
    observe: Observer,
    progress: Progress,
    extension: Extension,
    retired: int,
) -> int:
    """Sweeps until the pool is empty or worth narrowing. Returns how many have ``retired``."""
    density, pool, device = stepper.density, sweep.pool, sweep.totals.device
    in_python = sweep.proposal.kind is Kind.PYTHON
    kernel = bind(sweep, device)
    kernel()
    chain_ids, context = pool.live.chain, cast(Rows, ())
    step_cost, per_look = stepper.step_cost(pool.rows), _SWEEPS_PER_LOOK.get(device.type, 16)
    share = _NARROW_AT if step_cost > _WORTH_NARROWING * stepper.step_cost(0) else _NARROW_LATE
    if pool.rows <= _NARROWEST or step_cost * (sweep.cap - 1) < _BRIEF:
        share = 0
    while sweep.count - retired > share * pool.rows:
        for _ in range(min(per_look, sweep.cap - 1)):
            if in_python or density.context:
                chain_ids = sweep.tape.chain_ids[pool.live.chain]
                context = density.rows(chain_ids)
            log_prob, extra = extension.beside(
                partial(_results, stepper, sweep, chain_ids, context)
            )
            kernel(log_prob, extra, observe(pool, sweep.tape.chain_ids, context))
        _, now, saw_infinity = sweep.counters.tolist()
        if saw_infinity:
            raise infinite_density_error("an alternative's proposal")
        progress.advance(now - retired)
        retired = now
    return retired


def run_pool(
    stepper: Stepper,
    sweep: Sweep,
    observe: Observer,
    progress: Progress,
    extension: Extension | None = None,
) -> None:
    """Advances every waiting alternative until it meets, reaches the cap or runs out of tape."""
    retired, extension = 0, extension or Extension(stepper, sweep.tape, 0)
    while True:
        with stepper.density.cost.threads(sweep.pool.rows), stepper.density.frozen:
            retired = _run_at_width(stepper, sweep, observe, progress, extension, retired)
        if retired == sweep.count:
            return
        sweep = replace(sweep, pool=sweep.pool[(sweep.pool.slot >= 0).nonzero()[:, 0]])
