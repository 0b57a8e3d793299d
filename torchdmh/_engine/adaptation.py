"""Learns a proposal's step size and covariance from stretches of tape."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from .._kernels.records import Tape
from .._target.density import Density
from ..proposals._gaussian import Gaussian

# Above this dimension, only the covariance's diagonal is learned.
DENSE_LIMIT = 256
_PROBE_LIMIT, _PROBE_FACTOR, _PROBE_ROUNDS = 2048, 3.0, 16


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal() if matrix.dim() == 2 else matrix


def _probe_scales(density: Density) -> Tensor:
    """Along each axis through the first chain's start, the distance over which the density bends.

    A second difference does not depend on how far off the mode is, so this finds a Gaussian's
    conditional scales from any start.
    """
    start, dim = density.start[:1], density.layout.size
    scales = start.new_ones(dim)
    if dim > _PROBE_LIMIT:
        return scales.double()
    context = [tensor[:1] for tensor in density.context.tensors]

    def log_prob(position: Tensor) -> Tensor:
        chunks = position.split(density.eager_cost.chunk_rows)
        values = [density(x, *(c.expand(len(x), *c.shape[1:]) for c in context)) for x in chunks]
        return torch.cat(values)

    centre = log_prob(start)
    threshold = max(1.0, 100 * torch.finfo(centre.dtype).eps * abs(float(centre)))
    searching, was_wide = torch.ones_like(scales, dtype=torch.bool), None
    for _ in range(_PROBE_ROUNDS):
        rise = (log_prob(start + torch.cat([scales.diag(), -scales.diag()])) - centre).view(2, dim)
        inside = rise.isfinite()
        wide = ~inside.any(0) | (rise.where(inside, 0).sum(0).abs() > threshold)
        was_wide = wide if was_wide is None else was_wide
        searching &= wide == was_wide
        if not searching.any():
            break
        scales = torch.where(
            searching, scales * _PROBE_FACTOR ** (1 - 2 * wide.to(scales.dtype)), scales
        )
    # The crossing lies between the last two tries.
    assert was_wide is not None
    return scales.double() * _PROBE_FACTOR ** torch.where(was_wide, 0.5, -0.5).double()


@dataclass(frozen=True)
class Tuning:
    """A step size, and the float64 Cholesky factor (or diagonal) of the target's covariance."""

    step: float
    tril: Tensor

    @classmethod
    def standard(cls, proposal: Gaussian, tril: Tensor) -> Tuning:
        """What suits a Gaussian with the proposal's own factor or, failing that, with ``tril``."""
        tril = tril if proposal.scale_tril is None else proposal.scale_tril
        return cls(proposal._ideal(len(tril))[0], tril.double())

    @classmethod
    def first(cls, proposal: Gaussian, density: Density) -> Tuning:
        scales = _probe_scales(density)
        return cls.standard(proposal, scales.diag() if len(scales) <= DENSE_LIMIT else scales)

    def applied(self, proposal: Gaussian, density: Density) -> Gaussian:
        tuned = proposal._with(self.step, self.tril)._prepare(density.start, density.layout)
        assert isinstance(tuned, Gaussian)
        return tuned

    def with_acceptance(self, proposal: Gaussian, tape: Tape, *, inertia: float) -> Tuning:
        """A Newton step on the acceptance rate, damped unless the tape outweighs ``inertia``.

        In high dimension the rate is ``2 Phi(-c step^order)``.
        """
        count = tape.log_ratio.numel()
        wanted = proposal._ideal(tape.dim)[1]
        found = float(tape.log_ratio.clamp(max=0).exp().sum() + wanted) / (count + 1)
        quantile = NormalDist().inv_cdf
        ratio = quantile(wanted / 2) / quantile(found / 2)
        power = 0.8 * count / (count + inertia) / proposal._order
        step = self.step * min(max(ratio**power, 0.25), 3)
        # The bounds keep an improper target from overflowing.
        return replace(self, step=min(max(step, 1e-12), 1e6))

    def with_covariance(
        self, covariance: Tensor, draws: float, *, inertia: float
    ) -> tuple[Tuning, float]:
        """Blends in a covariance worth ``draws`` independent draws, against ``inertia``.

        Also returns how far the shape changed: the log of the ratio between the most stretched and
        the most shrunk direction's variance.
        """
        dim, dense = len(self.tril), self.tril.dim() == 2
        variance = self.tril.square().sum(1) if dense else self.tril.square()
        growth = _diagonal(covariance) / variance
        if not (growth.isfinite() & (growth > 0)).all():
            return self, math.inf
        # Variances need far fewer draws than correlations do, so they move first and further.
        typical = growth.log().median().exp()
        stretch = (typical * (growth / typical) ** (draws / (draws + inertia / dim + 2))).sqrt()
        tril = self.tril * (stretch[:, None] if dense else stretch)
        relative = stretch
        if dense:
            whitened = torch.linalg.solve_triangular(tril, covariance, upper=False)
            whitened = torch.linalg.solve_triangular(tril, whitened.T, upper=False)
            identity = torch.eye(dim, dtype=tril.dtype, device=tril.device)
            weight = draws / (draws + inertia)
            # Overlong directions inflate the variances, so the old shape enters at the size of
            # the typical direction.
            size = torch.linalg.eigvalsh(whitened).clamp(min=0).quantile(0.5 + 0.5 * (1 - weight))
            update, failed = torch.linalg.cholesky_ex(
                weight * whitened + (1 - weight) * size * identity
            )
            if failed:
                return self, math.inf
            tril = tril @ update
            relative = torch.linalg.svdvals(
                torch.linalg.solve_triangular(self.tril, tril, upper=False)
            )
        # The new step keeps the old proposal's length, as the new covariance measures it.
        step = self.step * float(relative.pow(-2).mean().sqrt())
        return Tuning(step, tril), 2 * float((relative.max() / relative.min()).log())


