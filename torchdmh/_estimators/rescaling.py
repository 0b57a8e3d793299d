"""Gradients that pass through the proposal: a random walk's are exact, all others are refused.

A walk is ``x = c + L z``, where ``z`` is a unit walk on a target that depends on ``c`` and ``L``.
Holding ``z`` fixed turns both into parameters of the density and of ``f``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._engine.rows import to_point
from .._engine.run import Run, spread
from .._kernels.records import Outcome
from .._target.checks import changed_error
from .._target.cost import tensors_in
from ..proposals import MALA, Random, RandomWalk, Target
from ..proposals._gaussian import Factor
from ..proposals._random_walk import fused_factor
from .functional import Functional

_SEGMENTS, _BISECTIONS = 512, 14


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


class _ParameterSpy(TorchFunctionMode):
    """Notices any use, even a detached one, of a tensor that requires grad and came from outside."""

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
    # The accept step is differentiated already, so the target here is a constant.
    constant = Target(
        lambda position: (
            (current.log_prob.new_zeros(len(position)),)
            + (() if current.grad is None else (torch.zeros_like(position),))
        )
    )
    zeros = torch.zeros_like(tape.chain_ids)
    with _ParameterSpy() as spy:
        proposal.propose(current, constant, Random(0, tape.chain_ids, zeros, zeros))
    return spy.found


def proposal_tensors(run: Run) -> list[Tensor]:
    """The scales that the user gave and that require grad."""
    given = run.settings.proposal
    scales = list(vars(given).values()) if isinstance(given, (RandomWalk, MALA)) else []
    return [tensor for tensor in tensors_in(scales) if tensor.requires_grad]


def _largest_jump(function: Callable[[Tensor], Tensor], a: Tensor, b: Tensor) -> float:
    """Bisects segments for a change in ``function`` that its gradient does not explain.

    The result is relative to the function's spread. It vanishes for smooth functions and kinks.
    """

    def at(position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            value, grad = function(position), None
            if value.requires_grad:
                (grad,) = torch.autograd.grad(value.sum(), position, allow_unused=True)
        grad = torch.zeros_like(position) if grad is None else grad.nan_to_num(0, 0, 0)
        return position.detach().flatten(1), value.detach()[:, None], grad.flatten(1)

    def unexplained(p: tuple[Tensor, ...], q: tuple[Tensor, ...]) -> Tensor:
        return (q[1] - p[1] - ((p[2] + q[2]) / 2 * (q[0] - p[0])).sum(1, True)).abs()

    low: tuple[Tensor, ...] = at(a)
    high: tuple[Tensor, ...] = at(b)
    ends = torch.cat([low[1], high[1]])
    scale = (ends - ends.mean()).abs().max() + 1e4 * torch.finfo(a.dtype).eps * ends.abs().max()
    for _ in range(_BISECTIONS):
        middle = at(((low[0] + high[0]) / 2).view_as(a))
        left = unexplained(low, middle) > unexplained(middle, high)
        low = tuple(torch.where(left, p, m) for p, m in zip(low, middle, strict=True))
        high = tuple(torch.where(left, m, q) for m, q in zip(middle, high, strict=True))
    return float((unexplained(low, high).max() / scale.clamp(min=1e-30)).nan_to_num(1))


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
    elif _largest_jump(lambda x: run.density.of_chains(x, chain_ids), a[:, 0], b[:, 0]) > 1e-3:
        fault = "log_prob has a jump, or a part that autograd cannot see"
    elif _largest_jump(mixed, a, b) > 1e-3:
        fault = "f has a jump, or a part that autograd cannot see"
    else:
        return
    raise ValueError(
        "A gradient in a random walk's scale or start needs log_prob and f to be continuous and "
        f"differentiable in the state, but {fault}. Detach the scale and init, or smooth it."
    )


def rescaling(functional: Functional) -> Rescaling | None:
    """What this expectation needs for its dependence on the proposal and on ``init``, if anything."""
    run = functional.run
    finite, density, given = run.settings.finite, run.density, run.settings.proposal
    if not finite and not functional.lag:
        return None
    moving_start = finite and run.origin.requires_grad
    factor = fused_factor(run.stepper.proposal)
    if factor is None:
        if moving_start or proposal_tensors(run) or _uses_parameters(run):
            raise ValueError(
                f"With {'horizon=' + repr('finite') if finite else 'lag > 0'} the expectation depends on the "
                f"proposal and the start, and {type(run.stepper.proposal).__name__} here depends on "
                "tensors that require grad. Only RandomWalk is differentiated: use it, detach those "
                "tensors, or ask for a stationary expectation with lag=0."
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
