"""The user's ``f``, as a function of flat windows of states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import torch
from torch import Tensor

from .._diagnostics.schedule import identity
from .._engine import memory
from .._engine.rows import spread
from .._errors import check_count
from .._graph.compare import identical
from .._graph.compile import compiled
from .._graph.cost import Cost
from .._precision import widen
from .._run.run import Run
from .._target.checks import Fingerprint, changed_error, check_rowwise
from .._target.layout import Layout, split
from .._target.postponed import unless_equal
from .._torch.modes import exact_mode
from .windows import Windows

_PROBE_ROWS = 16
# Above this many numbers, values are recomputed rather than stored.
STORED_NUMBERS = 1 << 26

# From windows, their global chains and their context to (rows, outputs) wide values.
Evaluator = Callable[..., Tensor]


def chunks(count: int, size: int) -> list[slice]:
    return [slice(begin, begin + size) for begin in range(0, count, size)]


class Functional:
    """``f`` on one run. Its values are flat, ``(rows, outputs)``; ``layout`` shapes them again."""

    layout: Layout
    dtype: torch.dtype
    cost: Cost
    moves: bool  # whether the values have a graph
    is_checked = True  # whether the costly checks were due
    by_chain = False  # whether evaluate reads the chains that it is given
    has_f = True  # false after unpickling, if f could not travel; its values on the draws did
    # The first chunk with its graph, and chunks that were evaluated for theirs, by first row.
    _head: Tensor | None = None
    _seen: dict[int, Tensor] | None = None

    def __init__(self, run: Run, f: Callable[..., Any] | None, lag: int) -> None:
        self.run, self._f, self.lag = run, f, check_count("lag", lag, minimum=0)
        if f is not None and not callable(f):
            raise TypeError(f"f must be a function of the states, but it is a {type(f).__name__}.")
        if f is None and lag:
            raise ValueError(f"With lag={lag}, f is needed: a function of {lag + 1} states.")
        if lag >= run.settings.num_steps:
            raise ValueError(
                f"lag={lag} needs at least {lag + 1} draws in each chain, but num_steps is "
                f"{run.settings.num_steps}."
            )
        self.windows = Windows.of(run, lag)
        with run.schedule.turn("f", identity(f), lag) as turn:
            self.is_checked = turn.due
            if turn.due:
                self._take_fingerprint()
                if f is not None:
                    check_rowwise("f", self.of_chains, *self._probe, relative=True)
            self.cost = turn.cost = turn.cost or Cost.measure(self._quick, *self._inputs)
            if not run.settings.compile and run.density.model.quick_decode is None:
                self._head = self._first(*self.windows.at(slice(0, self.cost.chunk_rows)))
                self._seen = {0: self._head.detach()} if self.is_small else None
            if not turn.due and (self._head is None or self.moves):
                self._take_fingerprint()

    @cached_property
    def _probe(self) -> tuple[Tensor, Tensor]:
        return self.windows.at(spread(len(self.windows), _PROBE_ROWS, self.windows.chain.device))

    @property
    def _inputs(self) -> tuple[Tensor, ...]:
        return self._probe[0], *self.run.density.rows(self._probe[1])

    def _take_fingerprint(self) -> None:
        self._probed = self._first(self._probe[0].clone(), self._probe[1]).detach().clone()

    @cached_property
    def _probed(self) -> Tensor:
        return self.of_chains(*self._probe).detach().clone()

    @property
    def width(self) -> int:
        """How much of a row of the tape ``evaluate`` takes."""
        return self.run.tape.dim

    @property
    def source(self) -> Functional:
        """The user's own, behind any function of ours."""
        return self

    @property
    def f(self) -> Callable[..., Any] | None:
        return self._f

    def then(self, transform: Callable[[Tensor], Tensor]) -> Functional:
        """This one followed by a function of our own, between flat wide values."""
        return _Then(self, transform)

    def _raw(self, decode: Callable[..., Any] | None, windows: Tensor, *rows: Tensor) -> Any:
        density = self.run.density
        context = density.context.arguments(rows)
        states = [density.layout.unflatten(windows[:, back]) for back in range(self.lag, -1, -1)]
        if decode is not None:
            states = [decode(state, *context) for state in states]
        if self._f is None:
            return states[0]
        # f may take derivatives of its own, as for a Laplacian.
        with torch.enable_grad(), density.frozen:
            return self._f(*states, *context)

    def _first(self, windows: Tensor, chain_ids: Tensor) -> Tensor:
        """Like ``of_chains``, but finds out what ``f`` returns."""
        density = self.run.density
        # The first call has a graph, so that whatever f caches has one too.
        with torch.enable_grad():
            value = self._raw(density.model.decode, windows, *density.rows(chain_ids))
            parts = split("The result of f", value)[1]
            if "layout" not in vars(self):
                self.layout = Layout.of("The result of f", value)
            if any(part.is_complex() for part in parts):
                raise TypeError("f returned complex values. Return torch.view_as_real of them.")
            flat = self._flat(value, len(windows))
        floats = [x.dtype for x in (*parts, windows) if x.is_floating_point()]
        self.dtype = max(floats, key=lambda x: x.itemsize, default=torch.get_default_dtype())
        self.moves = flat.requires_grad
        return flat

    def _flat(self, value: Any, count: int) -> Tensor:
        flat = self.layout.checked("f", value, count).to(self.run.tape.states.device)
        return flat if flat.is_floating_point() else widen(flat)

    def of_chains(self, windows: Tensor, chain_ids: Tensor) -> Tensor:
        """The values, with their graph."""
        density = self.run.density
        return self._flat(
            self._raw(density.model.decode, windows, *density.rows(chain_ids)), len(windows)
        )

    def _quick(self, windows: Tensor, *rows: Tensor) -> tuple[Tensor]:
        model = self.run.density.model
        value = self._raw(model.quick_decode or model.decode, windows, *rows)
        flat = self._flat(value, windows.shape[0])
        return (widen(flat.detach() if flat.requires_grad else flat).contiguous(),)

    def with_graph(self, rows: slice) -> Tensor:
        """One chunk of the distinct windows. Its values are kept, to be evaluated only once."""
        if rows.start == 0 and self._head is not None:
            return self._head
        values = self.of_chains(*self.windows.at(rows))
        if self._seen is not None:
            self._seen[rows.start] = values.detach()
        return values

    @property
    def fingerprint(self) -> Fingerprint:
        # Not stored: a cycle of references would keep the tape alive until the collector ran.
        return Fingerprint("f", self.of_chains, self._probe, self._probed)

    @cached_property
    def _compiled(self) -> Callable[..., tuple[Tensor, ...]] | None:
        worthwhile = self.run.settings.compile and self.cost.call > 2 * self.cost.compiled().call
        return compiled("f", self._quick, *self._inputs) if worthwhile else None

    def evaluate(self, windows: Tensor, chain_ids: Tensor, *rows: Tensor) -> Tensor:
        """The values in the hot loops, without a graph."""
        return (self._compiled or self._quick)(windows, *rows)[0]

    def projected(self, directions: Tensor) -> Evaluator:
        """``f`` as one output: its product with each chain's row of ``directions``."""
        return partial(self._project, directions)

    def _project(
        self, directions: Tensor, windows: Tensor, chain_ids: Tensor, *rows: Tensor
    ) -> Tensor:
        own = directions[chain_ids - self.run.density.first_chain]
        return (self.evaluate(windows, chain_ids, *rows) * own).sum(1, keepdim=True)

    def on(self, windows: Windows, rows: slice, evaluate: Evaluator) -> Tensor:
        own = windows is self.windows and evaluate == self.evaluate
        if own and self._seen and rows.start in self._seen:
            return widen(self._seen.pop(rows.start))
        states, chain_ids = windows.at(rows, self.width)
        return evaluate(states, chain_ids, *self.run.density.rows(chain_ids))

    def at(self, states: Tensor, chain_ids: Tensor, evaluate: Evaluator) -> Tensor:
        """On any number of rows of a tape, where there is no lag."""
        function = lambda x, ids: (evaluate(x, ids, *self.run.density.rows(ids)),)
        return self.cost.in_chunks(function, states[:, None, : self.width], chain_ids)[0]

    def table(self, windows: Windows, evaluate: Evaluator) -> Tensor:
        """The values on all the distinct windows."""
        table = None
        for rows in chunks(len(windows), self.cost.chunk_rows):
            values = self.on(windows, rows, evaluate)
            if len(values) == len(windows):
                return values.contiguous()
            if table is None:
                table = memory.empty((len(windows), values.shape[1]), values.dtype, values.device)
            table[rows] = values
        assert table is not None
        return table

    def along(self, windows: Windows, evaluate: Evaluator) -> Tensor:
        """Like ``table``, but takes the stored values if they are the ones asked for."""
        whole = windows is self.windows and evaluate == self.evaluate
        return self.values if whole else self.table(windows, evaluate)

    @cached_property
    def values(self) -> Tensor:
        values, self._seen = self.table(self.windows, self.evaluate), None
        return values

    def stored(self, rows: Tensor | slice) -> Tensor:
        return self.values[rows]

    @property
    def is_small(self) -> bool:
        return len(self.windows) * self.layout.size <= STORED_NUMBERS

    def average(self, values: Tensor, rows: slice | Tensor = slice(None)) -> Tensor:
        """What the values of some distinct windows add to the ``(chains, outputs)`` means."""
        weights = self.windows.share[rows, None]
        means = weights.new_zeros(self.run.tape.chains, values.shape[1])
        return means.index_add_(0, self.windows.chain[rows], values * weights)

    def _means(self, stored: bool) -> Tensor:
        def part(rows: slice) -> Tensor:
            values = self.values[rows] if stored else self.on(self.windows, rows, self.evaluate)
            return self.average(values, rows)

        return reduce(Tensor.add_, map(part, chunks(len(self.windows), self.cost.chunk_rows)))

    @cached_property
    def means(self) -> Tensor:
        """``(chains, outputs)``, without a graph."""
        return self._means(stored=self.is_small)

    def verify(self, *, needed: bool) -> None:
        """Raises if ``f`` has changed.

        If the gradient ``needed`` new values, all the draws are tried, since a moved threshold
        shows on few. Otherwise it rests on the stored ones, which no change can spoil.
        """
        if self.is_checked or self.moves:
            self.fingerprint.verify()
        if needed or not self.is_small:
            means = [x.to(self.dtype) for x in (self.means, self._means(stored=False))]

            def look_closer() -> None:
                if not identical(*means):
                    raise changed_error("f")

            unless_equal(means[0], means[1], look_closer)


