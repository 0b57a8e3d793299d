"""What a gradient that passes through the proposal needs of the proposal itself."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from ..._graph.record import record
from ..._graph.smoothness import Flaw, findings
from ..._kernels.records import Tape
from ..._precision import widen
from ..._target.density import Density
from ...proposals import Mixture, Proposal, Random, Target
from ...proposals._parts import is_described, is_ours, leaves, nested
from .continuity import segments
from .smoothness import is_smooth

_TRIAL_ROWS, _AUDIT_ROWS = 16, 256


def _try(
    proposal: Proposal, density: Density, position: Tensor, rows: tuple[Tensor, ...], seed: int
) -> list[Tensor]:
    """All that one proposal gives, on a standard normal in place of the target."""

    def normal(position: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        value = -0.5 * widen(position).square().sum(1)
        return (value, -position) if proposal.needs_grad else (value,)

    target, chain = Target(normal, rows, density.context.keys), torch.arange(len(position))
    counters = (chain.to(position.device),) * 3
    rng = Random(seed, *counters)._scoring()
    point, correction = proposal.propose(target(position.clone()), target, rng)
    return [point.position, rng._score(), *([] if correction is None else [correction])]


def _weighs(proposal: Proposal) -> bool:
    return any(isinstance(x, Mixture) and x._shares.requires_grad for x in nested(proposal))


def uses_parameters(proposal: Proposal, density: Density) -> bool:
    """Apart from those of the target."""
    position = density.start[:_TRIAL_ROWS]
    with torch.enable_grad():
        rows = tuple(tensor[:_TRIAL_ROWS] for tensor in density.context.tensors)
    recording, _ = record(lambda: [_try(x, density, position, rows, 0) for x in leaves(proposal)])
    return any(slot.requires_grad for slot in recording.captured) or _weighs(proposal)


def _flaw(proposal: Proposal, density: Density, tape: Tape, moves: bool) -> str | None:
    a, b, chain_ids = segments(tape, _AUDIT_ROWS)
    seeds = itertools.count()

    def outputs(position: Tensor, seed: int) -> Tensor:
        parts = _try(proposal, density, position, density.rows(chain_ids), seed)
        return torch.column_stack([widen(part) for part in parts])

    found = findings(
        lambda x: outputs(x, next(seeds)), a, b, state_moves=moves, parameters_move=True
    )[0]
    if any(x.flaw is Flaw.HIDDEN for x in found):
        return "hides part of its dependence on the state or on a parameter from autograd"
    jump = "has a jump in the state or in a parameter"
    # A distribution's own choices, as of a spline's knot, show in its density at the state.
    described = is_described(proposal)
    if any(x.flaw is Flaw.JUMP and not x.state and not described for x in found):
        return jump
    doubtful = moves and any(x.flaw in (Flaw.JUMP, Flaw.UNKNOWN) for x in found)
    return jump if doubtful and not is_smooth(lambda x: outputs(x, 0).sum(1), a, b) else None


def check_replayable(proposal: Proposal, density: Density, tape: Tape, moves: bool) -> None:
    """``moves`` says whether the states have a graph."""
    for part in leaves(proposal):
        if not is_ours(part) and (found := _flaw(part, density, tape, moves)):
            raise ValueError(
                f"The gradient of this run passes through the proposal, but {type(part).__name__} "
                f"{found}, which would bias it. Make each discrete choice with rng.sample, whose "
                "score is then used, and detach tensors before the proposal gets them."
            )
