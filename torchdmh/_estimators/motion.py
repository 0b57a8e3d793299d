"""How the draws of a run move with the proposal and the start, where they do."""

from __future__ import annotations

import torch

from .._run.start import fixed_proposal
from .._torch.modes import exact_mode
from ..proposals._fused import walk_factor
from .functional import Functional
from .guards.continuity import check_run
from .guards.proposals import check_replayable, uses_parameters
from .replay import Replay
from .rescaling import Rescaling, proposal_tensors

Motion = Replay | Rescaling


def _replay(functional: Functional) -> Replay | None:
    run, density = functional.run, functional.run.density
    with torch.enable_grad():
        proposal = fixed_proposal(run.settings.proposal, density)
    follows_target = proposal.needs_grad and run.fingerprint.with_graph().requires_grad
    if not (run.origin.requires_grad or follows_target or uses_parameters(proposal, density)):
        return None
    with exact_mode(density.start.device, grad=True):
        replay = Replay.of(run, proposal)
    check_replayable(proposal, density, run.tape, replay.states.requires_grad)
    if replay.states.requires_grad:
        check_run(functional, follows_slope=proposal.needs_grad)
    return replay


def _rescaling(functional: Functional) -> Rescaling | None:
    run, proposal = functional.run, functional.run.stepper.proposal
    if (factor := walk_factor(proposal)) is not None:
        if not proposal_tensors(run):
            return None
        check_run(functional, follows_slope=False)
        return Rescaling.of(run, factor)
    follows_target = proposal.needs_grad and run.fingerprint.with_graph().requires_grad
    if follows_target or proposal_tensors(run) or uses_parameters(proposal, run.density):
        raise ValueError(
            "With lag > 0 a stationary expectation depends on the proposal, and this "
            f"{type(proposal).__name__} depends on tensors that require grad. Only RandomWalk is "
            "differentiated there, with no period: use it, use horizon='finite', or detach those "
            "tensors."
        )
    return None


def motion_of(functional: Functional) -> Motion | None:
    """An expectation under the target depends on neither, unless it has a lag."""
    if functional.run.settings.finite:
        return _replay(functional)
    return _rescaling(functional) if functional.lag else None
