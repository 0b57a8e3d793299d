"""Posterior means, and their derivatives in the powers of the prior and the likelihood."""

from __future__ import annotations

import numbers
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._chains import Chains
from ..._errors import check_choice
from ..._estimators.covariance import score_parts
from ..._estimators.functional import Functional
from ..._estimators.gradient import Estimate, estimate_mean
from ..._estimators.guards.rarity import rare_states_matter
from ..._estimators.method import Method
from ..._estimators.quantiles import Quantiles, check_probabilities, quantile_derivatives
from ..._estimators.scores import Scores
from ..._precision import widen
from ..._summary import convergence
from ..._table import Table
from ..._target.layout import Layout
from ..._torch.modes import exact_mode
from .._tolerance import worst
from .lookup import Lookup
from .powers import POWERS, of_powers, of_terms

# In posterior standard deviations for each doubling of the power.
_THRESHOLD = 0.2
_STANDARD_ERRORS = 2


def _column(estimate: Estimate, index: int) -> Estimate:
    return Estimate(estimate.value[:, index], estimate.stderr[:, index])


class PowerScaling:
    """The part of a ``SensitivityReport`` that is about powers."""

    def __init__(
        self, chains: Chains, functional: Functional, method: Method, *, plain: bool = False
    ) -> None:
        self._estimator = method.estimator
        if method.estimator == "auto":
            coupled = method.keep != "auto" or rare_states_matter(functional)
            method = replace(method, estimator="combined" if coupled else "score")
        self.chains, self._functional, self._method = chains, functional, method
        self._mean, self._sd = estimate_mean(functional)
        self._powers = self._derivatives(of_powers(chains._run.density), plain=plain)
        self.control = (
            "none, since more draws were the cheaper way to the tolerance"
            if plain
            else chains._run.control
        )
        self._publish()
        # Only a recording is sure to be the same later.
        if not self._model.batching.of("parts").is_recorded:
            self._terms = self._derivatives(of_terms(chains._run.density))

    def _derivatives(self, scores: Scores, *, plain: bool = False) -> list[Estimate]:
        """Of the means, and of the standard deviations."""
        functional, sd = self._functional, self._sd.where(self._sd > 0, 1)
        squares = lambda values: ((values - self._mean.value) / sd).square()
        with exact_mode(sd.device):
            both = functional.then(lambda x: torch.cat([x, squares(x) * sd / 2], 1))
            method = replace(self._method_now, control=None) if plain else self._method_now
            means, spreads = score_parts(both, scores, method).split(len(sd))
            plugged = (
                (-spreads.total / 2, functional.then(squares)),
                (-means.total / sd[:, None], functional),
            )
            return [means.estimate(), spreads.estimate(*plugged)]

    @property
    def _method_now(self) -> Method:
        """Alternatives need ``f`` itself, which may not have survived a pickle."""
        return self._method if self._functional.has_f else replace(self._method, estimator="score")

    @cached_property
    def _terms(self) -> list[Estimate]:
        return self._derivatives(of_terms(self.chains._run.density))

    def _errors(self) -> list[float]:
        """The worst of the means', and of each of their derivatives'."""
        return [worst(x.stderr, self._sd) for x in (self._mean, self._prior, self._likelihood)]

    def _publish(self) -> None:
        layout = self._functional.layout
        self._layout = Layout(layout.keys or ("f",), layout.shapes)
        self.sd = self._by_name(self._sd)
        found = self._mean, self._prior, self._likelihood
        self.mean, self.prior, self.likelihood = map(self._estimates, found)

    @cached_property
    def by_site(self) -> dict[str, dict[str, Estimate]]:
        """``by_site[scaled][site]``: the derivative in the power of ``scaled`` alone."""
        program, means = self._model.batching.program, self._terms[0]
        found = {x.name: self._estimates(_column(means, n)) for n, x in enumerate(program.terms)}
        # A reparametriser's own sites stand for those that they replace.
        return Lookup(
            "scaled site", found, {k: x.owner for k, x in program.records.items() if x.owner}
        )

    @property
    def _model(self) -> Any:
        return self.chains._run.density.model

    @property
    def _prior(self) -> Estimate:
        return _column(self._powers[0], 0)

    @property
    def _likelihood(self) -> Estimate:
        return _column(self._powers[0], 1)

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
        names = [*POWERS, *(term.name for term in self._model.batching.program.terms)]
        check_choice("power", power, names)
        term = names.index(power) - len(POWERS)
        if isinstance(quantity, str):
            check_choice("quantity", quantity, ("mean", "sd"))
            found = (self._powers if term < 0 else self._terms)[quantity == "sd"]
            return self._estimates(_column(found, term))
        if not isinstance(quantity, numbers.Real) and torch.as_tensor(quantity).dim():
            raise ValueError(f"quantity must be 'mean', 'sd' or one probability, not {quantity!r}.")
        return self._estimates(
            self._of_quantiles(check_probabilities("quantity", quantity)[None], term)[1]
        )

    def _of_quantiles(self, q: Tensor, term: int) -> tuple[Tensor, Estimate]:
        """The ``(q, outputs)`` quantiles, and flat derivatives. Terms -2 and -1 are the powers."""
        density = self.chains._run.density
        scores = of_powers(density) if term < 0 else of_terms(density, term, 1)
        parts = lambda of: score_parts(of, scores, self._method_now)
        with exact_mode(self._sd.device):
            value, found = quantile_derivatives(self._functional, widen(q, self._sd.device), parts)
        return value, _column(found, min(term, 0))

    def _flags(self) -> list[str]:
        if self.chains._run.doubt is not None:
            return [""] * self._layout.size

        def exceeds(estimate: Estimate) -> Tensor:
            least = estimate.value.abs() - _STANDARD_ERRORS * estimate.stderr
            return (least > _THRESHOLD * self._sd) & (self._sd > 0)

        opposed = self._prior.value * self._likelihood.value < 0
        conflict = exceeds(self._prior) & exceeds(self._likelihood) & opposed
        strong = exceeds(self._prior) | exceeds(_column(self._powers[1], 0))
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
            "spread": self._powers[1].value[:, 0] / self._sd,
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

    def plot(self, other: PowerScaling | None = None, **options: Any) -> Any:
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
        value, found = self._of_quantiles(self._sd.new_tensor(q), POWERS.index(power) - len(POWERS))
        slopes = (part.reshape(value.shape) for part in found)
        return self._by_label(torch.stack([value, *slopes], 2).transpose(0, 1), sites)

    def _draws(self) -> Tensor:
        return self._functional.values[self._functional.windows.index]
