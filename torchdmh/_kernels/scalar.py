"""Calls into the scalar graph and program of ``csrc/``. Its twin is torch itself."""

from __future__ import annotations

import ctypes
import functools
import weakref
from collections.abc import Sequence
from ctypes import c_char_p, c_int64, c_void_p
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import native

# Each function's result, and then its arguments.
_SIGNATURES: dict[str, list[Any]] = {
    "graph": [c_void_p],
    "free_graph": [None, c_void_p],
    "constants": [None, c_void_p, c_int64, c_void_p, c_void_p],
    "apply": [c_int64, c_void_p, c_char_p, c_int64, c_int64, c_void_p, c_void_p],
    "gradient": [None, c_void_p, c_int64, c_int64, c_void_p, c_void_p],
    "program": [c_void_p, c_void_p, c_void_p, c_int64, c_int64, c_int64],
    "free_program": [None, c_void_p],
    "program_cost": [c_int64, c_void_p],
    "run_program": [None, c_void_p, c_int64, c_void_p, c_void_p, c_void_p, c_int64, c_int64],
}
MOST_NODES = 1 << 22


class Unsupported(Exception):
    """The function has no scalar program."""


@functools.cache
def _library() -> Any:
    library = ctypes.CDLL(str(native.library_path("cpu")))
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, f"dmh_{name}")
        function.restype, function.argtypes = result, arguments
    return library


class Graph:
    """Operations on single numbers. An array of nodes stands for a tensor, and node 0 for zero."""

    def __init__(self) -> None:
        try:
            self._library = _library()
        except (OSError, AttributeError) as error:
            raise Unsupported("the native library is missing or stale") from error
        self._handle, self.size, self.width = self._library.dmh_graph(), 0, 0
        weakref.finalize(self, self._library.dmh_free_graph, self._handle)

    def constants(self, values: Any) -> np.ndarray:
        values = np.asarray(values, np.float64, order="C")
        out = np.empty(values.shape, np.int64)
        self._library.dmh_constants(self._handle, out.size, values.ctypes.data, out.ctypes.data)
        return out

    def inputs(self, shape: Sequence[int]) -> np.ndarray:
        """The next columns of a program's input."""
        first, self.width = self.width, self.width + int(np.prod(shape))
        return self.apply("input", np.arange(first, self.width).reshape(1, *shape))

    def apply(self, name: str, operands: np.ndarray) -> np.ndarray:
        """Along the first axis, over which an operation of two operands is folded."""
        if self.size + operands.size // 2 > MOST_NODES:
            raise Unsupported("it is too large")
        operands = np.ascontiguousarray(operands, np.int64)
        out = np.empty(operands.shape[1:], np.int64)
        buffers = len(operands), out.size, operands.ctypes.data, out.ctypes.data
        self.size = self._library.dmh_apply(self._handle, name.encode(), *buffers)
        assert self.size > 0, name
        return out

    def gradient(self, output: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Of one node."""
        inputs, out = np.ascontiguousarray(inputs), np.empty(inputs.shape, np.int64)
        buffers = out.size, inputs.ctypes.data, out.ctypes.data
        self._library.dmh_gradient(self._handle, output.item(), *buffers)
        return out


class Program:
    """Gives ``(rows, heads)`` float64 values, and ``(rows, tails)`` more of its input's dtype.

    Attributes:
        cost: Of one row, in its simplest steps.
        width: The numbers that a row takes and gives.
    """

    def __init__(self, graph: Graph, heads: np.ndarray, tails: np.ndarray) -> None:
        library, outputs = _library(), np.concatenate([heads.ravel(), tails.ravel()])
        self._width, self._heads, self._tails = graph.width, heads.shape, tails.shape
        sizes = graph.width, heads.size, tails.size
        self.width, self.has_tails = sum(sizes), tails.size > 0
        self._handle = library.dmh_program(graph._handle, outputs.ctypes.data, *sizes)
        weakref.finalize(self, library.dmh_free_program, self._handle)
        self.cost, self._run = library.dmh_program_cost(self._handle), library.dmh_run_program

    def __call__(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        # The program trusts its buffers.
        (rows, width), dtype = inputs.shape, inputs.dtype
        assert width == self._width and inputs.is_cpu and dtype in (torch.float32, torch.float64)
        inputs = inputs.contiguous()
        heads = inputs.new_empty((rows, *self._heads), dtype=torch.float64)
        tails = inputs.new_empty((rows, *self._tails))
        buffers = inputs.data_ptr(), heads.data_ptr(), tails.data_ptr()
        self._run(self._handle, rows, *buffers, dtype.itemsize, torch.get_num_threads())
        return heads, tails
