"""The draws that lie near an edge, and the width at which its estimate can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..combination import threshold

_GROUPS, _LEVELS, _FALSE_ALARMS = 32, 7, 0.01
_FEWEST_FOR_A_LEVEL = 100  # distinct draws
_MOST_NUMBERS = 1 << 22


def kernel(u: Tensor) -> Tensor:
    """It integrates a quadratic on [0, 1] to its value at 0."""
    return (9 + u * (30 * u - 36)) * (u < 1)


@dataclass(frozen=True)
class Band:
    """Pairs of a distinct draw and an entry, in order of draws. ``u`` is the gap over ``width``."""

    row: Tensor
    entry: Tensor
    u: Tensor
    width: Tensor

    def __getitem__(self, index: Tensor | slice) -> Band:
        return Band(self.row[index], self.entry[index], self.u[index], self.width[index])

    @property
    def weights(self) -> Tensor:
        return self.u.sign() * kernel(self.u.abs()) / self.width

    def narrowed(self, factor: Tensor | int) -> Band:
        u = self.u * factor
        return Band(self.row, self.entry, u, self.width / factor)[(u.abs() < 1).nonzero()[:, 0]]

    def trusted(self, unit: Tensor, features: Tensor) -> Band:
        """Halves each unit's width until that agrees with all narrower ones, and then once more.

        Another edge inside a band, or a sharp bend, shows as such a difference. ``features`` are
        ``(draws, some)`` values whose covariances with the edge's score are wanted.
        """
        units, count = int(unit.max()) + 1, min(_GROUPS, len(features))
        features = features[:, : max(_MOST_NUMBERS // max(len(self.row), 1), 1)]
        # By the draws that a level would have if they lay evenly, so that an empty one counts.
        halvings = 2 ** torch.arange(_LEVELS, device=unit.device)[:, None]
        enough = unit[self.entry].bincount(minlength=units) >= _FEWEST_FOR_A_LEVEL * halvings
        band, sums, enough = self, list[Tensor](), enough[enough.any(1)]
        for _ in enough:
            own = unit[band.entry]
            cells = features.new_zeros(count * units, features.shape[1])
            place = band.row * count // len(features) * units + own
            sums.append(
                cells.index_add_(0, place, band.weights[:, None] * features[band.row]).view(
                    count, units, -1
                )
            )
            band = band.narrowed(2)
        if len(sums) < 2:
            return self
        every = torch.stack(sums)
        limit, level = (
            threshold(features.shape[1] * len(sums) * units, count, _FALSE_ALARMS),
            unit.new_zeros(units),
        )
        for index in range(len(sums) - 1):
            gaps = every[index + 1 :] - every[index]
            # A narrow band's few draws understate its noise, which grows as the width falls.
            growth = (2 ** torch.arange(1, len(gaps) + 1).to(gaps) - 1).sqrt()[:, None, None]
            noise = gaps.std(1).maximum(growth * every[index].std(0)) / count**0.5
            differ = (gaps.mean(1).abs() > limit * noise).any(2)
            level += (level == index) & (differ & enough[index + 1 :]).any(0)
        level = (level + (level > 0)).minimum(enough.sum(0) - 1).clamp(min=0)
        return self.narrowed(2 ** level[unit[self.entry]]) if level.any() else self
