"""Derivatives of posterior means in the constant arguments of a model's distributions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from ..._engine.rows import spread
from ..._estimators.covariance import covariance, score_parts, with_model
from ..._estimators.edges.terms import moving_edges
from ..._estimators.functional import Functional
from ..._estimators.gradient import Estimate, covariance_parts, pathwise_parts
from ..._estimators.method import Method
from ..._estimators.scores import Derivatives
from ..._estimators.terms import Pathwise
from ..._graph.compare import agree
from ..._graph.smoothness import Flaw, findings
from ..._graph.vectorise import Vectorised
from ..._run.run import Run
from ..._target.layout import Layout
from ..._target.parameters import multipliers
from ..._torch.modes import private_generator
from .._model import sites
from .._model.arguments import Argument, Shifting, constant_arguments
from .._model.model import PyroModel

_TRIAL_DRAWS, _PROBES = 2, 64


class _Shifted:
    """The model as a function of shifts in some ``arguments``, which may ``move`` its sites."""

    def __init__(self, run: Run, arguments: list[Argument], *, move: bool) -> None:
        self.arguments, self._run, self._move = arguments, run, move
        self._model = cast(PyroModel, run.density.model)
        self.sizes = [x.value.numel() for x in arguments]

    def outputs(self, keys: Sequence[str], state: Tensor, *shifts: Tensor) -> dict[str, Any]:
        program = self._model.batching.program
        program = program.edited(Shifting(program, self.arguments, shifts))
        changed = {x.site for x in self.arguments}
        own = [x for x in program.joint_keys if sites.as_written(x[0], program.records) in changed]
        if self._move or any(
            program.records[name].mixed or program.records[name].reparametrised for name, _ in own
        ):
            return program.outputs(keys, state)
        # The other sites add nothing to the scores.
        return {"log_prob": program.factors(state, (), own)[0].sum(own)}

    @cached_property
    def _vectorised(self) -> Vectorised:
        zeros = (self._run.density.start.new_zeros(1, *x.value.shape) for x in self.arguments)
        keys = ["log_prob", "values"] if self._move else ["log_prob"]
        return self._model.batching.vectorised(self.outputs, keys, *zeros)

    def each(self, key: str, z: Tensor, *shifts: Tensor) -> Any:
        return self._vectorised.batched(key, frozen=True)(self._model.written(z)[0], *shifts)

    def __call__(self, key: str, z: Tensor, flat: Tensor) -> Any:
        parts = zip(flat.expand(len(z), -1).split(self.sizes, 1), self.arguments, strict=True)
        return self.each(key, z, *(x.reshape(len(z), *y.value.shape) for x, y in parts))

    @cached_property
    def scores(self) -> Derivatives:
        fixed = self._vectorised.is_recorded
        return Derivatives(
            partial(self, "log_prob"), sum(self.sizes), self._run.density, is_fixed=fixed
        )

    def kinked(self, a: Tensor, b: Tensor, among: list[int]) -> list[int]:
        """Those whose scores jump between rows of ``a`` and ``b``, as a Laplace's ``loc``."""
        shifts = [
            a.new_zeros(len(a), *x.value.shape).requires_grad_(n in among)
            for n, x in enumerate(self.arguments)
        ]
        found = findings(lambda z: self.each("log_prob", z, *shifts), a, b)[0]
        if not any(x.parameter and x.state and x.flaw is not Flaw.SINGULAR for x in found):
            return []
        half = len(among) // 2
        return (
            [n for x in (among[:half], among[half:]) for n in self.kinked(a, b, x)]
            if half
            else among
        )


