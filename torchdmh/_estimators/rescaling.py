"""Gradients that pass through the proposal: a random walk's are exact, all others are refused.

A walk is ``x = c + L z``, where ``z`` is a unit walk on a target that depends on ``c`` and ``L``.
Holding ``z`` fixed turns both into parameters of the density and of ``f``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine.rows import spread, to_point
from .._engine.run import Run
from .._kernels.records import Outcome
from .._target.checks import changed_error
from .._target.cost import tensors_in
from .._target.modes import ProbeMode
from ..proposals import MALA, Mixture, Proposal, Random, RandomWalk, Target
from ..proposals._gaussian import Factor
from ..proposals._mixture import leaves
from ..proposals._fused import walk_factor
from .functional import Functional
from .smoothness import is_smooth

_SEGMENTS = 512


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


class _ParameterSpy(ProbeMode):
    """Notices any use, even a detached one, of a captured tensor that requires grad."""

    found = False

    def __init__(self) -> None:
        super().__init__()
        self._made: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") != "requires_grad_":
            outside = (x for x in tensors_in((args, kwargs)) if id(x) not in self._made)
            self.found |= any(tensor.requires_grad for tensor in outside)
        result = func(*args, **(kwargs or {}))
        self._made.update((id(tensor), tensor) for tensor in tensors_in(result))
        return result


def _uses_parameters(run: Run) -> bool:
    tape, proposal = run.tape, run.stepper.proposal
    if proposal.needs_grad and run.fingerprint.with_graph().requires_grad:
        return True
    current = to_point(tape.states[:, 0], tape.log_prob[:, 0], tape.dim)

    def constant(position: Tensor) -> tuple[Tensor, ...]:
        """The accept step is differentiated already, so the target must not count here."""
        value = current.log_prob.new_zeros(len(position))
        return (value, torch.zeros_like(position)) if proposal.needs_grad else (value,)

    zeros = torch.zeros_like(tape.chain_ids)
    with _ParameterSpy() as spy:
        for part in leaves(proposal):
            part.propose(current, Target(constant), Random(0, tape.chain_ids, zeros, zeros))
    return spy.found


def proposal_tensors(run: Run) -> list[Tensor]:
    """The scales and weights that the user gave and that require grad."""

    def settings(proposal: Proposal | None) -> list[Any]:
        if isinstance(proposal, Mixture):
            return [proposal.weights, *map(settings, proposal.proposals)]
        return list(vars(proposal).values()) if isinstance(proposal, (RandomWalk, MALA)) else []

    return [
        tensor for tensor in tensors_in(settings(run.settings.proposal)) if tensor.requires_grad
    ]


def _check_smooth(functional: Functional) -> None:
    run, windows = functional.run, functional.windows
    count = min(_SEGMENTS, run.density.eager_cost.chunk_rows, functional.cost.chunk_rows)
    rows = spread(len(windows), count, windows.chain.device)
    a, chain_ids = windows.at(rows)
    # Proposals cross boundaries that the chains themselves seldom do.
    here = windows.chain[rows], windows.step[rows] - 1
    b = a.clone()
    b[:, 0] = run.tape.proposals[here]
    b[::2] = windows.at(rows.roll(1))[0][::2]

    def mixed(states: Tensor) -> Tensor:
        values = functional.of_chains(states, chain_ids)
        sizes = functional.fingerprint.values.abs().amax(0)
        return values @ (
            torch.arange(values.shape[1]).to(values).add(1).sqrt() / sizes.where(sizes > 0, 1)
        )

    if run.tape.outcome.max() > Outcome.ACCEPTED:
        fault = "log_prob is -inf or NaN at some proposals"
    elif not is_smooth(lambda x: run.density.of_chains(x, chain_ids), a[:, 0], b[:, 0]):
        fault = "log_prob has a jump, or a part that autograd cannot see"
    elif not is_smooth(mixed, a, b):
        fault = "f has a jump, or a part that autograd cannot see"
    else:
        return
    raise ValueError(
        "A gradient in a random walk's scale or start needs log_prob and f to be continuous and "
        f"differentiable in the state, but {fault}. Detach the scale and init, or smooth it."
    )


def rescaling(functional: Functional) -> Rescaling | None:
    """What this expectation needs, if anything, to depend on the proposal and ``init``."""
    run = functional.run
    finite, density, given = run.settings.finite, run.density, run.settings.proposal
    if not finite and not functional.lag:
        return None
    moving_start = finite and run.origin.requires_grad
    factor = walk_factor(run.stepper.proposal)
    if factor is None:
        if moving_start or proposal_tensors(run) or _uses_parameters(run):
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
    _check_smooth(functional)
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
