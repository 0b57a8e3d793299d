"""Expands a recording of one row into operations on single numbers, for the native program.

Each tensor gets a twin of node numbers. An operation that only moves entries runs on the twin, and
makes no node. A float32 result is rounded, so that it overflows and cancels as it does in torch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .._kernels.scalar import MOST_NODES, Unsupported
from .._torch.tensors import tensors_in
from .known import PRODUCTS
from .nodes import Nodes
from .record import Recording, Slot, Step
from .rules import LOGICAL_RULES, RULES

_COPIES = "clone", "_to_copy", "to", "alias"
_ADDS = "scatter_add", "index_add"
# With the places of the arguments that hold entries. Other tensors are indices.
_MOVES = {
    **dict.fromkeys(
        """reshape expand select slice unsqueeze squeeze permute transpose t diagonal unfold flip
        roll repeat tril triu diag_embed cat stack split split_with_sizes unbind index gather
        index_select embedding take""".split(),  # noqa: SIM905
        (0,),
    ),
    "index_put": (0, 2),
    "constant_pad_nd": (0, 2),
    "scatter": (0, 3),
    "index_copy": (0, 3),
    "index_fill": (0, 3),
    **dict.fromkeys(_ADDS, (0, 3)),
}
_MOST_ADDED = 1 << 15
# Of a diagonal entry. Below it, whether float32 has a Cholesky factor is a matter of rounding.
_LEAST_PIVOT = 1e-4
_DTYPES = torch.float64, torch.float32, torch.bool, torch.int64, torch.int32


def size_of(step: Step) -> int:
    """About how many operations on single numbers it stands for."""
    name = step.operation.name
    inner = step.reads[-1].shape[-2:][0] if name in PRODUCTS else name not in _MOVES
    return inner * sum(slot.shape.numel() for slot in step.results)


class _Expansion:
    def __init__(self, recording: Recording, inputs: Sequence[Nodes]) -> None:
        self._captured, self._any = recording.captured, inputs[0]
        self._twins: dict[Slot, Nodes] = dict(zip(recording.inputs, inputs, strict=True))
        self.doubts: list[Nodes] = []
        for step in recording.steps:
            kinds = {(x.dtype in _DTYPES, x.device.type) for x in (*step.reads, *step.results)}
            if kinds != {(True, "cpu")}:
                raise Unsupported(f"{step.operation} has another dtype or device")
            try:
                found = self._moved(step) if step.operation.name in _MOVES else self._computed(step)
            except TypeError as error:
                raise Unsupported(f"{step.operation} has an unknown argument") from error
            # A result that is left out, such as the place of a maximum, must not be used.
            self._twins.update(zip(step.results, found, strict=False))

    def __getitem__(self, slot: Slot) -> Nodes:
        if slot not in self._twins:
            if slot not in self._captured:
                raise Unsupported("it uses the place of an extreme")
            self._twins[slot] = self._any.of(self._captured[slot].double().numpy())
        return self._twins[slot]

    def _entries(self, arg: Any) -> Any:
        if isinstance(arg, tuple):
            return list(map(self._entries, arg))
        return (
            torch.from_numpy(self[arg].ids)
            if isinstance(arg, Slot)
            else self._any.of(arg).ids.item()
        )

    def _index(self, arg: Any) -> Any:
        if isinstance(arg, Slot) and arg not in self._captured:
            raise Unsupported("an index depends on the state")
        if isinstance(arg, tuple):
            return list(map(self._index, arg))
        return self._captured[arg] if isinstance(arg, Slot) else arg

    def _moved(self, step: Step) -> list[Nodes]:
        operation, places = step.operation, _MOVES[step.operation.name]
        if "reduce" in operation.label:
            raise Unsupported(f"it uses {operation}")
        if operation.name in _ADDS or (operation.name == "index_put" and any(step.args[3:])):
            return [self._added(step)]
        args = [(self._entries if n in places else self._index)(x) for n, x in enumerate(step.args)]
        return [self._any.like(x.numpy()) for x in tensors_in(operation.call(*args, **step.kwargs))]

    def _added(self, step: Step) -> Nodes:
        """Where each entry of the source goes shows in the gradient."""
        place = _MOVES[step.operation.name][1]
        base, source = self[step.args[0]], self[step.args[place]]
        if step.kwargs or source.ids.size > _MOST_ADDED:
            raise Unsupported(f"{step.operation} is scaled, or too large")
        zeros = {
            n: torch.zeros(x.ids.shape, dtype=torch.float64)
            for n, x in ((0, base), (place, source))
        }
        with torch.enable_grad():
            zeros[place].requires_grad_()
            args = (zeros[n] if n in zeros else self._index(x) for n, x in enumerate(step.args))
            result = step.operation.call(*args)
        numbers = torch.arange(1, result.numel() + 1, dtype=torch.float64).view_as(result)
        goal, count = (
            torch.autograd.grad(result, zeros[place], x, True)[0].long().numpy().ravel()
            for x in (numbers, torch.ones_like(numbers))
        )
        if count.max(initial=0) > 1:
            raise Unsupported(f"{step.operation} broadcasts")
        total = base.ids.flatten()
        for number in np.unique(goal[goal > 0]):
            terms = np.append(total[number - 1], source.ids.ravel()[goal == number])
            total[number - 1] = base.like(terms).fold("add").ids
        return base.like(total.reshape(base.ids.shape))

    def _copied(self, source: Slot, dtype: torch.dtype) -> Nodes:
        nodes = self[source]
        if dtype == source.dtype or dtype.is_floating_point:
            return nodes
        return nodes.ne(0) if dtype == torch.bool else nodes.apply("trunc")

    def _computed(self, step: Step) -> list[Nodes]:
        if not step.results or not step.reads:
            raise Unsupported(f"it uses {step.operation}")
        name, dtype, args = step.operation.name, step.results[0].dtype, step.args
        logical = all(slot.dtype == torch.bool for slot in step.reads)
        single = torch.float32 in (dtype, step.reads[0].dtype) and dtype != torch.float64
        rule = RULES.get(name) or (LOGICAL_RULES.get(name) if logical else None)
        if name == "nan_to_num":
            limit, given = torch.finfo(dtype).max, (*args[1:], None, None, None)
            args = (
                args[0],
                *(b if a is None else a for a, b in zip(given, (0, limit, -limit), strict=False)),
            )

        def converted(arg: Any) -> Any:
            if isinstance(arg, Slot):
                return self[arg]
            return (
                torch.tensor(arg, dtype=torch.float32).item()
                if single and isinstance(arg, float)
                else arg
            )

        if name in _COPIES:
            found = self._copied(args[0], dtype)
        elif rule is None:
            raise Unsupported(f"it uses {step.operation}")
        else:
            found = rule(*map(converted, args), **{k: converted(x) for k, x in step.kwargs.items()})
        first, *rest = [found] if isinstance(found, Nodes) else found
        if name == "linalg_cholesky_ex" and single:
            pivot, whole = (x.like(x.ids.diagonal(0, -2, -1)) for x in (first, self[args[0]]))
            self.doubts.append((pivot * pivot > whole * _LEAST_PIVOT).eq(0))
        if dtype == torch.bool and name in ("add", "sum"):
            first = first.ne(0)
        return [first.apply("single") if dtype == torch.float32 else first, *rest]


def expanded(recording: Recording, *inputs: Nodes) -> list[Nodes]:
    """The outputs of a ``functional`` recording. Raises ``Unsupported`` if they cannot be had.

    Any further ones are set where only torch can tell the answer.
    """
    if sum(map(size_of, recording.steps)) > MOST_NODES:
        raise Unsupported("it is too large")
    expansion = _Expansion(recording, inputs)
    return [expansion[slot] for slot in recording.outputs] + expansion.doubts
