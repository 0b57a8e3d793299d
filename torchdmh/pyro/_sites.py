"""One sample site: what kind it is, its transform and its log density."""

from __future__ import annotations

from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, transform_to

from .._target.support import declared_support

Site = dict[str, Any]


def is_deterministic(site: Site) -> bool:
    return bool(site["infer"].get("_deterministic"))


def is_latent(site: Site) -> bool:
    return not site["is_observed"] and not site_is_subsample(site)


def is_enumerable(site: Site) -> bool:
    return is_latent(site) and getattr(site["fn"], "has_enumerate_support", False)


def check_not_subsampled(site: Site) -> None:
    if site_is_subsample(site) and site["fn"].size > 0 and len(site["value"]) < site["fn"].size:
        raise ValueError(
            f"Plate {site['name']!r} is subsampled, which makes the log density an estimate. "
            "Remove subsample_size and subsample, and pass all the data."
        )


def bijection(site: Site) -> Transform:
    """From the unconstrained space onto the site's support as it is now, which may have moved."""
    name, support = site["name"], declared_support(site["fn"])
    if support is not None and support.is_discrete:
        raise ValueError(
            f"Site {name!r} is a discrete latent that cannot be summed out: its support is "
            f"{support}. Bound it (a Categorical over the values that matter), or marginalise it."
        )
    try:
        return biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"Site {name!r} has support {support}, which has no bijection to an unconstrained "
            "space. Reparametrise it (see pyro.infer.reparam), or register one with biject_to."
        ) from None


def float_parameter(distribution: Any) -> Tensor | None:
    """Any floating-point parameter, which shows the dtype and device of the values."""
    for value in vars(distribution).values():
        found = float_parameter(value) if isinstance(value, Distribution) else value
        if isinstance(found, Tensor) and found.is_floating_point():
            return found
    return None


def _value_mask(site: Site) -> Tensor | None:
    """The masks of handlers and of ``.mask()``, aligned with the site's value."""
    distribution = site["fn"]
    masks = [(site["mask"], distribution)]
    while hasattr(distribution, "base_dist") and not hasattr(distribution, "transforms"):
        masks.append((getattr(distribution, "_mask", None), distribution))
        distribution = distribution.base_dist
    joint = None
    for mask, owner in masks:
        if isinstance(mask, Tensor):
            aligned = mask.reshape(mask.shape + (1,) * len(owner.event_shape))
            joint = aligned if joint is None else joint & aligned
    return joint


def _filler(site: Site) -> Tensor:
    value, support = site["value"], site["fn"].support
    if not support.is_discrete:
        return transform_to(support)(torch.zeros_like(value)).detach()
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.event_dim:
        return value.nan_to_num(0)
    return torch.zeros_like(value) + getattr(support, "lower_bound", 0)


def log_prob(site: Site) -> Tensor:
    """The site's scaled and masked log density, of its batch shape."""
    value, mask = site["value"], site["mask"]
    if mask is False:
        return torch.zeros(site["fn"].batch_shape, device=getattr(value, "device", None))
    observed = _value_mask(site) if site["is_observed"] and value.numel() else None
    if observed is not None:
        # A masked NaN would still reach the gradient, as zero times NaN.
        value = torch.where(observed, value, _filler(site))
    return scale_and_mask(
        site["fn"].log_prob(value, *site["args"], **site["kwargs"]), site["scale"], mask
    )
