"""The log weights with their graph: a replay of the run, and its alternatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._diagnostics.schedule import Schedule
from .._errors import name_chains, warn
from .._estimators.autograd import Perturbation, Verifier
from .._estimators.branches import Branches
from .._estimators.edges.terms import has_moving_edge
from .._estimators.guards.continuity import check_density
from .._estimators.guards.couplings import check_inherited_coupling
from .._estimators.guards.proposals import check_replayable, uses_parameters
from .._estimators.guards.walls import warn_if_wall_moves
from .._estimators.replay import Terms, Transitions, pinned
from .._estimators.windows import Windows
from .._kernels.records import Purpose, Tape
from .._target.checks import changed_error
from .._torch.modes import exact_mode
from ..proposals import Proposal
from ..proposals._parts import is_ours, nested
from .alternatives import follow, follow_from
from .bridge import Bridge, Ends, Tempered
from .fused import factor_of
from .run import History
from .steps import tape_of

# A branch point is followed with this many times its acceptance probability, and at least the
# floor. Most of the variance is the ordinary gradient's, so more would gain little.
_KEEP_SCALE, _KEEP_FLOOR = 0.9, 1 / 32


def _step(
    transitions: Transitions,
    bridge: Bridge,
    proposals: list[Proposal],
    betas: tuple[Tensor, ...],
    index: int,
    before: Ends,
) -> tuple[Ends, Terms, Tensor]:
    target = Tempered(bridge, betas[index], bridge.density.context.tensors)
    point, terms = transitions.propose(index, proposals[index], before.at(betas[index]), target)
    after = transitions.after(index, before, target.ends_of(point.position))
    return after, terms, after.gap


def _check(history: History, proposals: list[Proposal], tape: Tape, moves: bool) -> None:
    density = history.bridge.density
    # A list mostly holds one kind of proposal with other numbers.
    for proposal in {tuple(map(type, nested(x))): x for x in proposals[:-1]}.values():
        check_inherited_coupling(proposal, density, tape)
        if not is_ours(proposal) and (moves or uses_parameters(proposal, density)):
            check_replayable(proposal, density, tape, moves)
    if moves:
        follows_slope = any(part.needs_grad for part in proposals[:-1])
        check_density(history.bridge.between, tape, density, follows_slope=follows_slope)
    elif has_moving_edge(density, history.bridge.between, Windows(tape, 0, 1, 0), Schedule(), None):
        warn(
            "The support of log_prob moves with a tensor that requires grad, or a step in it does. "
            "The bound's gradient has no term for that, so it is wrong in that tensor. Sample a "
            "variable with a fixed support and transform it, or smooth the step."
        )
    else:
        warn_if_wall_moves(history.bridge.between, tape, density.axes, warn)


class _Graph(NamedTuple):
    """One way from the log weights and the log ratios back to the parameters."""

    weights: Tensor  # the log weights, with their graph if they have one of their own
    moves: bool  # whether the states depend on a parameter
    scored: bool
    tensors: Callable[[Branches], list[Tensor]]
    # From the branch points, the chains' cotangents and the branch points' to those of the tensors.
    cotangents: Callable[[Branches, Tensor, Tensor], list[Tensor]]


def _replayed(
    history: History, tape: Tape, bridge: Bridge, proposals: list[Proposal], first: Ends
) -> _Graph:
    gaps: list[Tensor] = []
    last, terms, transitions = first, None, Transitions(tape)
    # The last transition comes after the last term of the weight.
    if tape.steps > 1:
        step = partial(_step, transitions, bridge, proposals, history.betas[1:].unbind())
        cost = bridge.density.eager_cost
        last, terms, gaps = transitions.run(step, first, tape.steps - 1, cost, proposals[0])
    return _Graph(
        torch.stack([first.gap, *gaps], 1) @ history.betas.diff(),
        last.position.requires_grad,
        terms is not None and terms.score.requires_grad,
        lambda branches: [] if terms is None else [terms.of(branches)],
        lambda _, __, weights: [] if terms is None else [weights],
    )


def _fused(history: History, proposals: list[Proposal], first: Ends) -> _Graph | None:
    fused, steps = history.fused, history.steps
    with torch.no_grad():
        parameters = None if fused is None else fused.parameters(steps[0])
    if fused is None or parameters is None:
        return None
    factors = [factor_of(part) for part in proposals[:-1]]
    if not all(map(torch.equal, factors, map(factor_of, history.proposals))):
        raise changed_error("The proposal's scale")
    context = [x for x in history.bridge.density.context.tensors if x.is_floating_point()]
    # MALA's drift depends on everything that the density does.
    movers = [
        first.position,
        *factors,
        *[history.betas, *context, *parameters] * history.bridge.sloped,
    ]

    def cotangents(branches: Branches, directions: Tensor, weights: Tensor) -> list[Tensor]:
        dense = directions.new_zeros(len(steps), len(directions))
        return fused.sweep(
            steps, directions, dense.index_put_((branches.step, branches.chain), weights)
        )

    tensors = [*first.tensors, *context, *parameters, history.betas, *factors]
    moves = any(tensor.requires_grad for tensor in movers)
    return _Graph(first.gap.detach(), moves, False, lambda _: tensors, cotangents)


def with_gradient(history: History, log_weights: Tensor) -> Tensor:
    """``(chains,)``."""
    if not log_weights.isfinite().all():
        raise ValueError(
            f"The bound is -inf and has no gradient, since {name_chains(~log_weights.isfinite())} "
            "began outside the target's support. Use a base that lies inside it."
        )
    history.verify()
    density, streams, device = history.bridge.density, history.streams, log_weights.device
    tape = tape_of(history.steps, streams)
    with exact_mode(device, grad=True):
        bridge, proposals = history.bridge.with_graph(), history.kernels.make(density)
        rng = streams(0, Purpose.START)._scoring()
        start = pinned(bridge.base.draw(rng).to(density.start), density.start)
        first, start_score = bridge.ends(start, *density.context.tensors), rng._score()
        graph = _fused(history, proposals, first) or _replayed(
            history, tape, bridge, proposals, first
        )
    _check(history, proposals, tape, graph.moves)

    branches = Branches.every(tape, history.fingerprint.values, 0, graph.scored)
    branches = branches[(branches.step < tape.steps - 1).nonzero()[:, 0]]
    branches = branches.pruned((_KEEP_SCALE * branches.weight.abs()).clamp(_KEEP_FLOOR, 1))
    cotangents, has_score = graph.cotangents, start_score.requires_grad

    @cache
    def excess() -> tuple[Tensor, Tensor]:
        from_start = torch.zeros_like(log_weights)
        # A start that has only a score takes another draw as its baseline.
        if has_score:
            position = history.bridge.base.draw(streams(1, Purpose.START)).to(density.start)
            from_start = follow_from(
                history, history.bridge.ends(position, *density.context.tensors)
            )
        return follow(history, branches), from_start

    def weigh(directions: Tensor) -> list[Tensor]:
        totals, from_start = excess()
        weights = branches.weight * totals * directions[branches.chain]
        return [-from_start * directions, *cotangents(branches, directions, weights)]

    with exact_mode(device, grad=True):
        values, tensors = pinned(graph.weights, log_weights), graph.tensors(branches)
        return Perturbation.apply(values, Verifier(history.verify), weigh, start_score, *tensors)
