"""Runs a model a few times, to make the record of each site or to refuse it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.distributions import Delta, Unit
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._graph.record import record
from ..._torch.pyro import before_default, isolated
from ..._torch.tensors import tensors_in
from . import sites
from .dependence import Dependence, is_masked_latent
from .discrete import Summation, at_random
from .execution import Discrete, Execution, Visit
from .factors import Factors
from .program import Program, changing
from .records import Place, Record, Role, Runner
from .sites import LONGEST_SUM, Site

TRIES = 100
_RADIUS, _PROBES = 2, 3


def uniform_start(*shape: int) -> Tensor:
    """Pyro's default: uniform on (-2, 2) in the unconstrained space."""
    return _RADIUS * (2 * torch.rand(shape, dtype=torch.float64, device="cpu") - 1)


def _first_run(runner: Runner, context: tuple[Any, ...]) -> Execution:
    def anywhere(site: Site, transform: Any) -> Tensor:
        shape = transform.inverse_shape(site["fn"].batch_shape + site["fn"].event_shape)
        return uniform_start(*shape).to(sites.zeros(site, shape))

    def refuse_hidden(site: Site) -> None:
        if site["type"] == "sample" and site["value"] is None and not site_is_subsample(site):
            raise ValueError(
                f"Site {site['name']!r} is hidden by a handler such as poutine.block, so it would "
                "be drawn at random on every run. Expose it, or condition on a value inside."
            )

    attempt = 0
    while True:
        try:
            # This run has a graph, so that whatever the model caches has one too.
            with (
                isolated(runner.parameters),
                before_default(refuse_hidden),
                torch.enable_grad(),
                runner(anywhere, Discrete(at_random), context) as run,
            ):
                return run
        except torch.linalg.LinAlgError:
            if (attempt := attempt + 1) == TRIES:
                raise


def _role(name: str, visits: Mapping[str, Visit]) -> Role:
    visit = visits[name]
    if sites.is_deterministic(visit.site) or visit.absent:
        return Role.NONE
    if sites.is_enumerable(visit.site):
        return Role.SUMMED_OUT
    if visit.owner is not None:
        return Role.JACOBIAN if _has_latents(visit.owner, visits) else Role.NONE
    if sites.is_missing(name, visits):
        return Role.MISSING
    if (visit.written or visit.site)["is_observed"]:
        return Role.LIKELIHOOD
    return (
        Role.DETERMINISTIC
        if isinstance(visit.site["fn"], Delta) and not visit.written
        else Role.PRIOR
    )


def _has_latents(owner: str, visits: Mapping[str, Visit]) -> bool:
    return any(visit.owner == owner and not visit.site["is_observed"] for visit in visits.values())


def _check_reparametrised(name: str, visits: Mapping[str, Visit]) -> None:
    site, written = visits[name].site, visits[name].written
    assert written is not None
    family = site["fn"]
    while not isinstance(family, Delta) and hasattr(family, "base_dist"):
        family = family.base_dist
    overwritten = isinstance(family, Delta) and not (site["value"] == family.v).all()
    weighed = site["mask"] is not None or torch.as_tensor(site["scale"] != 1).any()
    if not written["is_observed"] and overwritten and not site["value"].isnan().any():
        raise ValueError(
            f"Site {name!r} is conditioned on after it was reparametrised, which loses its "
            "density. Put poutine.condition inside poutine.reparam."
        )
    if isinstance(family, Delta) and family.log_density.numel() > family.batch_shape.numel():
        raise ValueError(
            f"Site {name!r} is reparametrised with a density of shape "
            f"{tuple(family.log_density.shape)}, which would count more than once. Give the "
            "transform an event_dim, or remove the reparametriser."
        )
    if weighed and _has_latents(name, visits):
        raise ValueError(
            f"Site {name!r} is reparametrised inside poutine.scale or poutine.mask, which would "
            "scale its Jacobian too. Remove its reparametriser; warm-up chooses a centring itself."
        )


def _needs_float64(visit: Visit) -> bool:
    site = {**visit.site, "fn": (visit.written or visit.site)["fn"]}
    if sites.zeros(site, torch.Size()).dtype == torch.float64 or visit.exact is not None:
        return False
    try:
        recording, log_prob = record(lambda: sites.log_prob(site))
        # Log-gamma terms cancel: a Binomial's are near a million at 100,000 trials.
        cancels = any(step.operation.name in ("lgamma", "mvlgamma") for step in recording.steps)
        wide = cancels or log_prob.numel() > LONGEST_SUM
        return wide and sites.log_prob(site, wide=True) is not None
    except Exception:
        # It has no density as written, or one that insists on its dtype.
        return False


