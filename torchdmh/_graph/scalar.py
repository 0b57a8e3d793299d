"""Runs a recording of one row on many, as a scalar program.

Large products of matrices stay with torch, along with the steps that lead to them. Their results
are further inputs of the program.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._kernels.scalar import Graph, Program, Unsupported
from .._torch.modes import quiet_vmap
from .cost import Cost
from .expand import expanded, size_of
from .known import PRODUCTS
from .nodes import Nodes
from .play import bound, pruned
from .record import Recording, Slot, Step

# A product is left to torch if it has this many multiplications, and this many more for each
# entry of its result; or if it has the third number.
_FEWEST_PRODUCTS, _PRODUCTS_PER_ENTRY, _MOST_PRODUCTS = 15_000, 25, 300_000
_MOST_JACOBIAN_STEPS = 1 << 26  # outputs times nodes
_MOST_NUMBERS, _LANES = 1 << 19, 32  # of one batch of products


def _is_large_product(step: Step) -> bool:
    if step.operation.name not in PRODUCTS or not step.results[0].dtype.is_floating_point:
        return False
    least = _FEWEST_PRODUCTS + _PRODUCTS_PER_ENTRY * step.results[0].shape.numel()
    return size_of(step) > min(least, _MOST_PRODUCTS)


class Scalar:
    """``recording`` is ``simplified``. A second output says which of its steps would raise.

    Raises ``Unsupported`` if it has no program.
    """

    def __init__(self, recording: Recording) -> None:
        steps: list[Step] = []
        made: list[Slot] = []
        for step in recording.steps:
            made.extend(step.results) if _is_large_product(step) else steps.append(step)
        rest = pruned(replace(recording, steps=steps))
        used = {slot for step in rest.steps for slot in step.reads}.union(rest.outputs)
        made = [slot for slot in made if slot in used]
        products = pruned(recording, made)
        self._products = bound(products) if made else None
        self._products_cost = Cost.of_row(products) if made else None

        self._graph, inputs = Graph(), (*recording.inputs, *made)
        self._sizes = [slot.shape.numel() for slot in inputs]
        nodes = [Nodes(self._graph, self._graph.inputs(slot.shape)) for slot in inputs]
        values, *failed = expanded(replace(rest, inputs=inputs), *nodes)
        self._variables = np.concatenate(
            [x.ids.ravel() for x in (nodes[0], *nodes[len(recording.inputs) :])]
        )
        self._values, self._dtype = values.ids[0], inputs[0].dtype
        flags = [x.ids.ravel() for x in failed]
        self._failed = [values.like(np.concatenate(flags)).fold("maximum").ids] if flags else []

    def program(self, *, slopes: bool) -> Program:
        graph, values, tails = self._graph, self._values, np.empty(0, np.int64)
        if slopes:
            if values.size * graph.size > _MOST_JACOBIAN_STEPS:
                raise Unsupported("it has too many outputs")
            found = [graph.gradient(x, self._variables) for x in np.ravel(values)]
            each = Nodes(graph, np.reshape(found, (*values.shape, -1)))
            finite = each.apply("abs") <= torch.finfo(self._dtype).max
            tails = (each if self._products else finite.choose(each, 0)).ids
        return Program(graph, np.append(values, self._failed) if self._failed else values, tails)

    def cost(self, program: Program) -> Cost:
        own, more = Cost.of_program(program.cost, program.width), self._products_cost
        return replace(own, call=own.call + more.call, row=own.row + more.row) if more else own

    def _with_products(self, program: Program, x: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        assert self._products is not None
        with torch.set_grad_enabled(program.has_tails):
            x = x.detach().requires_grad_()
            made = quiet_vmap(self._products, *(tensor[:, None] for tensor in (x, *rest)))
            flat = torch.cat([part.flatten(1) for part in (x, *made)], 1)
        state, products = flat.detach().tensor_split([x.shape[1]], 1)
        values, slopes = program(_joined(state, *rest, products) if rest else flat.detach())
        if not program.has_tails:
            return values, slopes
        each = slopes.view(len(x), -1, flat.shape[1]).to(flat).unbind(1)
        found = torch.stack([torch.autograd.grad(flat, x, g, True)[0] for g in each], 1)
        return values, found.view(*slopes.shape[:-1], -1).nan_to_num_(0, 0, 0)

    def __call__(self, program: Program, *inputs: Tensor) -> tuple[list[Tensor], Tensor | None]:
        """The values, any slopes, and in which rows a step would have raised if one can."""
        if self._products is None:
            values, slopes = program(_joined(*inputs))
        else:
            rows = (
                _LANES
                * torch.get_num_threads()
                * math.ceil(_MOST_NUMBERS / _LANES / sum(self._sizes))
            )
            pieces = zip(*(x.split(rows) for x in inputs), strict=True)
            found = [self._with_products(program, *piece) for piece in pieces]
            values, slopes = map(torch.cat, zip(*found, strict=True))
        rest = [slopes.to(self._dtype)] if program.has_tails else []
        if not self._failed:
            return [values, *rest], None
        return [values[:, :-1].reshape(-1, *self._values.shape).contiguous(), *rest], values[
            :, -1
        ] != 0


def _joined(*inputs: Tensor) -> Tensor:
    if len(inputs) == 1:
        return inputs[0]
    return torch.cat([x.reshape(len(x), -1).double() for x in inputs], 1)
