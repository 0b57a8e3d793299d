"""The torch twin of ``csrc/``: the kernels' test oracle, and the path without them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._precision import widen
from .philox import stream
from .records import (
    LARGEST_KICK,
    Alternatives,
    Draw,
    Fused,
    Kind,
    Noise,
    Outcome,
    Pool,
    Primal,
    Purpose,
    Reflection,
    Sweep,
)


def _noise(r: Noise) -> None:
    r.out.copy_(stream(r.seed, r.chain, r.step, r.tag, r.count, r.normal, r.first_block))


def _couple(
    along: Tensor, gap_squared: Tensor, uniform: Tensor, proposed: Tensor, offset: Tensor
) -> tuple[Tensor, Tensor]:
    met = uniform.log() <= along - 0.5 * gap_squared
    reflected = proposed + (1 - 2 * along / gap_squared)[:, None] * offset
    return torch.where(met[:, None], proposed, reflected.to(proposed.dtype)), met


def _reflect(r: Reflection) -> None:
    gap = widen(r.gap)
    along, gap_squared = (gap * r.noise).sum(-1), (gap * gap).sum(-1)
    r.out[:], r.met[:] = _couple(along, gap_squared, r.uniform, r.proposed, r.offset)


class _Langevin:
    """MALA on rows of states, each a position and then its gradient."""

    def __init__(self, proposal: Fused, states: Tensor, scratch: Tensor) -> None:
        assert proposal.entries is not None
        multiply = torch.matmul if proposal.dense else torch.mul
        self._times, self._transposed, self._solve = (
            partial(multiply, other=matrix) for matrix in proposal.entries
        )
        self._position, gradient = widen(states).chunk(2, 1)
        self._kick, self._noise = self._kick_at(gradient), scratch.chunk(4, 1)[1]

    def _kick_at(self, gradient: Tensor) -> Tensor:
        return self._transposed(0.5 * widen(gradient)).clamp(-LARGEST_KICK, LARGEST_KICK)

    def propose(self, noise: Tensor) -> Tensor:
        self._noise[:] = noise
        return self._position + self._times(self._noise + self._kick)

    def couple(self, primal: Tensor, proposed: Tensor, uniform: Tensor) -> Tensor:
        position, gradient = widen(primal).chunk(2, 1)
        kick = self._kick_at(gradient)
        noise = self._solve(proposed - position) - kick
        gap = self._solve(self._position - position) + self._kick - kick
        # Whitened, the alternative's proposal less the primal's mean.
        moved, met = _couple((gap * noise).sum(1), (gap * gap).sum(1), uniform, noise, gap)
        return torch.where(met[:, None], proposed, self.propose(moved - gap))

    def correction(self, gradient: Tensor) -> Tensor:
        both = self._kick + self._kick_at(gradient)
        return -0.5 * (both * (2 * self._noise + both)).sum(1)


def _completed(
    r: Primal | Sweep, own: Primal | Pool, states: Tensor, extra: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The candidates as whole states, and their corrections."""
    if r.proposal.kind is not Kind.LANGEVIN or extra is None:
        return own.candidates, extra
    correction = _Langevin(r.proposal, states, own.scratch).correction(extra)
    return torch.cat([own.candidates, extra], 1), correction


def decide(
    proposed: Tensor, current: Tensor, correction: Tensor | None, log_uniform: Tensor
) -> tuple[Tensor, Tensor]:
    correction = torch.zeros_like(proposed) if correction is None else correction
    log_ratio = proposed - current + correction
    outcome = (log_uniform < log_ratio).to(torch.uint8)
    outcome.masked_fill_(proposed == -math.inf, Outcome.IMPOSSIBLE)
    outcome.masked_fill_(proposed == math.inf, Outcome.INFINITE)
    outcome.masked_fill_(proposed.isnan(), Outcome.NOT_A_NUMBER)
    outcome.masked_fill_(correction.isnan(), Outcome.DIVERGENT)
    return outcome, log_ratio.masked_fill_(outcome > Outcome.ACCEPTED, -math.inf)


