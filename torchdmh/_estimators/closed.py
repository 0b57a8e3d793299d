"""The coupled estimator of bounded cost: alternatives for a few steps, and then their tail.

The tail is a covariance, which is blind to rare states. So where one half of the chains shows that
those matter, the other half's alternatives are followed to the end.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._diagnostics.agreement import Agreement
from .._diagnostics.stretch import Stretch
from .._run.run import Run
from .alternatives import follow_for, some_meet
from .coupled import Coupled
from .functional import Evaluator, Functional
from .guards.rarity import improbable_ratio
from .tail import DistinctPoints, Reach, Restarts
from .terms import AtPoints, Index

# Rare states matter to a parameter if improbable proposals have this share of the squared weights
# of the others. On ordinary targets they have about a hundredth.
_DOMINANT = 0.25
# They matter to f if the proposals that change it are, on average, less likely than this.
_UNLIKELY = 0.1
_RESTARTS_IN_REACH = 4
_FEWEST_STEPS = 16  # that can show chains to be apart


def _are_kept_apart(run: Run) -> bool:
    """A user's proposal may conserve something, and so part one target into several."""
    if "unknown" not in run.density.axes.kinds or run.tape.steps < _FEWEST_STEPS:
        return False
    found = Agreement.of(Stretch.of(run.tape))
    return found.mixed and found.apart


def can_close(functional: Functional, keep: float | str) -> bool:
    run = functional.run
    if keep != "auto" or run.settings.finite or functional.lag or run.tape.chains == 1:
        return False
    if run.density.is_shared:
        return not _are_kept_apart(run)
    return int(run.density.targets.max()) + 1 < run.tape.chains


class Closed(Coupled):
    @cached_property
    def _reach(self) -> Reach:
        return Reach.of(self.run)

    @cached_property
    def restarts(self) -> Restarts:
        # Draws that lie much closer than K, and so than the mixing time, are much alike.
        spacing = self._reach.steps // (_RESTARTS_IN_REACH * self.run.settings.thin)
        return Restarts(
            self.run, self.teams, self._reach, max(round(1 / self._keep_scale), spacing)
        )

    @cached_property
    def _distinct(self) -> DistinctPoints | None:
        if self.run.settings.thin > 1 or self.restarts.are_whole:
            return None
        return DistinctPoints(self.run, self.branches, self.functional.windows)

    @property
    def parts(self) -> list[AtPoints]:
        return [*super().parts, self.restarts] if self._distinct is None else [self._distinct]

    def _on_parts(self, own: Tensor, tail: Tensor) -> list[Tensor]:
        if self._distinct is not None:
            return [self._distinct.cotangent(own, self.restarts, tail)]
        return [own, tail] if len(self) else [tail]

    def _rare_states_matter(self, totals: Tensor) -> Tensor:
        """In each half."""
        chance = self.run.tape.log_ratio[self.chain, self.step].clamp_(max=0).exp_()
        margin = chance.sub_(_UNLIKELY).mul_(self.branches.weight.abs())[:, None] * totals.square()
        sums = margin.new_zeros(2, margin.shape[1]).index_add_(
            0, self.teams.half[self.chain], margin
        )
        found = (sums < 0).any(1)
        if self._squares is None:
            return found
        return found | (improbable_ratio(self._squares) > _DOMINANT)

    def _follow(self, evaluate: Evaluator) -> tuple[Tensor, Tensor]:
        """The weights of the branch points and of the restarts."""
        run, reach, restarts = self.run, self._reach, self.restarts
        totals, ends, run.early_meetings = follow_for(
            self.functional, evaluate, self.branches, restarts.alternatives(), reach
        )
        weights, tail = self._weight * totals, ends / (2 * len(restarts.draw))
        if not reach.extension:
            early = self.step[:, None] < reach.draws * run.settings.thin
            weights = weights.where(early, 0) * (run.settings.num_steps / reach.draws)
        if not len(self):
            return weights, tail
        teams = self.teams
        if (waits := teams.unjudged | self._rare_states_matter(totals)[1 - teams.half]).any():
            waits = waits if some_meet(run) else teams.alone
            if len(rows := waits[self.chain].nonzero()[:, 0]):
                weights[rows] = self._to_the_end(evaluate, rows)
            tail[waits[restarts.chain]] = 0
        return weights, tail

    @cached_property
    def _both(self) -> tuple[Tensor, Tensor]:
        first = self.parts[0]
        first.compare(len(self) or len(first))
        return self._follow(self.functional.evaluate)

    def weights(self, rows: Index) -> Tensor:
        return self._both[0][rows]

    @property
    def restart_weights(self) -> Tensor:
        return self._both[1]

    def cotangents(self, directions: Tensor) -> list[Tensor]:
        restarts = self.restarts
        if self._can_store(len(self) + len(restarts)):
            pairs = zip(self._both, (self.chain, restarts.chain), strict=True)
            own, tail = (torch.linalg.vecdot(x, directions[chain]) for x, chain in pairs)
        else:
            own, tail = (x[:, 0] for x in self._follow(self.functional.projected(directions)))
        return self._on_parts(own, tail)


class ClosedByChain(Closed):
    """For means that keep their axis of chains.

    A loss that tells a team's chains apart, as the product of two of their means does, needs their
    gradients to be independent.
    """

    def cotangents(self, directions: Tensor) -> list[Tensor]:
        if not len(self) or torch.equal(directions, directions[self.teams.members[:, 0]]):
            return super().cotangents(directions)
        (own,) = Coupled.cotangents(self, directions)
        return self._on_parts(own, own.new_zeros(len(self.restarts)))
