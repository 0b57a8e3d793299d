"""``sample`` for Pyro models."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from .._chains import Chains
from .._engine.rows import spread
from .._errors import check_count, warn
from .._run.run import Run, Settings, choose_seed
from .._run.simulate import simulate
from .._target.layout import Context
from .._torch.distributions import install
from .._torch.modes import exact_mode, private_generator
from .._warmup.tuning import Family
from ..proposals import MALA, RandomWalk
from ..proposals._parts import with_site_indices
from ._model.batching import Batching
from ._model.centring import Centring
from ._model.discovery import discover
from ._model.model import Powers, PyroModel
from ._model.program import Program
from ._model.records import Term
from ._model.start import find_start

NUM_CHAINS, NUM_STEPS = 256, 250
_CENTRING = "_centring"
_EDGE_DRAWS, _MOST_AT_AN_EDGE = 4096, 1e-3


@dataclass(frozen=True)
class Posterior:
    """A model that is ready to sample."""

    program: Program
    batching: Batching
    start: Tensor
    context: Any
    settings: Settings
    seed: int
    chooses_effort: bool

    @classmethod
    def of(
        cls,
        model: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None,
        num_chains: int,
        num_steps: int,
        init: Mapping[str, Any] | None,
        factors: Mapping[str, str] | None,
        *,
        seed: int | None = None,
        context: Any = None,
        **options: Any,
    ) -> Posterior:
        if not isinstance(args, (tuple, list)):
            raise TypeError(
                f"args must be a tuple of arguments, but it is a {type(args).__name__}. "
                "For one argument, write (data,)."
            )
        install()
        settings, seed = Settings(num_steps, **options), choose_seed(seed)
        rows = Context.of(context, check_count("num_chains", num_chains))
        with exact_mode(torch.device("cpu")), private_generator():
            torch.default_generator.manual_seed(seed)
            program = discover(model, tuple(args), kwargs or {}, rows.row(0), factors or {})
            start, batching = find_start(program, init, num_chains, rows)
        chooses_effort = settings.proposal is None and "thin" not in options
        if settings.proposal is None:
            # A finite run never adapts, and a walk's gradient asks the least of the density.
            settings = replace(settings, proposal=RandomWalk() if settings.finite else MALA())
        else:
            sites = {name: place.columns for name, place in program.latents.items()}
            settings = replace(settings, proposal=with_site_indices(settings.proposal, sites))
        return cls(program, batching, start, context, settings, seed, chooses_effort)

    def sample(self, powers: Powers | None = None, prior: list[Term] | None = None) -> Chains:
        """``prior`` is the terms to export as the prior; by default all that are."""
        names = [x.name for x in prior or self.program.terms if x.is_prior]
        with exact_mode(self.start.device):
            centring = self._centring()
            start = (
                self.start
                if centring is None or centring.is_written
                else centring.to_sampled(self.start)
            )
        model = PyroModel(self.batching, names, powers, centring)
        run = simulate(
            model, start, self.context, self.settings, self.seed, chooses_effort=self.chooses_effort
        )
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
        (lost,) = run.density.by_chunks(rounded, states[far], *context)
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
    num_chains: int = NUM_CHAINS,
    num_steps: int = NUM_STEPS,
    init: Mapping[str, Any] | None = None,
    factors: Mapping[str, str] | None = None,
    **options: Any,
) -> Chains:
    """Samples the posterior of ``model(*args, **kwargs)``, written as for Pyro's NUTS.

    ``draws`` and the argument of ``f`` are dicts of constrained values by site, deterministic and
    reparametrised sites included. Gradients reach the tensors in the arguments, ``PyroModule``
    parameters, and each ``pyro.param`` that is already in the store.

    Args:
        init: Constrained values for some sites, shared or with a leading axis of chains. The others
            start at random, as in Pyro.
        factors: ``"prior"`` or ``"likelihood"`` (the default) for each ``pyro.factor``.
        options: Those of ``torchdmh.sample``. Proposals act on the flat, unconstrained state, and
            the default is ``MALA()``. With no ``proposal`` and no ``thin``, warm-up turns to
            ``HMC`` and to thinning where that mixes too slowly. A row of ``context`` is passed to
            the model after ``args``.
    """
    return Posterior.of(
        model, args, kwargs, num_chains, num_steps, init, factors, **options
    ).sample()
