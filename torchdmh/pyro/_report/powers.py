"""The scores of powers: derivatives in log2 of the power of some terms, at power 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ..._estimators.scores import Scores
from ..._target.density import Density
from .._model.model import PyroModel

POWERS = "prior", "likelihood"


def _scores(density: Density, combine: Callable[[Tensor], Tensor], count: int) -> Scores:
    model = cast(PyroModel, density.model)

    def function(z: Tensor) -> Tensor:
        return math.log(2) * combine(model.output("parts", z, frozen=True).nan_to_num(0, 0, 0))

    return Scores(function, count, density, is_fixed=model.batching.of("parts").is_recorded)


def of_powers(density: Density) -> Scores:
    """The prior's, and the likelihood's."""
    model = cast(PyroModel, density.model)
    terms = model.batching.program.terms
    kinds = [[term.name in model.prior for term in terms], [not term.is_prior for term in terms]]
    masks = torch.tensor(kinds, device=density.start.device)
    return _scores(density, lambda parts: parts[:, None].where(masks, 0).sum(2), 2)


def of_terms(density: Density, first: int = 0, count: int | None = None) -> Scores:
    """Those of some of the program's terms; by default all."""
    count = count or len(cast(PyroModel, density.model).batching.program.terms)
    return _scores(density, lambda parts: parts[:, first : first + count], count)
