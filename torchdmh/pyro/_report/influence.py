"""What follows from the derivatives of posterior means in the weights of the observations."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._estimators.gradient import Estimate
from ..._estimators.scores import Scores
from ..._run.run import Run
from .._model import sites
from .._model.model import PyroModel
from .._model.observations import Dropping, Observations
from .._sample import Posterior
from .lookup import Lookup

_JOINT = "The observations of site {!r} have no weights of their own: they {}."


class Removal(NamedTuple):
    """Observations whose removal takes a mean across a value.

    Attributes:
        indices: By observed site, the most influential first: ``(count,)``, or ``(count, axes)``
            unless the site has one batch axis.
        predicted: The mean without them, to first order.
        refitted: The mean from sampling without them.
    """

    indices: dict[str, Tensor]
    predicted: Tensor
    refitted: Estimate


class Weights:
    """The observations of one run that have weights of their own, site after site."""

    def __init__(self, run: Run) -> None:
        self._run, self._model = run, cast(PyroModel, run.density.model)
        self._observations = found = Observations(self._model.batching)
        self._sizes = [shape.numel() for shape in found.shapes.values()]
        records = self._model.batching.program.records
        self._names = {x: sites.as_written(x, records) for x in (*found.shapes, *found.joint)}
        self.faults = {
            self._names[x]: _JOINT.format(self._names[x], why) for x, why in found.joint.items()
        }

    def __len__(self) -> int:
        return sum(self._sizes)

    def require(self, *, every: bool = False) -> None:
        """Raises unless some observations have weights, or ``every`` one."""
        if self.faults and (every or not len(self)):
            raise ValueError(next(iter(self.faults.values())))
        if not len(self):
            raise ValueError("The model has no observations.")

    @cached_property
    def scores(self) -> Scores:
        whole = self._observations.vectorised
        each = lambda z: whole.batched("each", frozen=True)(self._model.written(z)[0])
        return Scores(each, len(self), self._run.density, is_fixed=whole.is_recorded)

    def _shaped(self, flat: Tensor) -> dict[str, Tensor]:
        parts = zip(self._observations.shapes.items(), flat.split(self._sizes, -1), strict=True)
        return {name: x.reshape(flat.shape[:-1] + shape) for (name, shape), x in parts}

    def by_site(self, flat: Tensor) -> Lookup[Tensor]:
        """From ``(..., observations)`` to ``(..., *batch)``, under the user's names."""
        found = {self._names[name]: x for name, x in self._shaped(flat).items()}
        return Lookup("observed site", found, self._names, self.faults)

    def label(self, index: int) -> str:
        """Such as ``y[3]``."""
        marked = self.by_site(torch.arange(len(self)) == index)
        name, place = next((name, x.nonzero()[0].tolist()) for name, x in marked.items() if x.any())
        return f"{name}{place or ''}"

    def indices(self, order: Tensor) -> Lookup[Tensor]:
        rank = order.new_zeros(len(self)).index_put(
            (order,), 1 + torch.arange(len(order)).to(order)
        )
        found = self.by_site(rank)
        for name, own in found.items():
            places = own.nonzero()[own[own > 0].argsort()]
            found[name] = places[:, 0] if own.dim() == 1 else places
        return found

    def sample_without(self, order: Tensor) -> Run:
        kept = torch.ones(len(self), dtype=torch.bool, device=order.device).index_fill(
            0, order, False
        )
        masks = {name: x for name, x in self._shaped(kept).items() if not x.all()}
        return Posterior.like(self._run, Dropping(masks)).sample()._run


def is_present(influence: Estimate) -> Tensor:
    """``(observations,)``: a masked one has no influence at all."""
    return ((influence.value != 0) | (influence.stderr != 0)).any(0)


def jackknife(influence: Estimate) -> Tensor:
    """The infinitesimal jackknife (Giordano and Broderick, 2023), less the Monte Carlo noise."""
    value, stderr = (x[:, is_present(influence)] for x in influence)
    centred = value - value.mean(1, keepdim=True)
    return (centred.square() - stderr.square()).sum(1).clamp(min=0).sqrt()


def most_influential(influence: Tensor, distance: Tensor) -> Tensor | None:
    """The fewest observations whose influences add up to more than ``distance``, in its direction.

    This follows Broderick, Giordano and Meager (2020).
    """
    pull, order = (influence if distance > 0 else -influence).sort(descending=True, stable=True)
    enough = pull.cumsum(0) > distance.abs()
    return order[: int(enough.byte().argmax()) + 1] if enough.any() else None
