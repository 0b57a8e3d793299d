"""The log weights with their graph: a replay of the run, and its alternatives."""

from __future__ import annotations

from functools import cache, partial

import torch
from torch import Tensor

from .._errors import name_chains, warn
from .._estimators.autograd import Perturbation
from .._estimators.branches import Branches
from .._estimators.guards.continuity import check_density
from .._estimators.guards.proposals import check_replayable, uses_parameters
from .._estimators.guards.walls import warn_if_support_moves
from .._estimators.replay import Terms, Transitions, pinned
from .._kernels.records import Purpose, Tape
from .._target.modes import exact_mode
from ..proposals import Proposal
from .alternatives import follow
from .bridge import Bridge, Ends, Tempered
from .run import History
from .steps import tape_of

# A branch point is followed with this many times its acceptance probability, and at least the
# floor.
_KEEP_SCALE, _KEEP_FLOOR = 1.0, 1 / 32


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


def _check_proposals(history: History, proposals: list[Proposal], tape: Tape, moves: bool) -> None:
    density = history.bridge.density
    # A list mostly holds one kind of proposal with other numbers.
    for proposal in {type(part): part for part in proposals[:-1]}.values():
        if not proposal._is_ours and (moves or uses_parameters(proposal, density)):
            check_replayable(proposal, density, tape, moves)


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
    transitions = Transitions(tape)
    with exact_mode(device, grad=True):
        bridge, proposals = history.bridge.with_graph(), history.kernels.make(density)
        rng = streams(0, Purpose.START)._scoring()
        start = pinned(bridge.base.draw(rng).to(density.start), density.start)
        first, start_score = bridge.ends(start, *density.context.tensors), rng._score()
        gaps: list[Tensor] = []
        last, terms = first, None
        # The last transition comes after the last term of the weight.
        if tape.steps > 1:
            step = partial(_step, transitions, bridge, proposals, history.betas[1:].unbind())
            last, terms, gaps = transitions.run(
                step, first, tape.steps - 1, density.eager_cost, proposals[0]
            )
        weights = torch.stack([first.gap, *gaps], 1) @ history.betas.diff()

    moves, rows = last.position.requires_grad, density.eager_cost.chunk_rows
    _check_proposals(history, proposals, tape, moves)
    if moves:
        follows_slope = any(part.needs_grad for part in proposals[:-1])
        check_density(history.bridge.between, tape, rows, follows_slope=follows_slope)
    else:
        warn_if_support_moves(history.bridge.between, tape, proposals[0], warn)

    scored = terms is not None and terms.score.requires_grad
    branches = Branches.every(tape, history.fingerprint.values, 0, scored)
    branches = branches[(branches.step < tape.steps - 1).nonzero()[:, 0]]
    branches = branches.pruned((_KEEP_SCALE * branches.weight.abs()).clamp(_KEEP_FLOOR, 1))

    @cache
    def excess() -> tuple[Tensor, Tensor]:
        other = None
        # A start that has only a score takes another draw as its baseline.
        if start_score.requires_grad:
            position = history.bridge.base.draw(streams(1, Purpose.START)).to(density.start)
            other = history.bridge.ends(position, *density.context.tensors)
        return follow(history, branches, other)

    def weigh(directions: Tensor) -> list[Tensor]:
        totals, from_start = excess()
        of_start = -from_start * directions if len(from_start) else torch.zeros_like(directions)
        return [branches.weight * totals * directions[branches.chain], of_start]

    with exact_mode(device, grad=True):
        at_branches = log_weights[:0] if terms is None else terms.of(branches)
        return Perturbation.apply(
            pinned(weights, log_weights), history.verify, weigh, at_branches, start_score
        )
