"""The differentiable expectation, and the one ``autograd.Function`` behind it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from .._target.modes import exact_mode
from .functional import Functional, chunks
from .guards.moving_jumps import warn_if_jump_moves
from .guards.walls import warn_if_support_moves
from .rescaling import proposal_tensors, rescaling
from .terms import Coupled, Pathwise, Score, Stochastic


class Perturbation(torch.autograd.Function):
    """Passes the chains' means through, and in backward gives ``terms`` their cotangent.

    For ``"dmh"`` the terms are the log ratios at the kept branch points, which carry the graph to
    the parameters, and finding their cotangent is what runs the coupled alternatives.
    """

    @staticmethod
    def forward(
        ctx: Any, means: Tensor, terms: Tensor, functional: Functional, source: Stochastic | None
    ) -> Tensor:
        ctx.functional, ctx.source, ctx.count = functional, source, len(terms)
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
            source = ctx.source
            cotangent = (
                directions.new_zeros(ctx.count) if source is None else source.cotangent(directions)
            )
        return directions, cotangent, None, None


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


def differentiable_means(
    functional: Functional, estimator: str, keep: float | str, per_chain: bool
) -> Tensor:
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

    source: Stochastic | None = None
    if target.requires_grad or rescale:
        source = (
            Coupled(functional, rescale, keep)
            if estimator == "dmh"
            else Score(functional, per_chain=per_chain)
        )
        source = source if len(source) else None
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
        if source is None:
            # With no branch point the gradient is zero, but the parameters must still receive it.
            terms = target[:1].double()
        else:
            terms = torch.cat(_in_chunks(source, len(source), source.chunk_rows))[:, 0]
        # Likewise for a scale, on which an expectation under the target does not depend.
        for scale in scales:
            means = means + 0 * scale.sum().to(device)
        return Perturbation.apply(means, terms, functional, source)
