"""A model's log marginal likelihood.

Annealing from the prior would need to sample it, and needs thousands of temperatures where the data
are strong. So this samples the posterior, fits a distribution with heavier tails to those draws,
and anneals from there to the model's joint density with fresh chains.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from pyro.distributions import ImproperUniform, MaskedDistribution
from torch import Tensor
from torch.distributions import StudentT

from .._anneal import anneal
from .._errors import check_count
from .._estimators.gradient import Estimate
from .._precision import widen
from .._run.run import Run
from .._target.model import Model
from .._torch.modes import exact_mode
from .._torch.pyro import mask_of
from ..proposals._gaussian import Factor
from ._model.program import Program
from ._model.records import Role
from ._sample import NUM_CHAINS, Posterior

_FIT_STEPS, _DRAWS_PER_DIMENSION, _FREEDOM, _JITTER = 100, 20, 10.0, 1e-9


def _is_improper(distribution: Any) -> bool:
    masked = isinstance(distribution, MaskedDistribution) and mask_of(distribution) is False
    inner = getattr(distribution, "base_dist", None)
    return (
        masked
        or isinstance(distribution, ImproperUniform)
        or (inner is not None and _is_improper(inner))
    )


def _check_proper(program: Program, state: Tensor) -> None:
    with program.run(program.placed(state), ()) as run:
        for name, visit in run.visits.items():
            record, site = program.records[name], visit.written or visit.site
            if record.role not in (Role.PRIOR, Role.SUMMED_OUT) or record.owner is not None:
                continue
            latent = (
                record.place is not None or record.reparametrised or record.role is Role.SUMMED_OUT
            )
            scaled = bool((torch.as_tensor(site["scale"]) != 1).any())
            if latent and (scaled or _is_improper(site["fn"])):
                fault = "is scaled by poutine.scale" if scaled else "is improper"
                raise ValueError(
                    f"The prior of site {name!r} {fault}, so the model has no marginal likelihood. "
                    "Give it a prior that integrates to one."
                )


def _fit(run: Run) -> tuple[Tensor, Factor]:
    draws = run.tape.states[:, run.kept, : run.tape.dim].flatten(0, 1)
    centre, variance = draws.mean(0), widen(draws).var(0)
    entries = variance.sqrt()
    if len(draws) >= _DRAWS_PER_DIMENSION * run.tape.dim:
        covariance = widen(draws).T.cov().view(len(centre), -1)
        entries = torch.linalg.cholesky(covariance + _JITTER * variance.diag())
    return centre, Factor(entries.to(draws))


def _whitened(log_prob: Callable[..., Tensor], centre: Tensor, factor: Factor, z: Tensor) -> Tensor:
    return log_prob(centre + factor.times(z))


def evidence(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    num_chains: int = 1024,
    num_steps: int = 100,
    init: Mapping[str, Any] | None = None,
    schedule: Sequence[float] | Tensor | None = None,
    seed: int | None = None,
    compile: bool = False,
    progress: bool | None = None,
) -> Estimate:
    """The log marginal likelihood of ``model(*args, **kwargs)``, whose priors must be proper.

    A ``pyro.factor`` counts as written. The result has no gradient.

    Args:
        num_chains, num_steps, schedule: Those of ``anneal``. Raise ``num_steps`` if it warns that a
            few weights carry the estimate.
        init: As in ``torchdmh.pyro.sample``, for the run that finds the posterior, with one value
            for all chains.
        seed, compile, progress: As in ``torchdmh.sample``.
    """
    check_count("num_chains", num_chains)
    check_count("num_steps", num_steps)
    options: dict[str, Any] = {"compile": compile, "progress": progress}
    with torch.no_grad():
        posterior = Posterior.of(
            model, args, kwargs, NUM_CHAINS, _FIT_STEPS, init, None, seed=seed, **options
        )
        with exact_mode(posterior.start.device):
            _check_proper(posterior.program, posterior.start[0])
        run = posterior.sample()._run
        (centre, factor), joint = _fit(run), run.density.model
        whiten = lambda log_prob: partial(_whitened, log_prob, centre, factor)
        white: Any = Model(
            whiten(joint.log_prob), joint.quick_log_prob and whiten(joint.quick_log_prob)
        )
        annealed = anneal(
            white,
            StudentT(torch.full_like(centre, _FREEDOM)),
            num_steps,
            num_chains=num_chains,
            schedule=schedule,
            seed=posterior.seed + 1,
            **options,
        )
    value, stderr = annealed.log_normalizer
    volume = widen(factor.entries.diagonal() if factor.dense else factor.entries).log().sum()
    return Estimate((value + volume).to(value), stderr)
