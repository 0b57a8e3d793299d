"""What a distribution's class says about its draws, where its own methods say too little."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from .._target.axes import Reach
from .._target.constraints import declared_support, is_discrete, is_unbounded

_EVERYWHERE = (
    dist.Normal,
    dist.MultivariateNormal,
    dist.LowRankMultivariateNormal,
    dist.Laplace,
    dist.StudentT,
    dist.Cauchy,
    dist.Gumbel,
)


def without_independent(distribution: Distribution) -> Distribution:
    while is_plain(distribution, dist.Independent):
        distribution = distribution.base_dist  # type: ignore[attr-defined]
    return distribution


def is_plain(distribution: Distribution, family: type[Distribution]) -> bool:
    """Whether it is drawn as ``family`` is, which a subclass need not be."""
    own = type(distribution)
    return issubclass(own, family) and own.sample is family.sample and own.rsample is family.rsample


def _goes_everywhere(distribution: Any) -> bool:
    """A support of ``real`` does not show this: torch gives it to VonMises and to 2 * Uniform."""
    distribution = without_independent(distribution)
    if any(is_plain(distribution, family) for family in _EVERYWHERE):
        return True
    if is_plain(distribution, dist.MixtureSameFamily):
        return _goes_everywhere(distribution.component_distribution)
    return (
        is_plain(distribution, dist.TransformedDistribution)
        and all(x.bijective and is_unbounded(x.codomain) for x in distribution.transforms)
        and _goes_everywhere(distribution.base_dist)
    )


def reach_of(distribution: Distribution) -> Reach:
    if is_discrete(distribution):
        return "discrete"
    return "real" if _goes_everywhere(distribution) else "unknown"


def _is_transformed(distribution: Distribution) -> bool:
    """Whether its ``log_prob`` is its base's, at the value with the transforms undone."""
    return type(distribution).log_prob is dist.TransformedDistribution.log_prob


def _undone(distribution: Any, value: Tensor) -> Tensor:
    return dist.ComposeTransform(distribution.transforms).inv(value)


def can_give(distribution: Any, value: Tensor) -> Tensor:
    """Whether values are in the support, of which a transformed distribution declares too much."""
    distribution = without_independent(distribution)
    support = declared_support(distribution)
    inside = value == value if support is None or is_unbounded(support) else support.check(value)
    if not _is_transformed(distribution):
        return inside
    inner = can_give(distribution.base_dist, _undone(distribution, value))
    axes = min(inside.dim(), inner.dim())
    inside, inner = (x.reshape(*x.shape[:axes], -1).all(-1) for x in (inside, inner))
    return inside & inner


def log_prob_of(distribution: Any, value: Tensor) -> Tensor:
    """torch divides by a transform's Jacobian even where it has probabilities, not a density."""
    if is_plain(distribution, dist.Independent) and is_discrete(distribution):
        found, axes = (
            log_prob_of(distribution.base_dist, value),
            distribution.reinterpreted_batch_ndims,
        )
        return found.flatten(-axes).sum(-1) if axes else found
    if _is_transformed(distribution) and is_discrete(distribution):
        return log_prob_of(distribution.base_dist, _undone(distribution, value))
    return distribution.log_prob(value)
