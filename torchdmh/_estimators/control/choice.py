"""Which control variates to use, if any.

``"auto"`` weighs a small trial against counted operations, never against a clock, so that a seed
gives one answer. The cheap questions come first, since a run that it turns down may be small.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.primal import Start
from ..._engine.rows import spread
from ..._engine.speculation import best_size
from ..._errors import first_line
from ..._graph.cost import PASSES_FOR_GRADIENT
from ..._run.run import Run
from ..._target.parameters import ParameterCopies, multipliers
from ...proposals._fused import walk_factor
from ..functional import Functional
from ..guards import stein
from ..method import Method
from ..scores import Scores
from .basis import Degree
from .fit import Regression, values_at
from .folds import Folds
from .residual import row_cost
from .variates import Control, fit_size

_WIDEST_DENSE = 40
# Draws for each feature: to fit at all, to fit every pair of coordinates, and in a trial.
_FEWEST, _FEWEST_DENSE, _IN_TRIAL = 3, 6, 8
_TRIAL_ROWS, _TRIAL_OUTPUTS, _NOISE_PASSES = 256, 32, 4
# A trial may cost this share of the work without control variates.
_TRIAL_SHARE = 0.1
# The trial's gain is rough, so it must beat its cost by this factor.
_MARGIN = 1.6
_SILENT = 1e-6  # a residual with this share of f's variance is as good as none
# Below this share, alternatives are thinned by its fourth root, which gives a little of the gain
# back for a shorter wait.
_QUIET, _LEAST_KEEP_SCALE = 0.01, 1 / 8
# Counted nanoseconds, and passes of the density for each row.
_PER_TRIAL, _PER_FIT_PRODUCT, _PER_STEP_ELEMENT = 600_000, 0.06, 12
_PASSES_FOR_SLOPES, _ALTERNATIVES_PER_STEP, _CALLS_IN_GUARDS = 10, 3, 150
_FEW_SCORES, _GROUPS_IN_FOLD = 8, 32


class _Trial(NamedTuple):
    regression: Regression
    values: Tensor  # of some outputs, at the regression's draws
    shares: Tensor  # of each one's variance that is left on other draws

    @property
    def share(self) -> float:
        return float(self.shares.clamp(min=_SILENT).log().mean().exp()) if len(self.shares) else 1

    @property
    def keep_scale(self) -> float:
        worst = max(self.shares.tolist(), default=1)
        return 2.0 ** round(math.log2(min(max((worst / _QUIET) ** 0.25, _LEAST_KEEP_SCALE), 1)))


def _trial_size(degree: Degree, dim: int) -> int:
    return _IN_TRIAL * degree.features(dim) + _TRIAL_ROWS


class _Trials:
    """Fits on one fold, and measures on another."""

    def __init__(self, functional: Functional, folds: Folds) -> None:
        self._functional, self._folds, self._held = functional, folds, folds.draws(0, _TRIAL_ROWS)
        self._outputs = spread(functional.layout.size, _TRIAL_OUTPUTS, self._held.chain.device)
        self._values = values_at(functional, self._held)[:, self._outputs]

    def __call__(self, degree: Degree) -> _Trial:
        held, size = self._held, _trial_size(degree, self._functional.run.tape.dim)
        regression = Regression(degree, self._folds.draws(Folds.source(0), size))
        values = values_at(self._functional, regression.draws)[:, self._outputs]
        residual = self._values - regression.fields(values)(held.position, held.gradient)
        shares = residual.var(0, correction=0) / self._values.var(0, correction=0)
        varies = shares.isfinite() & (values != values[0]).any(0)
        return _Trial(regression, values[:, varies], shares[varies])


def _guards_cost(run: Run) -> float:
    cost = run.density.eager_cost
    return _CALLS_IN_GUARDS * (cost.call + _TRIAL_ROWS * cost.row)


def _plain_cost(functional: Functional, method: Method) -> float:
    """Of sampling and a gradient without control variates."""
    # Eager costs, so that neither compiling nor a scalar program changes the choice.
    run, tape = functional.run, functional.run.tape
    cost, proposal, passes = run.density.eager_cost, run.stepper.proposal, run.stepper.passes
    per_row = passes * cost.row + _PER_STEP_ELEMENT * (tape.dim + 4) / cost.factor
    nodes = best_size(cost, tape.chains, tape.dim, Start.acceptance) if walk_factor(proposal) else 1
    per_step = passes * cost.call / math.log2(1 + nodes) + tape.chains * per_row
    total = (tape.first_step + tape.steps) * per_step
    total += len(functional.windows) * (functional.cost.row + 2 * cost.row)
    alternatives = _ALTERNATIVES_PER_STEP * (method.estimator != "score")
    return total + alternatives * tape.outcome.numel() * per_row


def _are_many(scores: Scores | None) -> bool:
    return scores is not None and scores.count > _FEW_SCORES


class _Costs:
    """In counted nanoseconds. ``outputs`` is how many fields will be fitted."""

    def __init__(
        self,
        functional: Functional,
        folds: Folds,
        method: Method,
        outputs: int,
        scores: Scores | None,
    ) -> None:
        self._functional, self._folds, self._outputs, self._scores = (
            functional,
            folds,
            outputs,
            scores,
        )
        self._dim, self._density = functional.run.tape.dim, functional.run.density.eager_cost
        self.plain, coupled = _plain_cost(functional, method), method.estimator != "score"
        self._evaluations = len(functional.windows) * (1 + _ALTERNATIVES_PER_STEP * coupled)

    def _fit(self, degree: Degree, rows: int) -> float:
        rows, density = min(rows, self._folds.fewest_draws), self._density
        products = _PER_FIT_PRODUCT * degree.features(self._dim) ** 2 / density.factor
        evaluation = self._functional.cost.row + PASSES_FOR_GRADIENT * density.row
        return _PER_TRIAL + PASSES_FOR_GRADIENT * density.call + rows * (products + evaluation)

    def trial(self, degree: Degree) -> float:
        return self._fit(degree, _trial_size(degree, self._dim))

    def _slopes(self, degree: Degree) -> float:
        """For each draw."""
        count = 0 if self._scores is None else self._scores.count
        if count <= _FEW_SCORES:
            return _PASSES_FOR_SLOPES * self._density.row
        passes = PASSES_FOR_GRADIENT * min(count, 2 * self._dim)
        products = (
            count * self._outputs * min(degree.products(self._dim), self._dim + _GROUPS_IN_FOLD)
        )
        return passes * self._density.row + _PER_FIT_PRODUCT * products / self._density.factor

    def controlled(self, degree: Degree) -> float:
        folds, sparse = self._folds, _are_many(self._scores)
        size = fit_size(degree.features(self._dim), sparse=sparse)
        slopes = folds.count * size
        slopes += slopes if sparse else folds.run.tape.chains * folds.per_chain
        return (
            self.plain
            + self._evaluations * row_cost(self._functional, degree, self._outputs)
            + slopes * self._slopes(degree)
            + folds.count * self._fit(degree, size)
            + _guards_cost(folds.run)
        )


def _second_degree(dim: int, draws: int) -> Degree:
    dense = dim <= _WIDEST_DENSE and draws >= _FEWEST_DENSE * Degree.TWO.features(dim)
    return Degree.TWO if dense else Degree.DIAGONAL


def _adds_more_noise(functional: Functional, trial: _Trial) -> bool:
    """Whether the added term is noisier than the plain score, as where a parameter ripples.

    Both are tried on sums with random multipliers, for one mixture of the outputs.
    """
    regression, draws, density = trial.regression, trial.regression.draws, functional.run.density
    # So costly a density would not fit one graph.
    if len(draws) > density.eager_cost.chunk_rows:
        return False
    values = trial.values - trial.values.mean(0)
    values = values / values.std(0) @ multipliers(1, values[0]).T
    field = regression.fields(values).at(draws.position, 0)
    noise = multipliers(_NOISE_PASSES, values[:, 0])
    plain = noise * values[:, 0]
    plain, added = plain - plain.mean(1, keepdim=True), regression.unexplained(noise)
    with torch.enable_grad(), ParameterCopies() as copies:
        log_prob, slope = density.with_slope(draws.position, *density.rows(draws.chain_ids))
    before = copies.squares(log_prob, plain)
    after = copies.squares(slope, (weight[:, None] * field for weight in added))
    ratios = [(after[key].sum() / before[key].sum()).clamp(min=_SILENT) for key in after]
    return bool(ratios) and bool(torch.stack(ratios).log().nanmean() > 0)


def _best(functional: Functional, folds: Folds, costs: _Costs) -> _Trial | str:
    dim, draws = functional.run.tape.dim, folds.fewest_draws
    trials, best, least = None, None, costs.plain / _MARGIN
    for degree in (Degree.ONE, _second_degree(dim, draws)):
        # Once there is a gain to build on, a larger trial is no gamble.
        budget = costs.plain * (_TRIAL_SHARE if best is None else 1)
        if degree is Degree.TWO and costs.trial(degree) > budget:
            degree = Degree.DIAGONAL
        possible = draws >= _FEWEST * degree.features(dim) and costs.trial(degree) <= budget
        if possible and _SILENT * costs.controlled(degree) < least:
            trials = trials or _Trials(functional, folds)
            trial = trials(degree)
            if (cost := trial.share * costs.controlled(degree)) < least:
                best, least = trial, cost
    if trials is None:
        return "the run is too small for a trial to pay"
    return best or "in a trial they gained less than they cost"


def _choose(
    functional: Functional, method: Method, outputs: int, scores: Scores | None
) -> Control | str:
    """The control variates, or why there are none."""
    run, automatic = functional.run, method.control == "auto"
    if fault := stein.wrong_kind(functional, trust_proposal=not automatic):
        return fault
    if automatic and run.schedule.repeated and _guards_cost(run) > _plain_cost(functional, method):
        return "their checks would more than double the time of a training step"
    if automatic and run.doubt is not None:
        return "the chains may not have reached the target"
    folds, dim = Folds(run), run.tape.dim
    if fault := stein.too_few_chains(folds):
        return fault
    if automatic:
        trial = _best(functional, folds, _Costs(functional, folds, method, outputs, scores))
        if isinstance(trial, str):
            return trial
    else:
        degree = Degree.ONE if method.control == 1 else _second_degree(dim, folds.fewest_draws)
        if folds.fewest_draws < _FEWEST * degree.features(dim):
            return (
                f"a third of a target's chains has only {folds.fewest_draws:,} well-spaced draws, "
                f"too few to fit {degree.features(dim):,} coefficients"
            )
        trial = _Trials(functional, folds)(degree)
    if fault := stein.broken_identity(
        folds, coupled=method.estimator != "score", parameters=not scores
    ):
        return fault
    if automatic and not scores and _adds_more_noise(functional, trial):
        return "in a trial they added more noise than they removed"
    return Control(
        functional, folds, trial.regression.basis.degree, trial.keep_scale, sparse=_are_many(scores)
    )


def choose_control(
    functional: Functional, method: Method, outputs: int, scores: Scores | None = None
) -> Control | None:
    """Notes the choice on the run. ``outputs`` is how many fields would be fitted.

    ``scores`` take the place of the density's parameters, and must be continuous where it is.
    """
    if method.control is None or (method.control == "auto" and method.keep != "auto"):
        cause = "control is None" if method.control is None else "keep is a number"
        functional.run.control = f"none, since {cause}"
        return None
    try:
        found = _choose(functional, method, outputs, scores)
    except Warning:
        raise
    except Exception as error:
        # The plain estimator needs no gradient in the state, and no value far from the draws.
        found = f"log_prob failed in their trial ({first_line(error)})"
    if isinstance(found, Control):
        functional.run.control = found.degree.value
        return found
    if method.control != "auto":
        raise ValueError(
            f"control={method.control} cannot be trusted here, since {found}. Use control=None, or "
            "'auto', which then stays off."
        )
    functional.run.control = f"none, since {found}"
    return None
