"""Trials of whether rarely visited states matter, from the proposals on the tape.

A covariance sees only the states that were visited. Alternatives also see those that were proposed.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.rows import spread, take_rows
from ..._kernels.records import Outcome
from ..._run.run import Run
from ..._target.parameters import ParameterCopies, multipliers
from ..branches import Branches
from ..functional import Functional, chunks
from ..teams import Teams

_MOST_PROPOSALS = 1 << 16
# Fewer moves than this are a handful, unless they are this share of all the accepted ones.
_HANDFUL, _COMMON = 30, 0.01
# Proposals this improbable lead where the draws seldom or never go. On ordinary targets they have
# about a millionth of the coupled estimator's squared weights.
_UNVISITED, _NEGLIGIBLE = 1e-4, 0.01
_ROUNDINGS = 16


class Effort(NamedTuple):
    """Of the trial in ``weight_squares``."""

    rows: int  # of each kind, in each half
    passes: tuple[int, int]  # for the usual and for the improbable branch points
    widest: float  # a tensor with more entries than this counts as a whole


# The first is for training loops. A network always has some unit that acts only far from the draws,
# and no loss rests on it.
QUICK, THOROUGH = Effort(64, (2, 1), 16), Effort(512, (4, 4), torch.inf)


def rare_states_matter(functional: Functional) -> bool:
    """A proposal of acceptance probability ``a`` that would change ``f`` by ``d`` adds ``a d^2`` to
    the expected squared jump. This is whether a handful of accepted moves would carry most of that.
    """
    run, tape = functional.run, functional.run.tape
    move = (tape.log_ratio.exp() > 0).view(-1).nonzero()[:, 0]
    tried = move[spread(len(move), _MOST_PROPOSALS * run.settings.thin, move.device)]
    second, fourth = tape.log_ratio.new_zeros(2, functional.layout.size)
    for rows in chunks(len(tried), functional.cost.chunk_rows // 2):
        chain = tried[rows] // tape.steps
        both = [take_rows(tape.proposals, tried[rows]), take_rows(tape.states, tried[rows] + chain)]
        chain_ids = tape.chain_ids[chain].repeat(2)
        windows = torch.cat(both)[:, None, : tape.dim]
        after, before = functional.evaluate(windows, chain_ids, *run.density.rows(chain_ids)).chunk(
            2
        )
        square = (after - before).square().nan_to_num(0, 0)
        acceptance = tape.log_ratio.take(tried[rows]).clamp(max=0).exp()
        second, fourth = second + acceptance @ square, fourth + acceptance @ square.square()
    moves = second.square() / fourth * len(move) / max(len(tried), 1)
    accepted = int((tape.outcome == Outcome.ACCEPTED).sum())
    return bool((moves < min(_HANDFUL, _COMMON * accepted)).any())


def weight_squares(
    run: Run, branches: Branches, half: Tensor, improbable: Tensor, effort: Effort
) -> Tensor:
    """``(2, 2, parameters)``: sums of ``(a dr/dtheta)^2``, estimated with random multipliers.

    The axes are the chains' ``half``, and whether the branch points are ``improbable``.
    """
    density, tape, size = run.density, run.tape, branches.weight.abs()
    kind = 2 * half[branches.chain] + improbable
    ranks = (kind == torch.arange(4, device=kind.device)[:, None]).cumsum(1)
    counts, wanted = ranks[:, -1:], min(effort.rows, max(density.eager_cost.chunk_rows // 2, 1))
    turn = torch.arange(wanted, device=kind.device)
    rows = torch.searchsorted(ranks, turn * counts // wanted + 1).clamp_(max=len(kind) - 1)
    scale = size[rows] * (counts.to(size) / wanted).sqrt()
    states, chain, _ = branches.points(rows.view(-1))
    states, chain_ids = (
        x.unflatten(0, (2, 4, wanted)).transpose(0, 1).flatten(1, 2)
        for x in (states[:, : tape.dim], tape.chain_ids[chain])
    )
    noise = multipliers(max(effort.passes), scale[0]) * scale[:, None]
    # A parameter that only shifts the density leaves rounding errors, which must not cancel to 0.
    skew = 1 + _ROUNDINGS * torch.finfo(run.fingerprint.values.dtype).eps
    noise, copies, found = torch.cat([noise, -noise], 2), ParameterCopies(), []
    noise[::2, :, :wanted] *= skew
    for index in range(4):
        with torch.enable_grad(), copies:
            values = density.of_chains(states[index], chain_ids[index])
        passes = effort.passes[index % 2]
        found.append(copies.squares(values, noise[index, :passes] / passes**0.5, effort.widest))
    reached = {key: square for each in found for key, square in each.items()}
    if not reached:
        return size.new_zeros(2, 2, 1)
    parts = [each[key] if key in each else 0 * x for each in found for key, x in reached.items()]
    return torch.cat([x.to(size) for x in parts]).view(2, 2, -1)


def improbable_ratio(squares: Tensor) -> Tensor:
    """Of the improbable branch points' ``squares`` to the others', in the parameter where it is
    largest."""
    return (squares[..., 1, :] / squares[..., 0, :]).nan_to_num(0).amax(-1)


def unvisited_states_matter(run: Run) -> bool:
    """Whether some parameter's gradient rests on proposals that are hardly ever accepted."""
    branches = Branches.every(run.tape, run.fingerprint.values, run.burn)
    if not (improbable := branches.weight.abs() < _UNVISITED).any():
        return False
    squares = weight_squares(run, branches, Teams.of(run).half, improbable, THOROUGH)
    return bool(improbable_ratio(squares.sum(0)) > _NEGLIGIBLE)
