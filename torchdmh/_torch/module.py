"""The private hooks of ``nn.Module`` that a ``Sampler`` needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

_EXTRA_STATE, _ENTRY = "_extra_state", "_chains_"


def _contains(module: nn.Module | None, inner: nn.Module, seen: set[int]) -> bool:
    if module is None or module is inner or id(module) in seen:
        return module is inner
    seen.add(id(module))
    return any(_contains(child, inner, seen) for child in vars(module)["_modules"].values())


class StatefulModule(nn.Module):
    """Its extra state is flat entries of the state dict, and its ``log_prob`` may hold it."""

    # Torch walks a tree of modules through this. Whether log_prob holds this module shows only
    # after the constructor, once it has been assigned there.
    @property
    def _modules(self) -> dict[str, nn.Module | None]:
        modules = vars(self)["_modules"]
        if _contains(modules.get("log_prob"), self, set()):
            vars(self)["log_prob"] = modules.pop("log_prob")
        return modules

    @_modules.setter
    def _modules(self, modules: dict[str, nn.Module | None]) -> None:
        vars(self)["_modules"] = modules

    def _convert(self, fn: Callable[[Tensor], Tensor]) -> None:
        """Called by ``to`` and the like, for tensors that are neither parameters nor buffers."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._convert(fn)
        return super()._apply(fn, recurse)

    # nn.Module would nest the extra state as a dict, and a state dict should hold tensors only.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        extra = destination.pop(prefix + _EXTRA_STATE)
        destination.update({f"{prefix}{_ENTRY}{key}": value for key, value in extra.items()})

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # This is load_state_dict's own copy of the user's dict.
        own = [key for key in state_dict if key.startswith(prefix + _ENTRY)]
        entries = {key.removeprefix(prefix + _ENTRY): state_dict.pop(key) for key in own}
        if entries:
            state_dict.setdefault(prefix + _EXTRA_STATE, entries)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
