"""Where control variates would be wrong. Each function gives the cause, or ``None``.

Their identity needs chains that range over a continuous density with no wall, and autograd must
see all of how the density's gradient depends on the parameters.
"""

from __future__ import annotations

from functools import partial

import torch

from ..._engine.rows import spread, take_rows
from ..._graph.smoothness import Flaw, findings
from ..._kernels.records import Outcome
from ..._precision import widen
from ..._run.run import Run
from ..._target.roughness import roughest
from ..control.folds import FOLDS, Folds
from ..functional import Functional
from .rarity import unvisited_states_matter
from .smoothness import KINK_BISECTIONS, kink_moves

_PROBES, _SEGMENTS = 512, 128
# A probe is a draw plus this multiple of its gap to another, which spreads 2.5 times as widely. The
# furthest is then about 8 standard deviations out, beyond which a wall would not matter.
_OUTWARDS = 1.2
_STEIN_GROUPS, _MOST_STANDARD_ERRORS = 32, 7
# A singular point is left to the check of values against slopes.
_CAUSES = {
    Flaw.JUMP: "log_prob has a wall or a jump ({})",
    Flaw.KINK: "log_prob has a kink that moves with a parameter ({})",
    Flaw.HIDDEN: "part of log_prob's gradient in the state bypasses autograd ({})",
    Flaw.UNKNOWN: "log_prob uses {}, which is not known to be smooth",
}


def wrong_kind(functional: Functional, *, trust_proposal: bool) -> str | None:
    run = functional.run
    if run.settings.finite or functional.lag:
        what = "lag > 0" if functional.lag else "a finite horizon"
        return f"they hold under the target alone, and not with {what}"
    kinds = run.density.axes.kinds
    if kinds & {"discrete", "swapped"} or not run.tape.states.is_floating_point():
        return "the states are discrete"
    if kinds & {"periodic", "fixed"}:
        return "some coordinates wrap, or never move"
    if "unknown" in kinds and not trust_proposal:
        return "this proposal is not known to reach every state"
    if run.worst_outcome > Outcome.ACCEPTED:
        left = (run.tape.outcome == Outcome.IMPOSSIBLE) | (run.tape.outcome == Outcome.NOT_A_NUMBER)
        if left.any():
            return "the density has a wall: log_prob is -inf or NaN at some proposals"
    return None


def too_few_chains(folds: Folds) -> str | None:
    if folds.fewest_chains >= FOLDS:
        return None
    return (
        f"a target has too few chains of its own to fit them on ({folds.fewest_chains}, where "
        f"{FOLDS} are needed)"
    )


def _operations(folds: Folds, parameters: bool) -> str | None:
    density, draws = folds.run.density, folds.draws(most=_PROBES)
    far = draws.position.lerp(folds.partners(draws).position, -_OUTWARDS)
    parts = (x.split(density.eager_cost.chunk_rows) for x in (draws.position, far, draws.chain_ids))
    for a, b, chain_ids in zip(*parts, strict=True):
        function = partial(density.of_chains, chain_ids=chain_ids) if parameters else density.quick
        found, finite = findings(function, a, b)
        if not finite:
            return "the density has a wall: log_prob is -inf or NaN not far from the draws"
        for flaw, operation, _, parameter in found:
            if flaw in _CAUSES and ((parameter and parameters) or flaw is not Flaw.KINK):
                return _CAUSES[flaw].format(operation)
    return None


def _values_against_slopes(run: Run, parameters: bool) -> str | None:
    tape, density = run.tape, run.density
    count = min(_SEGMENTS, max(density.eager_cost.chunk_rows // 4, 1))
    move = (tape.outcome == Outcome.ACCEPTED).view(-1).nonzero()[:, 0]
    if not len(move):
        return "the chains never moved"
    move = move[spread(len(move), count, move.device)]
    chain = move // tape.steps
    a, b = (take_rows(tape.states, move + chain + end)[:, : tape.dim] for end in (0, 1))
    chain_ids = tape.chain_ids[chain]
    ends = roughest(
        lambda x: density.evaluator(grad=True)(x, *density.rows(chain_ids)), a, b, KINK_BISECTIONS
    )
    if ends is None:
        return "log_prob has a jump, or a gradient in the state that autograd gets wrong"
    sloped = lambda x: density.with_slope(x, *density.rows(chain_ids))
    if parameters and kink_moves(sloped, (a, b), ends):
        return "log_prob has a kink that moves with a parameter"
    return None


def _confined(folds: Folds) -> str | None:
    """A proposal that keeps to part of the space makes a wall that the density does not show."""
    draws = folds.draws(most=64 * _PROBES)
    position, gradient = widen(draws.position), draws.gradient
    features = torch.cat([gradient, (position - position.mean(0)) * gradient + 1], 1)
    order = (draws.chain * (draws.run.tape.steps + 1) + draws.state).argsort()
    means = torch.stack([part.mean(0) for part in features[order].chunk(_STEIN_GROUPS)])
    if (means.mean(0).abs() > _MOST_STANDARD_ERRORS * means.std(0) / len(means) ** 0.5).any():
        return "the proposal seems to keep the chains to part of the space, as a wall would"
    return None


def broken_identity(folds: Folds, *, coupled: bool, parameters: bool) -> str | None:
    """The costlier checks. ``parameters`` is whether the density's own are differentiated."""
    run = folds.run
    if parameters or not run.is_smooth:
        if fault := _operations(folds, parameters) or _values_against_slopes(run, parameters):
            return fault
        run.is_smooth = True
    if coupled and unvisited_states_matter(run):
        return "a parameter acts on rare states, which only the plain coupled estimator sees"
    return _confined(folds) if "unknown" in run.density.axes.kinds else None
