"""A Pyro model as a function of one flat, unconstrained state."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.infer import config_enumerate
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from pyro.util import check_site_shape
from torch import Tensor

from .._target.layout import Layout
from .._target.support import NotedChecks
from . import _sites as sites
from ._enumeration import Enumeration
from ._isolation import Isolation
from ._sites import Site

TRIES = 100
_RADIUS = 2


def uniform_start(*shape: int) -> Tensor:
    """Pyro's default: uniform on (-2, 2) in the unconstrained space."""
    return _RADIUS * (2 * torch.rand(shape, dtype=torch.float64, device="cpu") - 1)


@dataclass(frozen=True)
class Latent:
    """A continuous latent's place in the flat state."""

    begin: int
    shape: torch.Size  # unconstrained
    dtype: torch.dtype

    def of(self, state: Tensor) -> Tensor:
        return (
            state[self.begin : self.begin + self.shape.numel()].reshape(self.shape).to(self.dtype)
        )


@dataclass(frozen=True)
class Term:
    """Sites whose log density can only be scaled together: one site, or those of a mixture."""

    sites: tuple[str, ...]
    is_prior: bool

    @property
    def name(self) -> str:
        return "+".join(self.sites)


class _Substitute(Messenger):
    """Gives each continuous latent the value that ``choose`` picks in the unconstrained space."""

    def __init__(self, choose: Callable[[Site, Any], Tensor]) -> None:
        super().__init__()
        self._choose = choose

    def _pyro_sample(self, site: Site) -> None:
        if sites.is_latent(site) and not sites.is_enumerable(site):
            transform = sites.bijection(site)
            unconstrained = self._choose(site, transform)
            site["value"], site["done"] = transform(unconstrained), True
            site["infer"] = {**site["infer"], "_unconstrained": (transform, unconstrained)}

    def _pyro_post_sample(self, site: Site) -> None:
        sites.check_not_subsampled(site)


