"""The result of a sensitivity analysis."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._chains import Chains
from .._diagnostics import convergence
from .._estimators.functional import Functional
from .._estimators.gradient import Estimate, estimate_mean
from .._table import Table
from .._target.layout import Layout

# In posterior standard deviations for each doubling of the power.
_THRESHOLD = 0.2
_STANDARD_ERRORS = 2


class SensitivityReport:
    """Posterior means and their derivatives in log2 of a power, each a dict by site.

    Attributes:
        mean, prior, likelihood: ``Estimate``s of the means and of their two derivatives.
        sd: The posterior standard deviations.
        by_site: ``by_site[scaled][site]``, the derivative in the power of ``scaled`` alone.
        chains: The run behind it all.
    """

    def __init__(
        self, chains: Chains, functional: Functional, gradient: Estimate, terms: list[str]
    ) -> None:
        self.chains, self._functional = chains, functional
        self._layout = Layout(functional.layout.keys or ("f",), functional.layout.shapes)
        self._mean, self._sd = estimate_mean(functional)
        columns = [
            Estimate(*pair) for pair in zip(gradient.value.T, gradient.stderr.T, strict=True)
        ]
        self._prior, self._likelihood = columns[:2]
        self.sd = self._by_name(self._sd)
        self.mean, self.prior, self.likelihood, *rest = map(self._estimates, (self._mean, *columns))
        self.by_site = dict(zip(terms, rest, strict=True))

    def _by_name(self, flat: Tensor) -> dict[str, Tensor]:
        return self._layout.unflatten(flat.to(self._functional.dtype).contiguous())

    def _estimates(self, flat: Estimate) -> dict[str, Estimate]:
        values, errors = map(self._by_name, flat)
        return {name: Estimate(values[name], errors[name]) for name in values}

    def __repr__(self) -> str:
        doubt = self.chains._run.doubt
        finding = f"conflicts={self.conflicts}" if doubt is None else f"unreliable: {doubt}"
        return f"SensitivityReport(sites={list(self.mean)}, {finding})"

    def _flags(self) -> list[str]:
        if self.chains._run.doubt is not None:
            return [""] * self._layout.size

        def exceeds(estimate: Estimate) -> Tensor:
            least = estimate.value.abs() - _STANDARD_ERRORS * estimate.stderr
            return (least > _THRESHOLD * self._sd) & (self._sd > 0)

        prior = exceeds(self._prior)
        opposed = self._prior.value * self._likelihood.value < 0
        conflict = prior & exceeds(self._likelihood) & opposed
        return [
            ("", "strong prior", "conflict")[level] for level in (prior.long() + conflict).tolist()
        ]

    @property
    def conflicts(self) -> list[str]:
        """The labels, such as ``"beta[2]"``, that show a likely prior-data conflict."""
        flags = zip(self._layout.labels(), self._flags(), strict=True)
        return [label for label, flag in flags if flag == "conflict"]

    def summary(self) -> Table:
        """A table with a row for each coordinate. Needs the extra ``arviz``."""
        numbers = {
            "mean": self._mean.value,
            "sd": self._sd,
            "prior": self._prior.value,
            "prior_se": self._prior.stderr,
            "prior/sd": self._prior.value / self._sd,
            "likelihood": self._likelihood.value,
            "likelihood_se": self._likelihood.stderr,
            "likelihood/sd": self._likelihood.value / self._sd,
        }
        columns: dict[str, Any] = {name: column.tolist() for name, column in numbers.items()}
        columns |= convergence(self._draws(), "ess_bulk", "r_hat") | {"flag": self._flags()}
        notes = [
            "prior, likelihood: the mean's derivative in log2 of that part's power.",
            f"conflict: both exceed {_THRESHOLD} sd by {_STANDARD_ERRORS} standard errors, with "
            "opposite signs. strong prior: the prior's does, without that.",
        ]
        if (doubt := self.chains._run.doubt) is not None:
            notes.insert(0, f"Unreliable, so nothing is flagged. {doubt}")
        return Table(self._layout.labels(), columns, notes)

    def to_arviz(self) -> Any:
        """The draws with ``log_prior`` and ``log_likelihood``, for ArviZ's own power-scaling."""
        return self.chains.to_arviz()

    def plot(self, other: SensitivityReport | None = None, **options: Any) -> Any:
        """Means and prior sensitivities, beside ``other``'s if given. See ``plot.sensitivity``."""
        from ..plot import sensitivity

        return sensitivity(*([self] if other is None else [self, other]), **options)

    def _columns(self, power: str, sites: list[str] | None) -> dict[str, list[float]]:
        """By label: the mean, the ends of its 95% interval, a derivative and its error."""
        unknown = set(sites or ()) - set(self.mean)
        if unknown:
            raise ValueError(f"sites has {sorted(unknown)}, but the report has {list(self.mean)}.")
        ordered = self._draws().flatten(0, 1).sort(0).values
        low, high = (ordered[round(share * (len(ordered) - 1))] for share in (0.025, 0.975))
        derivative = self._prior if power == "prior" else self._likelihood
        rows = torch.stack([self._mean.value, low, high, *derivative], 1).tolist()
        owners = [
            name
            for name, size in zip(self.mean, self._layout.sizes, strict=True)
            for _ in range(size)
        ]
        labelled = zip(owners, self._layout.labels(), rows, strict=True)
        return {label: row for owner, label, row in labelled if sites is None or owner in sites}

    def _draws(self) -> Tensor:
        return self._functional.values[self._functional.windows.index]
