"""The differentiable expectation, and the one ``autograd.Function`` behind it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from .._target.modes import exact_mode
from .control.choice import choose_control
from .functional import Functional, chunks
from .guards.moving_jumps import warn_if_jump_moves
from .guards.walls import warn_if_support_moves
from .method import Method
from .rescaling import Rescaling, proposal_tensors, rescaling
from .terms import Coupled, Pathwise, Score, Terms

# From the cotangent of the chains' means to those of the terms.
Weigh = Callable[[Tensor], Sequence[Tensor]]


class Perturbation(torch.autograd.Function):
    """Passes the chains' means through, and in backward gives ``terms`` their cotangents.

    For ``"dmh"`` the terms are the log ratios at the kept branch points, which carry the graph to
    the parameters, and finding their cotangent is what runs the coupled alternatives.
    """

    @staticmethod
    def forward(
        ctx: Any, means: Tensor, functional: Functional, weigh: Weigh, *terms: Tensor
    ) -> Tensor:
        ctx.functional, ctx.weigh = functional, weigh
        return means.clone()

    @staticmethod
    def backward(ctx: Any, directions: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "torchdmh gives first derivatives only: a second derivative taken through its "
                "gradient would be wrong. Call backward() or grad() without create_graph=True."
            )
        with exact_mode(directions.device):
            ctx.functional.run.verify()
            ctx.functional.verify()
            return directions, None, None, *ctx.weigh(directions)


def _in_chunks(function: Callable[[slice], Tensor], count: int, size: int) -> list[Tensor]:
    """Graphs whose activations are rebuilt in backward, a chunk at a time."""
    if count <= size:
        return [function(slice(None))]
    # Recomputing to the end repeats each chunk's comparison with the tape.
    with set_checkpoint_early_stop(False):
        return [
            checkpoint(function, rows, use_reentrant=False, preserve_rng_state=False)
            for rows in chunks(count, size)
        ]


def _graph(terms: Terms) -> Tensor:
    return torch.cat(_in_chunks(terms, len(terms), terms.chunk_rows))


def _perturbation(
    functional: Functional, rescale: Rescaling | None, method: Method, per_chain: bool
) -> tuple[Weigh, list[Tensor]] | None:
    """``None`` if there is no branch point."""
    control = choose_control(functional, method, functional.layout.size if per_chain else 1)
    source = (
        Coupled(functional, rescale, method.keep, control.thrift if control else 1)
        if method.estimator == "dmh"
        else Score(functional, per_chain=per_chain)
    )
    if not len(source):
        return None
    with exact_mode(source.chain.device, grad=True):
        terms = _graph(source)[:, 0]
        if control is None:
            return lambda directions: [source.cotangent(directions)], [terms]
        return partial(control.cotangents, source), [terms, _graph(control.slopes)]


def differentiable_means(functional: Functional, method: Method, per_chain: bool) -> Tensor:
    """The ``(chains, outputs)`` means of ``f``, with a graph if anything requires grad."""
    run, device = functional.run, functional.run.tape.states.device
    target = run.fingerprint.with_graph()
    in_f = functional.fingerprint.with_graph().requires_grad
    rescale, scales = rescaling(functional), proposal_tensors(run)
    # A parameter that only moves the support leaves no graph at all.
    warn_if_support_moves(run)
    warn_if_jump_moves(functional)
    if not (target.requires_grad or in_f or rescale or scales):
        return functional.means
    run.verify()

    in_draws = target.requires_grad or rescale
    found = _perturbation(functional, rescale, method, per_chain) if in_draws else None
    means = functional.means

    with exact_mode(device, grad=True):
        if in_f or rescale:
            pathwise = Pathwise(functional, rescale)
            parts = _in_chunks(
                lambda rows: functional.average(pathwise(rows), rows),
                len(pathwise),
                pathwise.chunk_rows,
            )
            means = sum(parts[1:], parts[0])
        # With no branch point the gradient is zero, but the parameters must still receive it.
        weigh, terms = found or (
            lambda directions: [directions.new_zeros(1)],
            [target[:1].double()],
        )
        # Likewise for a scale, on which an expectation under the target does not depend.
        for scale in scales:
            means = means + 0 * scale.sum().to(device)
        return Perturbation.apply(means, functional, weigh, *terms)
