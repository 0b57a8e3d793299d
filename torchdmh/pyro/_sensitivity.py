"""Power-scaling sensitivity (Kallioinen, Paananen, Bürkner and Vehtari, 2024)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from .._chains import Chains
from .._errors import check_choice, first_line
from .._estimators.functional import Functional
from .._estimators.method import Method
from .._run.run import Run
from .._torch.modes import exact_mode
from ._model.factors import site_log_prob
from ._model.program import Program
from ._model.records import Role, Term
from ._report.report import SensitivityReport
from ._sample import Posterior
from ._tolerance import Tolerance

# Control variates are tried if the derivatives need this many times the draws that the means do,
# and those take this many counted nanoseconds.
_WORTH_TRYING, _CONTROL_COST = 2, 1e9


def _chosen_priors(program: Program, prior_sites: Iterable[str]) -> list[Term]:
    priors = [term for term in program.terms if term.is_prior]
    given = {prior_sites} if isinstance(prior_sites, str) else set(prior_sites)
    # A reparametriser's own site stands for the one that it replaces.
    names = {getattr(program.records.get(name), "owner", None) or name for name in given}
    known = [name for term in priors for name in term.sites]
    if not names or not names <= set(known):
        raise ValueError(f"prior_sites is {sorted(given)}, but it must name some of {known}.")
    for term in priors:
        if names & set(term.sites) and not names >= set(term.sites):
            raise ValueError(
                f"The sites {list(term.sites)} share a discrete latent that is summed out, so "
                "prior_sites must have all of them or none."
            )
    return [term for term in priors if term.sites[0] in names]


def _check_scalable(program: Program, state: Tensor) -> None:
    """A reparametrised site is scaled by the density that it was written with."""
    if not any(record.reparametrised for record in program.records.values()):
        return
    with program.run(program.placed(state), ()) as run:
        for name, visit in run.visits.items():
            record = program.records[name]
            if not record.reparametrised:
                continue
            try:
                site_log_prob(record, visit, written=True)
                fault = "depends on a discrete latent" * (
                    record.role is Role.PRIOR and not record.reported
                )
            except NotImplementedError as error:
                fault = f"has no density as written ({first_line(error)})"
            if fault:
                raise ValueError(
                    f"Site {name!r} is reparametrised and {fault}, so it cannot be raised to a "
                    "power. Write out its reparametrisation as sites of your own, or use "
                    "torchdmh.pyro.sample."
                )


class _Reporter:
    """With a tolerance, it uses control variates only where more draws would cost more."""

    def __init__(
        self, f: Callable[..., Any] | None, method: Method, tolerance: Tolerance | None
    ) -> None:
        self._f, self._method, self._tolerance = f, method, tolerance
        self._plain = tolerance is not None and method.control == "auto"
        self.last: SensitivityReport | None = None

    def report(self, run: Run, *, plain: bool) -> SensitivityReport:
        return SensitivityReport(
            Chains(run), Functional(run, self._f, 0), self._method, plain=plain
        )

    def error_of(self, run: Run) -> float:
        tolerance, is_first, self.last = (
            self._tolerance,
            self.last is None,
            self.report(run, plain=self._plain),
        )
        errors = self.last._errors()
        assert tolerance is not None
        if not self._plain or (not is_first and max(errors) <= tolerance.wanted):
            return max(errors)
        for_means, for_all = (tolerance.steps_for(run, x) for x in (errors[0], max(errors)))
        extra = (for_all - for_means) * run.settings.thin * run.stepper.step_cost(run.tape.chains)
        if for_all > tolerance.limit(run) or (
            for_all > _WORTH_TRYING * for_means and extra > _CONTROL_COST
        ):
            controlled = self.report(run, plain=False)
            self._plain = max(controlled._errors()) ** 2 * _WORTH_TRYING > max(errors) ** 2
            self.last = self.last if self._plain else controlled
        return max(self.last._errors())


def sensitivity(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    num_chains: int | None = None,
    num_steps: int | None = None,
    tolerance: float | None = None,
    draws: Any = None,
    f: Callable[[dict[str, Tensor]], Any] | None = None,
    prior_sites: Iterable[str] | None = None,
    factors: Mapping[str, str] | None = None,
    init: Mapping[str, Any] | None = None,
    estimator: str = "auto",
    keep: float | str = "auto",
    control: int | str | None = "auto",
    **options: Any,
) -> SensitivityReport:
    """How the posterior moves when the prior, or the likelihood, is raised to a power.

    Derivatives are in log2 of the power, at power 1. No Jacobian is scaled: neither that of the
    unconstraining transform, nor that of a reparametriser or of warm-up's centring.

    Args:
        f: Maps the dict of sites to a tensor, reported as ``"f"``, or to a dict. By default, every
            latent and deterministic site is reported.
        prior_sites: The sites that make up "the prior"; by default all on which an observation
            depends. In a hierarchical model, name the top level.
        estimator, keep, control: As in ``Chains.gradient``. The estimator ``"auto"`` is
            ``"score"``, unless ``keep`` is a number or a trial shows that rarely visited states
            matter: then it is ``"combined"``.
        tolerance: As in ``torchdmh.pyro.sample``, for the means and their two derivatives.
        num_chains, num_steps, draws, factors, init, options: As in ``torchdmh.pyro.sample``.
    """
    check_choice("estimator", estimator, ("auto", "dmh", "score", "combined"))
    method = Method(estimator, keep, control)
    if options.get("context") is not None or options.get("horizon", "stationary") != "stationary":
        raise ValueError(
            "sensitivity describes one posterior, so it takes no context or finite horizon."
        )
    options |= {"tolerance": tolerance, "draws": draws}
    posterior = Posterior.of(model, args, kwargs, num_chains, num_steps, init, factors, **options)
    prior = None if prior_sites is None else _chosen_priors(posterior.program, prior_sites)
    with exact_mode(posterior.start.device):
        _check_scalable(posterior.program, posterior.start[0])
        reporter = _Reporter(f, method, posterior.tolerance)
        chains = posterior.sample(prior, reporter.error_of)
        report = reporter.last or reporter.report(chains._run, plain=False)
        report.chains = chains
        return report
