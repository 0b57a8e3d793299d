"""Follows alternatives for some steps, or until they meet the primal, which is then extended."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._engine.extension import Extension
from .._engine.pool import Observer, Reference, new_sweep, run_pool
from .._engine.primal import Start
from .._engine.progress import SILENT, Progress
from .._engine.rows import spread
from .._kernels.records import Alternatives, Pool
from .._precision import widest
from .._run.run import Run
from .._target.density import Rows
from ..proposals._fused import walk_factor
from .branches import Branches
from .functional import Evaluator, Functional
from .pruning import keep_probabilities, least_share
from .tail import Reach
from .windows import Windows

_EXTENSION_ELEMENTS = 1 << 23
_LONGEST_EXTENSION, _WALK_SPARE = 1024, 3
# Picking out the rows that moved costs about this many nanoseconds for each row of the pool.
_SELECTION_COST = 40
_LONGEST_WAIT, _TRIAL_ALTERNATIVES = 10_000, 512
# A coupling that meets at all does so this often, within so many mixing times.
_SOME, _TIMES_TO_MEET = 0.1, 16
# With no max_meeting_time, a wait that has cost this many counted nanoseconds goes on only while
# this share of the alternatives meets each time that it doubles.
_CHEAP_WAIT, _WORTH_WAITING = 1e10, 0.1


class _PoolValues:
    """``f`` on a pool. A costly or thinned ``f`` is only evaluated on the rows that need it.

    Only the sums of the first ``summed`` alternatives are wanted, or by default of all.
    """

    def __init__(
        self,
        functional: Functional,
        evaluate: Evaluator,
        summed: int | None = None,
        watch: Callable[[Pool], None] | None = None,
    ) -> None:
        self.evaluate, self._width = evaluate, functional.width
        self._summed, self._watch, self._own = summed, watch, functional.windows
        self._needs_chains = functional.by_chain or evaluate != functional.evaluate
        on_cpu = functional.run.tape.states.device.type == "cpu"
        self._selective = (
            on_cpu and functional.cost.row > 2 * _SELECTION_COST + 4 * functional.layout.size
        )
        self._pool: Pool | None = None

    def __call__(self, windows: Windows, pool: Pool, chain_ids: Tensor, context: Rows) -> Tensor:
        if self._watch is not None and windows is self._own:
            self._watch(pool)
        is_new = pool is not self._pool
        if is_new:
            self._pool, self._windows = pool, pool.live.states[:, :: windows.thin, : self._width]
        inputs = (
            self._windows,
            chain_ids[pool.live.chain] if self._needs_chains else pool.slot,
            *context,
        )
        if not self._selective and windows.thin == 1:
            return self.evaluate(*inputs)
        if is_new:
            self._values = torch.zeros_like(pool.totals)
        if windows.thin > 1:
            needed = windows.ends_at(pool.live.step) & (pool.slot >= 0)
        else:
            needed = (pool.moved | is_new) & (pool.slot >= 0)
        if self._summed is not None:
            needed &= pool.slot < self._summed
        if len(rows := needed.nonzero()[:, 0]):
            self._values.index_copy_(
                0, rows, self.evaluate(*(x.index_select(0, rows) for x in inputs))
            )
        return self._values


class _Patience:
    """Decides how long to wait, beyond the end of the tape, for alternatives that are apart."""

    def __init__(self, run: Run, limit: int | None) -> None:
        self._run, self._limit, self.waited, self._spent = run, limit, 0, 0.0
        self._mark: tuple[int, float] = (0, math.inf)

    def is_spent(self, apart: int) -> bool:
        waited, before = self._mark
        if self._limit is not None or self.waited < 2 * waited:
            return False
        self._mark = self.waited, apart
        return self._spent > _CHEAP_WAIT and apart > (1 - _WORTH_WAITING) * before

    def wait(self, steps: int, chains: int, apart: int) -> None:
        step_cost = self._run.stepper.step_cost
        self._spent += steps * (step_cost(chains) + step_cost(apart))
        self.waited += steps


def _sweep(
    functional: Functional,
    extension: Extension,
    waiting: Alternatives,
    reference: Reference,
    observe: Observer,
    cap: int,
    progress: Progress,
) -> Tensor:
    """Takes ``waiting`` as far as ``cap`` and one tape allow, and returns what they summed."""
    run = functional.run
    rows = min(run.density.cost.pool_rows, functional.cost.chunk_rows)
    sweep = new_sweep(run.stepper, extension.tape, waiting, reference, rows, cap)
    run_pool(run.stepper, sweep, observe, progress, extension)
    return sweep.totals


def _times(alternatives: Alternatives) -> Tensor:
    return (alternatives.age - alternatives.streak + 1).masked_fill_(alternatives.streak == 0, -1)


def follow_for(
    functional: Functional,
    evaluate: Evaluator,
    branches: Branches,
    restarts: Alternatives,
    reach: Reach,
) -> tuple[Tensor, Tensor, Tensor]:
    """Follows both kinds for ``reach.steps`` steps, in one pool.

    Returns the branch points' sums of ``f(alternative) - f(primal)``, the restarts' last such
    difference, and the branch points' meeting times.
    """
    run, windows, count = functional.run, functional.windows, len(branches)
    reference = _reference(windows, functional.along(windows, evaluate))
    waiting = branches.alternatives(0).followed_by(restarts)
    extension = Extension(run.stepper, run.tape, reach.extension)
    if reach.extension:
        # Beyond the tape, f on the primal counts as 0 until it is known.
        values = pad(reference.values, (0, 0, 0, 1))
        index = pad(reference.value_index, (0, reach.extension), value=len(values) - 1)
        reference = replace(reference, values=values, value_index=index)
    observe, cap = partial(_PoolValues(functional, evaluate, count), windows), reach.steps + 1
    with Progress(run.settings.progress, "alternatives", len(waiting)) as progress:
        totals = _sweep(functional, extension, waiting, reference, observe, cap, progress)[:count]
    ends, tape = waiting[slice(count, None)], extension.tape
    states, chain = ends.states[:, 0], ends.chain
    primal = reference.values[reference.value_index[ends.chain, ends.step]]
    if reach.extension:
        extension.finish()
        draws = tape.states[:, run.tape.steps + windows.thin :: windows.thin]
        every = torch.arange(tape.chains, device=chain.device).repeat_interleave(draws.shape[1])
        states, chain = torch.cat([states, draws.flatten(0, 1)]), torch.cat([chain, every])
    found = functional.at(states, tape.chain_ids[chain], evaluate)
    if reach.extension:
        further = pad(found[len(ends) :].unflatten(0, (tape.chains, -1)), (0, 0, 1, 0))
        beyond = waiting.step - run.tape.steps
        primal += further[ends.chain, beyond[count:].clamp(min=0) // windows.thin]
        totals -= further.cumsum(1)[
            branches.chain, (beyond[:count] - 1).clamp(min=0) // windows.thin
        ]
    last = (found[: len(ends)] - primal).masked_fill_(ends.streak[:, None] > 0, 0)
    return totals, last, _times(waiting)[:count]


def _reference(windows: Windows, values: Tensor) -> Reference:
    return Reference(values, windows.index_by_state, windows.first, windows.thin)


def _until_met(
    functional: Functional, branches: Branches, values: _PoolValues, limit: int | None
) -> tuple[Tensor, Tensor, int, int]:
    """The sums, the meeting times, how many were cut off, and after how many steps."""
    run, span, thin = functional.run, functional.windows.span, functional.windows.thin
    stepper, cap = run.stepper, (limit or _LONGEST_WAIT) + span
    windows, waiting = functional.windows, branches.alternatives(span)
    owners = torch.arange(len(branches), device=branches.chain.device)
    times, unmet, totals = torch.empty_like(owners), 0, None
    # A walk speculates, so steps to spare cost it less than coming back for more.
    length = int(stepper.traits.mixing_time) * (_WALK_SPARE if walk_factor(stepper.proposal) else 1)
    length = min(max(length, 8), _LONGEST_EXTENSION)
    patience = _Patience(run, limit)
    with Progress(run.settings.progress, "alternatives", len(branches)) as progress:
        while True:
            reference = _reference(windows, functional.along(windows, values.evaluate))
            bar, observe = progress if totals is None else SILENT, partial(values, windows)
            as_it_is = Extension(stepper, windows.tape, 0)
            sums = _sweep(functional, as_it_is, waiting, reference, observe, cap, bar)
            totals = sums if totals is None else totals.index_add_(0, owners, sums)
            times[owners] = _times(waiting)
            apart = waiting.streak <= span
            at_end = apart & (waiting.step == windows.tape.steps)
            if run.settings.finite:
                return totals, times, int((apart & ~at_end).sum()), cap - span
            rows = (at_end & (waiting.age < cap)).nonzero()[:, 0]
            if patience.is_spent(len(rows)):
                rows, cap = rows[:0], patience.waited + span
            unmet += int(apart.sum()) - len(rows)
            if not len(rows):
                return totals, times, unmet, cap - span
            progress.advance(0)
            owners, waiting = owners[rows], waiting[rows]
            chains, chain = waiting.chain.unique(return_inverse=True)
            waiting = replace(waiting, chain=chain, step=torch.zeros_like(chain))
            steps = min(length, max(_EXTENSION_ELEMENTS // (len(chains) * run.tape.width), 1))
            steps = thin * math.ceil(steps / thin)
            patience.wait(steps, len(chains), len(waiting))
            tape = stepper.run(Start.after(windows.tape).of_chains(chains), steps)
            windows = windows.continued(tape, chains)
            length = min(2 * length, _LONGEST_EXTENSION)


def follow(
    functional: Functional, branches: Branches, evaluate: Evaluator
) -> tuple[Tensor, Tensor]:
    """``(branches, outputs)`` sums of ``f(alternative) - f(primal)``, and the meeting times."""
    run, values = functional.run, _PoolValues(functional, evaluate)
    totals, times, unmet, steps = _until_met(
        functional, branches, values, run.settings.max_meeting_time
    )
    if unmet:
        stationary = not run.settings.finite and not functional.lag
        score = "estimator='score', which needs no alternatives, or " if stationary else ""
        run.warn(
            f"{unmet:,} of {len(times):,} alternatives ({unmet / len(times):.2%}) had not met the "
            f"primal chain after {steps:,} steps and were cut off, which biases the gradient. Use "
            f"{score}a proposal that mixes faster, or raise max_meeting_time."
        )
    return totals, times


def _nothing(states: Tensor, *_: Tensor) -> Tensor:
    return states.new_zeros(len(states), 1, dtype=widest(states.device))


def meeting_times(
    run: Run, branches: Branches, limit: int | None, watch: Callable[[Pool], None] | None = None
) -> Tensor:
    """``watch`` sees the pool before each sweep along the run's own tape."""
    functional = Functional(run, None, 0)
    values = _PoolValues(functional, _nothing, watch=watch)
    return _until_met(functional, branches, values, limit)[1]


def trial_times(run: Run, limit: int | None) -> Tensor:
    """The meeting times of a few alternatives, of the kind that a gradient follows."""
    branches = Branches.every(run.tape, run.fingerprint.values, 0)
    if least_share(len(branches), "auto") < 1:
        branches = branches.pruned(keep_probabilities(branches.weight, "auto", 0, 1))
    rows = spread(len(branches), _TRIAL_ALTERNATIVES, branches.chain.device)
    return meeting_times(run, branches[rows], limit)


def some_meet(run: Run) -> bool:
    limit = math.ceil(_TIMES_TO_MEET * run.stepper.traits.mixing_time)
    times = trial_times(run, min(limit, run.settings.max_meeting_time or limit))
    return bool((times >= 0).sum() >= _SOME * len(times))
