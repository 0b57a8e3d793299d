"""The user's function from a state to a distribution, as a proposal inside any ``Block``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Normal

from .._target.layout import Layout
from .._torch.supports import is_plain
from .._torch.tensors import tree_map_only
from ._base import Target
from ._distributions import RowDistribution, check_distribution, regrouped
from ._random import Random

_CERTAIN = 1e4


class _KeyedRows(Tensor):
    """The flat rows of a dict state, which also give its entries by key. Reads are noted."""

    _rows: Tensor
    _entries: dict[str, Tensor]
    _read: set[str]

    @classmethod
    def of(cls, rows: Tensor, layout: Layout) -> _KeyedRows:
        keyed: Any = rows.as_subclass(cls)
        keyed._rows, keyed._entries, keyed._read = rows, layout.unflatten(rows), set()
        return keyed

    def __getitem__(self, index: Any) -> Tensor:
        if not isinstance(index, str):
            return self._flat()[index]
        self._read.add(index)
        return self._entries[index]

    def keys(self) -> Any:
        return self._entries.keys()

    def items(self) -> list[tuple[str, Tensor]]:
        return [(key, self[key]) for key in self._entries]

    def _flat(self) -> Tensor:
        self._read.update(self._entries)
        return self._rows

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(cls, cls._flat, (args, kwargs or {}))
        return func(*args, **kwargs)


def as_given(rows: Tensor, layout: Layout) -> Tensor:
    """Whole flat states, as the user's function gets them."""
    return _KeyedRows.of(rows, layout) if layout.keys else layout.unflatten(rows)


def ignores(state: Tensor, part: Layout, *, forget: bool = False) -> bool:
    """Whether ``state`` has been read only outside ``part``, since it last had to ``forget``."""
    if not isinstance(state, _KeyedRows):
        return False
    read, state._read = state._read, set() if forget else state._read
    return part.keys is not None and read.isdisjoint(part.keys)


def bounded(logits: Tensor) -> Tensor:
    """A site that is certain must not give 0 times infinity."""
    return logits.clamp(-_CERTAIN, _CERTAIN)


class Conditional:
    """``fn`` at some states, over the ``(batch, moved)`` coordinates of ``position`` alone.

    ``fn`` may describe just those, or all of a ``Block``'s part or of the state. The others are
    then left out, which needs them to be in other factors.
    """

    def __init__(
        self, fn: Callable[..., Distribution], position: Tensor, target: Target, layout: Layout
    ) -> None:
        frames, whole = target.frames(position), layout.whole or layout
        rows, self._layout, self._position = frames[-1].rows, layout, position
        self._state = as_given(rows, whole)
        given = check_distribution(fn(self._state, target))
        size = (given.batch_shape + given.event_shape).numel()
        self._rows, self._columns = next((x for x in frames if x.rows.numel() == size), frames[0])
        self._all = RowDistribution(given, self._rows)
        self.distribution = self._all.distribution

    @property
    def ignores_position(self) -> bool:
        """Whether ``fn`` has read only entries that do not move, so that it holds there too."""
        return ignores(self._state, self._layout)

    def _own(self, described: Tensor) -> Tensor:
        if self._columns is None:
            return described
        return described.gather(-1, self._columns.expand(*described.shape[:-1], -1))

    def parameter(self, name: str) -> Tensor:
        """``(batch, moved)``, for a family of single numbers."""
        return self._own(getattr(self.distribution, name).reshape(self._rows.shape))

    @property
    def is_bernoulli(self) -> bool:
        return is_plain(self.distribution, Bernoulli)

    @property
    def is_normal(self) -> bool:
        return is_plain(self.distribution, Normal)

    def sample(self, rng: Random, count: int = 1) -> Tensor:
        """``(count, batch, moved)``."""
        if self._columns is not None and self.is_bernoulli:
            own = Bernoulli(logits=self.parameter("logits"), validate_args=False)
            return rng.sample(own, count).to(self._position.dtype)
        return self._own(self._all.sample(rng, count)).to(self._position.dtype)

    def log_probs(self, position: Tensor, *, periodic: bool = False) -> Tensor:
        """``(..., batch, moved)`` to ``(..., batch, factors)``."""
        if self._columns is None:
            return self._all.log_probs(position, periodic=periodic)
        rows, columns = self._rows.expand(*position.shape[:-1], -1), self._columns
        found = self._all.log_probs(
            rows.scatter(-1, columns.expand_as(position), position.to(rows.dtype)),
            periodic=periodic,
        )
        size = rows.shape[-1] // found.shape[-1]
        factors = columns[:, ::size] // size
        whole = (size * factors[..., None] + torch.arange(size).to(factors)).flatten(1)
        if size > 1 and not torch.equal(whole, columns):
            raise ValueError(
                f"The proposal's distribution ties {size} coordinates together, and the Block "
                "moves only some of them. Return the distribution of the block alone."
            )
        return found.gather(-1, factors.expand(*found.shape[:-1], -1))

    def is_factorised(self, rng: Random) -> bool:
        """Whether each factor's density ignores the others, as a class of the user's may not."""
        first, second = self.sample(rng, 2)
        log_probs = self.log_probs(torch.stack([first, second]))
        even = torch.arange(log_probs.shape[-1], device=first.device) % 2 == 0
        mixed = self.log_probs(first.where(regrouped(even, first.shape[1]), second))
        return torch.allclose(mixed, log_probs[0].where(even, log_probs[1]), 1e-4, 1e-5)
