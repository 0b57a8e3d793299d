"""``check_proposal``: tests a proposal and its coupling on a target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ._errors import warn
from ._estimators.guards.couplings import TrialMoves, lopsided, pairs, some_columns, wrong_marginal
from ._graph.compare import agree
from ._precision import widen
from ._run.run import Run, Settings, choose_seed
from ._run.simulate import Carried, simulate
from ._summary import meeting_times
from ._target.layout import State, flatten_init
from ._torch.modes import exact_mode, never_compiled
from .proposals import Move, Point, Proposal, Random

_WARMUP, _STEPS, _TRANSITIONS = 200, 64, 4096
_ROWS, _FEWEST_ROWS, _MOST_NUMBERS = 1 << 15, 4096, 1 << 22
# Rounding may part a few moves, as where a draw falls on the edge of a bin.
_MOST_PARTED = 0.002
_FEWEST_MOVES = 200
_SHORTEST_WAIT, _TIMES_TO_WAIT, _MOST_UNMET = 1000, 30, 0.02
_DRAWS_PER_DIMENSION, _RIDGE = 10, 0.02


class _Reference:
    """A distribution like the draws whose density is known, so that it can be drawn exactly.

    Coordinates that take few values are drawn apart, each as often as the chains had it. The others
    are Gaussian, within the range of the draws.
    """

    def __init__(self, draws: Tensor, continuous: Tensor) -> None:
        self._draws, self._like = widen(draws), draws
        is_real = torch.zeros_like(draws[0], dtype=torch.bool).index_fill(0, continuous, True)
        self._ordered = self._draws.sort(0).values
        distinct = (self._ordered.diff(dim=0) != 0).sum(0) + 1
        is_real &= (self._draws != self._draws.round()).any(0) & (distinct > len(draws) ** 0.5 / 4)
        self._real, self._listed = is_real, self._ordered[:, ~is_real].T.contiguous()
        real = self._draws[:, is_real]
        self._mean, centred = real.mean(0), real - real.mean(0)
        covariance = centred.T @ centred / len(real)
        ridge = min(_RIDGE + _DRAWS_PER_DIMENSION * len(covariance) / len(real), 1)
        self._tril = torch.linalg.cholesky(covariance.lerp(covariance.diag().diag(), ridge))

    def sample(self, rng: Random) -> Tensor:
        index = (rng.uniform(self._draws.shape[1]) * len(self._draws)).long()
        drawn = self._draws.gather(0, index)
        drawn[:, self._real] = self._mean + rng.normal(len(self._mean) + 1)[:, 1:] @ self._tril.T
        return drawn.to(self._like)

    def log_prob(self, position: Tensor) -> Tensor:
        position = widen(position)
        white = torch.linalg.solve_triangular(
            self._tril, (position[:, self._real] - self._mean).T, upper=False
        )
        listed = position[:, ~self._real].T.contiguous()
        counts = torch.searchsorted(self._listed, listed, right=True)
        counts -= torch.searchsorted(self._listed, listed)
        inside = ((position >= self._ordered[0]) & (position <= self._ordered[-1])).all(1)
        return (widen(counts).log().sum(0) - white.square().sum(0) / 2).where(inside, -torch.inf)


def _parted(first: Move, second: Move) -> bool:
    assert first.log_correction is not None and second.log_correction is not None
    a, b = first.point.position, second.point.position
    same = ((a == b) | (a.isnan() & b.isnan())).all(1)
    ours, theirs = widen(first.log_correction), widen(second.log_correction)
    same &= ours.isclose(theirs, 1e-3, 1e-3, equal_nan=True) | ~first.point.log_prob.isfinite()
    return bool(widen(~same).mean() > _MOST_PARTED)


def _misuse(moves: TrialMoves, current: Point) -> str | None:
    move = moves.propose(current, 0)
    if _parted(move, moves.propose(current, 0)):
        return "gave two moves for the same random numbers. Take all randomness from rng."
    if not agree(move.point.log_prob, moves.target(move.point.position).log_prob):
        return "returned a log_prob that is not that of its position. Return target(position)."
    if _parted(move, moves.couple(current, current, move, 0)):
        return (
            "has a coupling that is not faithful: at the primal's own state, it must return the "
            "primal's proposal exactly, with the same log_correction."
        )
    return None


def _wrong_correction(run: Run, draws: Tensor, chain_ids: Tensor, seed: int) -> str | None:
    """With the right correction, accepted moves are as likely backwards, for any target at all."""
    density, proposal = run.density, run.stepper.proposal
    reference = _Reference(draws, density.axes.continuous)
    moves = TrialMoves(proposal, density, chain_ids, seed)
    start = reference.sample(moves.rng(4))
    usable = reference.log_prob(start).isfinite()
    start = start.where(usable[:, None], draws)
    usable &= moves.target(start).log_prob.isfinite()
    before = moves.target(start.where(usable[:, None], draws))
    after, correction = moves.propose(before, 5)
    assert correction is not None
    log_ratio = (
        reference.log_prob(after.position) - reference.log_prob(before.position) + correction
    )
    moved = usable & after.log_prob.isfinite() & (moves.rng(6).uniform()[:, 0].log() < log_ratio)
    moved &= (after.position != before.position).any(1)
    if moved.sum() < _FEWEST_MOVES:
        warn(
            f"Only {int(moved.sum())} moves could test the correction of "
            f"{type(proposal).__name__}, which is too few. Check it on a smaller or wider target."
        )
        return None
    centre = widen(draws).mean(0)

    def features(point: Point) -> dict[str, Tensor]:
        position = widen(point.position[moved]) - centre
        return {
            "the position": torch.cat([some_columns(position), position.mean(1, True)], 1),
            "the spread": some_columns(position).abs(),
            "the distance from the centre": reference.log_prob(point.position[moved]),
            "log_prob": point.log_prob[moved] - before.log_prob[moved].median(),
        }

    found = lopsided(features(after), features(before))
    return found and (
        f"has a wrong log_correction: moves and their reverses differ in {found}. It must be "
        "log q(current | proposed) - log q(proposed | current)."
    )


def _fault(run: Run, seed: int) -> str | None:
    count = max(min(_ROWS, _MOST_NUMBERS // run.tape.dim), _FEWEST_ROWS)
    here, there, chain_ids = pairs(run.tape, count)
    moves = TrialMoves(run.stepper.proposal, run.density, chain_ids, seed)
    if found := _misuse(moves, moves.target(here)) or _wrong_correction(run, here, chain_ids, seed):
        return found
    if found := wrong_marginal(moves, here, there):
        return (
            f"has a coupling with the wrong marginal: a coupled move differs from a free one in "
            f"{found}. Averaged over the primal's proposal, couple must be distributed as propose."
        )
    wait = max(_SHORTEST_WAIT, int(_TIMES_TO_WAIT * run.stepper.traits.mixing_time))
    times = meeting_times(replace(run, settings=replace(run.settings, max_meeting_time=wait)))
    if times is not None and (unmet := float(widen(times < 0).mean())) > _MOST_UNMET:
        return (
            f"has a coupling that does not meet: {unmet:.0%} of the alternatives were still apart "
            f"after {wait:,} steps. It must pull chains together, and then give an exact copy of "
            "the primal's proposal. estimator='score' needs no coupling."
        )
    return None


@never_compiled
def check_proposal(
    proposal: Proposal,
    log_prob: Callable[..., Tensor],
    init: State,
    *,
    context: State | None = None,
    seed: int | None = 0,
) -> None:
    """Tests a proposal on a target, and raises a ``ValueError`` with the cause if it is wrong.

    It tests the Hastings correction, and that the coupling keeps its marginal, is faithful and
    meets. The tests are statistical, so a fault of a few per cent can pass. Choose a small target
    on which the chains mix well. The arguments are those of ``sample``.
    """
    if not isinstance(proposal, Proposal):
        raise TypeError(f"proposal must be a Proposal instance, but it is {proposal!r}.")
    rows, seed = flatten_init(init)[1], choose_seed(seed)
    settings = Settings(max(_STEPS, _TRANSITIONS // len(rows)), _WARMUP, proposal, progress=False)
    run = simulate(log_prob, init, context, settings, seed, Carried(warn=lambda *_: None))
    with exact_mode(rows.device):
        if found := _fault(run, seed + 1):
            raise ValueError(f"{type(proposal).__name__} {found}")
