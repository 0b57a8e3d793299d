"""Runs a Pyro model without changing Pyro's global state, and reads what Pyro keeps private."""

from __future__ import annotations

import threading
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyro
import pyro.ops.special
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoDiagonalNormal
from pyro.infer.reparam import StructuredReparam
from pyro.poutine import runtime
from torch import Tensor
from torch.distributions import AffineTransform

from .patching import replaced


def _safe_log(x: Tensor) -> Tensor:
    """A logarithm whose slope stops growing below the dtype's epsilon."""
    slope = 1 / x.detach().clamp(min=torch.finfo(x.dtype).eps)
    return x.detach().log() + slope * (x - x.detach())


def _whole_vector(guide: Any, *args: Any, **kwargs: Any) -> AffineTransform:
    return AffineTransform(guide.loc, guide.scale, event_dim=1)


# What holds while a model runs, as (owner, attribute, value).
_CHANGES: list[tuple[Any, str, Any]] = [
    # Pyro's own checks read values. Its public switch would set torch's flag too.
    *((x.util, "_VALIDATION_ENABLED", False) for x in (pyro.distributions, pyro.infer, poutine)),
    # A recording cannot hold a custom backward pass.
    (pyro.ops.special, "_SafeLog", types.SimpleNamespace(apply=_safe_log)),
    # Pyro's has a Jacobian for each coordinate, so NeuTra counts a density once for each.
    (AutoDiagonalNormal, "get_transform", _whole_vector),
    # This one adds its guide's density to the model's, where a sampler needs none.
    (StructuredReparam, "apply", lambda _, site: site),
]
# Pyro has one stack of handlers and one store for the whole process.
_lock = threading.RLock()


@contextmanager
def isolated(added: dict[str, tuple[Tensor, Any]]) -> Iterator[None]:
    """Parameters that the model puts in Pyro's store go to ``added``, with their constraints."""
    with _lock, ExitStack() as stack:
        store = pyro.get_param_store()
        tables = params, names, limits = store._params, store._param_to_name, store._constraints
        saved = [dict(table) for table in tables]
        for change in _CHANGES:
            stack.enter_context(replaced(*change))
        try:
            for name in added.keys() - params.keys():
                params[name], limits[name] = added[name]
                names[params[name]] = name
            with poutine.block():
                yield
        finally:
            added.update({name: (params[name], limits[name]) for name in params.keys() - saved[0]})
            for table, before in zip(tables, saved, strict=True):
                table.clear()
                table.update(before)


@contextmanager
def before_default(see: Callable[[Any], Any]) -> Iterator[None]:
    """Shows ``see`` each message that has passed all handlers, hidden ones too."""
    default = runtime.default_process_message
    with replaced(runtime, "default_process_message", lambda site: (see(site), default(site))):
        yield


def mask_of(distribution: Any) -> Tensor | bool | None:
    """What ``.mask()`` was given."""
    return getattr(distribution, "_mask", None)


def dims_of(packed: Any) -> str:
    return packed._pyro_dims


def with_dims(tensor: Any, dims: str) -> Any:
    tensor._pyro_dims = dims
    return tensor
