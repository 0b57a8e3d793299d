"""One annealing run: its start-up checks, its loop and the record that it leaves."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._engine.progress import Progress
from .._errors import check_count, name_chains, warn
from .._estimators.edges.gaps import Seen
from .._estimators.guards.proposals import uses_parameters
from .._kernels.records import Outcome, Purpose
from .._precision import in_float64, widen
from .._run.start import axes_of, first_chain_of, within_periods
from .._target.checks import Fingerprint, changed_error, check_rowwise
from .._target.density import Density, infinite_density_error
from .._target.layout import Context, Layout, number_rows, split
from .._target.model import Model
from .._torch.distributions import install
from .._torch.modes import exact_mode, private_generator
from ..proposals import Proposal
from .bridge import Base, Bridge, Ends
from .fused import FusedSteps, is_fusible
from .kernels import Kernels, check_proposals, default_proposal, has_slope
from .pilot import pilot
from .steps import Step, Streams, check_finite, take_step

NUM_CHAINS = 256
_FINGERPRINT_ROWS, _END_WITHIN = 16, 1e-5


@dataclass(frozen=True)
class History:
    """What a gradient needs."""

    bridge: Bridge
    kernels: Kernels
    proposals: list[Proposal]
    betas: Tensor  # (num_steps + 1,) from 0 to 1, with the schedule's graph
    streams: Streams
    steps: list[Step]
    fingerprint: Fingerprint
    versions: list[int]  # of the context
    progress: bool | None
    fused: FusedSteps | None

    def verify(self) -> None:
        if self.bridge.density.context.versions() != self.versions:
            raise changed_error("log_prob")
        self.fingerprint.verify()


@dataclass(frozen=True)
class Result:
    log_weights: Tensor  # (chains,), wide
    draws: Tensor
    acceptance_rate: Tensor
    targets: Tensor | None  # which distinct row of the context each chain has
    history: History | None  # if anything requires grad


def _betas(schedule: Any, num_steps: int) -> Tensor:
    if schedule is None:
        return torch.arange(num_steps + 1, dtype=torch.float64) / num_steps
    try:
        betas = (
            in_float64(schedule)
            if isinstance(schedule, Tensor)
            else torch.as_tensor(schedule, dtype=torch.float64)
        )
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"schedule must be a tensor or numbers, but it is {schedule!r}.") from None
    if betas.shape == (num_steps + 1,) and betas[0] == 0:
        betas = betas[1:]
    if betas.shape != (num_steps,):
        raise ValueError(
            f"schedule has shape {tuple(betas.shape)}; it must have a temperature for each of the "
            f"{num_steps} steps, which may follow a first 0."
        )
    betas = torch.cat([betas.new_zeros(1), betas])
    if not ((betas.diff() >= 0).all() and (betas[-1] - 1).abs() <= _END_WITHIN):
        raise ValueError(
            f"schedule must rise from 0 or more to 1, but it is {betas[1:].tolist()}. To learn it, "
            "use logits.softmax(0).cumsum(0)."
        )
    # Rounding must not leave the last density short of the target.
    return torch.cat([betas[:-1], betas[-1:] + (1 - betas[-1:]).detach()])


def _context(context: Any, num_chains: int | None) -> tuple[Context, int]:
    if num_chains is not None:
        chains = check_count("num_chains", num_chains)
    else:
        first = None if context is None else split("context", context)[1][0]
        chains = len(first) if first is not None and first.dim() and len(first) else NUM_CHAINS
    return Context.of(context, chains), chains


def _any_draw(base: Base) -> Tensor:
    """For its dtype and device. It leaves torch's generator alone."""
    with private_generator():
        return base.whole.sample()


def _check_start(density: Density, base: Base) -> Tensor:
    """Returns both ends' sum, with its graph. The target may be -inf: that is a weight of 0."""
    # The first call has a graph, so that whatever it caches has one too.
    with torch.enable_grad():
        log_prob = density(density.start.clone(), *density.context.tensors)
        if not log_prob.isfinite().any():
            density.check_start()
        total = log_prob + base.log_prob(*density.inputs)
    if (log_prob == torch.inf).any():
        raise infinite_density_error(f"the start of {name_chains(log_prob == torch.inf)}")
    density.check_rowwise()
    if density.context:
        rows = (tensor.clone() for tensor in density.inputs)
        check_rowwise("base", base.log_prob, *rows)
    return total


