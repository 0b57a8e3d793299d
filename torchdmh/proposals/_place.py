"""Finds the part of a state that a ``Block`` names."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._target.layout import Layout


@dataclass(frozen=True)
class Place:
    """Where a part lies in a row, and how its own proposal sees it."""

    columns: Tensor
    span: slice | None  # the same, if they are consecutive
    layout: Layout
    dtype: torch.dtype

    @property
    def runs(self) -> Tensor:
        return self.columns.view(-1, self.layout.size)


def _indices(part: Any, dim: int) -> list[int]:
    if part is None or isinstance(part, slice):
        return list(range(dim)[part or slice(None)])
    if not all(isinstance(x, numbers.Integral) and -dim <= int(x) < dim for x in part) or any(
        isinstance(x, bool) for x in part
    ):
        raise ValueError(
            f"part must be keys, or indices into the state's {dim} flat coordinates, but it is "
            f"{part!r}. For a mask, pass mask.flatten().nonzero()."
        )
    return [int(index) % dim for index in part]


def locate(part: Any, size: int | None, start: Tensor, layout: Layout) -> Place:
    keys, entries = layout.keys or (), range(len(layout.shapes))
    by_key = isinstance(part, list) and any(isinstance(key, str) for key in part)
    if by_key and not set(part) <= set(keys):
        has = f"the keys {list(keys)}" if keys else "no keys, so give flat indices"
        raise ValueError(f"part is {part!r}, but the state has {has}.")
    columns = (
        [i for k in part for i in layout.columns(k)] if by_key else _indices(part, layout.size)
    )
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"part must name some coordinates, each once, but it is {part!r}.")
    if size is not None and len(columns) % size:
        raise ValueError(f"size={size} does not divide the part's {len(columns)} coordinates.")

    dtypes = layout.dtypes or (None,) * len(entries)
    kinds: set[torch.dtype | None] = {None}
    if layout.dtypes is not None:
        each = [dtypes[entry] for entry in entries for _ in range(layout.sizes[entry])]
        kinds = {each[column] for column in columns}
    own = Layout(None, (torch.Size([size or len(columns)]),), None, layout.whole or layout)
    if size is None and (by_key or part is None):
        chosen = [keys.index(key) for key in part] if by_key else entries
        own = replace(
            own,
            keys=tuple(part) if by_key else layout.keys,
            shapes=tuple(layout.shapes[entry] for entry in chosen),
            dtypes=tuple(dtypes[entry] for entry in chosen) if len(kinds) > 1 else None,
        )
    elif len(kinds) > 1:
        raise TypeError(
            f"part={part!r} spans entries of different dtypes. Give each its own Block."
        )
    span = slice(columns[0], columns[-1] + 1)
    return Place(
        torch.tensor(columns, device=start.device),
        span if size is None and columns == list(range(span.start, span.stop)) else None,
        own,
        (kinds.pop() if len(kinds) == 1 else None) or start.dtype,
    )
