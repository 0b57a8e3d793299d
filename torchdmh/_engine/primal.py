"""Plain Metropolis-Hastings, written to a tape."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._errors import name_chains
from .._graph.cost import PASSES_FOR_GRADIENT
from .._graph.record import Batched
from .._kernels import bind, is_native
from .._kernels.records import Draw, Fused, Kind, Outcome, Primal, Purpose, Tape
from .._precision import widen, widest
from .._target.density import Density, infinite_density_error
from .._target.postponed import read
from ..proposals import Point, Proposal, Target, Traits
from ..proposals._base import copied
from ..proposals._fused import fused, single_site
from ..proposals._layers import Layers
from ..proposals._parts import is_ours
from ..proposals._random import step_by_step, stretches
from . import memory, speculation
from .progress import SILENT, Progress
from .rows import submit, to_rows

# Ctrl-C is only seen between native calls.
_ELEMENTS_PER_DRAW = 1 << 22
_CALLS_BEFORE_REPLANNING, _CALLS_PER_REPORT = 64, 256
_SHORT = 24  # steps, up to which a walk speculates on every outcome
_NO_GRAD = "A proposal runs with grad off. Take its own gradients inside torch.enable_grad()."


@dataclass(frozen=True)
class Start:
    """Where the chains are, and where their random streams have got to."""

    states: Tensor  # (chains, width)
    log_prob: Tensor
    chain_ids: Tensor
    seed: int
    step: int = 0
    acceptance: float = 0.25  # a guess, for speculation

    @classmethod
    def of(cls, density: Density, seed: int, log_prob: Tensor) -> Start:
        """``log_prob`` is what a call of the density gave at its start."""
        point = Point(density.start, widen(log_prob))
        if density.compiles or density.needs_grad or density.model.quick_log_prob:
            point = Target(density.evaluate, density.context.tensors)(density.start)
        first, device = density.first_chain, point.position.device
        chain_ids = torch.arange(first, first + len(point.position), device=device)
        return cls(to_rows(point), point.log_prob, chain_ids, seed)

    @classmethod
    def after(cls, tape: Tape, *, guess: bool = True) -> Start:
        step = tape.first_step + tape.steps
        start = cls(tape.states[:, -1], tape.log_prob[:, -1], tape.chain_ids, tape.seed, step)
        if not guess or (tape.steps <= _SHORT and not tape.states.is_cpu):
            return start
        accepted = tape.outcome[:, -256:] == Outcome.ACCEPTED
        return replace(start, acceptance=float(widen(accepted).mean()))

    def moved_to(self, density: Density, position: Tensor) -> Start:
        point = Target(density.evaluate, density.rows(self.chain_ids))(position)
        return replace(self, states=to_rows(point), log_prob=point.log_prob)

    def of_chains(self, rows: Tensor) -> Start:
        return replace(
            self,
            states=self.states[rows],
            log_prob=self.log_prob[rows],
            chain_ids=self.chain_ids[rows],
        )


def _blank_tape(start: Start, steps: int, dim: int) -> Tape:
    (chains, width), dtype, device = start.states.shape, start.states.dtype, start.states.device
    wide = widest(device)
    tape = Tape(
        chains,
        steps,
        dim,
        width,
        start.seed,
        start.step,
        start.chain_ids,
        states=memory.empty((chains, steps + 1, width), dtype, device),
        proposals=memory.empty((chains, steps, width), dtype, device),
        log_prob=memory.empty((chains, steps + 1), wide, device),
        proposed_log_prob=memory.empty((chains, steps), wide, device),
        log_ratio=memory.empty((chains, steps), wide, device),
        log_uniform=memory.empty((chains, steps), wide, device),
        outcome=torch.zeros(chains, steps, dtype=torch.uint8, device=device),
    )
    tape.states[:, 0], tape.log_prob[:, 0] = start.states, start.log_prob
    return tape


def _primal(tape: Tape, proposal: Fused, tree: Tensor, cursor: Tensor) -> Primal:
    first, nodes = tape.states[:, 0], len(tree)
    buffers = proposal.buffers(first.repeat_interleave(nodes, 0) if nodes > 1 else first, tape.dim)
    return Primal(tape, proposal, nodes, tree, cursor, *buffers)


def _views(tensor: Tensor) -> Iterator[Tensor]:
    """Of each step in turn, made many at a time."""
    for stretch in tensor.split(_CALLS_PER_REPORT, 1):
        yield from stretch.unbind(1)


@dataclass
class Work:
    """What a run's transitions have come to so far, alternatives included."""

    spent: float = 0  # counted nanoseconds
    worst_outcome: int = Outcome.INFINITE  # on the last tape

    def check(self, tape: Tape, worst: float) -> None:
        self.worst_outcome = int(worst)
        if worst == Outcome.INFINITE:
            chains = name_chains((tape.outcome == Outcome.INFINITE).any(1))
            raise infinite_density_error(f"a proposal of {chains}")


