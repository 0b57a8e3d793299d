"""The differentiable expectation, and the one ``autograd.Function`` behind it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._precision import widen
from .._run.run import Run
from .._target.parameters import leaves_of
from .._target.postponed import Postponed
from .._torch.modes import exact_mode
from .closed import Closed, ClosedByChain, can_close
from .control.choice import choose_control
from .coupled import Coupled
from .edges.terms import moving_edges
from .functional import Functional, chunks
from .jacobian import as_real
from .method import Method
from .motion import Motion, motion_of
from .rebuilding import Rebuilder
from .rescaling import proposal_tensors
from .terms import AtDraws, Pathwise, Score, Stochastic, Terms
from .windows import Windows

# From the cotangent of the chains' means to those of the terms.
Weigh = Callable[[Tensor], Sequence[Tensor]]


class Verifier(Postponed):
    """All that must hold before a gradient is given: those made inside it, and ``last``."""

    def __init__(self, last: Callable[[], Any]) -> None:
        super().__init__()
        self._last = last

    def verify(self) -> None:
        with self:
            self._last()
        self.settle()


class Perturbation(torch.autograd.Function):
    """Passes the chains' means through, and in backward gives ``terms`` their cotangents.

    For ``"dmh"`` the terms are the log ratios at the kept branch points, which carry the graph to
    the parameters, and finding their cotangent is what runs the coupled alternatives.
    """

    @staticmethod
    def forward(ctx: Any, means: Tensor, checks: Verifier, weigh: Weigh, *terms: Tensor) -> Tensor:
        ctx.checks, ctx.weigh = checks, weigh
        return means.clone()

    @staticmethod
    def backward(ctx: Any, directions: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "This has first derivatives only: a second derivative taken through its "
                "gradient would be wrong. Call backward() or grad() without create_graph=True, or "
                "use chains.reweight(), whose expectations have derivatives of any order."
            )
        with exact_mode(directions.device):
            ctx.checks.verify()
            return directions, None, None, *ctx.weigh(directions)


def _in_chunks(function: Callable[[slice], Tensor], terms: Terms) -> list[Tensor]:
    """Graphs whose activations are rebuilt in backward, a chunk at a time."""
    rebuild = Rebuilder(terms.chain.device)
    return [rebuild(partial(function, rows)) for rows in chunks(len(terms), terms.chunk_rows)]


def _graph(terms: Terms) -> Tensor:
    parts = _in_chunks(terms, terms)
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).flatten()


def _source(
    functional: Functional, motion: Motion | None, method: Method, per_chain: bool
) -> tuple[Weigh, list[Terms]] | None:
    """``None`` if there is no branch point."""
    control = choose_control(functional, method, functional.layout.size if per_chain else 1)
    source: Stochastic
    if method.estimator == "dmh":
        closed = ClosedByChain if per_chain else Closed
        kind = closed if can_close(functional, method.keep) else Coupled
        source = kind(functional, motion, method.keep, control.keep_scale if control else 1)
    else:
        source = Score(functional, per_chain=per_chain)
    if not (parts := source.parts):
        return None
    if control is None:
        return source.cotangents, [*parts]
    return partial(control.cotangents, source), [*parts, control.slopes]


def _perturbed(
    means: Tensor, verify: Callable[[], Any], weigh: Weigh, parts: Sequence[Terms]
) -> Tensor:
    with exact_mode(means.device, grad=True), Verifier(verify) as checks:
        return Perturbation.apply(means, checks, weigh, *map(_graph, parts))


def _pathwise(functional: Functional, motion: Motion | None) -> Tensor:
    """The means, with the ordinary graph of ``f``."""
    terms = Pathwise(functional, motion)
    values = functional.with_graph if motion is None else terms
    with exact_mode(terms.chain.device, grad=True):
        parts = _in_chunks(lambda rows: functional.average(values(rows), rows), terms)
        return sum(parts[1:], parts[0])


def _with_edges(means: Tensor, run: Run, functional: Functional | None = None) -> Tensor:
    """A parameter that only a comparison uses has no other way to the result."""
    if (edges := moving_edges(run, functional)) is None:
        return means
    weigh = lambda directions: [edges.cotangent(directions)]
    return _perturbed(means, edges.fingerprint.verify, weigh, [edges])


def differentiable_means(functional: Functional, method: Method, per_chain: bool) -> Tensor:
    """The ``(chains, outputs)`` means of ``f``, with a graph if anything requires grad."""
    return _with_edges(_smooth_means(functional, method, per_chain), functional.run, functional)


def _smooth_means(functional: Functional, method: Method, per_chain: bool) -> Tensor:
    run, device = functional.run, functional.run.tape.states.device
    # Whatever is skipped here, the backward pass verifies the run before it gives a gradient.
    in_target = run.has_graph or run.verify().requires_grad
    # An expectation under the target does not depend on these, but they must receive their zero.
    # It goes straight to the start's leaves, since an earlier call may have used up its graph.
    idle = proposal_tensors(run) + ([] if run.settings.finite else leaves_of(run.origin))
    motion = motion_of(functional)
    if not (in_target or functional.moves or motion or idle):
        return functional.means

    pathwise = _pathwise(functional, motion) if functional.moves or motion else None
    in_draws = in_target or motion
    found = _source(functional, motion, method, per_chain) if in_draws else None
    # The backward pass compares with these, even where the result has the graph of f.
    means = functional.means
    means = means if pathwise is None else pathwise

    def verify() -> None:
        run.verify()
        functional.verify(needed=method.estimator == "dmh" and found is not None)

    with exact_mode(device, grad=True):
        for tensor in idle:
            means = means + as_real(tensor.flatten()[:0]).sum().to(device)
        if found:
            return _perturbed(means, verify, *found)
        # With no branch point the gradient is zero too.
        weigh = lambda directions: [directions.new_zeros(1)]
        return Perturbation.apply(means, Verifier(verify), weigh, widen(run.verify()[:1]))


def mean_log_prob(run: Run, *, graph: bool) -> Tensor:
    """The ``(chains,)`` means of the log density, differentiable with the draws held fixed."""
    means = run.tape.log_prob[:, run.kept].mean(1)
    if not graph:
        return means
    if run.has_graph or run.verify().requires_grad:
        source = AtDraws(run, Windows.of(run))
        weigh = lambda directions: [source.share * directions[source.chain]]
        means = _perturbed(means, run.verify, weigh, [source])
    return _with_edges(means, run)
