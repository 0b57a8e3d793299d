"""Runs a model without changing Pyro's or torch's global state."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
from pyro import poutine
from torch.distributions import Distribution


class Isolation:
    """Parameters that the model adds to Pyro's store are kept here between its runs instead."""

    def __init__(self) -> None:
        self._added: list[dict[Any, Any]] = [{}, {}, {}]

    @contextmanager
    def __call__(self, *, validate: bool) -> Iterator[None]:
        """Pyro's own checks read values, which vmap forbids. torch's are on if ``validate``."""
        store = pyro.get_param_store()
        tables = store._params, store._param_to_name, store._constraints
        saved = [dict(table) for table in tables]
        modules = pyro.distributions, pyro.infer, pyro.poutine
        settings = [module.is_validation_enabled() for module in modules]
        torch_setting = Distribution._validate_args
        try:
            pyro.enable_validation(False)
            Distribution._validate_args = validate
            for table, added in zip(tables, self._added, strict=True):
                table.update({key: value for key, value in added.items() if key not in table})
            with poutine.block():
                yield
        finally:
            for table, before, added in zip(tables, saved, self._added, strict=True):
                added.update({key: value for key, value in table.items() if key not in before})
                table.clear()
                table.update(before)
            for module, setting in zip(modules, settings, strict=True):
                module.enable_validation(setting)
            Distribution._validate_args = torch_setting
