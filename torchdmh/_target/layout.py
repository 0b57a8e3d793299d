"""Converts between the user's tensors or dicts and the flat rows that the engine works on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from .._torch.tensors import version

State = Tensor | Mapping[str, Tensor]


def split(name: str, value: Any) -> tuple[tuple[str, ...] | None, tuple[Tensor, ...]]:
    """The keys, if any, and the tensors of a tensor or a dict of them."""
    keys = tuple(value) if isinstance(value, Mapping) else None
    tensors = (value,) if keys is None else tuple(value.values())
    if not tensors:
        raise ValueError(f"{name} is an empty dict; it must hold at least one tensor.")
    for tensor in tensors:
        if not isinstance(tensor, Tensor):
            raise TypeError(
                f"{name} must be a tensor or a dict of tensors, but it has a "
                f"{type(tensor).__name__}. Convert it with torch.as_tensor."
            )
    return keys, tensors


@dataclass(frozen=True)
class Layout:
    """How a state, which is a tensor or a dict of them, lies in one flat row.

    Attributes:
        keys: Those of a dict, or ``None``.
        shapes: The event shape of each entry.
        dtypes: For a dict that mixes dtypes, each entry's, with ``None`` for a real one. The rows
            then have a dtype that holds them all.
        whole: Inside a ``Block``, the layout of the state that this is a part of.
    """

    keys: tuple[str, ...] | None
    shapes: tuple[torch.Size, ...]
    dtypes: tuple[torch.dtype | None, ...] | None = None
    whole: Layout | None = None

    @classmethod
    def of(cls, name: str, value: Any) -> Layout:
        keys, tensors = split(name, value)
        return cls(keys, tuple(tensor.shape[1:] for tensor in tensors))

    @cached_property
    def sizes(self) -> list[int]:
        return [shape.numel() for shape in self.shapes]

    @cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def mixes_kinds(self) -> bool:
        """Whether there are both real entries and others."""
        return self.dtypes is not None and None in self.dtypes

    def flatten(self, value: Any) -> Tensor:
        """``(batch, *event)`` to ``(batch, size)``."""
        if self.keys is None:
            return value if value.dim() == 2 else value.reshape(value.shape[0], self.sizes[0])
        parts = zip((value[key] for key in self.keys), self.sizes, strict=True)
        return torch.cat([part.reshape(part.shape[0], size) for part, size in parts], 1)

    def checked(self, name: str, value: Any, count: int) -> Tensor:
        """``flatten``, of what a function gave for ``count`` states."""
        parts = [value] if self.keys is None else [value[key] for key in self.keys]
        for part, shape in zip(parts, self.shapes, strict=True):
            if part.shape != (count, *shape):
                raise ValueError(
                    f"{name} returned shape {tuple(part.shape)} for a batch of {count} states; it "
                    f"must return ({count}, *out), with the same out for every batch. Index the "
                    "event as x[:, i], and do not reduce over the batch."
                )
        return self.flatten(value)

    def unflatten(self, flat: Tensor) -> Any:
        """``(..., size)`` to ``(..., *event)``.

        The result is always a new view. The engine reuses its buffers, and a transform with
        ``cache_size=1`` would take the same object for the same value.
        """
        if self.keys is None and len(self.shapes[0]) == 1:
            return flat.view_as(flat)
        lead = flat.shape[:-1]
        if self.keys is None:
            return flat.view(lead + self.shapes[0])
        parts = zip(self.keys, flat.split_with_sizes(self.sizes, -1), self.shapes, strict=True)
        entries = {key: x if len(shape) == 1 else x.view(lead + shape) for key, x, shape in parts}
        for key, dtype in zip(self.keys, self.dtypes or (), strict=False):
            entries[key] = entries[key] if dtype is None else entries[key].to(dtype)
        return entries

    def columns(self, key: str) -> range:
        """Where an entry of a dict lies in a row."""
        index = (self.keys or ()).index(key)
        return range(first := sum(self.sizes[:index]), first + self.sizes[index])

    def is_real(self, rows: Tensor) -> list[bool]:
        """For each coordinate of ``rows``, whether the user sees a floating-point number."""
        if self.dtypes is None:
            return [rows.is_floating_point()] * self.size
        pairs = zip(self.dtypes, self.sizes, strict=True)
        return [dtype is None for dtype, size in pairs for _ in range(size)]

    def labels(self) -> list[str]:
        """A name for each flat coordinate, such as ``beta[2]``."""
        labels = []
        for key, shape in zip(self.keys or ("x",), self.shapes, strict=True):
            indices = torch.ones(shape).nonzero().tolist()
            labels += [f"{key}{index}" if index else str(key) for index in indices]
        return labels


def flatten_init(init: Any) -> tuple[Layout, Tensor]:
    """Checks ``init`` and returns its layout and its ``(chains, dim)`` rows."""
    _, tensors = split("init", init)
    shapes = [tuple(tensor.shape) for tensor in tensors]
    if any(not shape or 0 in shape or shape[0] != shapes[0][0] for shape in shapes):
        raise ValueError(
            f"init has shape {', '.join(map(str, shapes))}; it must be (chains, *event), not "
            "empty, with the same number of chains in every entry. For one chain, use init[None]."
        )
    if any(tensor.is_complex() for tensor in tensors):
        raise TypeError("init is complex. Sample torch.view_as_real(init) instead.")
    dtypes = {tensor.dtype for tensor in tensors}
    if len({x.device for x in tensors}) > 1 or sum(x.is_floating_point for x in dtypes) > 1:
        kinds = sorted({f"{tensor.dtype} on {tensor.device}" for tensor in tensors})
        raise TypeError(
            f"init mixes {' and '.join(kinds)}. Its entries need one device, and its real entries "
            "one dtype."
        )
    layout = Layout.of("init", init)
    if len(dtypes) == 1:
        return layout, layout.flatten(init)

    common = reduce(torch.promote_types, dtypes)
    for key, tensor in init.items():
        if not tensor.is_floating_point() and not torch.equal(tensor.to(common).to(tensor), tensor):
            raise ValueError(
                f"init[{key!r}] has integers that {common} cannot hold, and a state is stored in "
                "one dtype. Make the real entries float64."
            )
    own = tuple(None if tensor.is_floating_point() else tensor.dtype for tensor in tensors)
    return replace(layout, dtypes=own), layout.flatten({k: x.to(common) for k, x in init.items()})


def number_rows(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    """Numbers the distinct rows in order of appearance. ``like`` has an integer for each row."""
    # Sorting whole rows is slow, so each is hashed, as bits so that NaN equals NaN. Two rows
    # collide less than once in four billion.
    digest, generator = torch.zeros_like(like), torch.Generator().manual_seed(0)
    if not tensors:
        return digest
    for tensor in tensors:
        rows = tensor.detach().to_dense().to(like.device).reshape(len(like), -1).contiguous()
        words = rows.view(torch.int32 if rows.element_size() >= 4 else torch.uint8).long()
        keys = torch.randint(2**63 - 1, words.shape[1:], generator=generator, device="cpu")
        digest += (words * keys.to(like.device)).sum(1)
    target = digest.unique(return_inverse=True)[1]
    chain = torch.arange(len(like), device=like.device)
    first = chain.scatter_reduce(0, target, chain, "amin", include_self=False)
    return first[target].unique(return_inverse=True)[1]


@dataclass(frozen=True)
class Context:
    """One row of data for each chain, or nothing."""

    keys: tuple[str, ...] | None = None
    tensors: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, context: Any, chains: int) -> Context:
        if context is None:
            return cls()
        keys, tensors = split("context", context)
        for tensor in tensors:
            if tensor.shape[:1] != (chains,):
                raise ValueError(
                    f"context has shape {tuple(tensor.shape)}, but there are {chains} chains; it "
                    "needs one row for each. Let log_prob close over data that all chains share."
                )
        # A graph cannot hold a tensor that was made under inference_mode.
        with torch.inference_mode(False):
            return cls(keys, tuple(x.clone() if x.is_inference() else x for x in tensors))

    def __bool__(self) -> bool:
        return bool(self.tensors)

    def arguments(self, rows: tuple[Tensor, ...]) -> tuple[Any, ...]:
        """What the user's functions receive after the states."""
        return rows if self.keys is None else (dict(zip(self.keys, rows, strict=True)),)

    def versions(self) -> list[int]:
        """These change when a tensor is changed in place."""
        return [version(x) for x in self.tensors if not x.is_inference()]

    def row(self, chain: int) -> tuple[Any, ...]:
        """The arguments of one chain, without a batch axis."""
        return self.arguments(tuple(tensor[chain] for tensor in self.tensors))
