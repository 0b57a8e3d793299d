"""Each observation's own log likelihood, where it has one."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._graph.vectorise import Vectorised
from . import sites
from .batching import Batching
from .execution import Edit
from .factors import Factors
from .program import Program
from .records import Role
from .sites import Site


def _tied(program: Program, factors: Factors, name: str) -> bool:
    """Whether a discrete latent joins this site's observations to each other, or to others."""
    records, key = program.records, (name, program.records[name].reparametrised)
    if (
        len(program.branches) > 1
        or factors.enumeration is None
        or key not in factors.enumeration.packed
    ):
        return True
    others = [records[other] for other, _ in factors.enumeration.linked(key)]
    plates = set(records[name].plates)
    return any(x.role is Role.LIKELIHOOD or set(x.plates) != plates for x in others)


class Observations:
    """Those of a model.

    Attributes:
        shapes: The batch shape of each site whose observations have weights of their own.
        joint: For each other observed site, why they have none.
    """

    def __init__(self, batching: Batching) -> None:
        batching.check_unchanged()
        self._batching, program = batching, batching.program
        observed = [x for x in program.records.values() if x.role is Role.LIKELIHOOD]
        self._keys = dict(
            zip(
                (x.name for x in observed), program.term_keys(x.name for x in observed), strict=True
            )
        )
        branches = self._factors(batching.example)
        visits = {name: x for factors in branches for name, x in factors.run.visits.items()}
        events = {
            x.name: (visits[x.name].written or visits[x.name].site)["fn"].event_shape
            for x in observed
        }
        alike = Counter(events.values())
        self.shapes: dict[str, torch.Size] = {}
        self.joint: dict[str, str] = {}
        for record in observed:
            name, event = record.name, events[record.name]
            if record.mixed and _tied(program, branches[0], name):
                self.joint[name] = "share a discrete latent that is summed out"
                continue
            shape = self._one(branches[0], name).shape
            if shape.numel() == 1 and math.prod(event) > 1 and alike[event] == 1:
                self.joint[name] = (
                    f"are one event of shape {tuple(event)}; if they are independent, use a plate"
                )
            else:
                self.shapes[name] = shape

    def _factors(self, state: Tensor) -> list[Factors]:
        program = self._batching.program
        keys = [self._keys.get(key[0], key) for key in program.joint_keys]
        return program.factors(state, (), keys)

    def _one(self, factors: Factors, name: str) -> Tensor:
        record, key = self._batching.program.records[name], self._keys[name]
        if not record.mixed or factors.enumeration is None:
            return factors.log_probs[key]
        shape = factors.log_probs[key].shape
        depth = max((-x.dim for x in sites.plates(factors.run.visits[name].site)), default=0)
        return factors.enumeration.conditional(key).expand(shape[len(shape) - depth :])

    def _outputs(self, _: Any, state: Tensor) -> dict[str, Any]:
        factors = self._factors(state)[0]
        return {"each": torch.cat([self._one(factors, name).flatten() for name in self.shapes])}

    @cached_property
    def vectorised(self) -> Vectorised:
        """Its ``"each"`` has the sites of ``shapes`` in turn."""
        return self._batching.vectorised(self._outputs, ["each"])


class Dropping(Edit):
    """Masks observations. ``kept`` is by site, of its batch shape."""

    def __init__(self, kept: Mapping[str, Tensor]) -> None:
        self._kept = kept

    def __call__(self, site: Site) -> None:
        if site["name"] in self._kept:
            kept = self._kept[site["name"]]
            site["mask"] = kept if site["mask"] is None else kept & site["mask"]
