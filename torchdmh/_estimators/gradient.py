"""Jacobians with standard errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .alternatives import some_meet
from .batches import Groups
from .closed import Closed, can_close
from .combination import combine, standard_error
from .control.choice import choose_control
from .coupled import Coupled
from .edges.terms import EdgeScores, is_compared, moving_edges
from .functional import Functional, chunks
from .jacobian import Weights, grouped_jacobian, real_size
from .method import Method
from .motion import Motion, motion_of
from .rescaling import proposal_tensors
from .teams import Teams
from .terms import Index, Pathwise, Score, Terms

_MANY_OUTPUTS = 4  # for each parameter
_ROUNDING = 8
_MOST_NUMBERS = 1 << 24


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error, of the same shape."""

    value: Tensor
    stderr: Tensor


def _reached(output: Tensor, wrt: Sequence[Tensor]) -> list[bool]:
    if not output.requires_grad:
        return [False] * len(wrt)
    grads = torch.autograd.grad(output, wrt, torch.ones_like(output), True, allow_unused=True)
    return [grad is not None for grad in grads]


def _dependence(
    functional: Functional, motion: Motion | None, edges: EdgeScores | None, wrt: Sequence[Tensor]
) -> tuple[bool, bool, bool]:
    """Whether any of ``wrt`` reaches the draws, ``f`` and an edge. Raises if one reaches none."""
    run = functional.run
    moving = [] if motion is None else motion.tensors
    values = functional.fingerprint.with_graph() if functional.has_f else functional.means
    found = [_reached(output, wrt) for output in (run.fingerprint.with_graph(), values, *moving)]
    harmless = [_reached(output, wrt) for output in (run.origin, *proposal_tensors(run))]
    at_edges = _reached(edges(slice(1)) if edges is not None else values.detach(), wrt)
    for index, reached in enumerate(zip(*found, *harmless, at_edges, strict=True)):
        if not any(reached) and not is_compared(functional, wrt[index]):
            raise ValueError(
                f"Neither log_prob nor f depends on wrt{f'[{index}]' * (len(wrt) > 1)}. Pass the "
                "very tensor that they use, and check that nothing detaches it."
            )
    in_target, in_f, *in_motion = map(any, found)
    return in_target or any(in_motion), in_f or any(in_motion), any(at_edges)


def _group_means(functional: Functional, groups: Groups, centre: Tensor) -> Tensor:
    """``(groups, outputs)``: what each group adds to the mean of ``f`` less ``centre``."""
    windows, parts = functional.windows, centre.new_zeros(len(groups), len(centre))
    group, weights = (
        groups.of_places(windows.chain, windows.step - 1),
        windows.repeats / windows.repeats.sum(),
    )
    for rows in chunks(len(windows), functional.cost.chunk_rows):
        parts.index_add_(0, group[rows], weights[rows, None] * (functional.values[rows] - centre))
    return parts


@dataclass(frozen=True)
class Parts:
    """A Jacobian, as what each group of draws adds to it: ``(groups, outputs, parameters)``."""

    values: Tensor
    groups: Groups
    eps: float  # of the density

    def split(self, size: int) -> list[Parts]:
        return [replace(self, values=values) for values in self.values.split(size, 1)]

    @property
    def total(self) -> Tensor:
        return self.values.sum(0)

    def estimate(self, *plugged: tuple[Tensor, Functional]) -> Estimate:
        """``plugged`` are means that went into ``f`` as numbers, and whose noise counts too.

        Each comes with the result's slope in it.
        """
        parts = self.values
        for slope, functional in plugged:
            noise = _group_means(functional, self.groups, functional.means.mean(0))
            parts = parts + slope * noise[..., None]
        error = standard_error(parts, self.groups.shares)
        # Control variates can remove all the noise, but not the rounding.
        return Estimate(self.total, error.hypot(_ROUNDING * self.eps * self.total))


