"""One run of a model, with our values at its latent sites."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from ..._torch.distributions import Checks, Failure
from ..._torch.supports import is_discrete, without_independent
from ..._torch.tensors import on_device
from . import edges, sites
from .sites import Site

# From a continuous latent and its transform to its unconstrained value.
Chooser = Callable[[Site, Transform], Tensor]


class Edit:
    """A change to a model's sites, as they were written. This one makes none."""

    def __call__(self, site: Site) -> None:
        pass

    def running(self) -> AbstractContextManager[None]:
        """Holds while the model runs."""
        return nullcontext()


@dataclass
class Visit:
    """What one run found at a site."""

    site: Site
    written: Site | None = None  # as it was before any reparametriser changed it
    owner: str | None = None  # the site whose reparametriser made this one
    unconstrained: Tensor | None = None
    transform: Transform | None = None
    exact: edges.Exact | None = None
    absent: bool = False  # a missing count, which has a stand-in and no density
    failures: list[Failure] = field(default_factory=list)

    @property
    def log_jacobian(self) -> Tensor:
        if self.exact is not None:
            return self.exact.log_jacobian.sum()
        assert self.transform is not None
        return self.transform.log_abs_det_jacobian(self.unconstrained, self.site["value"]).sum()

    @property
    def is_rounded(self) -> Tensor:
        """Whether the constrained value has lost the unconstrained one, at the support's edge."""
        assert self.transform is not None and self.unconstrained is not None
        if self.exact is not None or not self.transform.bijective:
            return self.unconstrained.new_zeros((), dtype=torch.bool)
        return ((self.transform.inv(self.site["value"]) - self.unconstrained).abs() > 0.5).any()


@dataclass(frozen=True)
class Discrete:
    """How a run treats discrete latents."""

    # The value of one that is not enumerated along an axis, or None if it is.
    pick: Callable[[Site], Tensor | None]
    nesting: int | None = None  # the plates' depth, if any is enumerated along an axis
    absent_shift: int = 0


class _Spy(Messenger):
    """A reparametriser shows each site to Pyro's initialisers before it changes it."""

    def __init__(self, given: Mapping[str, Tensor], edit: Edit, device: torch.device) -> None:
        super().__init__()
        self.open: dict[str, Site] = {}
        self._given, self._edit, self._device = given, edit, device

    def prepare(self, site: Site) -> None:
        sites.normalise(site)
        # A reparametriser's own sites are made from the one that it replaces.
        if not self.open:
            self._edit(site)
        site.update({key: on_device(site[key], self._device) for key in ("fn", "value")})

    def _pyro_sample(self, site: Site) -> None:
        self.prepare(site)
        if site["name"] in self._given and site["value"] is None:
            site["value"] = self._given[site["name"]]
        self.open.setdefault(site["name"], dict(site))


class Execution(Messenger):
    """``given`` holds constrained values, which go ahead of ``choose``."""

    def __init__(
        self,
        choose: Chooser,
        discrete: Discrete,
        checks: Checks,
        given: Mapping[str, Tensor],
        edit: Edit,
        device: torch.device,
    ) -> None:
        super().__init__()
        self._choose, self._discrete, self._given = choose, discrete, given
        self.checks, self._spy = checks, _Spy(given, edit, device)
        self.visits: dict[str, Visit] = {}

    def run(self, model: Callable[..., Any], *args: Any, **kwargs: Any) -> Execution:
        model, nesting = self(model), self._discrete.nesting
        if nesting is not None:
            model = poutine.enum(model, first_available_dim=-1 - nesting)
        self.trace = poutine.trace(model).get_trace(*args, **kwargs)
        return self

    def take_failures(self) -> list[Failure]:
        found, self.checks.failures = self.checks.failures, []
        return found

    def _pyro_get_init_messengers(self, message: Site) -> None:
        message["value"] = [*(message["value"] or []), self._spy]

    def _pyro_post_sample(self, site: Site) -> None:
        sites.check_not_subsampled(site)

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            return
        self._spy.prepare(site)
        name, written = site["name"], self._spy.open.pop(site["name"], None)
        written = None if written is None or written["fn"] is site["fn"] else written
        # A distribution is made just before its site, so its failures belong there.
        visit = Visit(
            site, written, next(iter(self._spy.open), None), failures=self.take_failures()
        )
        self.visits[name] = visit
        for key in ("enumerate", "expand", "num_samples", "_do_not_trace"):
            site["infer"].pop(key, None)
        if site["is_observed"]:
            return
        if site["value"] is not None and not self._given:
            raise ValueError(
                f"Site {name!r} is latent, but a handler such as poutine.replay has set its value. "
                "Fix it with poutine.condition instead, or start there with init=."
            )
        if isinstance(site["fn"], Delta):
            site["value"] = site["fn"].v
        elif sites.is_enumerable(site):
            site["value"] = self._discrete.pick(site)
            site["infer"].update({"enumerate": "parallel"} if site["value"] is None else {})
        elif sites.is_missing(name, self.visits) and is_discrete(site["fn"]):
            site["value"], visit.absent = sites.stand_in(site) + self._discrete.absent_shift, True
        else:
            self._substitute(visit)

    def _substitute(self, visit: Visit) -> None:
        site = visit.site
        transform = sites.bijection(site)
        unconstrained, value = (
            self._choose(site, transform),
            self._given.get(site["name"], site["value"]),
        )
        if value is not None:
            value = value.to(unconstrained)
            inside = site["fn"].support.check(value).all()
            free = transform.inv(value.where(inside, transform(unconstrained)))
            unconstrained = free.where(inside, torch.nan)
        visit.unconstrained, visit.transform = unconstrained, transform
        visit.exact = edges.exact(site["fn"], unconstrained)
        site["value"] = transform(unconstrained) if visit.exact is None else visit.exact.value
        if visit.exact is not None:
            self.checks.note_parameters(without_independent(site["fn"]))
