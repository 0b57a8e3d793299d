"""The result of a sensitivity analysis."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from ..._errors import warn
from ..._estimators.covariance import covariance
from ..._estimators.functional import Functional
from ..._estimators.gradient import Estimate, estimate_mean
from ..._run.run import Run
from ..._storage.pyro import read_report, write_report
from ..._table import Table
from ..._torch.modes import exact_mode
from .hyperparameters import Hyperparameters
from .influence import Removal, Weights, is_present, jackknife, most_influential
from .lookup import Lookup
from .ranking import Ranking
from .scaling import PowerScaling
from .text import lines

_LOST = "That needs f, which could not be saved with this report. Give it again, as report.of(f)."
_EFFECT = "effect: of {} on that mean, in posterior standard deviations, to first order."


class _Causes:
    """What the reports of one run share."""

    def __init__(self, run: Run) -> None:
        self._run = run

    @cached_property
    def hyperparameters(self) -> Hyperparameters:
        return Hyperparameters(self._run)

    @cached_property
    def weights(self) -> Weights:
        return Weights(self._run)


class SensitivityReport(PowerScaling):
    """Posterior means and their derivatives in log2 of a power, each a dict by site.

    The derivatives in hyperparameters and observations are worked out on first use, and kept.

    Attributes:
        mean, prior, likelihood: ``Estimate``s of the means and of their two derivatives.
        sd: The posterior standard deviations.
        control: Which control variates the means' and spreads' derivatives used, or why none.
        chains: The run behind it all.
    """

    def __getstate__(self) -> dict[str, Any]:
        return write_report({**vars(self), "_terms": self._terms})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_report(state))
        self._publish()

    @cached_property
    def _causes(self) -> _Causes:
        return _Causes(self.chains._run)

    def of(self, f: Callable[[dict[str, Tensor]], Any] | None) -> SensitivityReport:
        """The report of another quantity, from the same run. ``f`` is as in ``sensitivity``."""
        run, method = self.chains._run, replace(self._method, estimator=self._estimator)
        with exact_mode(self._sd.device):
            report = SensitivityReport(self.chains, Functional(run, f, 0), method)
        report._causes = self._causes
        return report

    # ---- Hyperparameters and observations ----

    @contextmanager
    def _covariances(self) -> Iterator[int | str | None]:
        """Gives the control variates for them."""
        if (self._estimator, self._method.estimator, self._method.keep) == (
            "auto",
            "combined",
            "auto",
        ):
            warn(
                "Rarely visited states matter to this quantity. Its derivatives in hyperparameters "
                "and observations rest on the draws alone, so they may miss those: take more draws."
            )
        with exact_mode(self._sd.device):
            yield self._method.control

    @cached_property
    def _of_arguments(self) -> dict[str, Estimate]:
        with self._covariances() as control:
            return self._causes.hyperparameters.derivatives(self._functional, control)

    @cached_property
    def _of_weights(self) -> Estimate:
        """``(outputs, observations)``."""
        with self._covariances() as control:
            self._causes.weights.require()
            return covariance(self._functional, self._causes.weights.scores, control)

    def _by_output(self, found: Estimate) -> dict[str, Estimate]:
        """From ``(outputs, *cause)`` to ``(*site, *cause)``."""
        layout, parts = (
            self._layout,
            (x.to(self._functional.dtype).split(self._layout.sizes) for x in found),
        )
        return {
            name: Estimate(*(x.reshape(shape + x.shape[1:]) for x in pair))
            for name, shape, *pair in zip(layout.keys or (), layout.shapes, *parts, strict=True)
        }

    @cached_property
    def hyperparameters(self) -> dict[str, dict[str, Estimate]]:
        """``["site.argument"][site]``: a mean's derivative in a constant, by entry of both."""
        found = {name: self._by_output(x) for name, x in self._of_arguments.items()}
        every = () if self._functional.has_f else self._causes.hyperparameters.arguments
        faults = {x.name: f"The hyperparameter {x.name!r} moves a site. {_LOST}" for x in every}
        return Lookup("hyperparameter", found, faults=faults)

    @cached_property
    def influence(self) -> dict[str, dict[str, Estimate]]:
        """``[observed][site]``: the mean's derivative in each one's weight, ``(*site, *batch)``."""
        with exact_mode(self._sd.device):
            weights = self._causes.weights
        if not len(weights):
            return Lookup("observed site", {}, faults=weights.faults)
        values, errors = map(weights.by_site, self._of_weights)
        return values.map(lambda name, value: self._by_output(Estimate(value, errors[name])))

    @cached_property
    def robust_sd(self) -> dict[str, Tensor]:
        """How far each mean would vary over new data, if the observations are independent."""
        influence = self._of_weights
        self._causes.weights.require(every=True)
        if is_present(influence).sum() < 2 and self._sd.any():
            raise ValueError(
                f"robust_sd needs several observations, but {list(self.influence)} has one."
            )
        return self._by_name(jackknife(influence))

    def _rows(self, label: str | None) -> list[int]:
        """That of a label, as in ``summary``; by default all."""
        rows = Lookup("label", {name: [row] for row, name in enumerate(self._layout.labels())})
        return list(range(len(rows))) if label is None else rows[label]

    def fewest_to_drop(self, label: str, to: float = 0.0) -> Removal | None:
        """The fewest observations whose removal takes a mean across ``to``, if any set does.

        They are chosen to first order, which can be well off. So the model is sampled again.
        """
        (row,), to = self._rows(str(label)), float(to)
        if not math.isfinite(to):
            raise ValueError(f"to must be a finite number, but it is {to}.")
        mean, influence, weights = self._mean.value[row], self._of_weights, self._causes.weights
        if (order := most_influential(influence.value[row], mean - to)) is None:
            return None
        if len(order) == is_present(influence).sum() and not weights.faults:
            raise ValueError(
                f"Taking {label} across {to:g} would drop all of {list(self.influence)}, and "
                "leave no data."
            )
        if not self._functional.has_f:
            raise ValueError(f"{label} cannot be refitted. {_LOST}")
        with exact_mode(self._sd.device):
            refitted = estimate_mean(
                Functional(weights.sample_without(order), self._functional.f, 0)
            )[0]
        predicted, dtype = mean - influence.value[row, order].sum(), self._functional.dtype
        return Removal(
            weights.indices(order),
            predicted.to(dtype),
            Estimate(*(x[row].to(dtype) for x in refitted)),
        )

    def _ranking(self, effects: Estimate, label: str | None) -> Ranking:
        rows, labels = self._rows(label), self._layout.labels()
        return Ranking.of(
            Estimate(*(x[rows] for x in effects)), self._sd[rows], [labels[x] for x in rows]
        )

    def _observations(self, label: str | None) -> Ranking:
        value, stderr = self._of_weights
        return self._ranking(Estimate(-value, stderr), label)

    def rank_hyperparameters(self, label: str | None = None, count: int = 10) -> Table:
        """Those that move some mean most, or the mean that has this ``label``."""
        with exact_mode(self._sd.device):
            effects, entries = self._causes.hyperparameters.effects(self._of_arguments, self._sd)
        notes = [_EFFECT.format("that change")]
        return self._ranking(effects, label).table(count, entries.__getitem__, self._doubts + notes)

    def rank_observations(self, label: str | None = None, count: int = 10) -> Table:
        """Those that move some mean most, or the mean that has this ``label``."""
        ranking, weights = self._observations(label), self._causes.weights
        notes = [_EFFECT.format("leaving it out")]
        notes += weights.faults.values()
        return ranking.table(count, lambda index: (weights.label(index), {}), self._doubts + notes)

    # ---- Reading it ----

    @property
    def _doubts(self) -> list[str]:
        doubt = self.chains._run.doubt
        return [] if doubt is None else [f"This is unreliable. {doubt}"]

    def __str__(self) -> str:
        return "\n".join(lines(self))

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))