def _loop(
    advance: Callable[[int, Ends], Step],
    ends: Ends,
    betas: Tensor,
    progress: bool | None,
    *,
    keep_all: bool,
) -> tuple[list[Step], Tensor, Tensor]:
    """All the steps or the last, the log weights, and the acceptance rates."""
    steps: deque[Step] = deque(maxlen=None if keep_all else 1)
    log_weights, accepted = torch.zeros_like(ends.gap), torch.zeros_like(ends.gap)
    rises, narrow = betas.diff().tolist(), False
    with Progress(progress, "annealing", len(rises)) as bar:
        for index, rise in enumerate(rises):
            log_weights += rise * ends.gap if rise else 0
            steps.append(step := advance(index, ends))
            check_finite(step.outcome)
            ends, accepted = step.after, accepted + (step.outcome == Outcome.ACCEPTED)
            # Outside the base's support, the gap is +inf just where the target has mass.
            narrow = narrow or bool((step.proposed.gap == torch.inf).any())
            bar.advance(1)
    if narrow:
        warn(
            "The target has mass outside the base's support, which the weights leave out. Use a "
            "base that covers the whole target."
        )
    return (
        list(steps),
        log_weights.nan_to_num(-torch.inf, torch.inf, -torch.inf),
        accepted / len(rises),
    )


def anneal_chains(
    log_prob: Any,
    given_base: Any,
    num_steps: int,
    *,
    num_chains: int | None,
    schedule: Any,
    proposal: Any,
    context: Any,
    seed: int,
    compile: bool,
    progress: bool | None,
) -> Result:
    wants_graph, model = torch.is_grad_enabled(), Model.of(log_prob)
    check_proposals(proposal, num_steps)
    install()
    rows, chains = _context(context, num_chains)
    with exact_mode(torch.device("cpu"), grad=True):
        live = Base(given_base, rows, chains)
    like = _any_draw(live)
    betas = widen(_betas(schedule, num_steps), like.device)
    with exact_mode(like.device):
        base, first_chain = live.again(), first_chain_of(chains)
        streams = Streams(seed, first_chain + torch.arange(chains, device=like.device))
        start = base.draw(streams(0, Purpose.START)).to(like.dtype).contiguous()
        density = Density(model, Layout(None, (base.shape,)), rows, start, first_chain)
        at_start = _check_start(density, live)
        base.suit(density)
        learns = (at_start.requires_grad or betas.requires_grad) and wants_graph
        if proposal is None:
            proposal = default_proposal(density, base, streams.chain_ids, learns)

        kernels, frozen = Kernels(proposal, num_steps), betas.detach()
        density.axes = axes_of(kernels.first(density), density)
        both = lambda x: density(x, *rows.tensors) + base.log_prob(x, *rows.tensors)
        within_periods(density, both, at_start.detach())
        if (family := kernels.family(density)) is not None:
            scout = Bridge(density, base, sloped=has_slope(density) or proposal.needs_grad)
            kernels = replace(kernels, tunings=pilot(scout, family, frozen[1:], streams))
        proposals = kernels.make(density)
        if wants_graph and not learns:
            with torch.enable_grad():
                distinct = {id(part): part for part in kernels.make(density)}.values()
            learns = any(uses_parameters(part, density) for part in distinct)
            # A parameter that only a comparison uses leaves no graph, and needs its warning.
            learns |= bool(Seen.of(density.of_chains, start[:1], streams.chain_ids[:1]).moving)
        sloped = any(part.needs_grad for part in proposals)
        bridge, fused = Bridge(density, base, sloped=sloped), None
        first = bridge.ends(*density.inputs)
        if compile and is_fusible(proposals):
            fused = FusedSteps(bridge, proposals, frozen, streams, learns)
        if compile and (fused is None or fused.step(0, first) is None):
            bridge, fused = Bridge(density, base, sloped=sloped, compile=True), None

        def advance(index: int, ends: Ends) -> Step:
            step = fused and fused.step(index, ends)
            return step or take_step(
                bridge, proposals[index], frozen[index + 1], ends, rows.tensors, streams, index
            )

        steps, log_weights, accepted = _loop(advance, first, frozen, progress, keep_all=learns)
        last, history = steps[-1].after.position, None
        if learns:
            probe = last[:_FINGERPRINT_ROWS], streams.chain_ids[:_FINGERPRINT_ROWS]
            fingerprint = Fingerprint.take("log_prob or the base", bridge.between, *probe)
            checks = fingerprint, rows.versions()
            history = History(
                bridge, kernels, proposals, betas, streams, steps, *checks, progress, fused
            )
        targets = number_rows(rows.tensors, streams.chain_ids) if rows else None
        return Result(log_weights, density.layout.unflatten(last), accepted, targets, history)
