"""Trials of whether rarely visited states matter, from the proposals on the tape.

The score sees only the states that were visited. A proposal of acceptance probability ``a`` that
would change ``f`` by ``d`` adds ``a d^2`` to the expected squared jump. If a handful of accepted
moves, or fewer, would carry most of that sum, the draws cannot have shown it.
"""

from __future__ import annotations

from functools import partial

import torch

from ..._engine.rows import spread, take_rows
from ..._kernels.records import Outcome
from ..._run.run import Run
from ..branches import Branches
from ..functional import Functional, chunks
from ..pruning import relative_square

_MOST_PROPOSALS = 1 << 16
# Fewer moves than this are a handful, unless they are this share of all the accepted ones.
_HANDFUL, _COMMON = 30, 0.01
# Proposals this improbable lead where the draws seldom or never go. On ordinary targets they have
# about a millionth of the coupled estimator's squared weights.
_UNVISITED, _NEGLIGIBLE = 1e-4, 0.01


def rare_states_matter(functional: Functional) -> bool:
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


def unvisited_states_matter(run: Run) -> bool:
    """Whether some parameter's gradient rests on proposals that are hardly ever accepted."""
    branches = Branches.every(run.tape, run.fingerprint.values, run.burn)
    size = branches.weight.abs()
    rare = int((improbable := size < _UNVISITED).sum())
    if rare in (0, len(size)):
        return rare > 0
    log_ratios, rows = partial(branches.log_ratios, run.density), run.density.eager_cost.chunk_rows
    ratio = relative_square(log_ratios, size, improbable, rows // 2)
    return ratio * rare / (len(size) - rare) > _NEGLIGIBLE
