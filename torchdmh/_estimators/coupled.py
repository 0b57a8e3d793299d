"""Stochastic perturbation analysis: what the other decision would have added to ``f``."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .alternatives import follow
from .branches import Branches
from .functional import STORED_NUMBERS, Evaluator, Functional
from .guards.couplings import check_inherited_coupling
from .guards.rarity import QUICK, THOROUGH, improbable_ratio, weight_squares
from .motion import Motion
from .pruning import IMPROBABLE, keep_probabilities, least_share
from .replay import Replay
from .teams import Teams
from .terms import Index, Stochastic

# A training loop repeats the trial of rare states on every call above the first ratio, and acts on
# it above the second. So its results hardly ever depend on whether the trial was due.
_WATCHED, _HEEDED = 0.1, 0.5


class Coupled(Stochastic):
    """Follows every alternative until it meets."""

    def __init__(
        self,
        functional: Functional,
        motion: Motion | None,
        keep: float | str,
        keep_scale: float = 1,
    ) -> None:
        super().__init__(functional.run, motion)
        self.functional, run = functional, functional.run
        self._keep_scale = keep_scale
        with run.schedule.turn("coupling") as turn:
            if turn.due:
                check_inherited_coupling(run.stepper.proposal, run.density, run.tape)
        first_step = 0 if run.settings.finite else functional.windows.first_transition
        scored = isinstance(motion, Replay) and motion.terms.score.requires_grad
        branches = Branches.every(run.tape, run.fingerprint.values, first_step, scored)
        self._every = branches
        if len(branches) and least_share(len(branches), keep) < 1:
            ratio = 0 if self._squares is None else improbable_ratio(self._squares.sum(0))
            branches = branches.pruned(keep_probabilities(branches.weight, keep, ratio, keep_scale))
        self.branches, self.chain, self.step = branches, branches.chain, branches.step
        self.chunk_rows = run.density.eager_cost.chunk_rows // 2
        if isinstance(motion, Replay):
            self.chunk_rows = max(len(self), 1)
        self._weight = branches.weight[:, None] / functional.windows.per_chain

    @cached_property
    def teams(self) -> Teams:
        return Teams.of(self.run)

    @cached_property
    def _squares(self) -> Tensor | None:
        """``None`` in a training loop whose improbable proposals do not matter."""
        run = self.run
        with run.schedule.turn("rare states") as turn:
            if not (turn.due or turn.rare):
                return None
            improbable = self._every.weight.abs() < IMPROBABLE
            effort = QUICK if run.schedule.repeated else THOROUGH
            squares = weight_squares(run, self._every, self.teams.half, improbable, effort)
            if not run.schedule.repeated:
                return squares
            ratio = float(improbable_ratio(squares.sum(0)))
            turn.rare = ratio > _WATCHED
        return squares if ratio > _HEEDED else None

    def _points(self, rows: Index) -> tuple[Tensor, Tensor, Tensor]:
        return self.branches.points(rows)

    def _join(self, values: Tensor) -> Tensor:
        return self.branches.join(values)

    def _terms(self, rows: Index) -> Tensor:
        if isinstance(self.motion, Replay):
            return self.motion.terms.of(self.branches[rows])[:, None]
        return super()._terms(rows)

    def _to_the_end(self, evaluate: Evaluator, rows: Index = slice(None)) -> Tensor:
        totals, self.run.meeting_times = follow(self.functional, self.branches[rows], evaluate)
        return self._weight[rows] * totals

    @cached_property
    def _weights(self) -> Tensor:
        self.compare(len(self))
        return self._to_the_end(self.functional.evaluate)

    def weights(self, rows: Index) -> Tensor:
        return self._weights[rows]

    def _can_store(self, rows: int) -> bool:
        return self.functional.is_small and rows * self.functional.layout.size <= STORED_NUMBERS

    def cotangents(self, directions: Tensor) -> list[Tensor]:
        if self._can_store(len(self)):
            return [torch.linalg.vecdot(self._weights, directions[self.chain])]
        return [self._to_the_end(self.functional.projected(directions))[:, 0]]
