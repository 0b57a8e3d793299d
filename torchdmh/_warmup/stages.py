"""The order of events in warm-up.

A proposal with a given scale only runs windows, until the chains agree. One that adapts has these:

1. **Climb.** With gradients, chains that start far out are optimised towards their own modes.
2. **Rounds** of growing length. Each is a window that fits the step size, and then a new centring,
   jumps between the modes that the chains are in, and a new covariance.
3. **Pilots.** If the density is costly, later rounds run a few chains from each mode, and all the
   others then start from their draws.
4. **Settling.** The step size alone is fitted, with the kernel that will be frozen.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._diagnostics.agreement import Agreement
from .._diagnostics.stretch import QUARTERS, Stretch
from .._diagnostics.verdict import Verdict
from .._engine.primal import Start
from .._engine.progress import Progress
from .._kernels.records import Tape
from .._precision import widen
from . import probes, shape
from .climb import climb
from .covariance import learn_covariance
from .effort import Effort
from .ensemble import PARTS, Ensemble
from .jumping import JUMPS, SEARCHES_TO_ARRIVE, ModeSearch
from .modes import Survey, basins
from .tuning import Family, Tuning, keeping_up

# The first window: mixing times, steps, and transitions over all chains.
_FIRST_TIMES, _FIRST_STEPS, _FIRST_TRANSITIONS = 2, 32, 128
_GROWTH = 1.4
_SETTLING_TRANSITIONS = 1024
# Automatic warm-up gives up after the most of: mixing times, independent draws for each dimension,
# steps over the root of the number of chains, and steps. The last two bound that.
_LIMIT_TIMES, _LIMIT_DRAWS, _LIMIT_FEW_CHAINS, _LIMIT_STEPS = 400, 100, 50_000, 5000
_MOST_STEPS, _MOST_EVALUATIONS_WITH_EFFORT = 300_000, 20_000
_LARGEST_DRIFT = 0.1  # standard deviations
_MOST_CENTRINGS = 6
_FEWEST_GUESSES, _FITS_TO_A_GUESS = 16, 2
_FEWEST_PILOTS, _PILOTS_PER_MODE = 32, 8
# More effort waits for the covariance to stop changing, but no longer than this.
_ROUNDS_BEFORE_MORE_EFFORT = 4


class Warmup:
    """Moves an ``Ensemble`` on. With an ``effort``, it chooses the proposal and the thinning.

    It leaves the first so many ``chains``. A ``guess`` is draws that may be from the target.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        effort: Effort | None,
        chains: int | None = None,
        guess: Tensor | None = None,
    ) -> None:
        self.ensemble, self.effort, self.verdict = ensemble, effort, Verdict()
        self._chain_ids = ensemble.start.chain_ids[:chains]
        self._shared = ensemble.stepper.density.is_shared
        # Climbs, jumps and pilots move whole states, as only some proposals may.
        self._roams = self._shared and ensemble.stepper.density.axes.are_open
        self._rounds = self._rounds_at_effort = self._centrings = 0
        self._search, self._jumped = ModeSearch(), False
        self._converged = False  # the last round changed nothing that calls for another
        # The steps by which all of warm-up, and all its windows, must be done.
        self._end = self._last_window = math.inf
        if ensemble.family is not None and ensemble.tuning is None:
            self._probe()
        self._guessed = guess is not None and self._learn_from(guess)

    def run(self, steps: int | None, progress: Progress) -> None:
        """Takes exactly ``steps`` steps or, for ``None``, goes on until the chains have settled."""
        self.ensemble.progress = progress
        if steps is None:
            self._until_settled()
        elif self.ensemble.family is None:
            self._as_given(steps)
        else:
            self._for(steps)
        self.ensemble.keep(self._chain_ids)

    def final_verdict(self) -> Verdict:
        longest = None if self.effort is None else self.effort.longest_time
        return replace(self.verdict, adapted=self.ensemble.family is not None, longest_time=longest)

    def works_harder(self, tape: Tape) -> bool:
        """If a finished run mixed too slowly, raises the effort, if it can, for another warm-up."""
        if self.effort is None or self.verdict.gave_up or tape.steps < _FIRST_STEPS:
            return False
        agreement = Agreement.of(Stretch.of(tape), shared_target=self._shared)
        if self.effort.is_enough(agreement) or not self._raise_effort(agreement):
            self.verdict = replace(self.verdict, of_draws=agreement)
            return False
        self.ensemble.start = Start.after(tape)
        return True

    # ---- Schedules ----

    @property
    def _room(self) -> float:
        return self._last_window - self.ensemble.start.step

    def _first_window(self) -> float:
        few = _FIRST_TRANSITIONS / self.ensemble.chains
        return max(_FIRST_TIMES * self.ensemble.mixing_time, _FIRST_STEPS, few)

    def _as_given(self, steps: int) -> None:
        judged = steps // 2 if steps >= 2 * _FIRST_STEPS and self._shared else 0
        self.ensemble.settle(steps - judged)
        if judged:
            self._judge(self.ensemble.window(judged))

    def _for(self, steps: int) -> None:
        ensemble, length = self.ensemble, self._first_window()
        self._end = ensemble.start.step + steps
        # The last round's jumps come out of the steps for settling.
        self._last_window = self._end - max(steps // PARTS, min(JUMPS, steps // QUARTERS))
        while (room := self._room) >= 2 * PARTS:
            length = self._round(room if room < length * (1 + _GROWTH) else length)
        ensemble.settle(int(self._end) - ensemble.start.step)

    def _until_settled(self) -> None:
        ensemble, chains = self.ensemble, len(self._chain_ids)
        limit = ensemble.mixing_time * max(_LIMIT_TIMES, _LIMIT_DRAWS * ensemble.dim / chains)
        limit = min(max(limit, _LIMIT_FEW_CHAINS / math.sqrt(chains), _LIMIT_STEPS), _MOST_STEPS)
        length = self._first_window()
        while True:
            length = self._round(length)
            if (self.verdict.settled or self._stays_at_guess()) and self._converged:
                break
            cost = ensemble.evaluations + length * ensemble.stepper.traits.evaluations
            costly = self.effort is not None and cost > _MOST_EVALUATIONS_WITH_EFFORT
            if ensemble.start.step + length > limit or costly:
                self.verdict = replace(self.verdict, gave_up=True)
                break
            self._choose_pilots()
        if ensemble.family is not None:
            steps = max(_SETTLING_TRANSITIONS // chains, 2 * PARTS)
            if ensemble.chains > chains:
                ensemble.keep(self._chain_ids)
            elif ensemble.chains < chains:
                ensemble.fan_out(self._stretch.last(3), self._chain_ids)
                steps = max(steps, round(ensemble.mixing_time))
            ensemble.settle(steps)

    def _round(self, length: float) -> float:
        """Returns the length of the next."""
        ensemble, family = self.ensemble, self.ensemble.family
        if not self._rounds and self._climb() and self._end == math.inf:
            self._choose_pilots()
        self._rounds, self._rounds_at_effort = self._rounds + 1, self._rounds_at_effort + 1
        stretch = ensemble.window(int(length))
        self._converged = True
        if self._shared or self._end == math.inf:
            self._judge(stretch)
        if family is None:
            return length * _GROWTH
        self._stretch = stretch = self._recentre(stretch)
        survey = self._visit_modes(stretch)
        if family.shaped:
            self._learn_covariance(family, stretch, survey)
        room = min(length, self._room)
        if self._tuning.modes is not None and room >= 2 * PARTS:
            self._judge(ensemble.window(int(room), jumps=True))
        return self._first_window() if self._review_effort(stretch, survey) else length * _GROWTH

    # ---- Stages ----

    @property
    def _tuning(self) -> Tuning:
        assert self.ensemble.tuning is not None
        return self.ensemble.tuning

    def _judge(self, stretch: Stretch) -> None:
        found = Agreement.of(stretch, shared_target=self._shared)
        settled = found.mixed and found.chains_agree and found.drift <= _LARGEST_DRIFT
        self._stretch, self.verdict = stretch, Verdict(found, settled)

    def _probe(self) -> None:
        ensemble, density = self.ensemble, self.ensemble.stepper.density
        assert ensemble.family is not None
        dense = ensemble.dim <= shape.DENSE_LIMIT
        if self.effort is not None:
            dense |= shape.is_affordable(ensemble.dim, density.quick_cost)
        ensemble.tuning = ensemble.family.first(density, ensemble.start, dense)

    def _learn_from(self, guess: Tensor) -> bool:
        """Takes a centring and a covariance from it, and says whether it seems right."""
        ensemble, family = self.ensemble, self.ensemble.family
        if family is None or not family.shaped or len(guess) < _FEWEST_GUESSES:
            return False
        stretch = Stretch.of_draws(ensemble.stepper.density, guess, ensemble.mixing_time)
        for _ in range(_FITS_TO_A_GUESS):
            stretch = self._recentre(stretch)
        for _ in range(_FITS_TO_A_GUESS):
            self._learn_covariance(family, stretch, None)
        ensemble.tuning = replace(self._tuning, steps=family.standard(self._tuning.tril).steps)
        return shape.are_from_target(self._tuning.tril, widen(stretch.rows.flatten(0, 1)))

    def _stays_at_guess(self) -> bool:
        """Chains that began in the target need not cross it first. Their draws are judged later."""
        found = self.verdict.agreement
        return self._guessed and found is not None and found.chains_agree and not found.drift

    def _climb(self) -> bool:
        """Whether any chain was far out."""
        ensemble = self.ensemble
        if ensemble.family is None or not self._roams or not ensemble.stepper.proposal.needs_grad:
            return False
        start = climb(ensemble.stepper.density, ensemble.start, self._tuning.tril)
        if start is not None:
            ensemble.start = start
            if not self._guessed:
                self._probe()
        return start is not None

    def _recentre(self, stretch: Stretch) -> Stretch:
        """Moves everything to better coordinates, if the model offers any."""
        ensemble, density = self.ensemble, self.ensemble.stepper.density
        assert ensemble.family is not None
        # A scale that the user gave is in the model's own coordinates.
        all_ours = len(ensemble.family.shaped) == len(ensemble.family.goals)
        all_ours &= density.axes.are_open
        if density.model.decode is None or not all_ours or self._centrings >= _MOST_CENTRINGS:
            return stretch
        late = stretch.of_chains(keeping_up(stretch.log_prob.mean(1), stretch.dim)).last(2)
        better = density.model.recentred(
            late.position.flatten(0, 1), late.worth(self.ensemble.mixing_time)
        )
        if better is None:
            return stretch
        model, convert = better
        density = density.with_model(model, convert(density.start))
        start = ensemble.start.moved_to(density, convert(ensemble.start.states[:, : stretch.dim]))
        moved = stretch.moved_to(density, convert(stretch.position.flatten(0, 1)))
        if not (start.log_prob.isfinite().all() and moved.log_prob.isfinite().all()):
            return stretch
        ensemble.stepper, ensemble.start = replace(ensemble.stepper, density=density), start
        self._centrings, self._search, self._converged = self._centrings + 1, ModeSearch(), False
        self._rounds_at_effort = 0
        self._probe()
        return moved

    def _visit_modes(self, stretch: Stretch) -> Survey | None:
        """Leaves in the tuning the modes that need a jump for good."""
        ensemble, search, found = self.ensemble, self._search, self.verdict.agreement
        ensemble.tuning = replace(self._tuning, modes=None)
        if not self._roams or found is None or (found.chains_agree and search.known is None):
            return None
        survey = search.visit(ensemble, stretch, int(min(JUMPS, self._end - ensemble.start.step)))
        # The local proposal gets one more round, with a covariance that spans the modes.
        if search.separate_for > 1 or (search.separate_for and self._room < 2 * PARTS):
            ensemble.tuning = replace(self._tuning, modes=search.known)
        elif search.separate_for:
            self._converged = False
        return survey

    def _learn_covariance(self, family: Family, stretch: Stretch, survey: Survey | None) -> None:
        ensemble, late = self.ensemble, stretch.last(3)
        chains = torch.arange(len(late.rows), device=late.rows.device)
        if not self._shared:
            group = chains
        elif survey is None:
            group, chains = 0 * chains, keeping_up(late.log_prob.mean(1), late.dim)
        else:
            # Until the jump is needed the covariance spans all modes, and may be enough to cross.
            group, chains = survey.label * (self._tuning.modes is not None), survey.useful
        mixed = self.verdict.agreement is None or self.verdict.agreement.mixed
        # Gradients do not see a step either.
        mixed |= self.effort is not None and self.effort.has_steps
        tuning, converged = learn_covariance(
            family,
            self._tuning,
            late.of_chains(chains),
            group[chains],
            ensemble.stepper.density,
            mixed=mixed,
            time=self.ensemble.mixing_time,
        )
        ensemble.tuning = family.confined(tuning, ensemble.stepper.density, ensemble.start)
        self._converged &= converged

    def _choose_pilots(self) -> None:
        ensemble, density = self.ensemble, self.ensemble.stepper.density
        # Below this many rows a call is mostly overhead, so fewer chains would save little.
        count = max(_FEWEST_PILOTS, math.ceil(density.cost.call / density.cost.row))
        if ensemble.family is None or not self._roams or 2 * count > ensemble.chains:
            return
        position, most = ensemble.start.states[:, : ensemble.dim], count // _PILOTS_PER_MODE
        label = basins(density, position, ensemble.start.log_prob, most)
        if label.min() >= 0:
            ensemble.narrow(count, label)

    def _review_effort(self, stretch: Stretch, survey: Survey | None) -> bool:
        """Whether the effort was raised."""
        found = self.verdict.agreement
        if self.effort is None or found is None:
            return False
        patient = self._rounds_at_effort < _ROUNDS_BEFORE_MORE_EFFORT
        early = self._rounds_at_effort < _ROUNDS_BEFORE_MORE_EFFORT + SEARCHES_TO_ARRIVE
        if early and survey is not None and self._tuning.modes is None:
            # The jumps have just dealt with the other chains.
            found = Agreement.of(stretch.of_chains(survey.useful))
        # Chains that have only just jumped have yet to spread over their new mode.
        unsettled, self._jumped = self._rounds_at_effort == 1 or self._jumped, survey is not None
        if self.effort.is_enough(found):
            return False
        if patient and (found.drift or not self._converged or unsettled):
            self._converged = False
            return False
        return self._raise_effort(found)

    def _raise_effort(self, found: Agreement) -> bool:
        ensemble, effort = self.ensemble, self.effort
        assert effort is not None
        first = effort.leapfrogs == 1 and not effort.has_steps
        if first and probes.has_steps(ensemble.stepper.density, self._stretch):
            self.effort = replace(effort, has_steps=True)
        else:
            self.effort = effort.raised(found, jumps=self._tuning.modes is not None)
        if replace(self.effort, thin=effort.thin) != effort:
            ensemble.family = self.effort.family()
            ensemble.stepper = replace(ensemble.stepper, proposal=ensemble.family.template)
            self._rounds_at_effort, self._converged = 0, False
        return self.effort != effort
