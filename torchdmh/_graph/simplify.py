"""Rewrites a recording so that fewer of its operations run on every data point.

What does not depend on the inputs is computed now. A plate expands a distribution's parameters to
the size of the data, so the logarithm of one scale is taken once for each point, and so is its
check. Such work moves before the expansion, and what is the same for all points moves out of their
sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from .._torch.operations import aten
from .._torch.tensors import tensors_in
from .known import SHAPE_ONLY
from .record import DETACH, Recording, Slot, Step
from .rewrite import Builder

_EXPAND, _SUM, _ALL, _NEG, _WHERE = map(aten, ("expand", "sum", "all", "neg", "where.self"))
_MV, _MM, _CROSS_ENTROPY = map(aten, ("mv", "mm", "binary_cross_entropy_with_logits"))
_ADD, _SUB, _MUL, _DIV = (aten(f"{name}.Tensor") for name in ("add", "sub", "mul", "div"))


class _Simplifier(Builder):
    def __init__(self, old: Recording) -> None:
        super().__init__(old)
        self.captured = {slot: tensor.detach().clone() for slot, tensor in old.captured.items()}
        self._makers: dict[Slot, Step] = {}
        self._known: dict[Any, Sequence[Slot]] = {}

    def _value(self, arg: Any) -> Any:
        if isinstance(arg, tuple):
            return list(map(self._value, arg))
        if isinstance(arg, Slot) and arg not in self.captured:
            return torch.empty((), dtype=arg.dtype, device=arg.device).expand(arg.shape)
        return self.captured[arg] if isinstance(arg, Slot) else arg

    def append(self, step: Step) -> Sequence[Slot]:
        operation = step.operation
        key = operation, repr((step.args, step.kwargs))
        if key in self._known and not operation.is_random:
            return self._known[key]
        self._known[key] = step.results
        self._makers.update(dict.fromkeys(step.results, step))
        constant = operation.name in SHAPE_ONLY or all(x in self.captured for x in step.reads)
        if operation.is_random or not constant:
            return super().append(step)
        named = {name: self._value(arg) for name, arg in step.kwargs.items()}
        found = operation.call(*self._value(step.args), **named)
        self.captured.update(zip(step.results, tensors_in(found), strict=True))
        return step.results

    def _unexpanded(self, arg: Any) -> Any:
        """It keeps its number of axes, on which the promotion of dtypes depends."""
        source = arg
        while (maker := self._makers.get(source)) and maker.operation is _EXPAND:
            source = maker.args[0]
        if source is arg or len(source.shape) == len(arg.shape):
            return source
        shape = (1,) * (len(arg.shape) - len(source.shape)) + tuple(source.shape)
        return self.add("reshape", source, shape, shape=shape)

    def _expanded_later(self, step: Step) -> Slot:
        (result,), args = step.results, [self._unexpanded(arg) for arg in step.args]
        slots = [x for x in (*args, *step.kwargs.values()) if isinstance(x, Slot)]
        shape = torch.broadcast_shapes(*(slot.shape for slot in slots))
        small = self.add(step.operation, *args, like=result, shape=shape, kwargs=step.kwargs)
        if shape == result.shape:
            return small
        return self.add(_EXPAND, small, tuple(result.shape), like=result)

    def _total(self, term: Slot) -> Slot:
        """The sum of ``term``, with single numbers taken out of it."""
        maker, count = self._makers.get(term), term.shape.numel()
        if not term.shape:
            return term
        if maker and maker.operation in (_NEG, _ADD, _SUB, _MUL, _DIV) and not maker.kwargs:
            operation, (first, *rest) = maker.operation, maker.args
            single = lambda x: (
                not isinstance(x, Slot) or (x.shape.numel(), x.dtype) == (1, term.dtype)
            )
            whole = isinstance(first, Slot) and (first.shape, first.dtype) == (
                term.shape,
                term.dtype,
            )
            if whole and count > 1 and len(rest) < 2 and all(map(single, rest)):
                times = count if operation in (_ADD, _SUB) else 1
                return self.add(
                    operation, self._total(first), *(self._times(x, times) for x in rest)
                )
        return self.add(_SUM, term, shape=())

    def _times(self, number: Any, count: int) -> Any:
        if not isinstance(number, Slot):
            return number * count
        number = self.add("reshape", number, (), shape=())
        return number if count == 1 else self.add(_MUL, number, count)

    def _settled(self, step: Step) -> Slot | None:
        """The check of fixed data against a fixed support has one outcome."""
        condition, (result,) = self.captured.get(step.args[0]), step.results
        if condition is None or (condition.any() and not condition.all()):
            return None
        chosen = step.args[1 if condition.all() else 2]
        return chosen if (chosen.shape, chosen.dtype) == (result.shape, result.dtype) else None

    def _transposed(self, matrix: Slot) -> Slot:
        return self.add("t", matrix, shape=matrix.shape[::-1])

    def _data_last(self, data: Slot, other: Slot, result: Slot) -> Slot:
        """Under vmap, that makes one product of matrices, where it would make one for each row."""
        rows = self._transposed(other) if other.shape[1:] else other
        rows = self.add(
            "reshape", rows, shape := (other.shape[1:].numel(), other.shape[0]), shape=shape
        )
        found = self.add("mm", rows, self._transposed(data), shape=(shape[0], data.shape[0]))
        return self.add("reshape", self._transposed(found), tuple(result.shape), like=result)

    def _cross_entropy(self, logits: Slot, labels: Slot) -> Slot:
        """Under vmap, torch's own takes three exponentials."""
        missed = self.add(_MUL, self.add("rsub.Scalar", labels, 1), logits)
        return self.add(_SUB, missed, self.add("log_sigmoid", logits))

    def rewritten(self, step: Step) -> Sequence[Slot]:
        operation, args = step.operation, step.args
        if operation is _WHERE and (chosen := self._settled(step)):
            return [chosen]
        if operation in (_MV, _MM) and args[0] in self.captured and args[1] not in self.captured:
            return [self._data_last(args[0], args[1], step.results[0])]
        if (
            operation is _CROSS_ENTROPY
            and args[2:] == (None, None, 0)
            and args[0].dtype == args[1].dtype
        ):
            return [self._cross_entropy(args[0], args[1])]
        if operation is _ALL and args[0].shape.numel():
            return [self.add(_ALL, self._unexpanded(args[0]), like=step.results[0])]
        if operation is _SUM and args[0].dtype.is_floating_point and not step.kwargs:
            return [self._total(args[0])]
        pointwise = operation is DETACH or (operation.is_pointwise and not operation.is_random)
        if pointwise and operation.returns_one and any(self._unexpanded(x) is not x for x in args):
            return [self._expanded_later(step)]
        return self.append(step)


def simplified(recording: Recording) -> Recording:
    """Of a ``functional`` recording. It has copies of the captured values, and no graph to them."""
    builder = _Simplifier(recording)
    with torch.no_grad():
        for step in recording.steps:
            builder.new.update(
                zip(step.results, builder.rewritten(builder.read(step)), strict=True)
            )
    return builder.finish()