def _sample_sites(trace: Any) -> dict[str, Site]:
    nodes = trace.nodes.items()
    return {
        name: site
        for name, site in nodes
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def _changing(name: str) -> ValueError:
    return ValueError(
        f"Site {name!r} comes and goes, or changes shape, between runs of the model. Sample every "
        "site on every run, and choose between their values with torch.where."
    )


class Program:
    """Its methods take one ``(dim,)`` state, then the row of the context if there is one.

    Building it draws from torch's generator.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        context: tuple[Any, ...],
        factors: Mapping[str, str],
    ) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        self._isolated, self.validate = Isolation(), True
        self._nesting: int | None = None  # set if there are discrete latents

        plain = _sample_sites(self._first_trace(context))
        self._names = set(plain)
        self._place_latents(plain)
        self._is_prior = {name: sites.is_latent(site) for name, site in plain.items()}
        self._classify(plain, factors)
        self._discrete = [name for name, site in plain.items() if sites.is_enumerable(site)]
        found, self._mixed = plain, []
        if self._discrete:
            frames = [frame for site in plain.values() for frame in site["cond_indep_stack"]]
            self._nesting = max((-frame.dim for frame in frames if frame.vectorized), default=0)
            trace = self._first_trace(context)
            found = _sample_sites(trace)
            with self._isolated(validate=False), NotedChecks():
                log_probs = self._log_probs(found)
            for name, log_prob in log_probs.items():
                check_site_shape({**found[name], "log_prob": log_prob}, self._nesting)
            self._mixed = Enumeration(trace, log_probs).names

        # What depends on a discrete latent has no single value once that is summed out.
        self.reported = [
            name
            for name, site in plain.items()
            if name in self.latents
            or (sites.is_deterministic(site) and site["value"].shape == found[name]["value"].shape)
        ]
        alone = [name for name, site in plain.items() if not sites.is_deterministic(site)]
        self.terms = [
            Term((name,), self._is_prior[name])
            for name in alone
            if name not in self._mixed + self._discrete
        ]
        for is_prior in (True, False):
            names = [
                name
                for name in self._mixed
                if self._is_prior[name] == is_prior and name not in self._discrete
            ]
            self.terms += [Term(tuple(names), is_prior)] if names else []

    def _run(self, choose: Callable[[Site, Any], Tensor], context: tuple[Any, ...]) -> Any:
        model = self._model
        if self._nesting is not None:
            model = poutine.enum(config_enumerate(model), first_available_dim=-1 - self._nesting)
        with _Substitute(choose):
            return poutine.trace(model).get_trace(*self._args, *context, **self._kwargs)

    def _first_trace(self, context: tuple[Any, ...]) -> Any:
        def anywhere(site: Site, transform: Any) -> Tensor:
            like = sites.float_parameter(site["fn"])
            shape = transform.inverse_shape(site["fn"].batch_shape + site["fn"].event_shape)
            return uniform_start(*shape).to(torch.empty(0) if like is None else like)

        for attempt in range(1, TRIES + 1):
            try:
                with self._isolated(validate=False), NotedChecks():
                    return self._run(anywhere, context)
            except torch.linalg.LinAlgError:
                if attempt == TRIES:
                    raise

    def _place_latents(self, found: dict[str, Site]) -> None:
        self.latents: dict[str, Latent] = {}
        self.shapes: dict[str, torch.Size] = {}  # constrained
        self.dim = 0
        for name, site in found.items():
            if "_unconstrained" in site["infer"]:
                value = site["infer"]["_unconstrained"][1]
                self.latents[name] = Latent(self.dim, value.shape, value.dtype)
                self.shapes[name] = site["value"].shape
                self.dim, self.device = self.dim + value.numel(), value.device
        if not self.dim:
            raise ValueError(
                f"The model has no continuous latent site to sample; its sites are {list(found)}. "
                "Leave at least one continuous pyro.sample without obs."
            )
        self.dtype = reduce(torch.promote_types, (latent.dtype for latent in self.latents.values()))

    def _classify(self, found: dict[str, Site], factors: Mapping[str, str]) -> None:
        known = [name for name, site in found.items() if isinstance(site["fn"], Unit)]
        for name, kind in factors.items():
            if name not in known or kind not in ("prior", "likelihood"):
                raise ValueError(
                    f"factors has {name!r}: {kind!r}, but it must map the model's pyro.factor "
                    f"sites, {known}, to 'prior' or 'likelihood'."
                )
            self._is_prior[name] = kind == "prior"

    def _replay(
        self, choose: Callable[[Site, Any], Tensor], context: tuple[Any, ...]
    ) -> tuple[Any, dict[str, Site]]:
        def checked(site: Site, transform: Any) -> Tensor:
            latent = self.latents.get(site["name"])
            shape = site["fn"].batch_shape + site["fn"].event_shape
            # Enumeration may put further axes in front.
            if (
                latent is None
                or transform.inverse_shape(shape)[::-1][
                    : len(latent.shape) if self._discrete else None
                ]
                != latent.shape[::-1]
            ):
                raise _changing(site["name"])
            return choose(site, transform)

        trace = self._run(checked, context)
        found = _sample_sites(trace)
        for name in self._names.symmetric_difference(found):
            raise _changing(name)
        return trace, found

    def _at(self, state: Tensor, context: tuple[Any, ...]) -> tuple[Any, dict[str, Site]]:
        return self._replay(lambda site, _: self.latents[site["name"]].of(state), context)

    @staticmethod
    def _log_probs(found: dict[str, Site]) -> dict[str, Tensor]:
        return {
            name: sites.log_prob(site)
            for name, site in found.items()
            if not sites.is_deterministic(site)
        }

    def values(self, state: Tensor, *context: Any) -> dict[str, Tensor]:
        """The constrained latents and the deterministic sites."""
        with self._isolated(validate=False), NotedChecks(one_row=True):
            _, found = self._at(state, context)
        return {name: found[name]["value"] for name in self.reported}

    def pointwise(self, state: Tensor, *context: Any) -> tuple[dict[str, Tensor], Tensor]:
        """Each term's log density, and the rest: the Jacobians, or -inf if a check failed."""
        with self._isolated(validate=self.validate), NotedChecks(one_row=True) as masks:
            trace, found = self._at(state, context)
            log_probs = self._log_probs(found)
        rest = state.new_zeros(())
        for name in self.latents:
            transform, unconstrained = found[name]["infer"]["_unconstrained"]
            rest = rest + transform.log_abs_det_jacobian(unconstrained, found[name]["value"]).sum()
        for mask in masks:
            rest = torch.where(mask.all(), rest, -math.inf)

        if self._mixed:
            # The prior of the continuous latents is marginal over the discrete ones, and so is
            # the likelihood given them.
            enumeration = Enumeration(trace, log_probs)
            included, so_far = (
                [name for name in self._mixed if name in self._discrete],
                state.new_zeros(()),
            )
            for term in self.terms:
                if term.sites[0] in self._mixed:
                    included += term.sites
                    marginal = enumeration.marginal(included)
                    log_probs[term.name], so_far = marginal - so_far, marginal
        return {term.name: log_probs[term.name] for term in self.terms}, rest

    def parts(self, state: Tensor, *context: Any) -> Tensor:
        """``(terms + 1,)``: the log density, as each term's sum and then the rest."""
        log_probs, rest = self.pointwise(state, *context)
        return torch.stack([part.sum() for part in (*log_probs.values(), rest)])

    def visit(
        self, state: Tensor, visitor: Callable[[Site, Tensor], tuple[Tensor, Tensor]]
    ) -> dict[str, Tensor]:
        """Shows ``visitor`` each continuous latent, with its part of ``state``.

        It returns the unconstrained value to go on with, and a note. The notes come back by site.
        """
        notes = {}

        def choose(site: Site, _: Any) -> Tensor:
            value, notes[site["name"]] = visitor(site, self.latents[site["name"]].of(state))
            return value

        with self._isolated(validate=False), NotedChecks(one_row=True):
            self._replay(choose, ())
        return {name: notes[name].to(state.dtype) for name in self.latents}

    @property
    def labels(self) -> list[str]:
        """For the flat, unconstrained coordinates."""
        shapes = tuple(latent.shape for latent in self.latents.values())
        return Layout(tuple(self.latents), shapes).labels()

    def unconstrain(self, state: Tensor, given: Mapping[str, Tensor], *context: Any) -> Tensor:
        """``state``, changed so that the ``given`` sites take those constrained values."""
        state = state.clone()

        def choose(site: Site, transform: Any) -> Tensor:
            name, latent = site["name"], self.latents[site["name"]]
            if name in given:
                value = given[name].to(state.device, latent.dtype)
                inside = site["fn"].support.check(value).all()
                block = transform.inv(value).flatten() if inside else math.nan
                state[latent.begin : latent.begin + latent.shape.numel()] = block
            return latent.of(state)

        with self._isolated(validate=False), NotedChecks():
            self._replay(choose, context)
        return state
