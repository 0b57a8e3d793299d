"""Looks for a jump in ``f`` that moves with a parameter, because a site that ``f`` uses does.

A reparametrised or deterministic Pyro site can, and so can a latent whose support moves. Autograd
then misses the draws that cross the jump.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._engine.rows import spread
from ..._target.parameters import ParameterCopies
from ..functional import Functional
from .walls import nudged

_DRAWS, _BISECTIONS, _WIDEST_NUDGE = 2048, 12, 4
_SMALLEST_JUMP = 0.01  # of the range of f


def warn_if_jump_moves(functional: Functional, wrt: Sequence[Tensor] | None = None) -> None:
    """``wrt`` are the parameters that matter; by default all."""
    run, windows = functional.run, functional.windows
    decode = run.density.model.decode
    if decode is None or not functional.decoded_moves or not functional.has_f:
        return
    if wrt is not None:
        with torch.enable_grad():
            context = run.density.context.arguments(run.density.rows(run.tape.chain_ids[:1]))
            sites = decode(run.tape.states[:1, -1, : run.tape.dim], *context).values()
            total = torch.stack([site.sum().double() for site in sites]).sum()
        if all(x is None for x in torch.autograd.grad(total, wrt, None, True, allow_unused=True)):
            return
    count = min(_DRAWS, functional.cost.chunk_rows)
    states, chain_ids = windows.at(spread(len(windows), count, windows.chain.device))

    def at(amount: float, rows: slice = slice(None)) -> Tensor:
        with torch.enable_grad(), ParameterCopies(lambda tensor: nudged(tensor, amount)):
            return functional.of_chains(states[rows], chain_ids[rows]).detach().double()

    low, high = -float(_WIDEST_NUDGE), float(_WIDEST_NUDGE)
    below, middle, above = at(low), at(0), at(high)
    size = torch.cat([below, middle, above]).nan_to_num(0, 0, 0).aminmax(dim=0)
    bend = ((below + above - 2 * middle).abs() / (size.max - size.min)).nan_to_num(0, 0, 0)
    row, column = divmod(int(bend.argmax()), bend.shape[1])
    if bend[row, column] < _SMALLEST_JUMP:
        return
    # A jump is a change that stays however short the interval becomes.
    left, right = below[row, column], above[row, column]
    for _ in range(_BISECTIONS):
        value = at(centre := (low + high) / 2, slice(row, row + 1))[0, column]
        if (value - left).abs() > (right - value).abs():
            high, right = centre, value
        else:
            low, left = centre, value
    if (right - left).abs() > _SMALLEST_JUMP * (size.max - size.min)[column]:
        run.warn(
            "f has a jump that moves with a tensor that requires grad, so the gradient in that "
            "tensor is wrong. A site that f uses is computed from it: remove that site's "
            "reparametriser, give it a fixed support, or smooth f."
        )
