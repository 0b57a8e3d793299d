"""Takes a finite run's steps again with a graph: the same noise, and the same decisions.

The states then depend on the start, the proposal and the target's gradient in the ordinary way, and
so does each log ratio. A draw that cannot be written as a function of noise adds its *score*, the
gradient of its log probability, to the term of its own transition. That makes every transition a
branch point, whose alternative is the baseline.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._engine.rows import chosen
from .._graph.cost import Cost
from .._kernels.records import Outcome, Purpose, Tape
from .._precision import widen
from .._run.run import Run
from .._target.density import Density
from ..proposals import Point, Proposal, Random, Target
from ..proposals._base import check_move, copied
from ..proposals._parts import is_ours
from .branches import LOWEST_LOG_RATIO, Branches
from .functional import chunks
from .rebuilding import Rebuilder
from .windows import Windows

_State = TypeVar("_State", bound=tuple[Any, ...])
# Rounding may part a few long trajectories from the tape, but not this share of all moves.
_MOST_ASTRAY, _TOLERANCE, _ROUNDINGS = 0.1, 1e-3, 32
_GRAPHS_WITH_GRADIENT = 3
# A stretch is too long for any cache anyway, so it may take about 256 MB.
_CHUNKS_IN_STRETCH = 8


def pinned(value: Tensor, taped: Tensor) -> Tensor:
    """The values on the tape, with the graph of ``value``."""
    return taped + (value - value.detach()) if value.requires_grad else taped


def _with_graph(density: Density, needs_grad: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
    if not needs_grad:
        return (widen(density(*inputs)),)
    value, slope = density.with_slope(*inputs)
    return widen(value), slope.nan_to_num(0, 0, 0)


class _Detour(Target):
    """Keeps hopeless proposals away from the density, where 0 times infinity would arise."""

    def __init__(self, inner: Target, usable: Tensor, safe: Tensor) -> None:
        super().__init__(inner._evaluate, inner._context, inner._keys)
        self._inner, self._usable, self._safe = inner, usable, safe

    def __call__(self, position: Tensor) -> Point:
        point = self._inner(position.where(self._usable[:, None], self._safe))
        return point._replace(log_prob=point.log_prob.where(self._usable, -torch.inf))

    def __getitem__(self, rows: Tensor) -> Target:
        return _Detour(self._inner[rows], self._usable[rows], self._safe[rows])


class Terms(NamedTuple):
    """Of one transition, ``(chains,)``, or of all, ``(chains, steps)``."""

    log_ratio: Tensor
    score: Tensor
    proposed: Tensor  # without a graph, and with a last axis of coordinates

    def of(self, branches: Branches) -> Tensor:
        """The term of each branch point, given that ``branches.weight`` will multiply it."""
        move = branches.chain * self.log_ratio.shape[1] + branches.step
        if not self.score.requires_grad:
            return self.log_ratio.take(move)
        taped = branches.tape.log_ratio[branches.chain, branches.step]
        # Only the ratio's part is halved at a tie, and it ends there.
        score = self.score.take(move) * (1 + (taped.abs() <= branches.tie))
        return score + self.log_ratio.take(move).where(taped <= branches.tie, 0)


class Transitions:
    """The transitions of one tape."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self._accepted = tape, tape.outcome == Outcome.ACCEPTED
        self._usable = tape.log_ratio > LOWEST_LOG_RATIO
        self._all_usable = self._usable.all(0).tolist()
        self._tag = torch.full_like(tape.chain_ids, Purpose.PROPOSE)

    def state(self, step: int) -> Tensor:
        return self.tape.states[:, step, : self.tape.dim]

    def propose(
        self, step: int, proposal: Proposal, current: Point, target: Target
    ) -> tuple[Point, Terms]:
        tape, usable = self.tape, self._usable[:, step]
        steps = torch.full_like(self._tag, tape.first_step + step)
        rng = Random(tape.seed, tape.chain_ids, steps, self._tag)._scoring()
        if not self._all_usable[step]:
            target = _Detour(target, usable, self.state(step))
        own = current if is_ours(proposal) else copied(current)
        point, correction = check_move(proposal, proposal.propose(own, target, rng), own.position)
        log_ratio = point.log_prob - current.log_prob
        log_ratio = log_ratio if correction is None else log_ratio + correction
        return point, Terms(log_ratio, rng._score(), point.position.detach())

    def after(self, step: int, before: _State, proposed: _State) -> _State:
        """The next state, as a tuple of tensors whose first is the position."""
        first, *rest = chosen(self._accepted[:, step], proposed, before)
        return type(before)(pinned(first, self.state(step + 1)), *rest)

    def _verify(self, proposed: Tensor) -> None:
        steps, dim = proposed.shape[1], self.tape.dim
        taped, usable = self.tape.proposals[:, :steps, :dim], self._usable[:, :steps]
        if taped.is_floating_point():
            move = (taped - self.tape.states[:, :steps, :dim]).abs().amax(2, keepdim=True)
            allowed = _TOLERANCE * move + _ROUNDINGS * torch.finfo(taped.dtype).eps * taped.abs()
            astray = ~((proposed - taped).abs() <= allowed).all(2)
        else:
            astray = (proposed != taped).any(2)
        if (astray & usable).sum() > _MOST_ASTRAY * usable.sum():
            raise RuntimeError(
                "The proposal no longer gives the values it gave for these chains, so the gradient "
                "would be wrong. Was a parameter stepped? Does it take all its randomness from rng?"
            )

    def run(
        self,
        step: Callable[[int, _State], tuple[_State, Terms, Tensor]],
        state: _State,
        steps: int,
        cost: Cost,
        proposal: Proposal,
    ) -> tuple[_State, Terms, list[Tensor]]:
        """Calls ``step``, in stretches whose activations fit one graph.

        Returns the last state, all the terms, and the further tensor that each step gave.
        """
        graphs = proposal.traits(self.tape.dim).evaluations
        graphs *= _GRAPHS_WITH_GRADIENT if proposal.needs_grad else 1
        length = max(int(_CHUNKS_IN_STRETCH * cost.chunk_rows / (graphs * self.tape.chains)), 1)
        rebuild, results = Rebuilder(self._tag.device), []
        for stretch in chunks(steps, length):
            state, found = rebuild(partial(_stretch, step, range(steps)[stretch], state))
            results += found
        each, extras = zip(*results, strict=True)
        terms = Terms(*(torch.stack(field, 1) for field in zip(*each, strict=True)))
        self._verify(terms.proposed)
        return state, terms, list(extras)


