"""``sample`` for Pyro models."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from .._chains import Chains
from .._engine.rows import spread
from .._errors import check_count, warn
from .._run.run import Run, Settings, choose_seed
from .._run.simulate import Choices, simulate
from .._target.layout import Context
from .._torch.distributions import install
from .._torch.modes import exact_mode, private_generator, refuse_transforms
from .._warmup.tuning import Family
from ..proposals import MALA, RandomWalk
from ..proposals._parts import with_site_indices
from ._model.batching import Batching
from ._model.centring import Centring
from ._model.discovery import discover
from ._model.execution import Edit
from ._model.model import PyroModel
from ._model.predictive import predictive_sites
from ._model.program import Program
from ._model.records import Term
from ._model.start import find_start, start_from
from ._tolerance import CHAINS, Tolerance, error_of_means

NUM_CHAINS, NUM_STEPS = 256, 250
_CENTRING = "_centring"
# Those of Pyro's MCMC, and of NumPyro's.
_OTHER_NAMES = {"num_samples": "num_steps", "warmup_steps": "warmup", "num_warmup": "warmup"}
_GUESSES = 2048
_EDGE_DRAWS, _MOST_AT_AN_EDGE = 4096, 1e-3


def _check_names(options: Mapping[str, Any]) -> None:
    known = [field.name for field in fields(Settings)]
    for name in options.keys() - known:
        known += "seed", "num_chains", "tolerance", "draws", "init", "factors", "kwargs"
        close = _OTHER_NAMES.get(name) or next(
            iter(difflib.get_close_matches(name, known, 1)), None
        )
        raise TypeError(
            f"There is no option {name!r}.{f' Did you mean {close}?' if close else ''} The model's "
            f"own arguments go in args or kwargs. The options include {', '.join(sorted(known))}."
        )


@dataclass(frozen=True)
class Posterior:
    """A model that is ready to sample."""

    program: Program
    batching: Batching
    start: Tensor
    context: Any
    settings: Settings
    seed: int
    choices: Choices
    tolerance: Tolerance | None

    @classmethod
    def of(
        cls,
        model: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None,
        num_chains: int | None,
        num_steps: int | None,
        init: Mapping[str, Any] | None,
        factors: Mapping[str, str] | None,
        *,
        seed: int | None = None,
        context: Any = None,
        tolerance: float | None = None,
        draws: Any = None,
        **options: Any,
    ) -> Posterior:
        if not isinstance(args, (tuple, list)):
            raise TypeError(
                f"args must be a tuple of arguments, but it is a {type(args).__name__}. "
                "For one argument, write (data,)."
            )
        refuse_transforms()
        install()
        _check_names(options)
        settings = Settings(NUM_STEPS if num_steps is None else num_steps, **options)
        for name, value in (("tolerance", tolerance), ("draws", draws)):
            if value is not None and (context is not None or settings.finite):
                raise ValueError(f"{name} is for one posterior, with no context or finite horizon.")
        if init is not None and draws is not None:
            raise ValueError("init and draws both give the starts. Pass one of them.")
        chains = NUM_CHAINS if num_chains is None else check_count("num_chains", num_chains)
        choices, sizing = Choices(settings.proposal is None and "thin" not in options), None
        if tolerance is not None:
            sizing = Tolerance(tolerance, num_steps and settings.num_steps)
            settings = replace(settings, num_steps=sizing.first_steps)
            # Warm-up starts from as many places as ever, so it finds the same modes.
            choices = replace(choices, chains=CHAINS if num_chains is None else None)
        rows, seed = Context.of(context, chains), choose_seed(seed)
        with exact_mode(torch.device("cpu")), private_generator():
            torch.default_generator.manual_seed(seed)
            program = discover(model, tuple(args), kwargs or {}, rows.row(0), factors or {})
            if draws is None:
                start, batching = find_start(program, init, chains, rows)
            else:
                start, batching, guess = start_from(program, draws, chains)
                choices = replace(choices, guess=guess)
        if settings.proposal is None:
            # A finite run never adapts, and a walk's gradient asks the least of the density.
            settings = replace(settings, proposal=RandomWalk() if settings.finite else MALA())
        else:
            sites = {name: place.columns for name, place in program.latents.items()}
            settings = replace(settings, proposal=with_site_indices(settings.proposal, sites))
        return cls(program, batching, start, context, settings, seed, choices, sizing)

    @classmethod
    def like(cls, run: Run, edit: Edit) -> Posterior:
        """The model of ``run``, to be sampled likewise. The edit must keep its draws possible."""
        model, tape = cast(PyroModel, run.density.model), run.tape
        model.batching.check_unchanged()
        draws = tape.states[:, 1:, : tape.dim].transpose(0, 1)
        guess = draws[spread(tape.steps, _GUESSES // tape.chains + 1, draws.device)].flatten(0, 1)
        guess, program = model.written(guess)[0], model.batching.program.edited(edit)
        choices = Choices(
            run.verdict is not None and run.verdict.longest_time is not None, guess=guess
        )
        settings = replace(run.settings, thin=1) if choices.effort else run.settings
        batching = Batching(program, guess[-1], run.density.context)
        return cls(
            program,
            batching,
            guess[-tape.chains :],
            None,
            settings,
            choose_seed(tape.seed + 1),
            choices,
            None,
        )

    @property
    def prior(self) -> list[Term]:
        predictive = predictive_sites(self.batching)
        return [x for x in self.program.terms if x.is_prior and not predictive.issuperset(x.sites)]

    def sample(
        self, prior: list[Term] | None = None, error_of: Callable[[Run], float] = error_of_means
    ) -> Chains:
        """``prior`` is the terms to export as the prior; by default ``self.prior``.

        ``error_of`` gives what must be within the tolerance.
        """
        names = [term.name for term in prior or self.prior]
        with exact_mode(self.start.device):
            centring, start, choices = self._centring(), self.start, self.choices
            if centring is not None and not centring.is_written:
                # The proposal that brought this centring has its scale too.
                start, choices = centring.to_sampled(start), replace(choices, guess=None)
        if self.tolerance is not None:
            choices = replace(choices, more_steps=partial(self.tolerance.more_steps, error_of))
        model = PyroModel(self.batching, names, centring)
        run = simulate(model, start, self.context, self.settings, self.seed, choices=choices)
        model = cast(PyroModel, run.density.model)
        if model.centring is not None:
            # A learned scale only makes sense in these coordinates, should it be passed in again.
            vars(run.stepper.proposal)[_CENTRING] = model.centring.c
        with exact_mode(start.device):
            self._check_edges(run, model.centring)
        return Chains(run)

    def _check_edges(self, run: Run, centring: Centring | None) -> None:
        """Where a value has been rounded onto its support's edge, the mass beyond is cut off."""
        tape = run.tape
        index = spread(tape.chains * tape.steps, _EDGE_DRAWS, tape.states.device)
        chain, step = index // tape.steps, index % tape.steps + 1
        states = tape.states[chain, step, : tape.dim]
        states = states if centring is None else centring.to_written(states)[0]
        # No transform rounds closer in than a quarter of this.
        far = (states.abs() > -math.log(torch.finfo(states.dtype).eps) / 4).any(1)
        if not far.any() or run.doubt is not None or self.batching.of("log_prob").cause:
            return
        rounded = lambda *inputs: (self.batching("rounded", *inputs, frozen=True),)
        context = run.density.rows(tape.chain_ids[chain[far]])
        (lost,) = run.density.eager_cost.in_chunks(rounded, states[far], *context)
        share, worst = (lost.sum(0) / len(index)).max(0)
        if share > _MOST_AT_AN_EDGE:
            run.doubt = (
                f"{share:.1%} of the draws of site {list(self.program.latents)[worst]!r} are "
                f"closer to the edge of its support than {states.dtype} can tell, so mass is lost "
                "there. Use float64, or a Beta, Dirichlet or Gamma, which are exact at the edge."
            )
            warn(run.doubt)

    def _centring(self) -> Centring | None:
        """The first choice among the model's centrings, if warm-up has one to make."""
        proposal = self.settings.proposal
        assert proposal is not None
        c = vars(proposal).get(_CENTRING)
        free = Family.of(proposal, self.program.dim) is not None and not self.settings.finite
        if self.context is not None or not (free or c is not None):
            return None
        centring = Centring.of(self.batching)
        if centring is None or c is None or c.shape != centring.c.shape or self.settings.finite:
            return centring
        return replace(centring, c=c.to(centring.c).where(centring.moving, 1))


