"""Runs a model without changing Pyro's global state, and one thread at a time."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyro
from pyro import poutine

from ._plain_forms import PLAIN_FORMS

# Pyro has one stack of handlers and one store for the whole process.
_lock = threading.RLock()
# Pyro's own checks read values, which vmap forbids. Its public switch would set torch's flag too.
_UNVALIDATED = [
    (module.util, "_VALIDATION_ENABLED", False)
    for module in (pyro.distributions, pyro.infer, pyro.poutine)
]


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


class Isolation:
    """Parameters that the model adds to Pyro's store are kept here between its runs instead."""

    def __init__(self) -> None:
        self._added: list[dict[Any, Any]] = [{}, {}, {}]

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with _lock, ExitStack() as stack:
            store = pyro.get_param_store()
            tables = store._params, store._param_to_name, store._constraints
            saved = [dict(table) for table in tables]
            for change in (*_UNVALIDATED, *PLAIN_FORMS):
                stack.enter_context(replaced(*change))
            try:
                for table, added in zip(tables, self._added, strict=True):
                    table.update({key: value for key, value in added.items() if key not in table})
                with poutine.block():
                    yield
            finally:
                for table, before, added in zip(tables, saved, self._added, strict=True):
                    added.update({key: value for key, value in table.items() if key not in before})
                    table.clear()
                    table.update(before)
