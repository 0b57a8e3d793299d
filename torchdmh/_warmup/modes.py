"""Finds the modes that the chains are in, and fits a distribution to each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._diagnostics.stretch import Stretch
from .._engine.primal import Start
from .._precision import widen
from .._target.density import Density
from ..proposals._jump import Modes
from . import probes, shape
from .tuning import keeping_up

_MOST_MODES, _FEWEST_SLOTS, _MOST_NUMBERS = 32, 4, 1 << 19
# Two places lie in different modes if, at one of these points between them, the log density is this
# far below both. Unlike a distance, that needs no scale and no mixing.
_BETWEEN, _VALLEY = (0.08, 0.23, 0.37, 0.52, 0.66, 0.81, 0.93), 2.0
_NEGLIGIBLE = 1e-6  # of the mass
# Of the jumps, spread evenly over the modes that matter, since their masses are only estimates.
_EVEN_SHARE = 0.3
_STRAY_SHARE = 1e-3  # for a negligible mode, which needs no more for its chains to leave
_STUCK = 0.05  # an acceptance rate below which a mode's draws say little of its width
_DRAWS_FOR_A_COVARIANCE = 50  # for each dimension; with fewer, gradients help


def capacity(tril: Tensor) -> int:
    """The most modes that are kept, with factors of this size."""
    return min(max(_MOST_NUMBERS // tril.numel(), _FEWEST_SLOTS), _MOST_MODES)


def _landmarks(density: Density, stretch: Stretch, known: Modes | None) -> tuple[Tensor, Tensor]:
    """The higher of each chain's mean and last state, then the known centres; and their heights."""
    position, chains = stretch.position.mean(1), len(stretch.rows)
    if known is not None:
        position = torch.cat([position, known.means.to(position)])
    height = _heights(density, position)
    lower = ~(height[:chains] > stretch.log_prob[:, -1])
    position[:chains][lower] = stretch.position[lower, -1]
    height[:chains][lower] = stretch.log_prob[lower, -1]
    return position, height


def _heights(density: Density, position: Tensor) -> Tensor:
    chain_ids = torch.full_like(position[:, 0], density.first_chain, dtype=torch.int64)
    return density.in_chunks(position, chain_ids)[0].nan_to_num(-math.inf, -math.inf, -math.inf)


def basins(density: Density, position: Tensor, height: Tensor, most: int) -> Tensor:
    """Labels from 0 up, highest first. Places left over have -1."""
    label = torch.full_like(height, -1, dtype=torch.int64)
    for index in range(most):
        rest = (label < 0).nonzero()[:, 0]
        if not len(rest):
            break
        peak = rest[height[rest].argmax()]
        # From the middle outwards, since most places in another mode fail at once.
        for share in sorted(_BETWEEN, key=lambda share: abs(share - 0.5)):
            between = _heights(density, position[rest].lerp(position[peak], share))
            rest = rest[(between >= height[rest] - _VALLEY) | (rest == peak)]
        label[rest] = index
    return label


def _factor(density: Density, own: Stretch, tril: Tensor, mixing_time: float) -> Tensor:
    dim, rows = own.dim, widen(own.rows.flatten(0, 1))
    deviations, draws = rows - rows.mean(0), own.worth(mixing_time)
    if own.acceptance.mean() < _STUCK:
        chain_id = torch.full_like(own.acceptance[:1], density.first_chain, dtype=torch.int64)
        scales = probes.bends(density, Start(own.rows[:1, -1], own.log_prob[:1, -1], chain_id, 0))
        tril, draws = scales.diag() if tril.dim() == 2 else scales, len(own.rows)
        if draws <= 2 * dim:
            return tril
    if rows.shape[1] > dim and draws < _DRAWS_FOR_A_COVARIANCE * dim:
        beyond = shape.beyond_draws(mixed=False, failures=own.failures)
        fitted = shape.from_gradients(tril, deviations, draws, beyond=beyond)
    else:
        fitted = shape.from_draws(tril, deviations[:, :dim], draws, inertia=dim)
    return tril if fitted is None else fitted


@dataclass(frozen=True)
class Survey:
    """The modes of one stretch, with those that were known and that no chain is in now."""

    modes: Modes
    label: Tensor  # (chains,)
    matters: Tensor  # (modes,): whether its estimated mass is more than negligible
    has_peak: Tensor  # (modes,): false for the one that gathers stragglers

    @classmethod
    def of(
        cls,
        density: Density,
        stretch: Stretch,
        tril: Tensor,
        known: Modes | None,
        mixing_time: float,
    ) -> Survey | None:
        """``None`` if every chain is in one mode, or there are too many to tell apart."""
        chains, level = len(stretch.rows), stretch.log_prob.mean(1)
        position, height = _landmarks(density, stretch, known)
        label = basins(density, position, height, capacity(tril) - 1)
        if label.min() < 0 and height[label < 0].max() > height.max() + math.log(_NEGLIGIBLE):
            return None
        own, remembered = label[:chains], label[chains:]
        for index in own.unique().tolist():
            members = (own == index).nonzero()[:, 0]
            stuck = stretch.acceptance[members] < _STUCK * stretch.acceptance[members].median()
            own[members[stuck | ~keeping_up(level[members], stretch.dim)]] = -1
        found = label[
            (label >= 0) | (torch.arange(len(label), device=label.device) < chains)
        ].unique()
        if len(found) == 1:
            return None

        fits = []
        for index in found.tolist():
            if (own == index).any():
                part = stretch.of_chains(own == index)
                mean, factor = (
                    widen(part.position).mean((0, 1)),
                    _factor(density, part, tril, mixing_time),
                )
                fits.append((mean, factor, part.log_prob.mean()))
            else:
                assert known is not None
                old = int((remembered == index).byte().argmax())
                fits.append(
                    (known.means[old], known.trils[old], height[chains + old] - stretch.dim / 2)
                )
        means, trils, levels = map(torch.stack, zip(*fits, strict=True))
        modes = Modes(torch.ones_like(levels), means, trils)
        # A Gaussian's mass is its typical density times its volume.
        mass = (levels + modes.log_volumes).softmax(0)
        matters = mass > _NEGLIGIBLE
        even = torch.where(matters, _EVEN_SHARE / matters.sum(), _STRAY_SHARE)
        modes = replace(modes, weights=(1 - _EVEN_SHARE) * mass + even)
        return cls(modes, torch.searchsorted(found, own.contiguous()), matters, found >= 0)

    @property
    def useful(self) -> Tensor:
        """``(chains,)``: those that are neither stragglers nor in a negligible mode."""
        useful = (self.matters & self.has_peak)[self.label]
        return useful if useful.any() else ~useful

    def remaining(self, position: Tensor) -> Modes | None:
        """The modes still to reckon with, if several, now that the chains are at ``position``."""
        occupied = self.modes.nearest(position).bincount(minlength=len(self.modes)) > 0
        kept = self.matters & (self.has_peak | occupied)
        return self.modes[kept] if kept.sum() > 1 else None
