"""Estimates what a batched function costs, to size pools, chunks and speculation.

It counts operations and elements rather than seconds: batch sizes affect rounding, so timing would
make a seeded run differ from itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .facts import dependence
from .known import PRODUCTS
from .record import ESCAPE, Batched, Recording, record, resized

# Rough nanoseconds, from benchmarks/. Only their ratios matter.
_PER_OPERATION, _PER_ELEMENT, _PER_PRODUCT_ELEMENT, _PER_CALL = 5000, 0.4, 0.05, 25_000
_PER_STEP, _PER_PROGRAM, _BYTES_PER_NUMBER = 0.15, 15_000, 32  # of a scalar program
_VIEW = 0.5  # of an operation
_CACHE_BYTES, _WIDEST_POOL = 32 << 20, 4096
_CACHES_IN_MEMORY = 8
_WORTH_SHARING, _WORTH_SWITCHING = 80_000, 500_000
_ACCELERATOR_FACTOR = 16
PASSES_FOR_GRADIENT = 3  # what a value with its gradient costs, in calls for the value alone


class _Counts(NamedTuple):
    operations: float
    elements: int
    products: int  # the size of each matrix product's largest factor
    escapes: bool

    @classmethod
    def of(cls, recording: Recording) -> _Counts:
        operations, elements, products, escapes = 0.0, 0, 0, False
        for step, moving in dependence(recording):
            escapes |= step.operation is ESCAPE and bool(moving)
            operations += _VIEW if step.operation.is_view else 1
            if not step.operation.is_view:
                elements += sum(slot.shape.numel() for slot in step.results)
            if step.operation.name in PRODUCTS:
                products += max(slot.shape.numel() for slot in step.reads)
        return cls(operations, elements, products, escapes)


@dataclass(frozen=True)
class Cost:
    call: float  # nanoseconds of overhead
    fixed: float  # nanoseconds of arithmetic that all rows share
    row: float  # nanoseconds for each row
    row_bytes: float  # intermediates for each row, all told
    factor: int = 1

    @classmethod
    def measure(cls, function: Callable[..., Any], *inputs: Tensor) -> Cost:
        small, large = (_Counts.of(record(function, *resized(inputs, n))[0]) for n in (2, 6))
        elements = max(large.elements - small.elements, 0) / 4 + inputs[0].shape[1:].numel()
        looped = max(large.operations - small.operations, 0) / 4
        call = _PER_CALL + _PER_OPERATION * small.operations
        row = _PER_ELEMENT * elements + _PER_PRODUCT_ELEMENT * small.products
        # Work that leaves torch is invisible, so assume that extra rows are never free.
        row += _PER_OPERATION * looped + 10 * call * large.escapes
        factor = 1 if inputs[0].device.type == "cpu" else _ACCELERATOR_FACTOR
        fixed = _PER_ELEMENT * (small.elements + small.products)
        return cls(
            call + fixed, fixed, row / factor, elements * max(inputs[0].element_size(), 4), factor
        )

    @classmethod
    def of_row(cls, recording: Recording) -> Cost:
        """From one row of a function in which nothing loops over the rows, or is shared by them."""
        counts, first = _Counts.of(recording), recording.inputs[0]
        elements = counts.elements + first.shape.numel()
        row = _PER_ELEMENT * elements + _PER_PRODUCT_ELEMENT * counts.products
        factor = 1 if first.device.type == "cpu" else _ACCELERATOR_FACTOR
        call = _PER_CALL + _PER_OPERATION * counts.operations
        return cls(call, 0, row / factor, elements * max(first.dtype.itemsize, 4), factor)

    @classmethod
    def of_program(cls, steps: int, numbers: int) -> Cost:
        """A scalar program's row takes and gives these ``numbers``."""
        return cls(_PER_PROGRAM, 0, _PER_STEP * steps + numbers, _BYTES_PER_NUMBER * numbers)

    def compiled(self) -> Cost:
        return Cost(
            _PER_CALL + self.fixed, self.fixed, self.row / 2, self.row_bytes / 2, self.factor
        )

    @contextmanager
    def threads(self, rows: int, calls: float = math.inf) -> Iterator[None]:
        """One thread while batches are too small to share: a second one would double the time."""
        threads, shared = torch.get_num_threads(), self.fixed + rows * self.row > _WORTH_SHARING
        if threads == 1 or self.factor > 1 or shared or calls * self.call < _WORTH_SWITCHING:
            yield
            return
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)

    @property
    def chunk_rows(self) -> int:
        """Rows whose intermediates fit a last-level cache, and so of one autograd graph.

        A long loop gets more, or its time would grow with the square of its length.
        """
        cached = _CACHE_BYTES * self.factor / self.row_bytes
        return int(
            min(max(cached, min(self.call / self.row, _CACHES_IN_MEMORY * cached), 8), 1 << 16)
        )

    def in_chunks(self, function: Batched, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Calls a function of about this cost, on few enough rows at a time."""
        if len(inputs[0]) <= self.chunk_rows:
            return function(*inputs)
        pieces = zip(*(x.split(self.chunk_rows) for x in inputs), strict=True)
        return tuple(map(torch.cat, zip(*(function(*piece) for piece in pieces), strict=True)))

    @property
    def pool_rows(self) -> int:
        return min(self.chunk_rows, _WIDEST_POOL * self.factor)
