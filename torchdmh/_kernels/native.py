"""Calls into the libraries built from ``csrc/``."""

from __future__ import annotations

import ctypes
import dataclasses
import os
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .records import Draw, Noise, Primal, Reflection, Sweep

# In the order of dmh_record_size.
_KERNELS: dict[type, str] = {
    Noise: "noise",
    Reflection: "reflect",
    Draw: "draw",
    Primal: "advance",
    Sweep: "sweep",
}


def _words(record: Any, words: list[int]) -> list[int]:
    for value in vars(record).values():
        if isinstance(value, int):
            words.append(value)
        elif isinstance(value, Tensor):
            assert value.is_contiguous()
            words.append(value.data_ptr())
        elif hasattr(value, "__dataclass_fields__"):
            _words(value, words)
        else:
            words.append(int(value or 0))
    return words


def _size(kind: Any) -> int:
    if not dataclasses.is_dataclass(kind):
        return 8
    return sum(map(_size, typing.get_type_hints(kind).values()))


def _address(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


class Library:
    """One native library. ``launch`` gives its thread count or its stream."""

    def __init__(self, path: Path, launch: Callable[[], int]) -> None:
        library = ctypes.CDLL(str(path))
        library.dmh_record_size.argtypes = [ctypes.c_int64]
        library.dmh_record_size.restype = ctypes.c_int64
        self._launch = launch
        self._functions = {}
        for index, (kind, name) in enumerate(_KERNELS.items()):
            if library.dmh_record_size(index) != _size(kind):
                raise OSError(f"{path.name} was built from other sources")
            function = getattr(library, f"dmh_{name}")
            function.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * 2
            self._functions[kind] = function

    def bind(self, record: Any) -> Callable[..., None]:
        words = _words(record, [])
        struct = (ctypes.c_int64 * len(words))(*words)
        itemsize = (record.tape.states if hasattr(record, "tape") else record.out).element_size()
        function, launch = self._functions[type(record)], self._launch()

        def call(
            log_prob: Tensor | None = None,
            extra: Tensor | None = None,
            values: Tensor | None = None,
        ) -> None:
            code = function(
                struct, _address(log_prob), _address(extra), _address(values), itemsize, launch
            )
            # Naming the record here also keeps its buffers alive for as long as the call is.
            if code:
                raise RuntimeError(f"The {type(record).__name__} kernel hit CUDA error {code}.")

        return call


def library_path(device_type: str) -> Path:
    return Path(__file__).with_name(f"libdmh_{device_type}{'.dll' if os.name == 'nt' else '.so'}")


def load(device_type: str) -> Library:
    if device_type == "cpu":
        return Library(library_path("cpu"), torch.get_num_threads)
    return Library(library_path("cuda"), lambda: torch.cuda.current_stream().cuda_stream)