class Moments:
    """Running moments of the states on successive tapes."""

    def __init__(self, *, within_chains: bool) -> None:
        self._within = within_chains
        self.steps = 0

    def add(self, tape: Tape) -> None:
        states = tape.states[:, 1:, : tape.dim].double()
        if not self.steps:
            # Sums about a nearby point do not cancel.
            self._origin = states[:, :1].clone() if self._within else states[:, :1].mean(0, True)
        states = states - self._origin
        flat = states.flatten(0, 1)
        sums = states.sum(1)
        products = flat.T @ flat if tape.dim <= DENSE_LIMIT else flat.square().sum(0)
        if self.steps:
            sums, products = sums + self._sums, products + self._products
        self._sums: Tensor = sums
        self._products: Tensor = products
        self.steps += tape.steps

    def covariance(self) -> Tensor:
        means = self._sums / self.steps
        means = means if self._within else means.mean(0, True)
        outer = means.T @ means if self._products.dim() == 2 else means.square().sum(0)
        return self._products / (len(self._sums) * self.steps) - outer / len(means)


def follow_target(tuning: Tuning, proposal: Gaussian, tape: Tape, *, within_chains: bool) -> Tuning:
    """The slow update between two calls of a ``Sampler``."""
    tuning = tuning.with_acceptance(proposal, tape, inertia=200)
    mixing_time = proposal._mixing_time(tape.dim)
    # A short stretch of a few chains would show much less spread than the target has.
    spread_is_real = tape.steps >= 10 * mixing_time or (tape.chains >= 8 and not within_chains)
    if proposal.scale_tril is not None or not spread_is_real:
        return tuning
    moments = Moments(within_chains=within_chains)
    moments.add(tape)
    draws = tape.chains * tape.steps / mixing_time
    return tuning.with_covariance(moments.covariance(), draws, inertia=50 * tape.dim)[0]
