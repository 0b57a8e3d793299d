"""The result of a sensitivity analysis."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._chains import Chains
from ..._errors import check_choice
from ..._estimators.functional import Functional
from ..._estimators.gradient import Estimate, estimate_mean, gradient_parts
from ..._estimators.method import Method
from ..._estimators.quantiles import Quantiles, check_probabilities, quantile_derivatives
from ..._storage.pyro import read_report, write_report
from ..._summary import convergence
from ..._table import Table
from ..._target.layout import Layout
from ..._torch.modes import exact_mode

# In posterior standard deviations for each doubling of the power.
_THRESHOLD = 0.2
_STANDARD_ERRORS = 2
_POWERS = ("prior", "likelihood")


class ByTerm(dict[str, dict[str, Estimate]]):
    aliases: dict[str, str]

    def __missing__(self, name: str) -> dict[str, Estimate]:
        return self[self.aliases[name]]


def _column(estimate: Estimate, index: int) -> Estimate:
    return Estimate(estimate.value[:, index], estimate.stderr[:, index])


class SensitivityReport:
    """Posterior means and their derivatives in log2 of a power, each a dict by site.

    Attributes:
        mean, prior, likelihood: ``Estimate``s of the means and of their two derivatives.
        sd: The posterior standard deviations.
        by_site: ``by_site[scaled][site]``, the derivative in the power of ``scaled`` alone.
        control: Which control variates the means' and spreads' derivatives used, or why none.
        chains: The run behind it all.
    """

    def __init__(self, chains: Chains, functional: Functional, method: Method) -> None:
        self.chains, self._functional, self._method = chains, functional, method
        self._mean, self._sd = estimate_mean(functional)
        # One pass gives the derivatives of the means and of the standard deviations.
        sd = self._sd.where(self._sd > 0, 1)
        squares = lambda values: ((values - self._mean.value) / sd).square()
        both = functional.then(lambda values: torch.cat([values, squares(values) * sd / 2], 1))
        parts = gradient_parts(both, [self._exponents], method)
        self.control = chains._run.control
        means, spreads = parts.split(len(sd))
        self._of_means = means.estimate()
        self._of_sds = spreads.estimate(
            (-spreads.total / 2, functional.then(squares)), (-means.total / sd[:, None], functional)
        )
        self._publish()

    def _publish(self) -> None:
        layout, program = self._functional.layout, self._model.batching.program
        self._layout = Layout(layout.keys or ("f",), layout.shapes)
        columns = [_column(self._of_means, index) for index in range(len(self._exponents))]
        self.sd = self._by_name(self._sd)
        self.mean, self.prior, self.likelihood, *rest = map(self._estimates, (self._mean, *columns))
        self.by_site = ByTerm(zip((term.name for term in program.terms), rest, strict=True))
        # A reparametriser's own sites stand for those that they replace.
        self.by_site.aliases = {k: x.owner for k, x in program.records.items() if x.owner}

    def __getstate__(self) -> dict[str, Any]:
        return write_report(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_report(state))
        self._publish()

    @property
    def _model(self) -> Any:
        return self.chains._run.density.model

    @property
    def _exponents(self) -> Tensor:
        return self._model.powers.exponents

    @property
    def _prior(self) -> Estimate:
        return _column(self._of_means, 0)

    @property
    def _likelihood(self) -> Estimate:
        return _column(self._of_means, 1)

    def _by_name(self, flat: Tensor) -> dict[str, Tensor]:
        return self._layout.unflatten(flat.to(self._functional.dtype).contiguous())

    def _estimates(self, flat: Estimate) -> dict[str, Estimate]:
        values, errors = map(self._by_name, flat)
        return {name: Estimate(values[name], errors[name]) for name in values}

    def __repr__(self) -> str:
        doubt = self.chains._run.doubt
        finding = f"conflicts={self.conflicts}" if doubt is None else f"unreliable: {doubt}"
        return f"SensitivityReport(sites={list(self.mean)}, {finding})"

    def derivative(self, quantity: str | float, power: str = "prior") -> dict[str, Estimate]:
        """By site, the derivative of ``quantity`` in log2 of a power, from the same run.

        Args:
            quantity: ``"mean"``, ``"sd"``, or a probability, which means that quantile.
            power: ``"prior"``, ``"likelihood"``, or a key of ``by_site``.
        """
        names = [*_POWERS, *self.by_site]
        check_choice("power", power, names)
        if isinstance(quantity, str):
            check_choice("quantity", quantity, ("mean", "sd"))
            found = self._of_means if quantity == "mean" else self._of_sds
        elif isinstance(quantity, numbers.Real) or torch.as_tensor(quantity).dim() == 0:
            found = self._of_quantiles(check_probabilities("quantity", quantity)[None])[1]
        else:
            raise ValueError(f"quantity must be 'mean', 'sd' or one probability, not {quantity!r}.")
        return self._estimates(_column(found, names.index(power)))

    def _of_quantiles(self, q: Tensor) -> tuple[Tensor, Estimate]:
        """The ``(q, outputs)`` quantiles, and their ``(q * outputs, exponents)`` derivatives."""
        functional = self._functional
        method = self._method if functional.has_f else replace(self._method, estimator="score")
        parts = lambda of: gradient_parts(of, [self._exponents], method)
        with exact_mode(self._sd.device):
            return quantile_derivatives(functional, q.to(self._sd.device), parts)

    def _flags(self) -> list[str]:
        if self.chains._run.doubt is not None:
            return [""] * self._layout.size

        def exceeds(estimate: Estimate) -> Tensor:
            least = estimate.value.abs() - _STANDARD_ERRORS * estimate.stderr
            return (least > _THRESHOLD * self._sd) & (self._sd > 0)

        opposed = self._prior.value * self._likelihood.value < 0
        conflict = exceeds(self._prior) & exceeds(self._likelihood) & opposed
        strong = exceeds(self._prior) | exceeds(_column(self._of_sds, 0))
        levels = (strong.long() + conflict).tolist()
        return [("", "strong prior", "conflict")[level] for level in levels]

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
            "spread": self._of_sds.value[:, 0] / self._sd,
        }
        columns: dict[str, Any] = {name: column.tolist() for name, column in numbers.items()}
        columns |= convergence(self._draws(), "ess_bulk", "r_hat") | {"flag": self._flags()}
        notes = [
            "prior, likelihood: the mean's derivative in log2 of that part's power. spread: that "
            "of log sd, for the prior.",
            f"conflict: both exceed {_THRESHOLD} sd by {_STANDARD_ERRORS} standard errors, with "
            "opposite signs. strong prior: the prior's does without that, or the spread does.",
            f"Control variates: {self.control}",
        ]
        if (doubt := self.chains._run.doubt) is not None:
            notes.insert(0, f"Unreliable, so nothing is flagged. {doubt}")
        return Table(self._layout.labels(), columns, notes)

    def to_arviz(self) -> Any:
        """The draws, with the ``log_prior`` and ``log_likelihood`` that this report scaled."""
        return self.chains.to_arviz()

    def plot(self, other: SensitivityReport | None = None, **options: Any) -> Any:
        """Means and prior sensitivities, beside ``other``'s if given. See ``plot.sensitivity``."""
        from ...plot import sensitivity

        return sensitivity(*([self] if other is None else [self, other]), **options)

    def _by_label(self, rows: Tensor, sites: list[str] | None) -> dict[str, Any]:
        unknown = set(sites or ()) - set(self.mean)
        if unknown:
            raise ValueError(f"sites has {sorted(unknown)}, but the report has {list(self.mean)}.")
        sizes = zip(self.mean, self._layout.sizes, strict=True)
        owners = [name for name, size in sizes for _ in range(size)]
        labelled = zip(owners, self._layout.labels(), rows.tolist(), strict=True)
        return {label: row for owner, label, row in labelled if sites is None or owner in sites}

    def _columns(self, power: str, sites: list[str] | None) -> dict[str, list[float]]:
        """By label: the mean, the ends of its 95% interval, a derivative and its error."""
        ends = Quantiles.of(self._functional, self._sd.new_tensor([0.025, 0.975])).value
        derivative = self._prior if power == "prior" else self._likelihood
        return self._by_label(torch.stack([self._mean.value, *ends, *derivative], 1), sites)

    def _intervals(self, q: list[float], power: str, sites: list[str] | None) -> dict[str, Any]:
        """By label, for each of ``q``: the quantile, its derivative and that one's error."""
        value, found = self._of_quantiles(self._sd.new_tensor(q))
        slopes = (part.view_as(value) for part in _column(found, _POWERS.index(power)))
        return self._by_label(torch.stack([value, *slopes], 2).transpose(0, 1), sites)

    def _draws(self) -> Tensor:
        return self._functional.values[self._functional.windows.index]
