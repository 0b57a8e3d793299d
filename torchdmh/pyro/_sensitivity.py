"""Power-scaling sensitivity (Kallioinen, Paananen, Bürkner and Vehtari, 2024)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import check_choice
from .._estimators.functional import Functional
from .._estimators.gradient import estimate_gradient
from .._estimators.pruning import check_keep
from .._estimators.rarity import rare_states_matter
from .._target.modes import exact_mode
from ._program import Term
from ._report import SensitivityReport
from ._sample import NUM_CHAINS, NUM_STEPS, Posterior


def _chosen_priors(terms: list[Term], prior_sites: Iterable[str] | None) -> list[bool]:
    if prior_sites is None:
        return [term.is_prior for term in terms]
    names = {prior_sites} if isinstance(prior_sites, str) else set(prior_sites)
    known = [name for term in terms if term.is_prior for name in term.sites]
    if not names or not names <= set(known):
        raise ValueError(f"prior_sites is {sorted(names)}, but it must name some of {known}.")
    for term in terms:
        if names & set(term.sites) and not names >= set(term.sites):
            raise ValueError(
                f"The sites {list(term.sites)} share a discrete latent that is summed out, so "
                "prior_sites must have all of them or none."
            )
    return [term.sites[0] in names for term in terms]


def sensitivity(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    num_chains: int = NUM_CHAINS,
    num_steps: int = NUM_STEPS,
    f: Callable[[dict[str, Tensor]], Any] | None = None,
    prior_sites: Iterable[str] | None = None,
    factors: Mapping[str, str] | None = None,
    init: Mapping[str, Any] | None = None,
    estimator: str = "auto",
    keep: float | str = "auto",
    **options: Any,
) -> SensitivityReport:
    """How each posterior mean moves when the prior, or the likelihood, is raised to a power.

    Derivatives are in log2 of the power, at power 1. The Jacobian of the unconstraining transform
    is not scaled.

    Args:
        f: Maps the dict of sites to a tensor, reported as ``"f"``, or to a dict. By default, every
            latent and deterministic site is reported.
        prior_sites: The sites that make up "the prior"; by default all. In a hierarchical model,
            name the top level.
        estimator, keep: As in ``Chains.gradient``. ``"auto"`` is ``"score"``, unless ``keep`` is a
            number or a trial shows that rarely visited states matter: then it is ``"combined"``.
        factors, init, options: As in ``torchdmh.pyro.sample``.
    """
    check_choice("estimator", estimator, ("auto", "dmh", "score", "combined"))
    check_keep(keep)
    if options.get("context") is not None or options.get("horizon", "stationary") != "stationary":
        raise ValueError(
            "sensitivity describes one posterior, so it takes no context or finite horizon."
        )
    posterior = Posterior.of(model, args, kwargs, num_chains, num_steps, init, factors, **options)
    program, batching, device = posterior.program, posterior.batching, posterior.start.device
    terms = program.terms

    with exact_mode(device):
        # One exponent for the prior, one for the likelihood and one for each term. Nothing scales
        # the last part, which holds the Jacobians.
        kinds = [_chosen_priors(terms, prior_sites), [not term.is_prior for term in terms]]
        scales = torch.cat([torch.tensor(kinds).double(), torch.eye(len(terms)).double()])
        scales = torch.nn.functional.pad(scales, (0, 1)).to(device)
        exponents = scales.new_zeros(len(scales), requires_grad=True)
        parts = batching.quick(program.parts) or batching.plain(program.parts)

        def log_prob(states: Tensor) -> Tensor:
            with torch.set_grad_enabled(states.requires_grad):
                values = parts(states)
            return (values * (exponents @ scales).exp2().to(values.dtype)).sum(1)

        chains = posterior.sample(log_prob)
        functional = Functional(chains._run, f, 0)
        if estimator == "auto":
            estimator = "combined" if keep != "auto" or rare_states_matter(functional) else "score"
        gradient = estimate_gradient(functional, [exponents], estimator, keep)
        return SensitivityReport(chains, functional, gradient, [term.name for term in terms])
