"""The log densities of one run of a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from . import sites
from .enumeration import Enumeration, Key
from .execution import Execution, Visit
from .records import Record
from .sites import LONGEST_SUM


def _unweighed(record: Record, visit: Visit, written: bool) -> Tensor:
    site = {**visit.site, "mask": None} if record.padded else visit.site
    if written and visit.written is not None:
        value = visit.written["value"] if visit.written["is_observed"] else site["value"]
        site = {**site, "fn": visit.written["fn"], "value": value}
    elif visit.exact is not None:
        return visit.exact.log_prob
    log_prob = sites.log_prob(site, wide=record.wide)
    if record.wide and log_prob.numel() <= LONGEST_SUM:
        # What cancels has done so by now.
        return log_prob.to(sites.zeros(site, torch.Size()).dtype)
    return log_prob


def site_log_prob(record: Record, visit: Visit, written: bool) -> Tensor:
    """Scaled and masked. ``written`` is before any reparametriser, and with no padding."""
    log_prob = _unweighed(record, visit, written)
    weighed = sites.weighed(visit.site, log_prob)
    return weighed.where(visit.site["mask"], log_prob) if record.padded and not written else weighed


class Factors:
    """A key is a site's name, and whether it is the density as ``written``."""

    def __init__(self, records: Mapping[str, Record], run: Execution, keys: Iterable[Key]) -> None:
        self.log_probs = {
            (name, written): site_log_prob(records[name], run.visits[name], written)
            for name, written in keys
            if name in run.visits
        }
        jacobians = [x.log_jacobian for x in run.visits.values() if x.transform is not None]
        self.jacobian: Tensor = sum(jacobians[1:], jacobians[0])
        valid = [mask.all().to(self.jacobian.device) for mask in run.checks.masks]
        self.valid = torch.stack(valid).all() if valid else None
        self.run = run

    @cached_property
    def enumeration(self) -> Enumeration | None:
        on_axes = any(visit.site["infer"].get("enumerate") for visit in self.run.visits.values())
        return Enumeration(self.run.trace, self.log_probs) if on_axes else None

    def links(self, keys: Iterable[Key]) -> dict[str, dict[str, Tensor]]:
        visits = self.run.visits
        latent = (k for k, x in visits.items() if not (x.written or x.site)["is_observed"])
        return {
            "values": {name: visits[name].site["value"] for name in latent},
            "densities": {key[0]: self.log_probs[key] for key in keys if key in self.log_probs},
        }

    def sum(self, keys: Iterable[Key]) -> Any:
        """With the discrete latents that lie along axes summed out."""
        keys, enumeration = [key for key in keys if key in self.log_probs], self.enumeration
        mixed = [key for key in keys if enumeration is not None and key in enumeration.packed]
        parts = [self.log_probs[key].sum() for key in keys if key not in mixed]
        parts += [enumeration.marginal(mixed)] if enumeration is not None and mixed else []
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(self.jacobian)