def _describe(runner: Runner, runs: list[Execution], factors: Mapping[str, str]) -> Program:
    visits = {name: visit for run in reversed(runs) for name, visit in run.visits.items()}
    visits = {**runs[0].visits, **visits}
    records, dim, device = {}, 0, None
    for name, visit in visits.items():
        role, place, site = _role(name, visits), None, visit.site
        if visit.unconstrained is not None:
            if any(name not in run.visits for run in runs):
                raise changing(name)
            place = Place(dim, visit.unconstrained.shape, visit.unconstrained.dtype)
            dim, device = dim + place.shape.numel(), visit.unconstrained.device
        reparametrised = visit.written is not None and role in (Role.PRIOR, Role.LIKELIHOOD)
        if reparametrised:
            _check_reparametrised(name, visits)
        derived = sites.is_deterministic(site) or role is Role.DETERMINISTIC
        with isolated(runner.parameters), runs[0].checks:
            wide = role is not Role.NONE and _needs_float64(visit)
        records[name] = Record(
            name,
            Role.PRIOR if factors.get(name) == "prior" else role,
            site["value"].shape,
            tuple(frame.name for frame in sites.plates(site)),
            place,
            visit.owner,
            reparametrised,
            # Pyro's reparametrisers leave out an observation's Jacobian.
            as_written=reparametrised
            and role is Role.LIKELIHOOD
            and not _has_latents(name, visits),
            reported=place is not None or derived or (reparametrised and role is Role.PRIOR),
            wide=wide,
        )
    known = [name for name, visit in visits.items() if isinstance(visit.site["fn"], Unit)]
    for name, kind in factors.items():
        if name not in known or kind not in ("prior", "likelihood"):
            raise ValueError(
                f"factors has {name!r}: {kind!r}, but it must map the model's pyro.factor sites, "
                f"{known}, to 'prior' or 'likelihood'."
            )
    if device is None:
        raise ValueError(
            f"The model has no continuous latent site to sample; its sites are {list(visits)}. "
            "Leave at least one continuous pyro.sample without obs."
        )
    return Program(runner, records, [{}], None, device)


def _accelerator(values: Any) -> torch.device:
    return next((x.device for x in tensors_in(values) if not x.is_cpu), torch.device("cpu"))


def discover(
    model: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    context: tuple[Any, ...],
    factors: Mapping[str, str],
) -> Program:
    """It draws from torch's generator."""
    runner = Runner(model, args, kwargs, device=_accelerator((args, dict(kwargs), context)))
    first = _first_run(runner, context)
    # The data may be captured, rather than passed.
    seen = [(x.site["value"], sites.float_parameter(x.site["fn"])) for x in first.visits.values()]
    if runner.device.type == "cpu" and (device := _accelerator(seen)).type != "cpu":
        first = _first_run(runner := replace(runner, device=device), context)
    program = _describe(runner, [first], factors)
    parts: list[Any] = [first.visits[name].unconstrained for name in program.latents]
    state = torch.cat([part.detach().flatten().to(program.dtype) for part in parts])
    discrete = any(x.role is Role.SUMMED_OUT for x in program.records.values())
    if not discrete and not any(x.absent or is_masked_latent(x) for x in first.visits.values()):
        return program
    states = _finite_states(program, state, context)
    if discrete:
        program = Summation(program, states[0], context).choose(
            lambda runs: _describe(runner, runs, factors)
        )
    return Dependence(program, states, context).noted()


def _finite_states(program: Program, first: Tensor, context: tuple[Any, ...]) -> list[Tensor]:
    """A few states at which to try things out, with a finite density if that can be had."""
    found: list[Tensor] = []
    for _ in range(TRIES):
        state = uniform_start(program.dim).to(first)
        try:
            with program.runner(program.placed(state), Discrete(at_random), context) as run:
                keys = program.joint_keys
                found += [state] * bool(Factors(program.records, run, keys).sum(keys).isfinite())
        except torch.linalg.LinAlgError:
            continue
        if len(found) == _PROBES:
            break
    return found or [first]
