"""What a gradient that passes through the proposal needs."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._engine.rows import spread, to_point
from ..._engine.run import Run
from ..._kernels.records import Outcome
from ..._target.cost import tensors_in
from ..._target.modes import ProbeMode
from ...proposals import Random, Target
from ...proposals._mixture import leaves
from ..functional import Functional
from .smoothness import is_smooth

_SEGMENTS = 512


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


def uses_parameters(run: Run) -> bool:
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


def check_smooth(functional: Functional) -> None:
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
