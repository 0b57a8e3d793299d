"""The densities from the base to the target: ``base + beta * (target - base)`` in logarithms."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._graph.compare import agree
from .._graph.compile import compiled
from .._graph.play import played_back
from .._precision import widen
from .._target.density import Density, Rows, own_variable, slopes
from .._target.layout import Context
from .._target.rejection import within_support
from .._torch.distributions import log_density
from .._torch.modes import eagerly
from .._torch.supports import period_of
from .._torch.tensors import version
from ..proposals import Point, Random, Target


class Ends(NamedTuple):
    """States, with all that any temperature needs of them. ``gap`` is the target less the base."""

    position: Tensor
    base: Tensor
    gap: Tensor
    base_slope: Tensor | None = None
    gap_slope: Tensor | None = None

    @property
    def tensors(self) -> list[Tensor]:
        return [field for field in self if field is not None]

    def at(self, beta: Tensor) -> Point:
        log_prob = self.base + beta * self.gap
        if self.base_slope is None or self.gap_slope is None:
            return Point(self.position, log_prob)
        return Point(self.position, log_prob, self.base_slope + beta * self.gap_slope)

    def rows(self, rows: Tensor) -> Ends:
        return Ends(*(x.index_select(0, rows) for x in self.tensors))

    def joined(self, rows: Tensor, other: Ends) -> Ends:
        """Some of these rows and then all of the ``other``'s, in one copy."""
        fields = []
        for own, more in zip(self.tensors, other.tensors, strict=True):
            fields.append(whole := own.new_empty(len(rows) + len(more), *own.shape[1:]))
            torch.index_select(own, 0, rows, out=whole[: len(rows)])
            whole[len(rows) :] = more
        return Ends(*fields)


class _Repeated(Distribution):
    """For a distribution that has no ``expand``."""

    def __init__(self, one: Distribution, count: int) -> None:
        shape = torch.Size([count, *one.batch_shape])
        super().__init__(shape, one.event_shape, validate_args=False)
        self._one, self.has_rsample = one, one.has_rsample

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        draw = self._one.rsample if self.has_rsample else self._one.sample
        return draw(torch.Size([*sample_shape, self.batch_shape[0]]))

    sample = rsample

    def log_prob(self, value: Tensor) -> Tensor:
        return self._one.log_prob(value)


class Base:
    """The distribution that the chains start from. It has a graph if grad is enabled."""

    def __init__(self, given: Any, context: Context, chains: int, periodic: bool = False) -> None:
        self._given, self._context, self._chains, self._periodic = given, context, chains, periodic
        self._by_row = not isinstance(given, Distribution)
        if self._by_row and not (callable(given) and context):
            raise TypeError(
                f"base must be a distribution over one state or, with a context, a function from "
                f"its rows to a batch of them, but it is a {type(given).__name__}."
            )
        self.whole = self._of(context.tensors) if self._by_row else given
        self.shape = (self.whole.batch_shape + self.whole.event_shape)[self._by_row :]

    def again(self) -> Base:
        return Base(self._given, self._context, self._chains, self._periodic)

    def suit(self, density: Density) -> None:
        """Angles keep to the turn that they are drawn from, unless the target repeats too."""
        start, *rows = density.inputs
        if (period := period_of(self.whole)) is not None:
            self._periodic = agree(density(start, *rows), density(start + period, *rows))

    def _of(self, rows: Rows) -> Distribution:
        found, count = self._given(*self._context.arguments(rows)), len(rows[0])
        if not isinstance(found, Distribution) or found.batch_shape[:1] != (count,):
            kind = (
                f"batch shape {tuple(found.batch_shape)}" if isinstance(found, Distribution) else ""
            )
            raise ValueError(
                f"base returned {kind or f'a {type(found).__name__}'} for {count} rows of the "
                "context; it must return a distribution whose first batch axis is those rows."
            )
        return found

    def draw(self, rng: Random) -> Tensor:
        """``(chains, dim)``."""
        batch = self.whole
        if not self._by_row:
            try:
                batch = batch.expand((self._chains, *batch.batch_shape))
            except NotImplementedError:
                batch = _Repeated(batch, self._chains)
        return rng.sample(batch)[0].reshape(self._chains, -1)

    def _log_prob(self, position: Tensor, *rows: Tensor) -> Tensor:
        # An encoder need not run again for the very rows that it has seen.
        known = not self._by_row or rows[0] is self._context.tensors[0]
        distribution = self.whole if known else self._of(rows)
        value = position.view(position.shape[0], *self.shape)
        log_prob = log_density(distribution, value, periodic=self._periodic)
        return log_prob.flatten(1).sum(1) if log_prob.dim() > 1 else log_prob

    def log_prob(self, position: Tensor, *rows: Tensor) -> Tensor:
        return within_support(self._log_prob, position, *rows)


