"""Checks a run's inputs, and finds out what it needs of its proposal and its density."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._diagnostics.schedule import Turn
from .._engine.memory import check_tape_fits
from .._engine.primal import Start, Stepper
from .._engine.rows import spread
from .._graph.compare import agree
from .._kernels.records import Outcome, Tape
from .._target.axes import Axes, check_reach, wrapped
from .._target.checks import Fingerprint, mixing_error
from .._target.density import Density
from .._target.layout import Context, Layout
from .._target.model import Model
from .._torch.distributions import install
from .._torch.module import FrozenModules
from .._warmup.tuning import Family
from ..proposals import Proposal, Target
from ..proposals._base import each_coordinate
from ..proposals._parts import is_ours, swap_pools
from ..proposals._random_walk import RandomWalk
from .run import Settings

FINGERPRINT_ROWS, _CALLS_FOR_FINGERPRINT = 16, 2


def first_chain_of(chains: int) -> int:
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return torch.distributed.get_rank() * chains if distributed else 0


def fixed_proposal(given: Proposal | None, density: Density) -> Proposal:
    """For a run that never adapts. It has a graph if grad is enabled."""
    template = (given or RandomWalk()).for_run(density.start, density.layout)
    if (family := Family.of(template, density.layout.size)) is None:
        return template
    return family.member(family.standard(torch.ones_like(density.start[0])), density)


def axes_of(proposal: Proposal, density: Density) -> Axes:
    start, context = density.start, density.context
    with density.frozen:
        found = proposal.where_it_moves(
            start, Target(density.evaluate, context.tensors, context.keys)
        )
    check_reach(reaches := each_coordinate(found, start), density.layout.size)
    if density.layout.dtypes is not None:
        pairs = zip(reaches, density.layout.is_real(start), strict=True)
        reaches = [x if real or x in ("fixed", "swapped") else "discrete" for x, real in pairs]
    return Axes(reaches, start, swap_pools(proposal, reaches))


def within_periods(
    density: Density, function: Callable[[Tensor], Tensor], values: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The start after wrapping, if that moves it, and ``function`` there. It must be the same."""
    periods = density.axes.periods
    if periods is None or torch.equal(inside := wrapped(density.start, periods), density.start):
        return None
    with torch.enable_grad():
        there = function(inside).detach()
    if not agree(values, there):
        raise ValueError(
            "The chains start outside [0, period), where the proposal keeps them, and the density "
            "is not the same one period away. Start inside, and write it for that range."
        )
    return inside, there


def _wrap_start(density: Density, log_prob: Tensor) -> Tensor:
    """Brings periodic coordinates into their period, and returns the log density there."""
    inside = within_periods(density, lambda x: density(x, *density.context.tensors), log_prob)
    if inside is None:
        return log_prob
    density.start.copy_(inside[0])
    return inside[1]


def _fingerprint_of(stepper: Stepper, tape: Tape) -> Fingerprint:
    """Raises unless it agrees with the tape."""
    density = stepper.density
    move = spread(tape.outcome.numel(), FINGERPRINT_ROWS, tape.states.device)
    chain, step = move // tape.steps, move % tape.steps
    # Proposals reach further than states do, but far out a density may be all rounding error.
    usable = (tape.outcome[chain, step] <= Outcome.ACCEPTED) & (tape.log_ratio[chain, step] > -50)
    states, log_prob = tape.states[chain, step + 1], tape.log_prob[chain, step + 1]
    position = torch.cat([states, tape.proposals[chain, step].where(usable[:, None], states)])
    taped = torch.cat([log_prob, tape.proposed_log_prob[chain, step].where(usable, log_prob)])
    position, chain_ids = position[:, : tape.dim].contiguous(), tape.chain_ids[chain].repeat(2)
    fingerprint = Fingerprint.take("log_prob", density.of_chains, position, chain_ids)

    def error() -> ValueError:
        if is_ours(stepper.proposal):
            return mixing_error("log_prob", "it now gives other values than it did during the run")
        return ValueError(
            f"{type(stepper.proposal).__name__} returned a log_prob that is not that of its "
            "position, or log_prob does not treat each row on its own. Return target(position)."
        )

    density.compare(fingerprint.values, taped, (position, *density.rows(chain_ids)), error)
    return fingerprint


class Begun(NamedTuple):
    stepper: Stepper  # with the proposal as it was given
    start: Start
    at_start: Tensor  # the log density, as a call gave it
    has_graph: bool
    tape_bytes: int

    def fingerprint(
        self, stepper: Stepper, tape: Tape, *, warm: bool, checked: bool
    ) -> Fingerprint:
        """A ``warm`` start, evaluated already, serves as one, unless it is small or costly."""
        density, rows = self.stepper.density, len(self.at_start)
        cheap = rows * density.eager_cost.row <= _CALLS_FOR_FINGERPRINT * density.eager_cost.call
        if not (warm and cheap and rows >= FINGERPRINT_ROWS):
            return _fingerprint_of(stepper, tape)
        if checked:
            _fingerprint_of(stepper, tape)
        inputs = density.start, self.start.chain_ids
        return Fingerprint("log_prob", density.of_chains, inputs, self.at_start.clone())


def begin(
    log_prob: Any,
    layout: Layout,
    origin: Tensor,
    context: Any,
    settings: Settings,
    seed: int,
    first_chain: int,
    turn: Turn,
) -> Begun:
    if turn.due:
        install()
    position, chains = origin.detach().clone(memory_format=torch.contiguous_format), len(origin)
    proposal = (settings.proposal or RandomWalk()).for_run(position, layout)
    row_bytes = layout.size * position.element_size() * (1 + proposal.needs_grad)
    tape_bytes = check_tape_fits(chains, settings.transitions, row_bytes, position.device)
    density = Density(
        Model.of(log_prob), layout, Context.of(context, chains), position, first_chain
    )
    density.frozen = FrozenModules(density.model.log_prob)
    # The first call has a graph, so that whatever it caches has one too.
    with torch.enable_grad():
        first = density.check_start()
    known = None if turn.due else turn.axes
    density.axes = known.at(position) if known else axes_of(proposal, density)
    # A period may be changed between calls, as a box is.
    if known is None:
        turn.axes = density.axes.at(position.new_empty(0)) if density.axes.periods is None else None
    at_start = _wrap_start(density, first.detach())
    # A recording was made of one row.
    if turn.due and density.model.quick_log_prob is None:
        density.check_rowwise()
    density.eager_cost = turn.cost = turn.cost or density.eager_cost
    density.needs_grad, density.compiles = proposal.needs_grad, settings.compile
    stepper, start = (
        Stepper(density, proposal, settings.speculate),
        Start.of(density, seed, at_start),
    )
    return Begun(stepper, start, at_start, first.requires_grad, tape_bytes)
