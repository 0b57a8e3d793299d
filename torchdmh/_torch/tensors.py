"""What torch keeps private about a tensor and its graph, and its helpers for nested values."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_batchedtensor, is_functorch_wrapped_tensor
from torch._subclasses.fake_tensor import is_fake as is_fake
from torch.autograd.forward_ad import unpack_dual
from torch.distributions import Distribution
from torch.utils._pytree import tree_flatten as tree_flatten
from torch.utils._pytree import tree_map as tree_map
from torch.utils._pytree import tree_map_only as tree_map_only


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (list, tuple, dict)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


def converted(value: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """A tensor, or a distribution with all of its own. It is copied only if one changes."""
    if not isinstance(value, Distribution):
        return convert(value) if isinstance(value, Tensor) else value
    parts = {name: converted(part, convert) for name, part in vars(value).items()}
    if all(part is vars(value)[name] for name, part in parts.items()):
        return value
    vars(other := copy.copy(value)).update(parts)
    return other


def on_device(value: Any, device: torch.device) -> Any:
    """A distribution of Python numbers is on the CPU, wherever the states are."""
    return value if device.type == "cpu" else converted(value, lambda x: x.to(device))


def version(tensor: Tensor) -> int:
    """It rises with each change in place."""
    return tensor._version


def memory_of(tensor: Tensor) -> int:
    """The same for tensors that share their memory, as long as one of them lives."""
    try:
        with torch._C.DisableTorchFunction():
            return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)
    except (RuntimeError, NotImplementedError):
        return id(tensor)


def unwrapped(tensor: Tensor) -> Tensor:
    """Under ``torch.func``, the real tensor, which has the axes of every ``vmap``."""
    while is_functorch_wrapped_tensor(tensor):
        tensor = get_unwrapped(tensor)
    return tensor


def is_differentiated(tensor: Tensor) -> bool:
    """In reverse or in forward mode, also under ``torch.func``."""
    with torch._C.DisableTorchFunction():
        if tensor.requires_grad:
            return True
        return not is_batchedtensor(tensor) and unpack_dual(tensor).tangent is not None


@cache
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def saved_by(node: Any) -> Iterator[Any]:
    """The ``SavedTensor`` objects of one of autograd's nodes."""
    for name in _saved_names(node.__class__):
        saved = getattr(node, name)
        yield from saved if isinstance(saved, (tuple, list)) else [saved]
