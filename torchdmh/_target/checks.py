"""Checks that a user's function is a fixed function of each row alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._errors import first_line
from .modes import refuse_tangent

Rowwise = Callable[..., Tensor]


def _within(first: Tensor, second: Tensor, tolerance: Tensor) -> bool:
    # NaN and -inf both mean "rejected", and compiled code may give either.
    finite = first.isfinite()
    close = (first - second).abs() <= tolerance
    return bool(torch.where(finite, close, ~second.isfinite()).all())


def _sizes(values: Tensor) -> Tensor:
    return values.double().abs().nan_to_num(0, 0, 0)


def agree(first: Tensor, second: Tensor, *, relative: bool = False) -> bool:
    """Whether two evaluations differ by no more than other batch sizes or kernels would explain.

    A log density has an absolute scale; other values are ``relative`` to their largest. The float64
    bound leaves room for a float32 network inside.
    """
    if first.numel() == 0 or (not relative and (first - second).abs().max().item() <= 1e-4):
        return True
    precise = first.dtype == second.dtype == torch.float64
    size = _sizes(first)
    floor = size.max() if relative else 10
    return _within(first.double(), second.double(), (1e-5 if precise else 2e-4) * (size + floor))


def identical(first: Tensor, second: Tensor) -> bool:
    """Whether two evaluations of the very same batch agree to a few units in the last place."""
    if first.shape != second.shape or torch.equal(first, second):
        return first.shape == second.shape
    size = _sizes(first)
    return _within(first, second, 16 * torch.finfo(first.dtype).eps * (size + size.mean(0)))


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
    if any(copy._version for copy in copies):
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


@dataclass(frozen=True)
class Fingerprint:
    """A function's values on a few rows, to tell later whether it is still the same function."""

    name: str
    function: Rowwise
    inputs: tuple[Tensor, ...]
    values: Tensor

    @classmethod
    def take(cls, name: str, function: Rowwise, *inputs: Tensor) -> Fingerprint:
        # Always with a graph, since some layers take another path without one.
        with torch.enable_grad():
            return cls(name, function, inputs, function(*inputs).detach().clone())

    def matches(self) -> bool:
        return identical(self.values, self.with_graph().detach())

    def verify(self) -> Tensor:
        """Returns the values, with their graph."""
        values = self.with_graph()
        if not identical(self.values, values.detach()):
            raise changed_error(self.name)
        return values

    def with_graph(self) -> Tensor:
        with torch.enable_grad():
            values = self.function(*self.inputs)
        refuse_tangent(self.name, values)
        return values