def sample(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    num_chains: int | None = None,
    num_steps: int | None = None,
    tolerance: float | None = None,
    draws: Any = None,
    init: Mapping[str, Any] | None = None,
    factors: Mapping[str, str] | None = None,
    **options: Any,
) -> Chains:
    """Samples the posterior of ``model(*args, **kwargs)``, written as for Pyro's NUTS.

    ``draws`` and the argument of ``f`` are dicts of constrained values by site, deterministic and
    reparametrised sites included. Gradients reach the tensors in the arguments, ``PyroModule``
    parameters, and each ``pyro.param`` that is already in the store.

    Args:
        num_chains, num_steps: By default 256 chains of 250 draws.
        tolerance: The largest standard error wanted for any mean, in posterior standard deviations.
            It chooses the numbers that are not given. ``num_steps`` is then the most that it takes.
        draws: A fit to start from, which shortens warm-up: a ``pyro.infer.MCMC``, an ArviZ object,
            or a dict by site with one or two leading axes. It need not be right.
        init: Constrained values for some sites, shared or with a leading axis of chains. The others
            start at random, as in Pyro.
        factors: ``"prior"`` or ``"likelihood"`` (the default) for each ``pyro.factor``.
        options: Those of ``torchdmh.sample``. Proposals act on the flat, unconstrained state, and
            the default is ``MALA()``. With no ``proposal`` and no ``thin``, warm-up turns to
            ``HMC`` and to thinning where that mixes too slowly. A row of ``context`` is passed to
            the model after ``args``.
    """
    options |= {"tolerance": tolerance, "draws": draws}
    return Posterior.of(
        model, args, kwargs, num_chains, num_steps, init, factors, **options
    ).sample()
