"""The score of a run's moving edges, as terms that any estimator can add."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property, partial

import torch
from torch import Tensor

from ..._diagnostics.schedule import Schedule, identity
from ..._engine.rows import spread, take_rows
from ..._graph.comparisons import result_of
from ..._kernels.records import Tape
from ..._precision import widen
from ..._run.run import Run
from ..._target.checks import Fingerprint, changed_error
from ..._target.density import Density
from ..._target.parameters import leaves_of
from ..._torch.modes import is_dual, is_transformed
from ..batches import autocorrelation_time
from ..functional import Functional, chunks
from ..guards.walls import warn_if_support_moves
from ..terms import Index, Terms
from ..windows import Windows
from .band import Band
from .gaps import FEW_ROWS, Function, Gaps, Seen
from .search import Draws, Edges, Search

_FEWEST_DRAWS, _FEATURES, _MOST_BIAS = 20, 8, 0.05
_PROPOSALS = 1024
_WRONG = "The gradient in it is wrong."


def _functions(run: Run, functional: Functional | None) -> list[Function]:
    dim = run.tape.dim
    functions: list[Function] = [lambda x, ids: run.density.of_chains(x[:, :dim], ids)]
    if functional is not None and functional.has_f:
        functions.append(lambda x, ids: functional.source.of_chains(x.view(len(x), -1, dim), ids))
    return functions


def search(
    density: Density,
    schedule: Schedule,
    functions: list[Function],
    windows: Windows,
    subject: Hashable = None,
) -> Search | None:
    """``None`` where nothing of the state is compared with a parameter.

    Functions that compare it with no tensor at all are looked at again only when that is due.
    """
    tape = windows.tape
    with schedule.turn("edges", subject) as turn:
        if not (turn.due or turn.compares) or not tape.states.is_floating_point():
            return None
        rows = spread(len(windows), FEW_ROWS, windows.chain.device)
        few, few_ids = windows.at(rows[torch.arange(FEW_ROWS).to(rows) % len(rows)])
        first = [Seen.of(function, few.flatten(1), few_ids) for function in functions]
        turn.compares = any(seen.found for seen in first)
    if not any(seen.moving for seen in first) or not len(density.axes.continuous):
        return None
    continuous = torch.zeros(tape.dim, dtype=torch.bool, device=few.device)
    continuous = continuous.index_fill(0, density.axes.continuous, True).repeat(windows.lag + 1)
    draws = Draws(windows, density.targets, continuous, density.eager_cost.chunk_rows)
    return Search(Gaps(functions, first, few.flatten(1), few_ids), draws)


def _goes_both_ways(function: Function, tape: Tape) -> bool:
    """Whether a comparison with a parameter does, between states and their proposals."""
    move = spread(tape.outcome.numel(), _PROPOSALS, tape.outcome.device)
    chain = move // tape.steps
    points = take_rows(tape.states, move + chain), take_rows(tape.proposals, move)
    first = Seen.of(function, points[0][:FEW_ROWS, : tape.dim], tape.chain_ids[chain[:FEW_ROWS]])
    if not first.moving:
        return False
    each = [Seen.of(function, x[:, : tape.dim], tape.chain_ids[chain]) for x in points]
    a, b = ([result_of(seen.recording, x) for x in seen.moving] for seen in each)
    return len(a) != len(b) or not all(map(torch.equal, a, b))


def has_moving_edge(
    density: Density, function: Function, windows: Windows, schedule: Schedule, subject: Hashable
) -> bool:
    """For a log density whose gradient has no term for one.

    Under ``torch.func`` and in forward mode no gap can be probed, so a continuous ``where`` counts.
    """
    if is_transformed() or is_dual():
        return _goes_both_ways(function, windows.tape)
    found = search(density, schedule, [function], windows, subject)
    return found is not None and bool(found.edges() or found.faults)


def moving_edges(run: Run, functional: Functional | None = None) -> EdgeScores | None:
    """Of the density and ``f``, or for log Z of the density. Warns of any that has no term."""
    windows, rows = (
        Windows.of(run) if functional is None else functional.windows,
        run.density.eager_cost.chunk_rows,
    )
    rows = rows if functional is None else min(rows, functional.source.cost.chunk_rows)
    subject = functional and (identity(functional.source.f), functional.lag)
    found = search(run.density, run.schedule, _functions(run, functional), windows, subject)
    edges = found.edges() if found else None
    for fault in sorted(found.faults) if found else ():
        run.warn(f"{fault} {_WRONG}")
    if not (found and found.faults):
        warn_if_support_moves(run, explained=edges is not None and edges.in_density)
    if edges is None:
        return None
    if run.settings.finite or windows.lag:
        run.warn(
            "log_prob or f has an edge that moves with a tensor that requires grad, and its term "
            f"needs a stationary horizon and lag=0. {_WRONG} Smooth the step, as by a sigmoid."
        )
        return None
    return EdgeScores(run, windows, functional, edges, rows)


def is_compared(functional: Functional, tensor: Tensor) -> bool:
    """Whether the density or ``f`` reads a parameter, though no graph may lead to it."""
    x, chain_ids = functional.windows.at(slice(1))
    calls = (
        Seen.of(function, x.flatten(1), chain_ids)
        for function in _functions(functional.run, functional)
    )
    read = [
        x
        for seen in calls
        if seen.moving
        for x in seen.recording.captured.values()
        if x.requires_grad
    ]
    return any(x is tensor or any(leaf is tensor for leaf in leaves_of(x)) for x in read)


class EdgeScores(Terms):
    """At each distinct draw. With no ``functional``, their plain mean is wanted."""

    def __init__(
        self,
        run: Run,
        windows: Windows,
        functional: Functional | None,
        edges: Edges,
        chunk_rows: int,
    ) -> None:
        super().__init__(run)
        self._windows, self._functional, self._edges, self.chunk_rows = (
            windows,
            functional,
            edges,
            chunk_rows,
        )
        self.chain, self.step = windows.chain, windows.step - 1
        sites = edges.gaps.sites
        sizes = torch.tensor([0, *(site.size for site in sites)]).cumsum(0).tolist()
        self._sites = [
            (x, begin)
            for x, begin in zip(sites, sizes, strict=False)
            if edges.weight[begin : begin + x.size].any()
        ]
        band = Band(
            *map(torch.cat, zip(*map(self._near, chunks(len(self), chunk_rows)), strict=True))
        )
        self._band = band.trusted(edges.unit, self._features())
        self._scores = self._band.weights * edges.weight[self._band.entry]
        self._warn_if_few()
        probe = self._at(spread(len(self), FEW_ROWS, self.chain.device))
        self.fingerprint = Fingerprint.take("log_prob or f", edges.gaps, *probe)

    @property
    def functional(self) -> Functional:
        assert self._functional is not None
        return self._functional

    def _at(self, rows: Index) -> tuple[Tensor, Tensor]:
        x, chain_ids = self._windows.at(rows)
        return x[:, 0], chain_ids

    def _call(self, rows: Index) -> dict[int, Seen]:
        return self._edges.gaps.call(*self._at(rows), [site for site, _ in self._sites])

    def _near(self, rows: slice) -> tuple[Tensor, ...]:
        seen, edges, density, found = self._call(rows), self._edges, self.run.density, []
        if 0 in seen:
            x, chain_ids = self._at(rows)
            taped = self.run.tape.log_prob[self.chain[rows], self.step[rows] + 1]
            inputs = x, *density.rows(chain_ids)
            density.compare(seen[0].values[:, 0], taped, inputs, partial(changed_error, "log_prob"))
        target = density.targets[self.chain[rows]] if len(edges.width) > 1 else slice(None)
        for site, begin in self._sites:
            own, gap = slice(begin, begin + site.size), site.values(seen[site.function])
            width = (edges.width[:, own] * (edges.weight[own] > 0)).to(gap)[target].expand_as(gap)
            row, entry = (gap.abs() < width).nonzero(as_tuple=True)
            widths = widen(width[row, entry])
            found.append((row + rows.start, entry + begin, gap[row, entry] / widths, widths))
        joined = [torch.cat(x) for x in zip(*found, strict=True)]
        order = joined[0].argsort(stable=True) if len(found) > 1 else slice(None)
        return tuple(x[order] for x in joined)

    def _features(self) -> Tensor:
        if self._functional is None:
            return self._windows.share[:, None]
        return self.weights(
            slice(None), spread(self.functional.layout.size, _FEATURES, self.chain.device)
        )

    def _warn_if_few(self) -> None:
        """An edge of the density that no draw is near has no mass at it."""
        edges, band = self._edges, self._band
        live, units = edges.weight > 0, int(edges.unit.max()) + 1
        sides = (
            (2 * edges.unit[band.entry] + (band.u > 0)).bincount(minlength=2 * units).view(-1, 2)
        )
        own = sides[edges.unit[live]]
        counts = torch.where(
            edges.function[live] > 0, own.amin(1), own.sum(1).where(own.any(1), _FEWEST_DRAWS)
        )
        # A training loop averages over its calls.
        if (fewest := int(counts.min())) < (1 if self.run.schedule.repeated else _FEWEST_DRAWS):
            self.run.warn(
                f"Only {fewest} distinct draws lie beside an edge that moves with a tensor that "
                "requires grad, so that gradient and its error are unreliable. Take more draws, or "
                "sample a density that is tilted towards the edge."
            )

    @cached_property
    def _centre(self) -> Tensor:
        """``(chains, outputs)``. The mean of the target's other chains is unbiased."""
        means, target = self.functional.means, self.run.density.targets
        sizes = target.bincount()[target, None]
        others = (torch.zeros_like(means).index_add_(0, target, means)[target] - means) / (
            sizes - 1
        )
        if sizes.min() > 1:
            return others
        if not self._edges.in_density and len(means) > 1:
            # The score of an edge in f has mean zero, so any centre will do.
            return others.where(sizes > 1, (means.sum(0) - means) / (len(means) - 1))
        if (bias := autocorrelation_time(self.functional) / self._windows.per_chain) > _MOST_BIAS:
            self.run.warn(
                "With one short chain for a target, the gradient of an edge that moves is too "
                f"small by {min(bias, 1):.0%} or more. Take more steps, or several chains for each."
            )
        return others.where(sizes > 1, means)

    def weights(self, rows: Index, outputs: Index = slice(None)) -> Tensor:
        values, centre = self.functional.values[rows][:, outputs], self._centre[:, outputs]
        return self._windows.share[rows, None] * (values - centre[self.chain[rows]])

    def cotangent(self, directions: Tensor) -> Tensor:
        if self._functional is None:
            return self._windows.share * directions[self.chain]
        parts = chunks(len(self), self.functional.cost.chunk_rows)
        return torch.cat(
            [torch.linalg.vecdot(self.weights(x), directions[self.chain[x]]) for x in parts]
        )

    def _terms(self, rows: Index) -> Tensor:
        band, every = self._band, torch.arange(len(self), device=self.chain.device)[rows]
        first, last = (torch.searchsorted(band.row, every, right=x) for x in (False, True))
        # One draw is evaluated even so, for the graph.
        place = (last > first).nonzero()[:, 0] if (last > first).any() else every[:1] * 0
        counts, shared = (last - first)[place], all(x.is_shared for x, _ in self._sites)
        seen = self._call(every[:1] if shared else every[place])
        local = torch.repeat_interleave(counts)
        pairs = (
            torch.arange(len(local)).to(local) + (first[place] - counts.cumsum(0) + counts)[local]
        )
        gaps = self._edges.gaps.at(seen, local * (not shared), band.entry[pairs])
        total = band.u.new_zeros(len(every)).index_add(0, place[local], self._scores[pairs] * gaps)
        return total[:, None]
