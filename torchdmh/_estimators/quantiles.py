"""Derivatives of quantiles, as those of an expectation.

Let ``low`` and ``high`` be the quantiles a little either side of ``q``, held fixed. The derivative
of the mean of ``f`` between those two levels is that of ``E clamp(f, low, high)``, divided by the
probability between them. That needs no estimate of a density, and covers a parameter inside ``f``.
The band narrows as the draws grow, so the result is consistent, with a bias of the order of the
band's square. It stops short of an atom, or of a gap between the values, where that fails.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._precision import in_float64, widen
from .functional import Functional
from .gradient import Estimate, Parts

# The band reaches this share of the way to 0 or 1, times the draws beyond the quantile to the power
# of -1/5, and at most half. At 64,000 draws that biases a normal's 5% quantile by 0.2%.
_BAND, _WIDEST_BAND = 1.2, 0.5
# An atom has this share of a band's draws, from this many visits. A gap has this share of its
# length, in a band of this many visits.
_ATOM, _VISITS_TO_AN_ATOM, _GAP, _VISITS_FOR_A_GAP = 0.05, 8, 0.2, 200


def check_probabilities(name: str, value: Any) -> Tensor:
    try:
        q = (
            in_float64(value)
            if isinstance(value, Tensor)
            else torch.as_tensor(value, dtype=torch.float64)
        )
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a probability or several, but it is {value!r}.") from None
    if q.requires_grad or not q.numel() or not ((q > 0) & (q < 1)).all():
        raise ValueError(
            f"{name} must be strictly between 0 and 1, and need no grad, but it is {value!r}."
        )
    return q


def _reach(q: Tensor, count: int) -> Tensor:
    tail = q.minimum(1 - q)
    return tail * (_BAND * (count * tail) ** -0.2).clamp(max=_WIDEST_BAND)


def _ordered(draws: Tensor, per_chain: int) -> tuple[Tensor, Tensor]:
    """Also, in the same order, whether each begins a stay of its chain at that value."""
    begins = draws != draws.roll(1)
    begins[::per_chain] = True
    ordered, order = draws.sort()
    return ordered, begins[order]


def _unbroken(ordered: Tensor, visits: Tensor, low: int, middle: int, high: int) -> tuple[int, int]:
    """The places around ``middle`` that no atom or gap parts from it. An atom is its own band."""
    band, visits = ordered[low : high + 1], visits[low : high + 1]
    _, value, counts = band.unique_consecutive(return_inverse=True, return_counts=True)
    often = value.bincount(widen(visits)) >= _VISITS_TO_AN_ATOM
    in_atom = ((counts > _ATOM * len(band)) & often)[value]
    breaks = (in_atom[1:] | in_atom[:-1]) & (value.diff() > 0)
    if visits.sum() >= _VISITS_FOR_A_GAP:
        breaks |= band.diff() > _GAP * (band[-1] - band[0])
    cuts = (low + breaks.nonzero()[:, 0]).tolist()
    return max((x + 1 for x in cuts if x < middle), default=low), min(
        (x for x in cuts if x >= middle), default=high
    )


@dataclass(frozen=True)
class Quantiles:
    """Tensors are ``(probabilities, outputs)``."""

    value: Tensor
    low: Tensor
    high: Tensor
    mass: Tensor  # of the draws from low to high

    @classmethod
    def of(cls, functional: Functional, q: Tensor) -> Quantiles:
        """``q`` is flat. The values are those of ``torch.quantile``."""
        index = functional.windows.index.flatten()
        count, q = len(index), q.cpu()
        reach = _reach(q, count)
        place = (count - 1) * torch.stack([q, q - reach, q + reach])
        below, above, columns = place.floor().long(), place.ceil().long(), []
        between = widen(place[0] - below[0], index.device)
        for values in functional.values.T:
            ordered, visits = _ordered(values[index], functional.windows.per_chain)
            bands = zip(below[1].tolist(), below[0].tolist(), above[2].tolist(), strict=True)
            low, high = (
                ordered[list(x)]
                for x in zip(*(_unbroken(ordered, visits, *x) for x in bands), strict=True)
            )
            value = ordered[below[0]].lerp(ordered[above[0]], between)
            inside = torch.searchsorted(ordered, high, right=True) - torch.searchsorted(
                ordered, low
            )
            # As in torch.quantile, a NaN anywhere gives NaN. Sorting puts it last.
            value = value.where(~ordered[-1].isnan(), torch.nan)
            columns.append(torch.stack([value, low, high, widen(inside) / count]))
        return cls(*torch.stack(columns, 2))

    def inside(self, values: Tensor) -> Tensor:
        """From ``(rows, outputs)`` to ``(rows, probabilities, outputs)``."""
        return (values[:, None] >= self.low) & (values[:, None] <= self.high)

    def surrogate(self, values: Tensor) -> Tensor:
        """Likewise. Its expectation has the quantiles' derivative."""
        values = widen(values[:, None])
        # Unlike clamp, this keeps the whole slope where low and high are one atom.
        clamped = torch.where(
            self.inside(values[:, 0]), values, values.detach().clamp(self.low, self.high)
        )
        return (clamped - self.value) / self.mass


def quantile_derivatives(
    functional: Functional, q: Tensor, differentiate: Callable[[Functional], Parts]
) -> tuple[Tensor, Estimate]:
    """The ``(q, outputs)`` quantiles, and their ``(q * outputs, parameters)`` derivatives.

    The error allows for where the draws happened to put the band, and how wide.
    """
    reach, outputs = _reach(q, functional.windows.index.numel()), functional.layout.size
    found = Quantiles.of(functional, torch.cat([q, q - reach, q + reach]))
    surrogate = functional.then(lambda values: found.surrogate(values).flatten(1))
    parts, lower, upper = differentiate(surrogate).split(len(q) * outputs)
    per_level = (upper.total - lower.total) / (2 * reach).repeat_interleave(outputs)[:, None]
    below = functional.then(lambda x: widen((x[:, None] <= found.value[: len(q)]).flatten(1)))
    inside = functional.then(lambda x: (found.inside(x) / found.mass)[:, : len(q)].flatten(1))
    return found.value[: len(q)], parts.estimate((-per_level, below), (-parts.total, inside))
