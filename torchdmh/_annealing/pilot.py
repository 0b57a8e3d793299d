"""Sets a proposal's scale for each temperature, on chains of its own.

Adapting on the run's own chains would spoil their weights. The pilot visits only the temperatures
at which the density may have changed much, and takes a few steps at each.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._engine.rows import spread
from .._kernels.records import Purpose
from .._precision import widen
from .._warmup.tuning import Family, Tuning
from ..proposals._gaussian import Factor
from .bridge import Bridge
from .steps import Step, Streams, take_step, tape_of

_CHAINS, _PAIRS_PER_DIMENSION = 128, 4
_SEED_SALT = 0x5DEECE66D5DEECE6
# A visit is due when beta has grown by this factor, and at least this many times in a long run.
_GROWTH, _LEAST_VISITS = 1.4, 16
# A visit ends once no scale has changed by the factor _SMALL_CHANGE, nor a step by _SETTLED.
_MOST_TRIES, _SETTLED, _SMALL_CHANGE, _INERTIA = 8, 0.15, 2.0, 10
# Of a new variance, over that of the moves which were tried.
_NARROWEST, _WIDEST = 1e-6, 16


def _visits(betas: list[float]) -> set[int]:
    due, last, spacing = {0}, 0, max(len(betas) // _LEAST_VISITS, _LEAST_VISITS)
    for index, beta in enumerate(betas):
        if beta > _GROWTH * betas[last] or index - last >= spacing:
            due.add(last := index)
    return due


def _first_shape(bridge: Bridge, first: Tensor, second: Tensor) -> Tensor:
    """From two draws of the base for each chain, so that rows of a context may lie apart."""
    scales = widen(first - second).abs().median(0).values
    scales = scales.where(scales > 0, 1)
    dense = bridge.sloped and len(scales) * _PAIRS_PER_DIMENSION <= len(first)
    return scales.diag() if dense else scales


def _shape(step: Step, beta: Tensor, tril: Tensor) -> Tensor:
    """The factor of the covariance that turns the changes of gradient into the moves.

    For a Gaussian that is its own covariance, wherever the chains are, and whatever their means.
    """
    before, proposed, factor = step.before.at(beta), step.proposed.at(beta), Factor(tril)
    assert before.grad is not None and proposed.grad is not None
    moves = factor.solve(widen(proposed.position - before.position))
    changes = factor.transposed_times(widen(proposed.grad - before.grad))
    size = changes.norm(dim=1)
    usable = (proposed.log_prob + before.log_prob + size).isfinite() & (size > 0)
    if usable.sum() < (2 * len(tril) if factor.dense else 2):
        return tril
    # A few pairs on a steep slope must not decide for all.
    weight = (size[usable].median() / size[usable]).clamp(max=1)[:, None]
    moves, changes = weight * moves[usable], weight * changes[usable]
    if not factor.dense:
        spreads, bends = moves.square().mean(0).sqrt(), changes.square().mean(0).sqrt()
        ratio = (1 / (spreads * bends)).clamp(_NARROWEST, _WIDEST)
        return tril * (spreads * ratio.sqrt()).where(spreads > 0, 1)
    root, failed = torch.linalg.cholesky_ex(moves.T @ moves / len(moves))
    if failed:
        return tril
    bends, axes = torch.linalg.eigh(root.T @ (changes.T @ changes / len(moves)) @ root)
    half = root @ axes * bends.clamp(min=0).rsqrt().clamp(_NARROWEST, _WIDEST).sqrt()
    return tril @ torch.linalg.cholesky(half @ half.T)


def _change(old: Tensor, new: Tensor) -> float:
    ratio = Factor(new).conditional_scales / Factor(old).conditional_scales
    return float(ratio.log().abs().max())


def pilot(bridge: Bridge, family: Family, betas: Tensor, streams: Streams) -> list[Tuning]:
    """One for each temperature. ``streams`` are those of the run itself."""
    density, seed = bridge.density, streams.seed ^ _SEED_SALT
    count = len(streams.chain_ids)
    chain = torch.arange(_CHAINS, device=betas.device) % count
    chain = spread(count, _CHAINS, betas.device) if count > _CHAINS else chain
    rounds, own = math.ceil(_CHAINS / count), Streams(seed, torch.arange(_CHAINS).to(chain))

    def draws(first: int) -> Tensor:
        whole = replace(streams, seed=seed)
        each = [bridge.base.draw(whole(first + n, Purpose.START)) for n in range(rounds)]
        return (torch.cat(each)[:_CHAINS] if rounds > 1 else each[0][chain]).to(density.start)

    rows, start = density.rows(streams.chain_ids[chain]), draws(0)
    tuning = family.standard(_first_shape(bridge, start, draws(rounds)))
    ends, visits, taken, tunings = bridge.ends(start, *rows), _visits(betas.tolist()), 0, []
    for index, beta in enumerate(betas):
        for _ in range(_MOST_TRIES * (index in visits)):
            proposal = family.member(tuning, density)
            step = take_step(bridge, proposal, beta, ends, rows, own, taken)
            ends, taken, old = step.after, taken + 1, tuning
            if bridge.sloped and family.shaped:
                tuning = replace(tuning, tril=_shape(step, beta, tuning.tril))
            if _change(old.tril, tuning.tril) > math.log(_SMALL_CHANGE):
                continue
            tape = tape_of([step], own, taken - 1)
            tuning = family.with_acceptance(tuning, proposal, tape, inertia=_INERTIA)
            steps = torch.tensor(tuning.steps) / torch.tensor(old.steps)
            if (steps.log().abs() < _SETTLED).all():
                break
        tunings.append(tuning)
    return tunings