def _stretch(step: Callable[..., Any], indices: Sequence[int], state: Any) -> tuple[Any, list[Any]]:
    results = []
    for index in indices:
        state, *result = step(index, state)
        results.append(result)
    return state, results


@dataclass(frozen=True)
class Replay:
    """A finite run of one proposal on one target."""

    states: Tensor  # (chains, steps + 1, dim)
    terms: Terms

    @classmethod
    def of(cls, run: Run, proposal: Proposal) -> Replay:
        """``proposal`` has its graph, and so will the result."""
        density, transitions = run.density, Transitions(run.tape)
        evaluate = partial(_with_graph, density, proposal.needs_grad)
        target = Target(evaluate, density.context.tensors, density.context.keys)

        def step(index: int, current: Point) -> tuple[Point, Terms, Tensor]:
            proposed, terms = transitions.propose(index, proposal, current, target)
            following = transitions.after(index, current, proposed)
            return following, terms, following.position

        start = target(pinned(run.origin, transitions.state(0)))
        _, terms, later = transitions.run(step, start, run.tape.steps, density.eager_cost, proposal)
        return cls(torch.stack([start.position, *later], 1), terms)

    @property
    def tensors(self) -> list[Tensor]:
        """All that has a graph, at a glance."""
        return [self.states, self.terms.log_ratio, self.terms.score]

    def windows(self, windows: Windows, rows: Tensor | slice) -> Tensor:
        return self.states.flatten(0, 1)[windows.places(rows)]
