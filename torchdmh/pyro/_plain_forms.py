"""Stand-ins for the parts of Pyro that vmap cannot batch, or that give a wrong density."""

from __future__ import annotations

import types
from typing import Any

import pyro.ops.special
import torch
from pyro.infer.autoguide import AutoDiagonalNormal
from pyro.infer.reparam import StructuredReparam
from torch import Tensor
from torch.distributions import AffineTransform


def _safe_log(x: Tensor) -> Tensor:
    """A logarithm whose slope stops growing below the dtype's epsilon."""
    slope = 1 / x.detach().clamp(min=torch.finfo(x.dtype).eps)
    return x.detach().log() + slope * (x - x.detach())


def _whole_vector(guide: Any, *args: Any, **kwargs: Any) -> AffineTransform:
    """Pyro's has a Jacobian for each coordinate, so NeuTra counts a density once for each."""
    return AffineTransform(guide.loc, guide.scale, event_dim=1)


def _unchanged(reparametriser: Any, site: Any) -> Any:
    """``StructuredReparam`` adds its guide's density to the model's, where a sampler needs none."""
    return site


# As (owner, attribute, stand-in).
PLAIN_FORMS: list[tuple[Any, str, Any]] = [
    (pyro.ops.special, "_SafeLog", types.SimpleNamespace(apply=_safe_log)),
    (AutoDiagonalNormal, "get_transform", _whole_vector),
    (StructuredReparam, "apply", _unchanged),
]