@dataclass(frozen=True)
class Stepper:
    """A target with its frozen proposal. ``speculate`` fixes the nodes evaluated for each chain."""

    density: Density
    proposal: Proposal
    speculate: int | None = None
    work: Work = field(default_factory=Work)

    @cached_property
    def traits(self) -> Traits:
        return self.proposal.traits(self.density.layout.size)

    @cached_property
    def in_python(self) -> Proposal:
        """The proposal or a quicker twin, for the loops that call its methods."""
        return Layers.of(self.proposal, self.density.layout) or self.proposal

    @cached_property
    def _may_write(self) -> bool:
        return not isinstance(self.in_python, Layers) and not is_ours(self.proposal, "couple")

    def point(self, rows: Tensor, log_prob: Tensor) -> Point:
        """Of a tape's rows, which no proposal can then change."""
        dim = self.density.layout.size
        position, *grad = rows.split(dim, 1) if rows.shape[1] > dim else (rows,)
        point = Point(position, log_prob, *grad)
        return copied(point) if self._may_write else point

    def drawn(self, start: Start, steps: int) -> Tape:
        """A tape that has its random numbers, and no transition yet."""
        memory.keep_heap()
        tape = _blank_tape(start, steps, self.density.layout.size)
        proposal, device = fused(self.proposal), tape.states.device
        total, stride = tape.chains * steps, _ELEMENTS_PER_DRAW // tape.dim + 1
        for begin in range(0, total, stride):
            bind(Draw(tape, proposal, begin, min(begin + stride, total)), device)()
        return tape

    def run(self, start: Start, steps: int, progress: Progress = SILENT) -> Tape:
        tape, proposal = self.drawn(start, steps), fused(self.proposal)
        if proposal.kind is Kind.PYTHON:
            with self.density.cost.threads(tape.chains), self.density.frozen:
                for _ in self.transitions(tape, 0, self.density.evaluate):
                    progress.advance(1)
            self.work.spent += steps * self.step_cost(tape.chains)
        else:
            self._run_fused(tape, proposal, start.acceptance, progress)
        self.check(tape)
        return tape

    def check(self, tape: Tape) -> None:
        read(tape.outcome.max(), partial(self.work.check, tape))

    @property
    def passes(self) -> float:
        """Of the density, in one transition."""
        return self.traits.evaluations * (PASSES_FOR_GRADIENT if self.proposal.needs_grad else 1)

    def step_cost(self, rows: int) -> float:
        """Counted nanoseconds for one transition of this many rows."""
        cost = self.density.cost
        return self.passes * (cost.call + rows * cost.row)

    def transitions(self, tape: Tape, done: int, evaluate: Batched) -> Iterator[None]:
        """Takes those after the first ``done``, one at a time."""
        cursor, context = torch.full_like(tape.chain_ids, done), self.density.rows(tape.chain_ids)
        tree = speculation.plan(1, 0, 1, cursor.device)
        primal = _primal(tape, fused(self.proposal), tree.nodes, cursor)
        advance = bind(primal, cursor.device)
        if primal.proposal.kind is not Kind.PYTHON:
            advance()
            for _ in range(done, tape.steps):
                yield advance(*evaluate(primal.candidates, *context))
            return
        target, proposal = Target(evaluate, context, self.density.context.keys), self.in_python
        steps = range(tape.first_step + done, tape.first_step + tape.steps)
        states, log_probs = _views(tape.states[:, done:]), _views(tape.log_prob[:, done:])
        for whole in stretches(tape.seed, tape.chain_ids, steps, Purpose.PROPOSE):
            if (sites := single_site(proposal)) is not None:
                for move in zip(*(x.split(tape.chains) for x in sites._draw(whole)), strict=True):
                    torch.scatter(next(states), 1, *move, out=primal.candidates)
                    yield advance(target(primal.candidates).log_prob)
                continue
            for rng in step_by_step(whole, tape.chains):
                current = self.point(next(states), next(log_probs))
                try:
                    proposed = proposal.propose(current, target, rng)
                except RuntimeError as error:
                    if "does not require grad" in str(error):
                        error.add_note(_NO_GRAD)
                    raise
                yield advance(*submit(proposal, proposed, current, primal.candidates))

    def _run_fused(
        self, tape: Tape, proposal: Fused, acceptance: float, progress: Progress
    ) -> None:
        cursor = torch.zeros_like(tape.chain_ids)
        done, acceptance = 0, 0.5 if tape.steps <= _SHORT and not self.speculate else acceptance
        for calls in (_CALLS_BEFORE_REPLANNING, tape.steps):
            # Only a walk's future proposals are known in advance.
            nodes = self._nodes(tape, acceptance) if proposal.kind is Kind.WALK else 1
            tree = speculation.plan(nodes, acceptance, tape.steps - done, cursor.device)
            with self.density.cost.threads(tape.chains * len(tree.nodes), tape.steps):
                primal = _primal(tape, proposal, tree.nodes, cursor)
                done = self._speculate(primal, tree, done, calls, progress)
            if done == tape.steps:
                return
            acceptance = float(widen(tape.outcome[:, :done] == Outcome.ACCEPTED).mean())

    def _speculate(
        self, primal: Primal, tree: speculation.Tree, done: int, budget: int, progress: Progress
    ) -> int:
        """Makes up to ``budget`` calls, and returns the steps that every chain has then done."""
        tape, evaluate = primal.tape, self.density.evaluate
        advance = bind(primal, primal.cursor.device)
        context = [x.repeat_interleave(primal.nodes, 0) for x in self.density.rows(tape.chain_ids)]
        advance()
        while done < tape.steps and budget > 0:
            # No chain can finish sooner, so there is no need to look in between.
            calls = min(-(-(tape.steps - done) // tree.most), budget, _CALLS_PER_REPORT)
            for _ in range(calls):
                advance(*evaluate(primal.candidates, *context))
            self.work.spent += calls * self.step_cost(len(primal.candidates))
            reached = min(done + calls * tree.least, tape.steps)
            if tree.least < tree.most and reached < tape.steps:
                reached = int(primal.cursor.min())
            progress.advance(reached - done)
            done, budget = reached, budget - calls
        return done

    def _nodes(self, tape: Tape, acceptance: float) -> int:
        if self.speculate is not None:
            return self.speculate
        if not is_native(tape.states.device):
            return 1
        if tape.steps <= _SHORT:
            return speculation.whole_size(self.density.cost, tape.chains, tape.dim, tape.steps)
        return speculation.best_size(self.density.cost, tape.chains, tape.dim, acceptance)
