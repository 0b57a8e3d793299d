"""Runs a function of our own making, whose steps never change, in the quicker of two ways.

A small model or a loop pays for torch's dispatch, and a large one for a pass through memory with
each operation. A scalar program pays for neither, but takes time to build.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import torch
from torch import Tensor

from .._kernels import is_native
from .._kernels.scalar import Program, Unsupported
from .._precision import widen
from .._torch.modes import exact_mode, unrecorded
from .compare import agree
from .cost import Cost
from .facts import objection
from .play import played_back, pruned
from .record import Batched, record, resized
from .rewrite import functional, with_failures
from .scalar import Scalar
from .simplify import simplified

_CHECK_ROWS, _TYPICAL_ROWS = 4, 64
# Measured beside a program's steps, torch's elements take this many times what is counted.
_MEMORY_BOUND = 4


def values_of(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[Tensor]:
    return (widen(function(*inputs)).contiguous(),)


def with_slopes(function: Callable[..., Tensor], x: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
    """Also the ``(rows, *out, dim)`` gradients in ``x``, with 0 for any that is not finite."""
    with torch.enable_grad():
        value = function(x := x.detach().requires_grad_(), *rest)
        grad = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
        if not value.requires_grad:
            slopes = x.new_zeros(*value.shape, x.shape[1])
        elif value.dim() == 1:
            (slopes,) = grad(value.sum(), x)
        elif value.shape[1] <= 2 * x.shape[1]:
            slopes = torch.stack([grad(column.sum(), x)[0] for column in value.T], 1)
        else:
            # A backward pass is linear in its cotangent, so its own is a forward pass.
            (back,) = grad(
                value, x, probe := torch.ones_like(value).requires_grad_(), create_graph=True
            )
            slopes = torch.stack([grad(column.sum(), probe)[0] for column in back.T], 2)
    # Any drift that is a function of the state is valid, so a cusp just gets none.
    return widen(value.detach()).contiguous(), slopes.to(x.dtype).nan_to_num(0, 0, 0).contiguous()


class Fixed:
    """``function`` takes rows like those of ``inputs``, and gives ``(rows,)`` or ``(rows, out)``.

    ``guarded`` is the same function, but for an answer where that one raises.

    Attributes:
        tensor_cost: Of its values in torch.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        inputs: tuple[Tensor, ...],
        guarded: Callable[..., Tensor] | None = None,
    ) -> None:
        self._function, self._inputs = guarded or function, inputs
        self._evaluators: dict[bool, Batched] = {}
        with exact_mode(inputs[0].device, grad=True), unrecorded():
            self._recording = record(function, *resized(inputs, 1), catch=(Exception,))[0]
        self.tensor_cost = Cost.of_row(self._recording)

    @cached_property
    def _scalar(self) -> Scalar | None:
        recording, first = self._recording, self._inputs[0]
        on_cpu = first.is_cpu and is_native(first.device) and first.dtype.itemsize >= 4
        if on_cpu and recording.outputs and objection(recording) is None:
            with suppress(Unsupported):
                whole = with_failures(functional(pruned(recording), *resized(self._inputs, 1)))
                return Scalar(simplified(whole))
        return None

    def _agrees(self, program: Program, *, slopes: bool) -> bool:
        """With torch, on a few rows and in one mixture of the outputs."""
        eager, inputs = self._eager(slopes), resized(self._inputs, _CHECK_ROWS)
        values, *rest = self._run(program, eager, *inputs)
        if not slopes:
            return agree(values, *eager(*inputs))
        weights = torch.arange(values[0].numel()).cos().add(2).to(rest[0])
        mixed = lambda *x: self._function(*x).view(_CHECK_ROWS, -1).to(weights) @ weights
        found = weights @ rest[0].view(_CHECK_ROWS, len(weights), -1)
        return agree(with_slopes(mixed, *inputs)[1], found, relative=True)

    def _checked(self, *, slopes: bool) -> Program | None:
        with exact_mode(self._inputs[0].device), unrecorded(), suppress(Unsupported):
            program = self._scalar and self._scalar.program(slopes=slopes)
            return program if program and self._agrees(program, slopes=slopes) else None
        return None

    @cached_property
    def _plain(self) -> Program | None:
        """That of the values, if it is the quicker way."""
        if (program := self._checked(slopes=False)) is None or self._scalar is None:
            return None
        ours, torch_s = self._scalar.cost(program), self.tensor_cost
        gain = _MEMORY_BOUND * torch_s.row - ours.row + (torch_s.call - ours.call) / _TYPICAL_ROWS
        return program if gain > 0 else None

    def _eager(self, slopes: bool) -> Batched:
        return partial(with_slopes if slopes else values_of, self._function)

    def _run(self, program: Program, eager: Batched, *inputs: Tensor) -> tuple[Tensor, ...]:
        assert self._scalar is not None
        found, failed = self._scalar(program, *inputs)
        # Only the function itself knows what follows when one of its steps raises.
        if failed is not None and failed.any():
            for whole, part in zip(found, eager(*(x[failed] for x in inputs)), strict=True):
                whole[failed] = part
        return tuple(found)

    def _choose(self, slopes: bool) -> Batched:
        eager = self._eager(slopes)
        if program := self._plain and (self._checked(slopes=True) if slopes else self._plain):
            return partial(self._run, program, eager)
        # With several outputs, a recording of the slopes would have a pass for each.
        single = [slot.shape for slot in self._recording.outputs] == [(1,)]
        fast = played_back(eager, self._inputs) if single or not slopes else None
        return partial(self.tensor_cost.in_chunks, fast or eager)

    def evaluator(self, *, slopes: bool) -> Batched:
        """Gives what ``values_of`` does, or ``with_slopes``."""
        if slopes not in self._evaluators:
            with exact_mode(self._inputs[0].device), unrecorded():
                self._evaluators[slopes] = self._choose(slopes)
        return self._evaluators[slopes]

    @property
    def is_scalar(self) -> bool:
        return self._plain is not None

    @cached_property
    def cost(self) -> Cost:
        """Of its values, as they are worked out."""
        return self._scalar.cost(self._plain) if self._scalar and self._plain else self.tensor_cost
