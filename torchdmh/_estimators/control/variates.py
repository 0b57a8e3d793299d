"""The fitted control variates of one expectation, and the term that they add to its gradient.

That term, the mean of ``-u . dg/dtheta``, is an ordinary mean, so it is regressed on the same
features. The regression is a set of weights on the draws that the field was fitted on, which serve
every parameter at once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._precision import widen, widest
from ..batches import Groups
from ..functional import Functional, chunks
from ..jacobian import Columns, flat_grad, real_size
from ..scores import Scores
from ..terms import AtPoints, Index, Stochastic
from .basis import Degree, Fields
from .fit import Regression, values_at
from .folds import Draws, Folds
from .residual import Residual

# The fit's own noise adds about the reciprocal of the first to the residual's variance.
_DRAWS_PER_FEATURE, _SPARSE_PER_FEATURE, _SPARE_DRAWS = 24, 4, 512
_MOST_NUMBERS, _FEWEST_PER_FEATURE = 1 << 21, 8
_GRAPHS_IN_SLOPES, _MOST_ROWS = 3, 2048


def fit_size(features: int, *, sparse: bool) -> int:
    wanted = (_SPARSE_PER_FEATURE if sparse else _DRAWS_PER_FEATURE) * features + _SPARE_DRAWS
    return min(wanted, max(_MOST_NUMBERS // features, _FEWEST_PER_FEATURE * features))


class Slopes(AtPoints):
    """The log density's gradient in the state at some draws, as ``(rows, dim)`` terms."""

    def __init__(self, functional: Functional, draws: Draws) -> None:
        super().__init__(functional.run)
        self.draws, self.chain, self.step = draws, draws.chain, draws.state - 1
        self.chunk_rows = max(self.run.density.eager_cost.chunk_rows // _GRAPHS_IN_SLOPES, 1)

    def _points(self, rows: Index) -> tuple[Tensor, Tensor, Tensor]:
        draws = self.draws[rows]
        return draws.states, draws.chain, self.run.tape.log_prob.take(draws.index)

    def integrand(self, position: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.run.density.with_slope(position, *rows)


class _Block(NamedTuple):
    """``weights``, ``(groups, rows)``, says what some of the slopes add to each of ``groups``."""

    rows: slice | Tensor
    groups: Tensor
    weights: Tensor


class Control:
    """``keep_scale`` is the share of the usual alternatives that so quiet a residual needs.

    A ``sparse`` one takes the added term from few draws, for when each has many slopes.
    """

    def __init__(
        self,
        functional: Functional,
        folds: Folds,
        degree: Degree,
        keep_scale: float,
        *,
        sparse: bool,
    ) -> None:
        self._functional, self._folds = functional, folds
        self.degree, self.keep_scale = degree, keep_scale
        size = fit_size(degree.features(functional.run.tape.dim), sparse=sparse)
        self._own = [folds.draws(fold, size if sparse else None) for fold in range(folds.count)]
        self._per_chain = sum(map(len, self._own)) / functional.run.tape.chains
        self._sources = [folds.draws(folds.source(fold), size) for fold in range(folds.count)]
        # For each fold in turn: its own draws, and then those that its fields are fitted on.
        parts = [x for pair in zip(self._own, self._sources, strict=True) for x in pair]
        ends = torch.tensor([0, *map(len, parts)]).cumsum(0).tolist()
        self._places = [ends[2 * fold : 2 * fold + 3] for fold in range(folds.count)]
        chain, state = torch.cat([x.chain for x in parts]), torch.cat([x.state for x in parts])
        self.slopes = Slopes(functional, Draws(functional.run, chain, state))

    @cached_property
    def _regressions(self) -> list[Regression]:
        return [Regression(self.degree, draws) for draws in self._sources]

    def _fit(self, functional: Functional) -> tuple[list[Fields], Residual]:
        fields = [x.fields(values_at(functional, x.draws)) for x in self._regressions]
        return fields, Residual(functional, self._folds, self.degree, fields)

    @cached_property
    def _whole(self) -> tuple[list[Fields], Residual]:
        return self._fit(self._functional)

    @property
    def residual(self) -> Residual:
        return self._whole[1]

    def _borrowed(self, fold: int, draws: Draws, weight: Tensor, counts: list[int]) -> Tensor:
        """Weights on the fold's source, one row for each run of its own ``draws``."""
        regression = self._regressions[fold]
        return regression.weights(
            regression.basis.totals(draws.position, draws.gradient, weight, counts)
        )

    def cotangents(self, source: Stochastic, directions: Tensor) -> list[Tensor]:
        """Those of ``source``'s parts and of the slopes, for each chain's row of ``directions``."""
        if directions.shape[1] > 1 and bool((directions == directions[0]).all()):
            # The loss sees one combination of the outputs, so there is one field to fit.
            direction = directions[0, :, None]
            fields, residual = self._fit(self._functional.then(lambda values: values @ direction))
            directions = torch.ones_like(directions[:, :1])
        else:
            fields, residual = self._whole
        cotangent = directions.new_zeros(len(self.slopes), self._functional.run.tape.dim)
        for fold, (begin, middle, end) in enumerate(self._places):
            own, regression = self._own[fold], self._regressions[fold]
            for output in directions.any(0).nonzero()[:, 0].tolist():
                weight = directions[own.chain, output] / self._per_chain
                borrowed = self._borrowed(fold, own, weight, [len(own)]).T
                cotangent[begin:middle] -= weight[:, None] * fields[fold].at(own.position, output)
                cotangent[middle:end] += borrowed * fields[fold].at(
                    regression.draws.position, output
                )
        return [*source.of(residual).cotangents(directions), cotangent.view(-1)]

    def _blocks(self, fold: int, group: Tensor, size: int, *, by_group: bool) -> Iterator[_Block]:
        begin, middle, end = self._places[fold]
        groups, index, counts = group[begin:middle].unique(return_inverse=True, return_counts=True)
        order = index.argsort(stable=True)
        ones = torch.ones(middle - begin, dtype=widest(group.device), device=group.device)
        if by_group:
            for one, member in zip(groups.split(1), order.split(counts.tolist()), strict=True):
                for rows in member.split(size):
                    yield _Block(begin + rows, one, -ones[None, : len(rows)])
        else:
            for part in chunks(middle - begin, size):
                present, local = index[part].unique(return_inverse=True)
                rows = slice(begin + part.start, begin + part.start + len(local))
                yield _Block(rows, groups[present], -torch.eye(len(present)).to(ones)[:, local])
        weights = self._borrowed(fold, self._own[fold][order], ones, counts.tolist())
        for part in chunks(end - middle, size):
            rows = slice(middle + part.start, min(middle + part.stop, end))
            yield _Block(rows, groups, weights[:, part])

    def _by_parameter(self, group: Tensor, wrt: Sequence[Tensor], out: Tensor) -> bool:
        columns_at = Columns(self.slopes, wrt)
        for fold, fields in enumerate(self._whole[0]):
            for rows, groups, weights in self._blocks(
                fold, group, self.slopes.chunk_rows, by_group=False
            ):
                if (columns := columns_at(rows)) is None:
                    return False
                position = self.slopes.draws[rows].position
                for parameter, column in enumerate(columns):
                    out[groups, :, parameter] += fields.sums_along(weights, position, column)
        return True

    def _by_output(self, group: Tensor, wrt: Sequence[Tensor], out: Tensor) -> None:
        for fold, fields in enumerate(self._whole[0]):
            for rows, groups, weights in self._blocks(
                fold, group, self.slopes.chunk_rows, by_group=True
            ):
                slopes, position = self.slopes(rows), self.slopes.draws[rows].position
                for output in range(out.shape[1] if slopes.requires_grad else 0):
                    field = fields.at(position, output)
                    for index, weight in zip(groups.tolist(), weights, strict=True):
                        out[index, output] += flat_grad(slopes, wrt, weight[:, None] * field)

    def _by_scores(self, group: Tensor, scores: Scores, out: Tensor) -> None:
        (_, outputs, count), dim = out.shape, self._functional.run.tape.dim
        size = min(_MOST_NUMBERS // max(count * dim, outputs * min(count, dim)) + 1, _MOST_ROWS)
        for fold, fields in enumerate(self._whole[0]):
            for rows, groups, weights in self._blocks(fold, group, size, by_group=False):
                position = self.slopes.draws[rows].position
                slopes = widen(scores.slopes(position))
                if count <= outputs:
                    each = [fields.sums_along(weights, position, x) for x in slopes.unbind(1)]
                    out[groups] += torch.stack(each, 2)
                else:
                    vectors = torch.stack([fields.at(position, k) for k in range(outputs)], 1)
                    out[groups] += torch.tensordot(weights, vectors @ slopes.mT, 1)

    def parts(self, groups: Groups, wrt: Sequence[Tensor] | Scores) -> Tensor:
        """``(groups, outputs, parameters)``: the added term, summed over the chains."""
        group = groups.of_places(self.slopes.chain, self.slopes.step)
        outputs = self._functional.layout.size
        parameters = wrt.count if isinstance(wrt, Scores) else sum(map(real_size, wrt))
        out = group.new_zeros(len(groups), outputs, parameters, dtype=widest(group.device))
        borrowed = sum(map(len, self._sources)) / len(self.slopes)
        passes = outputs * (1 + borrowed * len(groups) / self._folds.count)
        if isinstance(wrt, Scores):
            self._by_scores(group, wrt, out)
        elif not (parameters + 2 < passes and self._by_parameter(group, wrt, out)):
            self._by_output(group, wrt, out.zero_())
        # The spaced draws do not fall evenly on the groups, which is no noise in the sum.
        own = torch.cat([group[begin:middle] for begin, middle, _ in self._places])
        excess = widen(own.bincount(minlength=len(groups))) / len(own) - groups.shares
        return (out - excess.view(-1, 1, 1) * out.sum(0)) / self._per_chain
