"""States that move with a parameter need ``f`` and the density to be continuous in them.

A proposal that follows the density's gradient needs that to be continuous too. The operations
decide where they can, which is cheap. Where they leave a doubt, values are checked
against slopes.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._engine.rows import spread, take_rows
from ..._graph.known import ACTIVATIONS
from ..._graph.smoothness import Flaw, findings
from ..._kernels.records import Outcome, Tape
from ..._precision import widen
from ..._target.axes import Axes
from ..._target.density import Density, slopes
from ..._target.parameters import multipliers
from ..._torch.modes import eagerly
from ..functional import Functional
from .smoothness import is_smooth
from .walls import Crossings, OfChains

_SEGMENTS = 512
_LARGEST_SEAM, _ROUNDING = 1e-3, 0.01  # of the spread, which is at least this share of the size
_NEED = (
    "The states move with a tensor that requires grad, so the gradient needs log_prob and f to be "
    "continuous"
)
_FIX = "Smooth it, or detach the start and the proposal's parameters"


def _slope(function: Callable[[Tensor], Tensor], position: Tensor) -> Tensor:
    """One mixture of the gradient's entries, with a graph."""
    with eagerly():
        (slope,) = slopes(function(position), [position], graph=True)
    return (slope * multipliers(1, slope[0])).flatten(1).sum(1)


def flaw(
    function: Callable[[Tensor], Tensor], a: Tensor, b: Tensor, *, follows_slope: bool
) -> str | None:
    """What ``function`` has between rows of ``a`` and of ``b`` that would bias the gradient."""
    found = findings(function, a, b)[0]
    kinks = [x.operation for x in found if x.flaw is Flaw.KINK]
    if follows_slope and ACTIVATIONS.intersection(kinks):
        return f"a kink ({next(filter(ACTIVATIONS.__contains__, kinks))})"
    if len(found) > len(kinks) and not is_smooth(function, a, b):
        return "a jump, or a part that autograd cannot see"
    try:
        if follows_slope and found and not is_smooth(lambda x: _slope(function, x), a, b):
            return f"a kink{f' ({kinks[0]})' if kinks else ''}"
    except RuntimeError:
        return "no second backward pass"
    return None


def segments(tape: Tape, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Some states, points of the same chains that the density allows, and those chains."""
    move = spread(tape.outcome.numel(), min(count, _SEGMENTS), tape.outcome.device)
    chain = move // tape.steps
    other = chain * tape.steps + (move + torch.arange(len(move)).to(move)) % tape.steps
    a = take_rows(tape.states, move + chain)[:, : tape.dim]
    # Proposals cross boundaries that the chains themselves seldom do.
    possible = tape.outcome.take(other) <= Outcome.ACCEPTED
    b = take_rows(tape.proposals, other)[:, : tape.dim].where(possible[:, None], a)
    return a, b, tape.chain_ids[chain]


def _has_seam(function: Callable[[Tensor], Tensor], position: Tensor, axes: Axes) -> bool:
    """Whether ``function`` jumps where a periodic coordinate wraps. Each row tries one."""
    if axes.periods is None:
        return False
    columns = axes.columns("periodic")
    column = columns[torch.arange(len(position), device=columns.device) % len(columns)]
    index = column.view(-1, *[1] * (position.dim() - 1)).expand(*position.shape[:-1], 1)
    end = axes.periods.nextafter(torch.zeros_like(axes.periods))[index]
    low, high = (widen(function(position.scatter(-1, index, x))) for x in (0 * end, end))
    values = widen(function(position))
    size = (values - values.mean(0)).abs().amax(0) + _ROUNDING * values.abs().amax(0)
    return bool(((high - low).abs() > _LARGEST_SEAM * size).any())


def check_density(density: OfChains, tape: Tape, own: Density, *, follows_slope: bool) -> None:
    """``own`` is the run's density, which ``density`` may have tempered."""
    if Crossings.of(density, tape) is not None:
        raise ValueError(
            f"{_NEED}, but log_prob is -inf or NaN at some proposals. Sample on a log or logit "
            "scale, or detach the start and the proposal's parameters."
        )
    a, b, chain_ids = segments(tape, own.eager_cost.chunk_rows)
    if _has_seam(lambda x: density(x, chain_ids), a, own.axes):
        raise ValueError(f"{_NEED}, but log_prob has a jump where a coordinate wraps. {_FIX}.")
    found = flaw(lambda x: density(x, chain_ids), a, b, follows_slope=follows_slope)
    if found is None:
        return
    if found.startswith("a jump"):
        raise ValueError(f"{_NEED}, but log_prob has {found}. {_FIX}.")
    raise ValueError(
        f"The proposal follows log_prob's gradient, but log_prob has {found}, so the gradient of "
        "this run would be biased. Use a smooth activation, such as SiLU or Softplus in place of "
        "ReLU, or use RandomWalk."
    )


def check_run(functional: Functional, *, follows_slope: bool) -> None:
    run, windows = functional.run, functional.windows
    check_density(run.density.of_chains, run.tape, run.density, follows_slope=follows_slope)

    count = min(_SEGMENTS, functional.cost.chunk_rows)
    places = spread(len(windows), count, windows.chain.device)
    a, chain_ids = windows.at(places)
    here = windows.chain[places], windows.step[places] - 1
    possible = run.tape.outcome[here] <= Outcome.ACCEPTED
    b = a.clone()
    b[:, 0] = run.tape.proposals[here][:, : run.tape.dim].where(possible[:, None], a[:, 0])
    b[::2] = windows.at(places.roll(1))[0][::2]
    if _has_seam(lambda x: functional.of_chains(x, chain_ids), a, run.density.axes):
        raise ValueError(f"{_NEED}, but f has a jump where a coordinate wraps. {_FIX}.")
    sizes = functional.fingerprint.values.abs().amax(0)
    mixture = torch.arange(len(sizes)).to(sizes).add(1).sqrt() / sizes.where(sizes > 0, 1)
    if found := flaw(
        lambda x: functional.of_chains(x, chain_ids) @ mixture, a, b, follows_slope=False
    ):
        also = ", and use RandomWalk" * follows_slope
        raise ValueError(f"{_NEED}, but f has {found}. {_FIX}{also}.")
