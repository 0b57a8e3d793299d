"""The private hooks of ``nn.Module``, and the modules behind a function."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

from torch import Tensor, nn

from .spectral_norm import FrozenSpectralNorm

_EXTRA_STATE, _ENTRY = "_extra_state", "_chains_"


def _contains(module: nn.Module | None, inner: nn.Module, seen: set[int]) -> bool:
    if module is None or module is inner or id(module) in seen:
        return module is inner
    seen.add(id(module))
    return any(_contains(child, inner, seen) for child in vars(module)["_modules"].values())


def _modules_in(modules: Iterable[Any], found: dict[int, nn.Module]) -> dict[int, nn.Module]:
    """Several times as quick as ``modules()``, which names them all."""
    for module in modules:
        if module is not None and id(module) not in found:
            found[id(module)] = module
            _modules_in(module._modules.values(), found)
    return found


def _held_by(function: Any) -> Iterator[Any]:
    yield from (function, getattr(function, "__self__", None))
    if isinstance(function, functools.partial):
        for part in (function.func, *function.args, *function.keywords.values()):
            yield from _held_by(part)
    if isinstance(function, FunctionType):
        yield from function.__defaults__ or ()
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                yield cell.cell_contents


def with_copies(function: Any, memo: dict[int, Any]) -> Any:
    """A closure, over the copies that ``deepcopy`` has made so far. It would keep the originals."""
    copied = lambda x: memo.get(id(x), x) if isinstance(x, (nn.Module, Tensor)) else x
    if not isinstance(function, FunctionType) or all(copied(x) is x for x in _held_by(function)):
        return function

    def cell_of(cell: CellType) -> CellType:
        with suppress(ValueError):
            if (value := copied(cell.cell_contents)) is not cell.cell_contents:
                return CellType(value)
        return cell

    defaults, cells = tuple(map(copied, function.__defaults__ or ())), function.__closure__ or ()
    other = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        defaults,
        tuple(map(cell_of, cells)),
    )
    other.__kwdefaults__ = function.__kwdefaults__
    return other


class FrozenModules(FrozenSpectralNorm):
    """Also keeps the tensors that ``functional_call`` has put in a function's modules.

    The backward pass evaluates that function again, after the call has put their own back.
    """

    def __init__(self, function: Any = None) -> None:
        super().__init__()
        owners = (x for x in _held_by(function) if isinstance(x, nn.Module))
        tables = [(x._parameters, x._buffers) for x in _modules_in(owners, {}).values()]
        swapped = any(
            x is not None and not isinstance(x, nn.Parameter)
            for table, _ in tables
            for x in table.values()
        )
        self._tables: list[Any] = [(x, dict(x)) for pair in tables for x in pair] if swapped else []
        self._outside: list[list[dict[str, Any]]] = []

    def __enter__(self) -> None:
        super().__enter__()
        if self._tables:
            self._outside.append([dict(table) for table, _ in self._tables])
            for table, held in self._tables:
                table.update(held)

    def __exit__(self, *error: object) -> None:
        if self._tables:
            for (table, _), own in zip(self._tables, self._outside.pop(), strict=True):
                table.update(own)
        super().__exit__(*error)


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
