"""Tests of a coupling, by moves from the states on a tape.

Each statistic is a sum of terms that are symmetric about zero if all is well. Over the root of
their squares, such a sum has lighter tails than a standard normal, whatever the terms are.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from ..._engine.rows import spread, take_rows
from ..._kernels.records import Outcome, Tape
from ..._precision import widen
from ..._target.density import Density
from ..._torch.patching import owner
from ...proposals import Move, Point, Proposal, Random, Target, Transition
from ...proposals._base import check_move, copied, is_stale
from ...proposals._parts import nested

# A correct proposal exceeds this in one of a hundred statistics less than once in 100,000 checks.
_MOST_ERRORS = 5.8
_COLUMNS, _ROUNDING = 16, 1e-4
_INHERITED_ROWS = 4096


class TrialMoves:
    """Makes moves for some chains of a density. Each ``stream`` has its own random numbers."""

    def __init__(self, proposal: Proposal, density: Density, chain_ids: Tensor, seed: int) -> None:
        self.proposal, self._density, self._seed = proposal, density, seed
        self._rows = torch.arange(len(chain_ids), device=chain_ids.device)
        evaluate = partial(
            density.quick_cost.in_chunks, density.evaluator(grad=proposal.needs_grad)
        )
        self.target = Target(evaluate, density.rows(chain_ids), density.context.keys)

    def rng(self, stream: int) -> Random:
        return Random(self._seed, self._rows, 0 * self._rows + stream, 0 * self._rows)

    def _checked(self, move: Move, like: Point) -> Move:
        point, correction = check_move(self.proposal, move, like.position)
        return Move(point, torch.zeros_like(like.log_prob) if correction is None else correction)

    def propose(self, current: Point, stream: int) -> Move:
        with self._density.frozen:
            move = self.proposal.propose(copied(current), self.target, self.rng(stream))
        return self._checked(move, current)

    def couple(self, current: Point, primal: Point, move: Move, stream: int) -> Move:
        """``move`` is the primal's, from that ``stream``."""
        transition = Transition(copied(primal), copied(move.point), self.rng(stream))
        with self._density.frozen:
            own = self.proposal.couple(
                copied(current), transition, self.target, self.rng(stream + 1)
            )
        return self._checked(own, current)


def some_columns(values: Tensor) -> Tensor:
    return values[:, spread(values.shape[1], _COLUMNS, values.device)]


def lopsided(first: Mapping[str, Tensor], second: Mapping[str, Tensor]) -> str | None:
    """The worst of some named features, if its two ``(rows, ...)`` samples are not alike."""
    worst, cause = _MOST_ERRORS, None
    for name, values in first.items():
        a, b = (
            widen(x).reshape(len(x), -1).nan_to_num(0, 1e6, -1e6) for x in (values, second[name])
        )
        gap = (a - b) * ((a - b).abs() > _ROUNDING * (a.abs() + b.abs() + a.abs().median(0).values))
        typical = gap.abs().where(gap != 0, torch.nan).nanmedian(0).values
        terms = (gap / (2 * typical)).nan_to_num(0).clamp(-1, 1)
        errors = float((terms.sum(0).abs() / terms.square().sum(0).sqrt()).nan_to_num(0).max())
        if errors > worst:
            worst, cause = errors, f"{name}, by {errors:.0f} standard errors"
    return cause


def pairs(tape: Tape, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Primal states, states that their alternatives could have, and their chains."""
    row = torch.arange(count, device=tape.outcome.device)
    move = row * tape.outcome.numel() // count
    chain, step = move // tape.steps, move % tape.steps
    here = take_rows(tape.states, move + chain)
    # Half begin as a branch point leaves them, and half are further along the same chain.
    near = (tape.log_ratio.take(move) > -10) & (tape.outcome.take(move) <= Outcome.ACCEPTED)
    later = tape.states[chain, (step + 1 + row % 17) % (tape.steps + 1)]
    there = take_rows(tape.proposals, move).where((near & (row % 2 == 0))[:, None], later)
    return here[:, : tape.dim].clone(), there[:, : tape.dim].clone(), tape.chain_ids[chain]


def wrong_marginal(moves: TrialMoves, here: Tensor, there: Tensor) -> str | None:
    """How coupled moves from ``there`` differ from free ones, with the primal ``here``."""
    primal, current = moves.target(here), moves.target(there)
    gap = widen(here) - widen(there)

    def features(move: Move) -> dict[str, Tensor]:
        assert move.log_correction is not None
        step = widen(move.point.position) - widen(there)
        log_ratio = move.point.log_prob - current.log_prob + move.log_correction
        return {
            "its step": some_columns(step),
            "the size of its step": torch.cat(
                [some_columns(step).abs(), step.norm(dim=1)[:, None]], 1
            ),
            "its step towards the primal": (step * gap).sum(1),
            "the size of its step along the gap": (step * gap).sum(1).abs(),
            "its acceptance probability": log_ratio.clamp(max=0).exp(),
            "its log_correction": move.log_correction + 1,
        }

    coupled = moves.couple(current, primal, moves.propose(primal, 0), 0)
    return lopsided(features(coupled), features(moves.propose(current, 2)))


def check_inherited_coupling(proposal: Proposal, density: Density, tape: Tape) -> None:
    """A subclass with a new ``propose`` may still have the coupling of its parent's."""
    stale = [type(part) for part in nested(proposal) if is_stale(type(part), "couple")]
    if not stale:
        return
    here, there, chain_ids = pairs(tape, _INHERITED_ROWS)
    if found := wrong_marginal(TrialMoves(proposal, density, chain_ids, 0), here, there):
        raise ValueError(
            f"{stale[0].__name__} has its own propose, but the coupling of "
            f"{owner(stale[0], 'couple').__name__}, whose moves differ in {found}. That would bias "
            "the gradient. Define couple too, or use estimator='score'."
        )
