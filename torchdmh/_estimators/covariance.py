"""Jacobians in parameters whose ``Scores`` are known, with no backward pass.

The score estimator is then a covariance, and one product of matrices serves all the parameters.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._engine.rows import spread
from .._precision import widen
from .._target.checks import Fingerprint
from .batches import Groups
from .control.choice import choose_control
from .functional import Functional
from .gradient import Estimate, Parts, gradient_parts
from .method import Method
from .scores import Scores
from .terms import Score

_CENTRE_DRAWS, _MOST_NUMBERS, _MOST_GROUPS = 1024, 1 << 22, 256
_MOST_PARTS = 1 << 24


def _covariances(terms: Score, scores: Scores, groups: Groups) -> Iterator[Tensor]:
    """What each group adds to the sum over the chains, in turn.

    Each is ``(outputs + 1, parameters + 1)``, with the sums of the scores and of the weights last.
    """
    windows = terms.functional.windows
    at = lambda rows: scores(windows.at(rows)[0][:, 0])
    # The weights sum to zero, so the total does not depend on this rough centre.
    centre = at(spread(len(windows), _CENTRE_DRAWS, windows.chain.device)).mean(0)
    group, order = groups.of_places(terms.chain, terms.step).sort(stable=True)
    size = _MOST_NUMBERS // (scores.count + terms.functional.layout.size) + 1
    part, done = centre.new_zeros(terms.functional.layout.size + 1, scores.count + 1), 0
    for rows, own in zip(order.split(size), group.split(size), strict=True):
        counts = (own - done).bincount().tolist()
        weights = torch.cat([terms.weights(rows), windows.repeats[rows, None]], 1)
        pieces = weights.split(counts), pad(at(rows).sub_(centre), (0, 1), value=1).split(counts)
        for index, (weight, values) in enumerate(zip(*pieces, strict=True)):
            if index:
                yield part
                part, done = torch.zeros_like(part), done + 1
            part.addmm_(weight.T, values)
    yield part
    yield from [torch.zeros_like(part)] * (len(groups) - 1 - done)


def with_model(functional: Functional, **changes: Any) -> Functional:
    """On a view of its run, whose model has other functions with the same values."""
    run, view = functional.run, copy.copy(functional)
    density = copy.copy(run.density)
    density.model = copy.copy(density.model)
    vars(density.model).update(changes)
    view.run = copy.copy(run)
    view.run.stepper = replace(run.stepper, density=density)
    view.run.fingerprint = Fingerprint.take("log_prob", density.of_chains, *run.fingerprint.inputs)
    return view


def _by_autograd(functional: Functional, scores: Scores, method: Method) -> Parts:
    run, model = functional.run, functional.run.density.model
    parameters = run.tape.log_prob.new_zeros(scores.count, requires_grad=True)

    def log_prob(x: Tensor) -> Tensor:
        value = (model.quick_log_prob or model.log_prob)(x)
        return value + (widen(scores.function(x)) @ parameters).to(value)

    view = with_model(functional, log_prob=log_prob)
    parts = gradient_parts(view, [parameters], method)
    run.control, run.meeting_times = view.run.control, view.run.meeting_times
    return parts


def _verify(functional: Functional, scores: Scores) -> None:
    """A recording stays as it is, unless it was made after a pickle."""
    run = functional.run
    run.check_draws() if scores.is_fixed and not run.fingerprint.is_foreign else run.verify()


def score_parts(functional: Functional, scores: Scores, method: Method) -> Parts:
    """The Jacobian of the mean of ``f`` over all chains, which share one target."""
    run, outputs = functional.run, functional.layout.size
    _verify(functional, scores)
    if method.estimator != "score":
        return _by_autograd(functional, scores, method)
    groups = Groups.of(functional, many=_MOST_GROUPS * outputs * scores.count <= _MOST_NUMBERS)
    control = choose_control(functional, method, outputs, scores)
    terms = Score(functional, per_chain=False).of(control.residual if control else functional)
    sums = torch.stack(list(_covariances(terms, scores, groups)))
    total = sums[:, :-1, :-1] - sums[:, :-1, -1:] * sums[:, -1, :-1].sum(0) / sums[:, -1, -1].sum()
    total += control.parts(groups, scores) if control else 0
    return Parts(total / run.tape.chains, groups, torch.finfo(run.fingerprint.values.dtype).eps)


def covariance(functional: Functional, scores: Scores, control: int | str | None) -> Estimate:
    """The score estimator, for any number of parameters. Very many get no control variates."""
    run, groups = functional.run, Groups.of(functional)
    if len(groups) * functional.layout.size * scores.count <= _MOST_PARTS:
        return score_parts(functional, scores, Method("score", "auto", control)).estimate()
    _verify(functional, scores)
    total, weighted, squares = run.tape.log_prob.new_zeros(3, functional.layout.size, scores.count)
    each = _covariances(Score(functional, per_chain=False), scores, groups)
    for share, sums in zip(groups.shares.tolist(), each, strict=True):
        total += (part := sums[:-1, :-1])
        weighted.add_(part, alpha=share)
        squares.addcmul_(part, part)
    # The sum of (part - share * total)^2.
    spread = groups.shares.square().sum()
    squares += total * (spread * total - 2 * weighted)
    return Estimate(
        total / run.tape.chains, (squares.clamp_(min=0) / (1 - spread)).sqrt_() / run.tape.chains
    )
