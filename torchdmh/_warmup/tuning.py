"""What adaptation has learned, and how it becomes a proposal."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from .._engine.primal import Start
from .._kernels.records import Outcome, Purpose, Tape
from .._precision import widen
from .._target.density import Density
from ..proposals import Adaptation, Proposal, Random
from ..proposals._gaussian import Factor
from ..proposals._jump import Modes, WithJump
from ..proposals._parts import leaf_used, leaves, with_leaves
from . import probes, shape

_NEWTON_DAMPING = 0.8
_LARGEST_CUT, _LARGEST_RISE = 0.25, 3  # of a step size, at once
_SMALLEST_STEP, _LARGEST_STEP = 1e-12, 1e6
# A shorter step does little against a wall, and nothing for a trajectory of the same length. So the
# goal is for proposals inside the support, as long as this share of all is accepted.
_ACCEPTANCE_AT_WALLS = 0.3
# A scale may grow by this factor before the density is asked whether it holds that coordinate.
_HEADROOM = 30
# A coordinate's scale is at most eps to this power times its scale given all the others: 600 in
# float32. Beyond, rounding along the long direction would swamp the short one.
_ELONGATION_POWER = -0.4


@dataclass(frozen=True)
class Tuning:
    """Tensors are wide."""

    steps: tuple[float, ...]  # for each of the proposal's leaves; 1 if that does not adapt
    tril: Tensor  # the Cholesky factor of the target's covariance, or its diagonal
    ceiling: Tensor  # (dim,): how far each coordinate's scale may grow unchecked
    modes: Modes | None = None  # to jump between

    @classmethod
    def of(cls, steps: tuple[float, ...], tril: Tensor) -> Tuning:
        return cls(steps, tril, _HEADROOM * shape.marginal_scales(tril))

    def to(self, device: torch.device) -> Tuning:
        modes = self.modes and self.modes.to(device)
        return Tuning(self.steps, widen(self.tril, device), widen(self.ceiling, device), modes)


def keeping_up(log_prob: Tensor, dim: int) -> Tensor:
    """The chains that are not far below the rest. Nothing is learned from the others."""
    # A Gaussian's log density has a standard deviation of sqrt(dim / 2).
    return log_prob >= log_prob.quantile(0.9) - 10 - 6 * math.sqrt(dim)


@dataclass(frozen=True)
class Family:
    """A proposal that leaves a scale open, with what each of its leaves aims for."""

    template: Proposal
    goals: tuple[Adaptation | None, ...]

    @classmethod
    def of(cls, template: Proposal, dim: int) -> Family | None:
        goals = tuple(leaf.adaptation(dim) for leaf in leaves(template))
        for goal in goals:
            if goal is not None and not (
                isinstance(goal, Adaptation) and min(goal[:3]) > 0 and goal.acceptance < 1
            ):
                raise ValueError(
                    f"adaptation returned {goal!r}; it must return None, or an Adaptation with a "
                    "positive step and order, and an acceptance rate between 0 and 1."
                )
        return cls(template, goals) if any(goals) else None

    @property
    def shaped(self) -> list[int]:
        """The leaves that use the learned covariance."""
        return [i for i, goal in enumerate(self.goals) if goal and goal.scale_tril is None]

    def standard(self, tril: Tensor) -> Tuning:
        """What suits a Gaussian with this factor."""
        return Tuning.of(tuple(goal.step if goal else 1.0 for goal in self.goals), widen(tril))

    def first(self, density: Density, start: Start, dense: bool) -> Tuning:
        if self.shaped:
            scales = probes.bends(density, probes.typical_chain(start))
        else:
            scales = start.log_prob.new_ones(density.layout.size)
        tuning = self.standard(scales.diag() if dense else scales)
        # A long scale may only be where rounding gave a periodic density a bend.
        return self.confined(
            replace(tuning, ceiling=tuning.ceiling.clamp(max=_HEADROOM)), density, start
        )

    def member(self, tuning: Tuning, density: Density) -> Proposal:
        """The frozen proposal."""

        def scaled(leaf: Proposal, goal: Adaptation | None, step: float) -> Proposal:
            if goal is None:
                return leaf
            tril = tuning.tril if goal.scale_tril is None else goal.scale_tril
            return leaf.with_scale(step, tril.to(density.start))

        local = with_leaves(
            self.template, map(scaled, leaves(self.template), self.goals, tuning.steps)
        )
        proposal = local if tuning.modes is None else WithJump(local, tuning.modes)
        return proposal.for_run(density.start, density.layout)

    def with_acceptance(
        self,
        tuning: Tuning,
        proposal: Proposal,
        tape: Tape,
        *,
        inertia: float,
        chains: Tensor | slice = slice(None),
        reachable: float = 1,
    ) -> Tuning:
        """A Newton step on each acceptance rate, damped unless the tape outweighs ``inertia``.

        In high dimension the rate is ``2 Phi(-c step^order)``. The smallest steps stay inside the
        support ``reachable`` of the time.
        """
        rates = tape.log_ratio[chains].clamp(max=0).exp().flatten()
        possible, used = tape.outcome[chains].flatten(), None
        possible = (possible != Outcome.IMPOSSIBLE) & (possible != Outcome.NOT_A_NUMBER)
        if len(leaves(proposal)) > 1:
            step = tape.first_step + torch.arange(tape.steps, device=rates.device)
            chain, step = torch.cartesian_prod(tape.chain_ids[chains], step).T.contiguous()
            tag = torch.full_like(step, Purpose.PROPOSE)
            used = leaf_used(proposal, Random(tape.seed, chain, step, tag), step)
        steps, quantile = list(tuning.steps), NormalDist().inv_cdf
        for index, goal in enumerate(self.goals):
            if goal is not None:
                own = slice(None) if used is None else used == index
                total, count, inside = (
                    float(rates[own].sum()),
                    len(rates[own]),
                    int(possible[own].sum()),
                )
                lenience = max(goal.acceptance / _ACCEPTANCE_AT_WALLS, 1) / reachable
                rate = min(total / max(inside, 1), lenience * total / max(count, 1))
                found = (count * rate + goal.acceptance) / (count + 1)
                ratio = quantile(goal.acceptance / 2) / quantile(found / 2)
                power = _NEWTON_DAMPING * count / (count + inertia) / goal.order
                size = steps[index] * min(max(ratio**power, _LARGEST_CUT), _LARGEST_RISE)
                steps[index] = min(max(size, _SMALLEST_STEP), _LARGEST_STEP)
        return replace(tuning, steps=tuple(steps))

    def _stepped(self, tuning: Tuning, factor: float) -> tuple[float, ...]:
        return tuple(x * factor if i in self.shaped else x for i, x in enumerate(tuning.steps))

    def with_shape(self, tuning: Tuning, tril: Tensor, dtype: torch.dtype) -> tuple[Tuning, float]:
        """Also returns the log of the ratio between the most and the least stretched variance."""
        longest = torch.finfo(dtype).eps ** _ELONGATION_POWER * Factor(tril).conditional_scales
        if (over := shape.marginal_scales(tril) > longest).any():
            tril = shape.limited(tril, longest.where(over, math.inf))
        stretches = shape.stretches(tuning.tril, tril)
        # The new steps keep the old proposal's length, as the new covariance measures it.
        steps = self._stepped(tuning, float(stretches.pow(-2).mean().sqrt()))
        change = 2 * float((stretches.max() / stretches.min()).log())
        return replace(tuning, steps=steps, tril=tril), change

    def confined(self, tuning: Tuning, density: Density, start: Start) -> Tuning:
        """Stops the scale from following chains that wander along a flat or periodic axis."""
        if not self.shaped or not start.states.is_floating_point():
            return tuning
        pairs = enumerate(zip(tuning.steps, self.goals, strict=True))
        excess = max(step / goal.step for i, (step, goal) in pairs if goal and i in self.shaped)
        scales = excess * shape.marginal_scales(tuning.tril)
        if not (over := scales > tuning.ceiling).any():
            return tuning
        axes = density.axes.columns("real", "unknown")
        if not len(axes := axes[over[axes]][: probes.MOST_AXES]):
            return tuning
        free = probes.unconfined(density, probes.typical_chain(start), axes, scales[axes])
        ceiling = tuning.ceiling.index_put((axes[~free],), _HEADROOM * scales[axes[~free]])
        if not free.any():
            return replace(tuning, ceiling=ceiling)
        limits = torch.full_like(ceiling, math.inf)
        # Well below the ceiling, so that the density is not asked again at once.
        limits[axes[free]] = ceiling[axes[free]] / math.sqrt(_HEADROOM)
        tril = shape.limited(excess * tuning.tril, limits)
        return replace(tuning, steps=self._stepped(tuning, 1 / excess), tril=tril, ceiling=ceiling)