class _Then(Functional):
    def __init__(self, inner: Functional, transform: Callable[[Tensor], Tensor]) -> None:
        self._inner, self._transform = inner, transform
        self.run, self.lag, self.windows = inner.run, inner.lag, inner.windows
        self._probe, self._probed = inner._probe, transform(widen(inner._probed))
        self.moves = inner.moves
        self.layout, self.dtype = Layout(None, (self._probed.shape[1:],)), inner.dtype
        self.has_f = inner.has_f
        extra = 3 * self.layout.size
        self.cost = replace(
            inner.cost, row=inner.cost.row + extra, row_bytes=inner.cost.row_bytes + 8 * extra
        )

    def of_chains(self, windows: Tensor, chain_ids: Tensor) -> Tensor:
        return self._transform(widen(self._inner.of_chains(windows, chain_ids)))

    def evaluate(self, windows: Tensor, chain_ids: Tensor, *rows: Tensor) -> Tensor:
        return self._transform(self._inner.evaluate(windows, chain_ids, *rows)).contiguous()

    def on(self, windows: Windows, rows: slice, evaluate: Evaluator) -> Tensor:
        if windows is self.windows and evaluate == self.evaluate and "values" in vars(self._inner):
            return self.stored(rows)
        return super().on(windows, rows, evaluate)

    def stored(self, rows: Tensor | slice) -> Tensor:
        if self._inner.is_small or "values" in vars(self._inner):
            return self._transform(self._inner.stored(rows))
        return self.values[rows]

    @property
    def source(self) -> Functional:
        return self._inner.source

    def verify(self, *, needed: bool) -> None:
        self._inner.verify(needed=needed)


def on_draws(run: Run, function: Callable[..., dict[str, Tensor]]) -> dict[str, Tensor]:
    """``(chains, num_steps, ...)`` values of one of the model's own functions of the state."""
    density, parts = run.density, []
    with exact_mode(run.tape.states.device):
        run.verify()
        windows = Windows.of(run)
        for rows in chunks(len(windows), density.eager_cost.chunk_rows):
            states, chain_ids = windows.at(rows)
            context = density.context.arguments(density.rows(chain_ids))
            parts.append(function(density.layout.unflatten(states[:, 0]), *context))
        return {key: torch.cat([part[key] for part in parts])[windows.index] for key in parts[0]}