def _ends(
    target: Callable[..., Tensor], base: Base, sloped: bool, position: Tensor, *rows: Tensor
) -> Rows:
    """The fields of ``Ends`` after the position, with a graph if grad is enabled."""
    graph = torch.is_grad_enabled()
    with torch.set_grad_enabled(graph or sloped):
        # Two variables, so that one backward pass gives both gradients.
        x, y = (own_variable(position), own_variable(position)) if sloped else (position, position)
        first, last = base.log_prob(x, *rows), target(y, *rows)
        found = slopes(first + last, [x, y], graph=graph) if sloped else []
    first = widen(first)
    values = first, widen(last) - first
    if not sloped:
        return values
    start, end = (slope.nan_to_num(0, 0, 0) for slope in found)
    return *values, start, end - start


class Bridge:
    """``sloped`` says whether ``Ends`` have gradients."""

    def __init__(
        self, density: Density, base: Base, *, sloped: bool, compile: bool = False
    ) -> None:
        self.density, self.base, self.sloped = density, base, sloped
        eager, inputs = partial(_ends, density.quick, base, sloped), density.inputs
        fast = compiled("log_prob", eager, *inputs) if compile else None
        if fast is None and density.model.quick_log_prob is not None:
            fast = played_back(eager, inputs)
        self._evaluate, self._most_rows = fast or eager, density.eager_cost.chunk_rows

    def with_graph(self) -> Bridge:
        other, density, sloped = copy.copy(self), self.density, self.sloped
        other.base = base = self.base.again()

        def evaluate(*inputs: Tensor) -> Rows:
            with eagerly():
                return _ends(density, base, sloped, *inputs)

        other._evaluate = evaluate
        return other

    def ends(self, position: Tensor, *rows: Tensor) -> Ends:
        if len(position) <= max(self._most_rows, len(self.density.start)):
            return Ends(position, *self._evaluate(position, *rows))
        pieces = zip(*(x.split(self._most_rows) for x in (position, *rows)), strict=True)
        found = zip(*(self._evaluate(*piece) for piece in pieces), strict=True)
        return Ends(position, *map(torch.cat, found))

    def between(self, position: Tensor, chain_ids: Tensor) -> Tensor:
        """A late temperature's density, which has the flaws of both ends."""
        rows = self.density.rows(chain_ids)
        return 0.87 * self.density(position, *rows) + 0.13 * self.base.log_prob(position, *rows)


class Tempered(Target):
    """The target of one transition. It remembers the ``Ends`` behind its last ``Point``."""

    def __init__(self, bridge: Bridge, beta: Tensor, rows: Rows) -> None:
        super().__init__(bridge.ends, rows, bridge.density.context.keys)  # type: ignore[arg-type]
        self._bridge, self.beta = bridge, beta
        self._last: tuple[Ends, int] | None = None

    def __call__(self, position: Tensor) -> Point:
        ends = self._bridge.ends(position, *self._context)
        self._last = ends, version(position)
        return ends.at(self.beta)

    def ends_of(self, position: Tensor) -> Ends:
        if self._last is not None:
            ends, before = self._last
            if ends.position is position and version(position) == before:
                return ends
        return self._bridge.ends(position, *self._context)
