"""``compile=True`` for a long run of MALA or of a random walk: whole steps, and their transposes.

Given its noise, such a step is plain tensor arithmetic. So one compiled program takes the primal's
step, one an alternative's, and one carries the gradient a step back. The last needs only the tape,
so no activations are kept at all. What changes from step to step is copied into tensors that the
programs have captured.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._engine.rows import chosen
from .._estimators.branches import LOWEST_LOG_RATIO
from .._graph.compile import compiled
from .._kernels.records import Kind, Outcome, Purpose
from .._target.density import Rows
from .._target.parameters import ParameterCopies, leaves_of
from ..proposals import Proposal, Transition
from ..proposals._fused import fused
from ..proposals._gaussian import Factor, Gaussian
from .bridge import Bridge, Ends, Tempered
from .steps import Step, Streams, settle

# Recording the programs costs about as much as this many eager steps, on every call.
_FEWEST_STEPS = 16


class _Drawn:
    """Stands in for ``Random``, with numbers that were drawn beforehand."""

    def __init__(self, numbers: Tensor) -> None:
        self.normal = self.uniform = lambda *_: numbers


def factor_of(proposal: Proposal) -> Tensor:
    assert isinstance(proposal, Gaussian)
    return proposal._factor.entries


def is_fusible(proposals: Sequence[Proposal]) -> bool:
    if len(proposals) < _FEWEST_STEPS or any(fused(x).kind is Kind.PYTHON for x in set(proposals)):
        return False
    return len({(type(part), factor_of(part).shape) for part in proposals}) == 1


class FusedSteps:
    """A method gives ``None`` where its program could not be compiled."""

    def __init__(
        self,
        bridge: Bridge,
        proposals: list[Proposal],
        betas: Tensor,
        streams: Streams,
        learns: bool,
    ) -> None:
        self._bridge, self._proposals, self._betas, self._streams = (
            bridge,
            proposals,
            betas,
            streams,
        )
        self._beta, self._entries = betas[-1].clone(), factor_of(proposals[-1]).clone()
        # A gradient needs each step's noise twice more.
        self._kept: dict[int, Tensor] | None = {} if learns else None
        self._width = 5 if bridge.sloped else 3
        self._programs: dict[str, Callable[..., Rows] | None] = {}

    def _run(self, function: Callable[..., Rows], index: int, *inputs: Tensor) -> Rows | None:
        self._beta.copy_(self._betas[index + 1])
        self._entries.copy_(factor_of(self._proposals[index]))
        if function.__name__ not in self._programs:
            sums = function == self._transposed
            self._programs[function.__name__] = compiled(None, function, *inputs, sums=sums)
        program = self._programs[function.__name__]
        return None if program is None else program(*inputs)

    def _proposal(self, entries: Tensor) -> Any:
        proposal: Any = copy.copy(self._proposals[0])
        proposal._factor = Factor(entries)
        return proposal

    def _noise(self, index: int) -> Tensor:
        kept, like = {} if self._kept is None else self._kept, self._bridge.density.start
        if index not in kept:
            kept[index] = self._streams(index, Purpose.PROPOSE).normal(like.shape[1]).to(like)
        return kept[index]

    def _split(self, inputs: Sequence[Tensor]) -> tuple[Ends, Rows]:
        return Ends(*inputs[: self._width]), tuple(inputs[self._width :])

    # ---- The primal chains ----

    def _primal(self, noise: Tensor, uniform: Tensor, *inputs: Tensor) -> Rows:
        before, rows = self._split(inputs)
        target, proposal = Tempered(self._bridge, self._beta, rows), self._proposal(self._entries)
        move = proposal.propose(before.at(self._beta), target, _Drawn(noise))
        step = settle(proposal, move, before, target, uniform.log())
        return *step[2:5], *step.proposed.tensors, *step.after.tensors

    def step(self, index: int, before: Ends) -> Step | None:
        uniform = self._streams(index, Purpose.ACCEPT).uniform()[:, 0]
        inputs = self._noise(index), uniform, *before.tensors, *self._bridge.density.context.tensors
        if (found := self._run(self._primal, index, *inputs)) is None:
            return None
        proposed, after = self._split(found[3:])
        return Step(before, proposed, found[0], found[1], found[2], Ends(*after))

    # ---- Alternatives ----

    def _alternative(self, chain: Tensor, uniform: Tensor, *inputs: Tensor) -> Rows:
        before, rows = self._split(inputs)
        noise, log_uniform, proposed, *state = (x[chain] for x in self._primal_step)
        current, proposal = Ends(*state).at(self._beta), self._proposal(self._entries)
        primal = Transition(current, current._replace(position=proposed), _Drawn(noise))  # type: ignore[arg-type]
        target = Tempered(self._bridge, self._beta, rows)
        move = proposal.couple(before.at(self._beta), primal, target, _Drawn(uniform))
        step = settle(proposal, move, before, target, log_uniform)
        return step.outcome, *step.after.tensors

    def advanced(
        self, index: int, step: Step, chain: Tensor, uniform: Tensor, before: Ends, rows: Rows
    ) -> tuple[Tensor, Ends] | None:
        """The outcomes and next states of alternatives, beside the primal's ``step``."""
        now = self._noise(index), step.log_uniform, step.proposed.position, *step.before.tensors
        if not hasattr(self, "_primal_step"):
            self._primal_step = [tensor.clone() for tensor in now]
        for held, tensor in zip(self._primal_step, now, strict=True):
            held.copy_(tensor)
        found = self._run(self._alternative, index, chain, uniform, *before.tensors, *rows)
        return None if found is None else (found[0], Ends(*found[1:]))

    # ---- The gradient ----

    @cached_property
    def _live(self) -> Bridge:
        return self._bridge.with_graph()

    def _graph(self, noise: Tensor, usable: Tensor, accepted: Tensor, *inputs: Tensor) -> Any:
        """A step's log ratio and next state, the variables that they come from, and the rest."""
        own = [
            x.detach().requires_grad_(x.is_floating_point())
            for x in (*inputs, self._beta, self._entries)
        ]
        (before, rows), (beta, entries) = self._split(own[:-2]), own[-2:]
        bridge = self._live
        with torch.enable_grad(), ParameterCopies(keep=own) as copies:
            target, current = Tempered(bridge, beta, rows), before.at(beta)
            # A hopeless proposal is kept from the density, where 0 times infinity would arise.
            detour = lambda position: target(
                position.where(usable[:, None], before.position.detach())
            )
            point, correction = self._proposal(entries).propose(current, detour, _Drawn(noise))
            log_ratio = (
                point.log_prob - current.log_prob + (0 if correction is None else correction)
            )
            after = chosen(accepted, target.ends_of(point.position), before)
        return [log_ratio, *after.tensors], own, copies

    def _transposed(self, *inputs: Tensor) -> Rows:
        """From the cotangents of a step's results to those of its inputs and parameters."""
        cotangents, inputs = inputs[: 1 + self._width], inputs[1 + self._width :]
        outputs, own, copies = self._graph(*inputs)
        wrt = [x for x in own if x.requires_grad] + copies.leaves
        return torch.autograd.grad(outputs, wrt, cotangents, materialize_grads=True)

    def _inputs(self, index: int, step: Step) -> list[Tensor]:
        masks = step.log_ratio > LOWEST_LOG_RATIO, step.outcome == Outcome.ACCEPTED
        context = self._bridge.density.context.tensors
        return [self._noise(index), *masks, *step.before.tensors, *context]

    def parameters(self, step: Step) -> list[Tensor] | None:
        """The tensors that a step captures, if the transpose compiles and reaches them all."""
        inputs = self._inputs(0, step)
        outputs, own, copies = self._graph(*inputs)
        known = set(map(id, (*own, *copies.leaves)))
        # A tensor that goes straight into a custom autograd.Function has no stand-in.
        if any(id(leaf) not in known for output in outputs for leaf in leaves_of(output)):
            return None
        cotangents = [torch.ones_like(output) for output in outputs]
        found = self._run(self._transposed, 0, *cotangents, *inputs)
        return None if found is None else copies.originals

    def sweep(self, steps: list[Step], directions: Tensor, weights: Tensor) -> list[Tensor]:
        """Carries the gradient from the last temperature back to the first.

        ``weights``, ``(steps, chains)``, are the cotangents of the log ratios. The results are
        those of the first ``Ends``, the real context, the parameters, the temperatures and the
        factors.
        """
        rises, first = self._betas.diff(), steps[0].before
        carried = [torch.zeros_like(field) for field in first.tensors]
        of_betas, factors, totals = torch.zeros_like(self._betas), [], None
        count = sum(x.is_floating_point() for x in self._bridge.density.context.tensors)
        for index in reversed(range(len(steps))):
            if index + 1 < len(steps):
                inputs = weights[index], *carried, *self._inputs(index, steps[index])
                found = self._run(self._transposed, index, *inputs)
                assert found is not None
                carried, rest = list(found[: self._width]), list(found[self._width :])
                of_betas[index + 1] += rest.pop(count)
                factors.append(rest.pop(count))
                totals = (
                    rest if totals is None else [a + b for a, b in zip(totals, rest, strict=True)]
                )
            reward = directions @ steps[index].before.gap
            of_betas[index : index + 2] += torch.stack([-reward, reward])
            carried[2] = carried[2] + rises[index] * directions
        return [*carried, *(totals or []), of_betas, *reversed(factors)]
