"""One sample site: what kind it is, its transform and its log density."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

import numpy as np
import torch
from pyro.distributions import Unit
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..._precision import widen
from ..._torch.constraints import declared_support, filler
from ..._torch.pyro import mask_of
from ..._torch.supports import is_discrete
from ..._torch.tensors import converted
from .transforms import onto

Site = dict[str, Any]
# The sum of more log densities than this is rounded by over a thousandth in float32.
LONGEST_SUM = 20_000
_MISSING, _SEEN = "_unobserved", "_observed"


def is_deterministic(site: Site) -> bool:
    return bool(site["infer"].get("_deterministic"))


def is_enumerable(site: Site) -> bool:
    return not site["is_observed"] and site["fn"].has_enumerate_support


def is_missing(name: str, earlier: Container[str]) -> bool:
    """Whether it is the site that ``obs_mask`` makes for the values that were not observed."""
    return name.endswith(_MISSING) and name.removesuffix(_MISSING) + _SEEN in earlier


def as_written(name: str, known: Container[str]) -> str:
    """The user's name for either of the two sites that ``obs_mask`` makes of one."""
    base = name.removesuffix(_MISSING).removesuffix(_SEEN)
    return base if base + _SEEN in known and base + _MISSING in known else name


def plates(site: Site) -> list[Any]:
    return [frame for frame in site["cond_indep_stack"] if frame.vectorized]


def _like(site: Site) -> Tensor:
    found = float_parameter(site["fn"])
    return torch.empty(0) if found is None else found


def zeros(site: Site, shape: torch.Size) -> Tensor:
    return torch.zeros(shape, dtype=_like(site).dtype, device=_like(site).device)


def stand_in(site: Site) -> Tensor:
    """A value inside the site's support."""
    like = zeros(site, site["fn"].batch_shape + site["fn"].event_shape)
    return like + filler(site["fn"].support, like)


def normalise(site: Site) -> None:
    """Refuses what has no density, and turns observed NumPy arrays and numbers into tensors."""
    name, value = site["name"], site["value"]
    if not isinstance(site["fn"], Distribution):
        raise ValueError(
            f"Site {name!r} samples from a {type(site['fn']).__name__}, which has no density and "
            "support to go by. Use a class from pyro.distributions, or subclass TorchDistribution."
        )
    if value is None or isinstance(value, Tensor):
        return
    try:
        if np.ma.is_masked(value):
            raise TypeError
        tensor = torch.tensor(np.array(value), device=_like(site).device)
    except (TypeError, ValueError):
        raise ValueError(
            f"Site {name!r} observes a {type(value).__name__} that is not plain numbers. Pass a "
            "tensor, and mark missing values with obs_mask."
        ) from None
    site["value"] = tensor.to(_like(site).dtype)


def check_not_subsampled(site: Site) -> None:
    if site_is_subsample(site) and site["fn"].size > 0 and len(site["value"]) < site["fn"].size:
        raise ValueError(
            f"Plate {site['name']!r} is subsampled, which makes the log density an estimate. "
            "Remove subsample_size and subsample, and pass all the data."
        )


def bijection(site: Site) -> Transform:
    """From the unconstrained space onto the site's support as it is now, which may have moved."""
    name, support = site["name"], declared_support(site["fn"])
    if is_discrete(site["fn"]):
        raise ValueError(
            f"Site {name!r} is a discrete latent that cannot be summed out, since its values "
            "cannot be listed. Bound it (a Categorical over the values that matter), or "
            "marginalise it."
        )
    try:
        if isinstance(site["fn"], Unit):
            raise NotImplementedError
        return onto(site["fn"], support)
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
        masks.append((mask_of(distribution), distribution))
        distribution = distribution.base_dist
    joint = None
    for mask, owner in masks:
        if isinstance(mask, Tensor):
            aligned = mask.reshape(mask.shape + (1,) * len(owner.event_shape))
            joint = aligned if joint is None else joint & aligned
    return joint


def _widened(value: Any) -> Any:
    """A tensor, or a copy of a distribution, in the widest dtype."""
    return converted(value, lambda x: widen(x) if x.is_floating_point() else x)


def log_prob(site: Site, *, wide: bool = False) -> Tensor:
    """The site's log density, of its batch shape, before the handlers scale and mask it."""
    distribution, value = site["fn"], site["value"]
    if site["mask"] is False:
        return zeros(site, distribution.batch_shape)
    observed = _value_mask(site) if site["is_observed"] and value.numel() else None
    if observed is not None and (support := declared_support(distribution)) is not None:
        # A masked NaN would still reach the gradient, as zero times NaN.
        value = torch.where(observed, value, filler(support, value))
    if wide:
        distribution, value = _widened(distribution), _widened(value)
    return distribution.log_prob(value, *site["args"], **site["kwargs"])


def weighed(site: Site, log_prob: Tensor) -> Tensor:
    return scale_and_mask(log_prob, site["scale"], site["mask"])
