"""Checks that a user's function is a fixed function of each row alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._errors import first_line
from .._graph.compare import agree, identical
from .._torch.tensors import version
from .postponed import unless_equal

Rowwise = Callable[..., Tensor]


def changed_error(name: str) -> RuntimeError:
    return RuntimeError(
        f"{name} no longer gives the values it gave for these chains, so the gradient would be "
        "wrong. Was a parameter stepped, a captured variable rebound, or dropout switched on? Call "
        "backward() before changing anything, or sample again."
    )


def mixing_error(name: str, detail: str) -> ValueError:
    return ValueError(
        f"{name} must treat each row on its own, in a batch of any size and order, but {detail}. "
        "If it uses data with one row for each chain, pass that as context=. If it mixes rows "
        "(batch normalisation in training mode, a sum over the batch), stop it doing so."
    )


def check_rowwise(name: str, function: Rowwise, *inputs: Tensor, relative: bool = False) -> None:
    """Raises unless ``function``, which is known to accept this batch, is fixed and rowwise."""
    copies = [tensor.clone() for tensor in inputs]
    values = function(*copies).clone()
    if any(version(copy) for copy in copies):
        raise ValueError(f"{name} changed its argument in place. Write x = x - a, not x -= a.")
    if not identical(values, function(*inputs)):
        raise ValueError(
            f"{name} is random: it gave two values for the same states. Switch off dropout with "
            "eval(), and draw any noise outside it."
        )
    count = len(values)
    for rows in (torch.arange(count + 1).flip(0) % count, torch.arange(count)[-2:]):
        try:
            again = function(*(tensor[rows] for tensor in inputs))
        except Exception as error:
            detail = f"it took {count} rows and failed on {len(rows)} ({first_line(error)})"
            raise mixing_error(name, detail) from error
        merged = values.clone()
        merged[rows] = again
        if not agree(values, merged, relative=relative):
            raise mixing_error(name, "a row's value changed with the rest of its batch")


@dataclass
class Fingerprint:
    """A function's values on a few rows, to tell later whether it is still the same function."""

    name: str
    function: Rowwise
    inputs: tuple[Tensor, ...]
    values: Tensor
    is_foreign: bool = False  # whether another version or machine rounded the values

    @classmethod
    def take(cls, name: str, function: Rowwise, *inputs: Tensor) -> Fingerprint:
        # Always with a graph, since some layers take another path without one.
        with torch.enable_grad():
            return cls(name, function, inputs, function(*inputs).detach().clone())

    def _fits(self, values: Tensor) -> bool:
        if self.is_foreign and agree(self.values, values):
            self.values, self.is_foreign = values.clone(), False
        return identical(self.values, values)

    def matches(self) -> bool:
        return self._fits(self.with_graph().detach())

    def verify(self) -> Tensor:
        """Returns the values, with their graph."""
        values = self.with_graph()

        def look_closer() -> None:
            if not self._fits(values.detach()):
                raise changed_error(self.name)

        if self.is_foreign:
            look_closer()
        unless_equal(self.values, values.detach(), look_closer)
        return values

    def with_graph(self) -> Tensor:
        with torch.enable_grad():
            return self.function(*self.inputs)
