"""Finds a start with a finite density for each chain."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._target.layout import Context
from .._target.support import validation_is_on, within_support
from ._batching import PROBE_ROWS, Batching, looped
from ._program import TRIES, Program, uniform_start


def _given(program: Program, init: Mapping[str, Any], chains: int) -> dict[str, Tensor]:
    """The user's values, each with an axis of chains."""
    if not isinstance(init, Mapping):
        raise TypeError(
            f"init must be a dict of values by site, but it is a {type(init).__name__}."
        )
    given = {}
    for name, value in init.items():
        if name not in program.latents:
            raise ValueError(
                f"init has {name!r}, but the continuous latent sites are {list(program.latents)}."
            )
        shape = program.shapes[name]
        tensor = torch.as_tensor(value, dtype=program.dtype).detach()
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

    def retry(rows: Tensor, parts: Callable[..., Tensor]) -> None:
        def total(states: Tensor, *rows: Tensor) -> Tensor:
            return parts(states, *context.arguments(rows)).sum(1)

        for _ in range(TRIES if len(given) < len(program.latents) else 1):
            states[rows] = uniform_start(len(rows), program.dim).to(states)
            for chain in rows.tolist() if given else ():
                own = {name: value[chain] for name, value in given.items()}
                with suppress(torch.linalg.LinAlgError):
                    states[chain] = program.unconstrain(states[chain], own, *context.row(chain))
            log_prob = within_support(total, states[rows], *(x[rows] for x in context.tensors))
            rows = rows[~log_prob.isfinite()]
            if not len(rows):
                return
        if program.validate and not validation_is_on() and len(rows) == min(chains, PROBE_ROWS):
            # Validation is off for a reason, such as soft labels in a Bernoulli.
            program.validate = False
            return retry(rows, parts)
        raise _no_start(program, states[rows[0]], context.row(int(rows[0])))

    # The first few are found with the plain model, and then vouch for the fast path.
    order = torch.arange(chains, device=program.device)
    retry(order[:PROBE_ROWS], looped(program.parts))
    batching = Batching(program, states[:PROBE_ROWS], context)
    if chains > PROBE_ROWS:
        retry(order[PROBE_ROWS:], batching.plain(program.parts))
    return states, batching


def _no_start(program: Program, state: Tensor, context: tuple[Any, ...]) -> ValueError:
    outside = [
        name for name, latent in program.latents.items() if not latent.of(state).isfinite().all()
    ]
    if outside:
        return ValueError(f"init[{outside[0]!r}] is not strictly inside that site's support.")
    parts = program.parts(state, *context)
    bad = [
        term.name for term, part in zip(program.terms, parts, strict=False) if not part.isfinite()
    ]
    where = f"at {bad}" if bad else "because a value or a parameter failed its distribution's check"
    return ValueError(
        f"No start was found: in up to {TRIES} tries, the log density was not finite {where}. "
        "Check that the data are inside their support and that NaNs are masked, or pass init=."
    )
