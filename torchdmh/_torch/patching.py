"""Replaces a method of torch's in a way that shows only while one of our scopes is open.

Patches are made at import, since one made for the length of a call would miss a method that was
bound earlier.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import torch

# Whether torch.compile can guard on an object that a thread holds. Others may change a global
# while it is at work.
TRACES_THREADS = torch.__version__ >= "2.13"
# Takes the original method, and then its arguments.
Inside = Callable[..., Any]


class _Descriptor:
    """Stands for a static method, a class method, or anything else that is no plain function."""

    def __init__(self, original: Any, inside: Inside, active: Callable[[], Any]) -> None:
        self.patch, self._active = (original, inside), active

    def __getattribute__(self, name: str) -> Any:
        own = name in ("patch", "_active", "__get__")
        return object.__getattribute__(self, name) if own else getattr(self.patch[0], name)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        original, inside = self.patch
        bind = getattr(type(original), "__get__", None)
        bound = original if bind is None else bind(original, instance, owner)
        if instance is None or not self._active():
            return bound
        return functools.partial(inside, lambda _, *a, **k: bound(*a, **k), instance)


def _patch_in(method: Any) -> tuple[Any, Inside | None]:
    """Goes by the file, so that it knows a patch from before this module was reloaded."""
    # functools.wraps copies the attribute to a wrapper that someone else puts around ours.
    function = method if type(method) is FunctionType else getattr(type(method), "__get__", None)
    ours = type(function) is FunctionType and function.__code__.co_filename == __file__
    return method.patch if ours else (method, None)


def unpatched(method: Any) -> Any:
    return _patch_in(method)[0]


def wrapped(original: Any, inside: Inside, active: Callable[[], Any]) -> Any:
    """Calls go to ``inside`` while ``active()`` is true."""
    if type(original) is not FunctionType:
        return _Descriptor(original, inside, active)

    @functools.wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return inside(original, *args, **kwargs) if active() else original(*args, **kwargs)

    # torch.compile keeps its cache, and counts recompilations, for each code object.
    function: Any = wrapper
    function.__code__ = function.__code__.replace(co_name=original.__name__)
    vars(wrapper).update(patch=(original, inside), __signature__=inspect.signature(original))
    return wrapper


def patch(owner: Any, name: str, inside: Inside, active: Callable[[], Any]) -> None:
    """Doing it again changes nothing."""
    original, before = _patch_in(vars(owner)[name])
    if before is not inside:
        setattr(owner, name, wrapped(original, inside, active))


def owner(kind: type, method: str) -> type:
    """The class that defines the method which ``kind`` has."""
    return next(base for base in kind.__mro__ if method in vars(base))


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