class Hyperparameters:
    """Those of one run, whatever quantity is asked about."""

    def __init__(self, run: Run) -> None:
        self._run, self._model = run, cast(PyroModel, run.density.model)
        self._model.batching.check_unchanged()
        program, ends = self._model.batching.program, run.tape.states[:, -1, : run.tape.dim]
        self._ends = ends[
            spread(len(ends), min(_PROBES, run.density.eager_cost.chunk_rows), ends.device)
        ]
        states = self._model.written(self._ends[:_TRIAL_DRAWS])[0]
        with private_generator():
            torch.default_generator.manual_seed(0)
            self.arguments = constant_arguments(program, states)
        self._moving, self._finite = self._try(states[0]) if self.arguments else ([], {})

    def _try(self, state: Tensor) -> tuple[list[Argument], dict[str, Tensor]]:
        """The arguments that move a site's value, and where each one's score is finite."""
        shifts = [state.new_zeros(x.value.shape, requires_grad=True) for x in self.arguments]
        with torch.enable_grad():
            found = _Shifted(self._run, self.arguments, move=True).outputs(
                ["log_prob", "values"], state, *shifts
            )
            values = sum(
                (x * multipliers(1, x)).sum()
                for x in found["values"].values()
                if x.is_floating_point()
            )
            zero = 0 * torch.cat([x.flatten() for x in shifts]).sum()
            scores, moves = (
                torch.autograd.grad(x + zero, shifts, retain_graph=True)
                for x in (found["log_prob"], values)
            )
        if not agree(
            found["log_prob"].detach()[None],
            self._model.batching("log_prob", state[None], frozen=True),
        ):
            raise ValueError(
                "One of the model's distributions is another when it is made again from its "
                "arguments. Make each inside the model, and do not change it afterwards."
            )
        moving = [x for x, slope in zip(self.arguments, moves, strict=True) if slope.any()]
        return moving, {
            x.name: score.isfinite() for x, score in zip(self.arguments, scores, strict=True)
        }

    @cached_property
    def _parts(self) -> tuple[_Shifted, _Shifted, _Shifted]:
        """Those with smooth scores, those whose scores jump, and those that move sites."""
        moving = {x.name for x in self._moving}
        still = [x for x in self.arguments if x.name not in moving]
        smooth = _Shifted(self._run, still, move=False)
        kinked = list(range(len(still)))
        if still and smooth.scores.is_fixed:
            kinked = smooth.kinked(self._ends, self._ends.roll(1, 0).lerp(self._ends, -1), kinked)
        rough = [still[n] for n in kinked]
        if len(rough) == len(still):
            return (
                _Shifted(self._run, [], move=False),
                smooth,
                _Shifted(self._run, self._moving, move=True),
            )
        if rough:
            smooth = _Shifted(
                self._run, [x for n, x in enumerate(still) if n not in kinked], move=False
            )
        return (
            smooth,
            _Shifted(self._run, rough, move=False),
            _Shifted(self._run, self._moving, move=True),
        )

    def _estimate(self, functional: Functional, shifted: _Shifted, *, move: bool) -> Estimate:
        """With the terms of edges that move, and of ``f`` itself if the sites ``move``."""
        parameter = self._ends.new_zeros(sum(shifted.sizes), requires_grad=True)
        whole = self._model.quick_log_prob or self._model.log_prob

        def log_prob(z: Tensor) -> Tensor:
            """The run's values, with the shifted sites' comparisons."""
            part = shifted("log_prob", z, parameter)
            return whole(z) + (part - part.detach()).nan_to_num(0)

        changes: dict[str, Any] = {"log_prob": log_prob}
        changes |= {"decode": lambda z: shifted("values", z, parameter)} if move else {}
        view = with_model(functional, **changes)
        edges = moving_edges(view.run, view)
        if edges is None and not move:
            return covariance(functional, shifted.scores, None)
        parts = score_parts(functional, shifted.scores, Method("score", "auto", None))
        if move:
            parts.values.add_(
                pathwise_parts(Pathwise(view, None), parts.groups, [parameter])
                / self._run.tape.chains
            )
        if edges is not None:
            parts.values.add_(
                covariance_parts(edges, parts.groups, [parameter])[0] / self._run.tape.chains
            )
        return parts.estimate()

    def derivatives(self, functional: Functional, control: int | str | None) -> dict[str, Estimate]:
        """By name, ``(outputs, *argument)``. Without ``f``, none that moves a site."""
        found: dict[str, Estimate] = {}
        smooth, rough, moving = self._parts
        for shifted in (smooth, rough, moving)[: 2 + functional.has_f]:
            if not shifted.arguments:
                continue
            if shifted is smooth:
                both = covariance(functional, shifted.scores, control)
            else:
                both = self._estimate(functional, shifted, move=shifted is moving)
            for argument, *pair in zip(
                shifted.arguments, *(x.split(shifted.sizes, 1) for x in both), strict=True
            ):
                finite = self._finite[argument.name]
                found[argument.name] = Estimate(
                    *(x.reshape(len(x), *finite.shape).where(finite, torch.nan) for x in pair)
                )
        return {x.name: found[x.name] for x in self.arguments if x.name in found}

    def effects(
        self, derivatives: dict[str, Estimate], sd: Tensor
    ) -> tuple[Estimate, list[tuple[str, dict[str, Any]]]]:
        """Of each entry's step, ``(outputs, entries)``; and each one's label, value and change."""
        arguments, entries = [x for x in self.arguments if x.name in derivatives], []
        for x in arguments:
            labels, values, steps = (
                Layout((x.name,), (x.value.shape,)).labels(),
                x.value.flatten().tolist(),
                x.step.flatten().tolist(),
            )
            for label, value, step in zip(labels, values, steps, strict=True):
                entries.append((label, {"value": value, "change": x.unit or f"plus {step:.3g}"}))
        parts = [
            [(part * x.step.to(sd)).reshape(len(sd), -1) for part in derivatives[x.name]]
            for x in arguments
        ]
        value, stderr = (
            torch.cat([sd.new_zeros(len(sd), 0), *(x[n] for x in parts)], 1) for n in (0, 1)
        )
        return Estimate(value, stderr.abs()), entries
