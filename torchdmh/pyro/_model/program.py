"""A Pyro model as a function of one flat, unconstrained state."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from ..._target.layout import Layout
from ..._torch.distributions import Failure
from .enumeration import Key, sum_over
from .execution import Chooser, Discrete, Edit, Execution
from .factors import Factors, site_log_prob
from .frames import frame_at, uncentred
from .records import Place, Record, Role, Runner, Term
from .sites import Site

# Values for the discrete latents that are summed out by running the model once for each.
Branch = dict[str, Tensor]
_SCALED = (Role.PRIOR, Role.LIKELIHOOD)


def changing(name: str) -> ValueError:
    return ValueError(
        f"Site {name!r} comes and goes, or changes shape, between runs of the model. Sample every "
        "site on every run, and choose between their values with torch.where."
    )


@dataclass
class Program:
    """Its methods take one ``(dim,)`` state, then the row of the context if there is one."""

    runner: Runner
    records: dict[str, Record]
    branches: list[Branch]
    nesting: int | None  # the plates' depth, if discrete latents are enumerated along axes
    device: torch.device

    @cached_property
    def latents(self) -> dict[str, Place]:
        return {name: x.place for name, x in self.records.items() if x.place is not None}

    @property
    def dim(self) -> int:
        return sum(place.shape.numel() for place in self.latents.values())

    @property
    def dtype(self) -> torch.dtype:
        return reduce(torch.promote_types, (place.dtype for place in self.latents.values()))

    @property
    def labels(self) -> list[str]:
        """For the flat, unconstrained coordinates."""
        return Layout(tuple(self.latents), tuple(x.shape for x in self.latents.values())).labels()

    @cached_property
    def terms(self) -> list[Term]:
        scaled = [record for record in self.records.values() if record.role in _SCALED]
        terms = [Term((x.name,), x.role is Role.PRIOR) for x in scaled if not x.mixed]
        for role in _SCALED:
            if names := tuple(x.name for x in scaled if x.mixed and x.role is role):
                terms.append(Term(names, role is Role.PRIOR))
        return terms

    @property
    def joint_keys(self) -> list[Key]:
        return [(name, x.as_written) for name, x in self.records.items() if x.role is not Role.NONE]

    def term_keys(self, names: Iterable[str]) -> list[Key]:
        return [
            (name, self.records[name].reparametrised or self.records[name].padded) for name in names
        ]

    def edited(self, edit: Edit) -> Program:
        return replace(self, runner=replace(self.runner, edit=edit))

    def placed(
        self, state: Tensor, change: Callable[[Site, Tensor], Tensor] | None = None
    ) -> Chooser:
        def choose(site: Site, transform: Any) -> Tensor:
            place = self.latents.get(site["name"])
            shape = transform.inverse_shape(site["fn"].batch_shape + site["fn"].event_shape)
            # Enumeration may put further axes in front.
            extra = 0 if place is None or self.nesting is None else len(shape) - len(place.shape)
            if place is None or shape[max(extra, 0) :] != place.shape:
                raise changing(site["name"])
            return place.of(state) if change is None else change(site, place.of(state))

        return choose

    @contextmanager
    def run(
        self,
        choose: Chooser,
        context: tuple[Any, ...],
        branch: Branch | None = None,
        **options: Any,
    ) -> Iterator[Execution]:
        values = self.branches[0] if branch is None else branch
        discrete = Discrete(lambda site: values.get(site["name"]), self.nesting)
        with self.runner(choose, discrete, context, **options) as run:
            for name in self.records.keys() ^ run.visits.keys():
                record = self.records.get(name)
                if record is None or record.place is not None or len(self.branches) == 1:
                    raise changing(name)
            yield run

    def factors(self, state: Tensor, context: tuple[Any, ...], keys: list[Key]) -> list[Factors]:
        found = []
        for branch in self.branches if keys else self.branches[:1]:
            with self.run(self.placed(state), context, branch) as run:
                found.append(Factors(self.records, run, keys))
        return found

    def marginal(self, branches: list[Factors], keys: list[Key]) -> Tensor:
        if len(branches) == 1 and self.nesting is None:
            return branches[0].sum(keys)
        return sum_over([factors.sum(keys) for factors in branches])

    @staticmethod
    def _completed(branches: list[Factors], log_prob: Tensor) -> Tensor:
        total = log_prob + branches[0].jacobian
        for factors in branches:
            total = total if factors.valid is None else torch.where(factors.valid, total, -math.inf)
        return total

    def _pointwise(self, branches: list[Factors]) -> dict[str, Tensor]:
        # The prior of the continuous latents is marginal over the discrete ones, and so is the
        # likelihood given them.
        keys = [(name, False) for name, x in self.records.items() if x.role is Role.SUMMED_OUT]
        found, so_far = {}, 0.0
        for term in self.terms:
            own = self.term_keys(term.sites)
            if self.records[term.sites[0]].mixed:
                keys += own
                marginal: Any = self.marginal(branches, keys)
                found[term.name], so_far = marginal - so_far, marginal
            else:
                found[term.name] = branches[0].log_probs[own[0]]
        return found

    @cached_property
    def _terms_are_all(self) -> bool:
        """Whether the terms add up to the density, which then needs no elimination of its own."""
        scaled = self.term_keys(name for term in self.terms for name in term.sites)
        summed = [(name, False) for name, x in self.records.items() if x.role is Role.SUMMED_OUT]
        mixed = any(self.records[name].mixed for name, _ in scaled)
        return mixed and set(self.joint_keys) == {*scaled, *summed}

    def outputs(self, wanted: Collection[str], state: Tensor, *context: Any) -> dict[str, Any]:
        """Some of these, from one run of the model for each branch.

        - ``log_prob``.
        - ``pointwise``: each term's log density, by data point where it has them.
        - ``parts``, ``(terms,)``: each term's log density.
        - ``links``: for each branch and by site, its log density and any latent value.
        - ``values``: the constrained latents, and the deterministic and reparametrised sites.
        - ``frames``, ``(2, dim)``: the latents' locations and log scales.
        - ``rounded``, ``(latents,)``: where a value has lost the state, at its support's edge.
        """
        by_term = "pointwise" in wanted or "parts" in wanted
        keys = self.joint_keys if by_term or {"log_prob", "links"} & {*wanted} else []
        keys += self.term_keys(name for term in self.terms for name in term.sites) * by_term
        branches = self.factors(state, context, list(dict.fromkeys(keys)))
        visits: Any = branches[0].run.visits
        latents = [visits[name] for name in self.latents]
        pointwise = self._pointwise(branches) if by_term else {}

        @cache
        def log_prob() -> Tensor:
            if not (by_term and self._terms_are_all):
                return self._completed(branches, self.marginal(branches, self.joint_keys))
            return self._completed(branches, reduce(add, (x.sum() for x in pointwise.values())))

        makers: dict[str, Callable[[], Any]] = {
            "log_prob": log_prob,
            "pointwise": lambda: pointwise,
            "parts": lambda: torch.stack([x.sum() for x in pointwise.values()]),
            "links": lambda: [factors.links(self.joint_keys) for factors in branches],
            "values": lambda: {
                k: visits[k].site["value"] for k, x in self.records.items() if x.reported
            },
            "frames": lambda: torch.cat(
                [frame_at(x.site, x.unconstrained).to(state) for x in latents], 1
            ),
            "rounded": lambda: torch.stack([x.is_rounded for x in latents]),
        }
        return {name: makers[name]() for name in wanted}

    def as_written(self, names: Collection[str], state: Tensor, c: Tensor) -> Tensor:
        """``(2, dim)``: the model's own state, and the log Jacobians, if ``names`` are centred."""
        found = {}

        def change(site: Site, z: Tensor) -> Tensor:
            name, pair = site["name"], (z, torch.zeros_like(z))
            pair = uncentred(site, z, self.latents[name].of(c)) if name in names else pair
            found[name] = torch.stack(pair).reshape(2, -1).to(state)
            return pair[0]

        with self.run(self.placed(state, change), ()):
            return torch.cat([found[name] for name in self.latents], 1)

    def unconstrain(self, state: Tensor, given: Mapping[str, Tensor], *context: Any) -> Tensor:
        """``state``, changed so that the ``given`` sites take those constrained values."""
        with self.run(self.placed(state), context, given=given) as run:
            parts: list[Any] = [run.visits[name].unconstrained for name in self.latents]
            return torch.cat([part.flatten().to(state) for part in parts])

    def faults(self, state: Tensor, *context: Any) -> dict[str, list[Failure]]:
        """The sites whose density is not finite or whose checks fail, with those checks."""
        found = {}
        with self.run(self.placed(state), context, diagnose=True) as run:
            for name, visit in run.visits.items():
                record = self.records[name]
                has_density = record.role is not Role.NONE
                finite = (
                    not has_density
                    or site_log_prob(record, visit, record.as_written).sum().isfinite()
                )
                failures = visit.failures + run.take_failures()
                if not finite or any(failure.rule.subject != "support" for failure in failures):
                    found[name] = failures
        return found
