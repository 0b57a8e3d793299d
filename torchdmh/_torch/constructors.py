"""What a distribution was made from, so that it can be made again from other arguments.

Its attributes would not do: they are broadcast, normalised, and often in other terms.
"""

from __future__ import annotations

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from .patching import replaced

# A distribution is given one of each. It stores that one first, and the others as they are used.
_ALTERNATIVES = (
    ("probs", "logits"),
    ("gate", "gate_logits"),
    ("covariance_matrix", "precision_matrix", "scale_tril"),
)
_ATTRIBUTES = {"base_distribution": "base_dist", "mask": "_mask", "dimension": "dim"}


class Origin(NamedTuple):
    """``make(**arguments)`` gives the distribution. An expansion has the one argument ``""``."""

    make: Callable[..., Distribution]
    arguments: dict[str, Any]


def _families(base: type = Distribution) -> set[type]:
    children: list[type] = base.__subclasses__()
    return {x for family in children for x in (family, *_families(family))}


def _called(distribution: Distribution, *args: Any, **kwargs: Any) -> Origin:
    family = type(distribution)
    bound = inspect.signature(family.__init__).bind(distribution, *args, **kwargs)
    bound.apply_defaults()

    def make(**arguments: Any) -> Distribution:
        again = inspect.BoundArguments(bound.signature, {**bound.arguments, **arguments})
        return family(*again.args[1:], **again.kwargs)

    return Origin(make, dict(list(bound.arguments.items())[1:]))


def _unexpanded(value: Any, axes: int) -> Any:
    """Without those of its first so many axes that come from broadcasting."""
    if not isinstance(value, Tensor):
        return value
    for axis in range(axes := min(axes, value.dim())):
        value = value if value.stride(axis) else value.narrow(axis, 0, min(value.shape[axis], 1))
    while axes and len(value) == 1:
        value, axes = value[0], axes - 1
    return value


def _stored(distribution: Distribution) -> Iterator[str]:
    yield from vars(distribution)
    for value in vars(distribution).values():
        yield from _stored(value) if isinstance(value, Distribution) else ()


def _from_attributes(distribution: Distribution) -> Origin:
    family, stored, found = type(distribution), list(_stored(distribution)), {}
    unused = {name for names in _ALTERNATIVES for name in names}
    unused -= {next((x for x in stored if x in names), "") for names in _ALTERNATIVES}
    for name in list(inspect.signature(family.__init__).parameters)[1:]:
        attribute = name if name in vars(distribution) else _ATTRIBUTES.get(name, name)
        if name not in unused and hasattr(distribution, attribute):
            found[name] = _unexpanded(
                getattr(distribution, attribute), len(distribution.batch_shape)
            )
    return Origin(lambda **x: family(**x).expand(distribution.batch_shape), found)


class Origins:
    """Of the distributions that this thread makes while it is ``noting``."""

    def __init__(self) -> None:
        # Holding each distribution keeps its id from being reused.
        self._found: dict[int, tuple[Distribution, Origin]] = {}
        self._thread: int | None = threading.get_ident()

    def __getitem__(self, distribution: Distribution) -> Origin:
        """That of one that was made elsewhere is a guess, and may raise."""
        known = self._found.get(id(distribution))
        return _from_attributes(distribution) if known is None else known[1]

    def _noted(self, method: Any) -> Any:
        @functools.wraps(method)
        def noted(owner: Any, *args: Any, **kwargs: Any) -> Any:
            if (thread := self._thread) != threading.get_ident():
                return method(owner, *args, **kwargs)
            # What it makes on the way is none of the user's writing.
            self._thread = None
            try:
                result = method(owner, *args, **kwargs)
            finally:
                self._thread = thread
            if result is None and type(owner).__init__ is noted:
                self._found[id(owner)] = owner, _called(owner, *args, **kwargs)
            elif result is not None and result is not owner:
                expand = lambda **x: x[""].expand(result.batch_shape)
                self._found[id(result)] = result, Origin(expand, {"": owner})
            return result

        return noted

    @contextmanager
    def noting(self) -> Iterator[None]:
        """The caller keeps other threads from doing this at the same time."""
        with ExitStack() as stack:
            for family in {base for x in _families() for base in x.__mro__[:-1]} - {Distribution}:
                for name in ("__init__", "expand"):
                    if inspect.isfunction(method := vars(family).get(name)) and (
                        name == "expand" or issubclass(family, Distribution)
                    ):
                        stack.enter_context(replaced(family, name, self._noted(method)))
            yield