def covariance_parts(
    terms: Score | EdgeScores, groups: Groups, wrt: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Also the size of the terms before they cancelled.

    An unnormalised density's score has a mean. It cancels in the sum, but not in a group, so each
    target's is taken out.
    """
    outputs, repeats = terms.functional.layout.size, terms.functional.windows.repeats
    group, target = groups.of_places(terms.chain, terms.step), terms.run.density.targets
    count, widest = int(target.max()) + 1, max(sum(map(real_size, wrt)), len(groups) * outputs)
    # One mean for all targets only overstates the error.
    if count * widest > _MOST_NUMBERS or 2 * count > len(target):
        target, count = torch.zeros_like(target), 1
    target, sums = target[terms.chain], repeats.new_zeros(len(groups) * count, outputs)
    for rows in chunks(len(terms), terms.chunk_rows):
        sums.index_add_(0, group[rows] * count + target[rows], terms.weights(rows))

    def weights(rows: Index) -> Tensor:
        return torch.cat([terms.weights(rows), repeats[rows, None]], 1)

    if count == 1:
        both = grouped_jacobian(terms, weights, outputs + 1, group, len(groups), wrt)
        parts, totals = both[:, :-1], both[:, -1].sum(0, keepdim=True)
    else:
        parts = grouped_jacobian(terms, terms.weights, outputs, group, len(groups), wrt)
        totals = grouped_jacobian(terms, lambda x: repeats[x, None], 1, target, count, wrt)[:, 0]
    mean = sums.view(-1, count, outputs).mT @ (totals / target.bincount(repeats)[:, None])
    return parts - mean, mean.abs().sum(0)


def pathwise_parts(terms: Pathwise, groups: Groups, wrt: Sequence[Tensor]) -> Tensor:
    """``(groups, outputs, parameters)``, summed over the chains."""
    group, outputs = groups.of_places(terms.chain, terms.step), terms.functional.layout.size
    parts = grouped_jacobian(terms, terms.weights, outputs, group, len(groups), wrt)
    # A run of rejections counts in the group where it began, which is no noise in the sum.
    shares = group.bincount(terms.weights(slice(None))[:, 0], len(groups)) / terms.run.tape.chains
    return parts - (shares - groups.shares).view(-1, 1, 1) * parts.sum(0)


def _parts(
    terms: Terms, weights: Weights, groups: Groups, wrt: Sequence[Tensor], outputs: int
) -> Tensor:
    group = groups.of_places(terms.chain, terms.step)
    return grouped_jacobian(terms, weights, outputs, group, len(groups), wrt)


def _tail_parts(closed: Closed, groups: Groups, wrt: Sequence[Tensor]) -> Tensor:
    restarts, windows = closed.restarts, closed.functional.windows
    group = groups.of_places(restarts.chain, restarts.step)
    terms, weights, group = restarts.merged(closed.restart_weights, group, windows)
    return grouped_jacobian(terms, weights.__getitem__, weights.shape[1], group, len(groups), wrt)


def gradient_parts(functional: Functional, wrt: Sequence[Tensor], method: Method) -> Parts:
    """The Jacobian of the mean of ``f`` over all chains."""
    run, outputs = functional.run, functional.layout.size
    run.verify()
    motion = motion_of(functional)
    edges = moving_edges(run, functional)
    in_draws, in_f, in_edges = _dependence(functional, motion, edges, wrt)
    # With few parameters, the passes do not grow with the groups.
    parameters = sum(map(real_size, wrt))
    many = outputs >= _MANY_OUTPUTS * parameters
    # "combined" gains nothing from a coupled estimate that is partly a covariance already.
    closes = in_draws and method.estimator == "dmh" and can_close(functional, method.keep)
    groups = Groups.plan(functional, many, Teams.of(run) if closes else None)
    if closes and groups.are_few and some_meet(run):
        closes, groups = False, Groups.plan(functional, many)
    shares = groups.checked(run).shares

    control = choose_control(functional, method, outputs) if in_draws else None
    residual, keep_scale = (control.residual, control.keep_scale) if control else (functional, 1)

    total = shares.new_zeros(len(groups), outputs, parameters)
    added = control.parts(groups, wrt) if control else 0
    if in_draws and method.estimator != "score":
        terms = (Closed if closes else Coupled)(residual, motion, method.keep, keep_scale)
        total += added + _parts(terms, terms.weights, groups, wrt, outputs)
        if isinstance(terms, Closed):
            total += _tail_parts(terms, groups, wrt)
    if in_draws and method.estimator != "dmh":
        score, cancelled = covariance_parts(
            Score(functional, per_chain=False).of(residual), groups, wrt
        )
        mixed = method.estimator == "combined"
        total = (
            combine(total, added + score, cancelled, groups, run.warn) if mixed else added + score
        )
    if in_f:
        total += pathwise_parts(Pathwise(functional, motion), groups, wrt)
    if in_edges and edges is not None:
        total += covariance_parts(edges, groups, wrt)[0]
    total /= run.tape.chains
    return Parts(total, groups, torch.finfo(run.fingerprint.values.dtype).eps)


def estimate_mean(functional: Functional) -> tuple[Estimate, Tensor]:
    """The ``(outputs,)`` mean of ``f`` over all chains, and its standard deviation."""
    windows, mean = functional.windows, functional.means.mean(0)
    groups = Groups.of(functional, many=True)
    parts = _group_means(functional, groups, mean)[..., None]
    stderr = standard_error(parts, groups.shares)[:, 0]
    variance = windows.repeats @ (functional.values - mean).square() / windows.repeats.sum()
    return Estimate(mean, stderr), variance.sqrt()
