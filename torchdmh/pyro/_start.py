"""Finds a start with a finite density for each chain."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._target.layout import Context
from .._target.support import within_support
from ._batching import PROBE_ROWS, Batching, looped
from ._discovery import TRIES, uniform_start
from ._program import Program
from ._records import Role


def _given(program: Program, init: Mapping[str, Any], chains: int) -> dict[str, Tensor]:
    """The user's values, each with an axis of chains."""
    if not isinstance(init, Mapping):
        raise TypeError(
            f"init must be a dict of values by site, but it is a {type(init).__name__}."
        )
    known = [
        name
        for name, x in program.records.items()
        if x.place is not None or (x.reparametrised and x.role is Role.PRIOR)
    ]
    given = {}
    for name, value in init.items():
        if name not in known:
            raise ValueError(f"init has {name!r}, but the continuous latent sites are {known}.")
        shape = program.records[name].shape
        tensor = torch.as_tensor(value, dtype=program.dtype, device=program.device).detach()
        if tensor.shape not in ((), shape, (chains, *shape)):
            raise ValueError(
                f"init[{name!r}] has shape {tuple(tensor.shape)}; it must be {tuple(shape)}, or "
                f"{(chains, *shape)} for one value per chain."
            )
        given[name] = tensor.expand(chains, *shape)
    return given


def find_start(
    program: Program, init: Mapping[str, Any] | None, chains: int, context: Context
) -> tuple[Tensor, Batching]:
    """``(chains, dim)`` states. Sites without a value are redrawn until the density is finite."""
    given = _given(program, {} if init is None else init, chains)
    states = torch.empty(chains, program.dim, dtype=program.dtype, device=program.device)
    all_given = given.keys() >= program.latents.keys()

    def retry(rows: Tensor, log_prob: Callable[..., Tensor]) -> None:
        def flat(states: Tensor, *rows: Tensor) -> Tensor:
            return log_prob(states, *context.arguments(rows))

        for _ in range(1 if all_given else TRIES):
            states[rows] = uniform_start(len(rows), program.dim).to(states)
            for chain in rows.tolist() if given else ():
                own = {name: value[chain] for name, value in given.items()}
                with suppress(torch.linalg.LinAlgError):
                    states[chain] = program.unconstrain(states[chain], own, *context.row(chain))
            found = within_support(flat, states[rows], *(x[rows] for x in context.tensors))
            rows = rows[~found.isfinite()]
            if not len(rows):
                return
        state, row = states[rows[0]], context.row(int(rows[0]))
        for name, place in program.latents.items():
            if not place.of(state).isfinite().all():
                name = name if name in given else program.records[name].owner or name
                raise ValueError(f"init[{name!r}] is not strictly inside that site's support.")
        if len(rows) < min(chains, PROBE_ROWS) or not _exempt_data(program, state, row):
            raise _no_start(program, state, row)
        retry(rows, log_prob)

    # The first few are found with the plain model, and then vouch for the fast path.
    order = torch.arange(chains, device=program.device)
    retry(order[:PROBE_ROWS], looped(program.log_prob))
    batching = Batching(program, states[:PROBE_ROWS], context)
    if chains > PROBE_ROWS:
        retry(order[PROBE_ROWS:], batching.plain(program.log_prob))
    return states, batching


def _exempt_data(program: Program, state: Tensor, context: tuple[Any, ...]) -> bool:
    """Lifts checks that fixed data fail where validation is off, as for soft labels."""
    with torch.enable_grad():
        faults = program.faults(state.clone().requires_grad_(), *context)
    failures = (failure for found in faults.values() for failure in found)
    rules = {failure.rule for failure in failures if not failure.validating and not failure.moves}
    program.runner.exempt |= rules
    return bool(rules)


def _no_start(program: Program, state: Tensor, context: tuple[Any, ...]) -> ValueError:
    faults = program.faults(state, *context)
    rules = [failure.rule for found in faults.values() for failure in found]
    why = f", where something failed its distribution's check. {rules[0]}" if rules else ""
    return ValueError(
        f"No start was found: in up to {TRIES} tries, the log density was not finite at "
        f"{list(faults)}{why}. Check that the data are inside their support, or pass init=. Mask "
        "a NaN observation. Replace a NaN covariate, as with torch.nan_to_num, even if masked."
    )
