"""``sample`` for Pyro models."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from .._chains import Chains
from .._engine.rows import spread
from .._engine.run import Run, Settings, choose_seed, simulate
from .._engine.warmup.tuning import Family
from .._errors import check_count, warn
from .._target.density import Model
from .._target.distributions import install
from .._target.layout import Context
from .._target.modes import exact_mode
from ..proposals import MALA, RandomWalk
from ..proposals._parts import with_site_indices
from ._batching import Batching
from ._centring import Centring
from ._discovery import discover
from ._program import Program
from ._records import Term
from ._start import find_start

NUM_CHAINS, NUM_STEPS = 256, 250
_CENTRING = "_centring"
_EDGE_DRAWS, _MOST_AT_AN_EDGE = 4096, 1e-3


def _pointwise(
    program: Program, names: list[str], state: Tensor, *context: Any
) -> dict[str, Tensor]:
    log_probs = program.pointwise(state, *context)
    return {name: log_probs[name] for name in names}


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
        devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with exact_mode(torch.device("cpu")), torch.random.fork_rng(devices):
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

    def sample(
        self, log_prob: Callable[..., Tensor] | None = None, prior: list[Term] | None = None
    ) -> Chains:
        """``log_prob`` may stand in for the model's own, if it has the same values.

        ``prior`` is the terms to export as the prior; by default all that are.
        """
        program, batching = self.program, self.batching
        groups = {
            "log_prior": prior or [term for term in program.terms if term.is_prior],
            "log_likelihood": [term for term in program.terms if not term.is_prior],
        }
        with exact_mode(self.start.device):
            model = Model(
                log_prob or batching.plain(program.log_prob),
                batching.quick(program.log_prob),
                batching.plain(program.values),
                batching.quick(program.values),
                {
                    name: batching.plain(partial(_pointwise, program, [x.name for x in terms]))
                    for name, terms in groups.items()
                },
                program.labels,
            )
            model, start = self._centred(model)
        run = simulate(
            model, start, self.context, self.settings, self.seed, chooses_effort=self.chooses_effort
        )
        if isinstance(centring := run.density.model.centring, Centring):
            # A learned scale only makes sense in these coordinates, should it be passed in again.
            vars(run.stepper.proposal)[_CENTRING] = centring.c
        with exact_mode(start.device):
            self._check_edges(run)
        return Chains(run)

    def _check_edges(self, run: Run) -> None:
        """Where a value has been rounded onto its support's edge, the mass beyond is cut off."""
        tape, centring = run.tape, run.density.model.centring
        index = spread(tape.chains * tape.steps, _EDGE_DRAWS, tape.states.device)
        chain, step = index // tape.steps, index % tape.steps + 1
        states = tape.states[chain, step, : tape.dim]
        states = centring.to_written(states) if isinstance(centring, Centring) else states
        # No transform rounds closer in than a quarter of this.
        far = (states.abs() > -math.log(torch.finfo(states.dtype).eps) / 4).any(1)
        if not far.any() or run.doubt is not None or not self.batching.vectorised:
            return
        context = run.density.context.arguments(run.density.rows(tape.chain_ids[chain[far]]))
        pieces = range(0, int(far.sum()), size := run.density.eager_cost.chunk_rows)
        rounded = self.batching.plain(self.program.rounded)
        inputs = states[far], *context
        lost = torch.cat(
            [rounded(*tree_map(lambda x, n=n: x[n : n + size], inputs)) for n in pieces]
        )
        share, worst = (lost.sum(0) / len(index)).max(0)
        if share > _MOST_AT_AN_EDGE:
            run.doubt = (
                f"{share:.1%} of the draws of site {list(self.program.latents)[worst]!r} are "
                f"closer to the edge of its support than {states.dtype} can tell, so mass is lost "
                "there. Use float64, or a Beta, Dirichlet or Gamma, which are exact at the edge."
            )
            warn(run.doubt)

    def _centred(self, model: Model) -> tuple[Model, Tensor]:
        """The model with its choice of centrings, if it has one, and the start to match."""
        proposal = self.settings.proposal
        assert proposal is not None
        c = vars(proposal).get(_CENTRING)
        free = Family.of(proposal, self.program.dim) is not None and not self.settings.finite
        if self.context is not None or not (free or c is not None):
            return model, self.start
        centring = Centring.of(model, self.program, self.batching, self.start)
        if centring is None:
            return model, self.start
        if c is None or c.shape != centring.c.shape or self.settings.finite:
            return centring.model(), self.start
        centring = replace(centring, c=c.to(centring.c).where(centring.moving, 1))
        return centring.model(), centring.to_sampled(self.start)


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
