"""Where a distribution can go, which its declared support often does not say.

torch declares all of real space for ``2 * Uniform``, for a spin and for an angle, and for a mixture
only where all its components are. Targets, proposals and annealing's base all ask here.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, Transform, transforms

from .constraints import declared_support, event_dim, filler, is_unbounded, satisfied
from .modes import may_read_values

_EVERYWHERE = (
    dist.Normal,
    dist.MultivariateNormal,
    dist.LowRankMultivariateNormal,
    dist.Laplace,
    dist.StudentT,
    dist.Cauchy,
    dist.Gumbel,
)
# By name, since some are Pyro's. These hand a value on to other distributions.
_DELEGATING = {
    "Independent",
    "MixtureSameFamily",
    "MaskedDistribution",
    "ExpandedDistribution",
    "MaskedMixture",
    "ZeroInflatedDistribution",
}
_ANGULAR = {"VonMises", "SineBivariateVonMises", "SineSkewed"}
# With room for float32's pi.
_ONE_TURN = dist.constraints.interval(-math.pi - 1e-6, math.pi + 1e-6)
_ROUND_TRIP = 1e-5, 1e-7  # its relative and absolute tolerance


def _is_one_of(names: set[str], distribution: Any) -> bool:
    return any(base.__name__ in names for base in type(distribution).__mro__)


def is_plain(distribution: Distribution, family: type[Distribution]) -> bool:
    """Whether it is drawn as ``family`` is, which a subclass need not be."""
    own = type(distribution)
    return issubclass(own, family) and own.sample is family.sample and own.rsample is family.rsample


def without_independent(distribution: Any) -> Distribution:
    while is_plain(distribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def stages(transform: Any) -> list[Transform]:
    """The simple transforms that make up this one, or a list of them, in the order of use."""
    if isinstance(transform, list):
        return [x for part in transform for x in stages(part)]
    if isinstance(transform, dist.ComposeTransform):
        return stages(list(transform.parts))
    if isinstance(transform, dist.IndependentTransform):
        return stages(transform.base_transform)
    if isinstance(transform, transforms._InverseTransform):
        inner = stages(transform.inv)
        return [transform] if inner == [transform.inv] else [x.inv for x in reversed(inner)]
    if isinstance(transform, (dist.CatTransform, dist.StackTransform)) and not transform.event_dim:
        same = dist.AffineTransform(0.0, 1.0)
        layers = itertools.zip_longest(*map(stages, transform.transforms), fillvalue=same)
        sizes: Any = [transform.lengths] if isinstance(transform, dist.CatTransform) else []
        return [type(transform)(layer, transform.dim, *sizes) for layer in layers]
    return [transform]


def _layers(distribution: Any) -> Iterator[Any]:
    """The distribution, and in turn each one that it wraps, mixes or transforms."""
    while distribution is not None:
        yield distribution
        if isinstance(distribution, dist.MixtureSameFamily):
            distribution = distribution.component_distribution
        else:
            wraps = isinstance(distribution, dist.TransformedDistribution)
            wraps |= _is_one_of(_DELEGATING, distribution)
            distribution = getattr(distribution, "base_dist", None) if wraps else None


def _stages_in(distribution: Any) -> list[Transform]:
    return [x for layer in _layers(distribution) for x in stages(getattr(layer, "transforms", []))]


def is_discrete(distribution: Any) -> bool:
    return any(getattr(declared_support(x), "is_discrete", False) for x in _layers(distribution))


def is_angular(distribution: Any) -> bool:
    """Whether its values are angles in radians. Their density repeats beyond one turn."""
    return period_of(distribution) is not None and not _stages_in(distribution)


def period_of(distribution: Any) -> float | None:
    """The length of a turn, if its values are angles in any unit."""
    if not any(_is_one_of(_ANGULAR, layer) for layer in _layers(distribution)):
        return None
    scales = [getattr(x, "scale", None) for x in _stages_in(distribution)]
    if any(scale is None for scale in scales):
        return None
    return 2 * math.pi * math.prod(torch.as_tensor(x).abs().max().item() for x in scales)


def reach_of(distribution: Distribution) -> str:
    """Gives "discrete", "real" if it is known to go everywhere, or else "unknown"."""
    if is_discrete(distribution):
        return "discrete"
    if not all(x.bijective and is_unbounded(x.codomain) for x in _stages_in(distribution)):
        return "unknown"
    wrappers = dist.Independent, dist.MixtureSameFamily, dist.TransformedDistribution
    for layer in _layers(distribution):
        if any(is_plain(layer, family) for family in _EVERYWHERE):
            return "real"
        if not any(is_plain(layer, family) for family in wrappers):
            break
    return "unknown"


def own_support(distribution: Any, *, one_turn: bool) -> Any:
    """What it must check of a value itself, if anything. Those inside it check the rest."""
    if one_turn and _is_one_of(_ANGULAR, distribution):
        return _ONE_TURN
    support = declared_support(distribution)
    if support is None or is_unbounded(support) or _is_one_of(_DELEGATING, distribution):
        return None
    return support


def moved_inside(support: Any, inside: Tensor, value: Tensor) -> Tensor:
    """Outside, a formula may give NaN or index out of range, and so may its gradient."""
    inside = inside.reshape(inside.shape + (1,) * event_dim(support))
    return torch.where(inside, value, filler(support, value))


def in_image(transform: Transform, value: Tensor) -> Tensor | None:
    """Where a simple transform can give ``value``; ``None`` is everywhere.

    An inverse does not show this: a sigmoid's clamps, and a root's squares.
    """
    if is_unbounded(codomain := transform.codomain):
        return None
    inside = satisfied(codomain, value)
    if may_read_values() and inside.all():
        return None
    exact = type(transform).__module__ == transforms.__name__
    if (exact and not isinstance(transform, dist.PowerTransform)) or codomain.event_dim:
        return inside
    # A codomain may be declared too narrow, as those of a reciprocal and of Pyro's ELU are.
    back = transform(transform.inv(value := value.detach()).clone())
    return inside | back.isclose(value.to(back), *_ROUND_TRIP)
