"""Gradients that pass through the proposal: a random walk's are exact, all others are refused.

A walk is ``x = c + L z``, where ``z`` is a unit walk on a target that depends on ``c`` and ``L``.
Holding ``z`` fixed turns both into parameters of the density and of ``f``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine.run import Run
from .._target.checks import changed_error
from .._target.cost import tensors_in
from ..proposals import MALA, Mixture, Proposal, RandomWalk
from ..proposals._fused import walk_factor
from ..proposals._gaussian import Factor
from .functional import Functional
from .guards.proposals import check_smooth, uses_parameters


@dataclass(frozen=True)
class Rescaling:
    """Attaches the graph of the walk's scale and start to positions, leaving their values."""

    factor: Factor
    change: Factor  # zero, with the graph of the scale
    centre: Tensor  # (chains, dim)
    shift: Tensor  # zero, with the graph of the start
    first_chain: int

    def __call__(self, position: Tensor, chain_ids: Tensor) -> Tensor:
        """``position`` is ``(rows, dim)`` or ``(rows, window, dim)``."""
        index = (chain_ids - self.first_chain).view((-1,) + (1,) * (position.dim() - 2))
        unit = self.factor.solve(position - self.centre[index])
        return position + self.change.times(unit) + self.shift[index]


def proposal_tensors(run: Run) -> list[Tensor]:
    """The scales and weights that the user gave and that require grad."""

    def settings(proposal: Proposal | None) -> list[Any]:
        if isinstance(proposal, Mixture):
            return [proposal.weights, *map(settings, proposal.proposals)]
        return list(vars(proposal).values()) if isinstance(proposal, (RandomWalk, MALA)) else []

    return [
        tensor for tensor in tensors_in(settings(run.settings.proposal)) if tensor.requires_grad
    ]


def rescaling(functional: Functional) -> Rescaling | None:
    """What this expectation needs, if anything, to depend on the proposal and ``init``."""
    run = functional.run
    finite, density, given = run.settings.finite, run.density, run.settings.proposal
    if not finite and not functional.lag:
        return None
    moving_start = finite and run.origin.requires_grad
    factor = walk_factor(run.stepper.proposal)
    if factor is None:
        if moving_start or proposal_tensors(run) or uses_parameters(run):
            case = "horizon='finite'" if finite else "lag > 0"
            raise ValueError(
                f"With {case} the expectation depends on the proposal and the start, and this "
                f"{type(run.stepper.proposal).__name__} or its start depends on tensors that "
                "require grad. Only RandomWalk is differentiated: use it, detach those tensors, "
                "or ask for a stationary expectation with lag=0."
            )
        return None
    if not moving_start and not proposal_tensors(run):
        return None
    check_smooth(functional)
    centre = density.start if finite else run.tape.states.mean((0, 1)).expand_as(density.start)
    with torch.enable_grad():
        entries = factor.entries
        if isinstance(given, RandomWalk) and not given._adapts:
            entries = given._entries(density.start, density.layout)
        if not torch.equal(entries, factor.entries):
            raise changed_error("The proposal's scale")
        shift = (
            run.origin - run.origin.detach() if moving_start else torch.zeros_like(density.start)
        )
        return Rescaling(
            factor, Factor(entries - entries.detach()), centre, shift, density.first_chain
        )