def _draw(r: Draw) -> None:
    tape, factor = r.tape, r.proposal.entries
    move = torch.arange(r.begin, r.end, device=tape.states.device)
    key = tape.seed, tape.chain_ids[move // tape.steps], tape.first_step + move % tape.steps
    tape.log_uniform.view(-1)[move] = stream(*key, Purpose.ACCEPT)[:, 0].log()
    if factor is not None:
        noise = widen(stream(*key, Purpose.PROPOSE, tape.dim, normal=True).to(tape.states.dtype))
        if r.proposal.kind is Kind.WALK:
            noise = noise @ factor.T if r.proposal.dense else noise * factor
        tape.proposals.view(-1, tape.width)[move, : tape.dim] = noise.to(tape.states.dtype)


def _advance(r: Primal, log_prob: Tensor | None = None, extra: Tensor | None = None) -> None:
    tape, every = r.tape, torch.arange(r.tape.chains, device=r.cursor.device)
    whole, correction = _completed(r, r, tape.states[every, r.cursor], extra)
    chain = (r.cursor < tape.steps).nonzero()[:, 0]
    node = torch.zeros_like(chain)
    while log_prob is not None and len(chain):
        step, row = r.cursor[chain], chain * r.nodes + node
        here, after = (chain, step), (chain, step + 1)
        extra = None if correction is None else correction[row]
        outcome, ratio = decide(log_prob[row], tape.log_prob[here], extra, tape.log_uniform[here])
        accepted = outcome == Outcome.ACCEPTED
        tape.outcome[here], tape.log_ratio[here] = outcome, ratio
        tape.proposals[here], tape.proposed_log_prob[here] = whole[row], log_prob[row]
        tape.states[after] = torch.where(accepted[:, None], whole[row], tape.states[here])
        tape.log_prob[after] = torch.where(accepted, log_prob[row], tape.log_prob[here])
        r.cursor[chain] += 1
        node = r.tree[node, 2 + accepted.long()]
        going = (node >= 0) & (step + 1 < tape.steps)
        chain, node = chain[going], node[going]

    if r.proposal.kind is Kind.LANGEVIN:
        noise = tape.proposals[every, r.cursor.clamp(max=tape.steps - 1), : tape.dim]
        r.candidates[:] = _Langevin(r.proposal, tape.states[every, r.cursor], r.scratch).propose(
            noise
        )
    candidates = r.candidates.view(tape.chains, r.nodes, -1)
    for index, (depth, base) in enumerate(
        r.tree[:, :2].tolist() if r.proposal.kind is Kind.WALK else []
    ):
        chain = (r.cursor + depth < tape.steps).nonzero()[:, 0]
        start = tape.states[chain, r.cursor[chain]] if base < 0 else candidates[chain, base]
        candidates[chain, index] = start + tape.proposals[chain, r.cursor[chain] + depth]


def _assign(to: Alternatives, rows: Tensor, source: Alternatives) -> None:
    for field in fields(to):
        getattr(to, field.name)[rows] = getattr(source, field.name)


def _settle(r: Sweep, log_prob: Tensor, extra: Tensor | None, values: Tensor) -> None:
    tape, pool, live = r.tape, r.pool, r.pool.live
    candidates, correction = _completed(r, pool, live.states[:, 0], extra)
    active = pool.slot >= 0
    counted = active & (live.step >= r.count_from) & ((live.step - r.count_from) % r.thin == 0)
    difference = values - r.values[r.value_index[live.chain, live.step]]
    pool.totals.add_(torch.where(counted[:, None], difference, 0))

    going = active & (live.step < tape.steps)
    step = live.step.clamp(max=tape.steps - 1)
    outcome, _ = decide(log_prob, live.log_prob, correction, tape.log_uniform[live.chain, step])
    apart = going & (live.streak == 0)
    accepted = apart & (outcome == Outcome.ACCEPTED)
    r.counters[2] |= (apart & (outcome == Outcome.INFINITE)).any()
    primal = tape.states[live.chain, step + 1]
    state = torch.where(accepted[:, None], candidates, live.states[:, 0])
    state = torch.where(apart[:, None], state, primal)
    window = torch.cat([state[:, None], live.states[:, :-1]], 1)
    live.states[:] = torch.where(going[:, None, None], window, live.states)
    live.log_prob[:] = torch.where(accepted, log_prob, live.log_prob)
    pool.moved[:] = accepted | (r.window > 1)
    live.step.add_(going)
    live.age.add_(going)
    live.streak.add_(going & (state == primal)[:, : tape.dim].all(-1))

    leaving = (active & ~(going & (live.streak < r.window) & (live.age < r.cap))).nonzero()[:, 0]
    _assign(r.waiting, pool.slot[leaving], live[leaving])
    r.totals[pool.slot[leaving]] = pool.totals[leaving]
    pool.slot[leaving], pool.totals[leaving] = -1, 0
    r.counters[1] += len(leaving)


def _sweep(
    r: Sweep,
    log_prob: Tensor | None = None,
    extra: Tensor | None = None,
    values: Tensor | None = None,
) -> None:
    tape, pool, live, precision = r.tape, r.pool, r.pool.live, r.proposal.entries
    if log_prob is not None and values is not None:
        _settle(r, log_prob, extra, values)

    loaded = int(r.counters[0])
    free = (pool.slot < 0).nonzero()[: r.count - loaded, 0]
    slots = torch.arange(loaded, loaded + len(free), device=free.device)
    _assign(live, free, r.waiting[slots])
    pool.slot[free], pool.moved[free] = slots, True
    r.counters[0] += len(free)

    if precision is None:
        return
    step, tag = live.step.clamp(max=tape.steps - 1), live.age << 4 | Purpose.COUPLE
    uniform = stream(tape.seed, tape.chain_ids[live.chain], tape.first_step + step, tag)[:, 0]
    primal = widen(tape.states[live.chain, step])
    proposed = tape.proposals[live.chain, step, : tape.dim]
    if r.proposal.kind is Kind.LANGEVIN:
        mala = _Langevin(r.proposal, live.states[:, 0], pool.scratch)
        pool.candidates[:] = mala.couple(primal, proposed, uniform)
        return
    offset = live.states[:, 0] - primal
    pull = offset @ precision if r.proposal.dense else offset * precision
    along, gap_squared = (pull * (proposed - primal)).sum(-1), (pull * offset).sum(-1)
    pool.candidates[:], _ = _couple(along, gap_squared, uniform, proposed, offset)


_KERNELS: dict[type, Callable[..., None]] = {
    Noise: _noise,
    Reflection: _reflect,
    Draw: _draw,
    Primal: _advance,
    Sweep: _sweep,
}


def bind(record: Any) -> Callable[..., None]:
    return partial(_KERNELS[type(record)], record)
