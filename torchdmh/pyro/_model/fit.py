"""Reads the draws of a fit that the user has already."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._engine.rows import spread
from .program import Program

_MOST_DRAWS = 2048


def _by_site(draws: Any) -> Mapping[Any, Any]:
    if callable(getattr(draws, "get_samples", None)):
        try:
            return draws.get_samples()
        except (TypeError, AttributeError) as error:
            raise ValueError("draws is an MCMC with no samples. Call its run() first.") from error
    draws = getattr(draws, "posterior", getattr(draws, "draws", draws))
    # ArviZ's axes may come in any order.
    if hasattr(draws, "data_vars"):
        first = "chain", "draw", "sample", ...
        return {k: x.transpose(*first, missing_dims="ignore") for k, x in draws.data_vars.items()}
    if not isinstance(draws, Mapping):
        raise TypeError(
            "draws must be a pyro.infer.MCMC, a dict of draws by site, or an ArviZ object with a "
            f"posterior, but it is a {type(draws).__name__}."
        )
    return draws


def _rows(program: Program, name: str, value: Any) -> Tensor:
    try:
        tensor = (
            value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, np.float64))
        )
    except (TypeError, ValueError):
        raise TypeError(f"draws[{name!r}] is not an array of numbers.") from None
    shape = program.records[name].shape
    leading = tensor.dim() - len(shape)
    if (
        leading not in (1, 2)
        or tensor.shape[leading:] != shape
        or not tensor.shape[:leading].numel()
    ):
        raise ValueError(
            f"draws[{name!r}] has shape {tuple(tensor.shape)}, but the site has {tuple(shape)}. It "
            "needs that after an axis of draws, or axes of chains and draws."
        )
    return tensor.detach().flatten(0, leading - 1).to(program.device, program.dtype)


def read_fit(program: Program, draws: Any) -> dict[str, Tensor]:
    """By site, constrained values with one leading axis. Sites that are not needed are left out."""
    given, found = _by_site(draws), {}
    for latent in program.latents:
        # A reparametriser's own site can be had from the one that it replaces.
        name = latent if latent in given else program.records[latent].owner or latent
        if name not in given:
            raise ValueError(f"draws lacks the site {name!r}; it has {list(given)}.")
        found[name] = _rows(program, name, given[name])
    (first, count), *others = ((name, len(x)) for name, x in found.items())
    for name, other in others:
        if other != count:
            raise ValueError(f"draws has {count} draws of site {first!r}, but {other} of {name!r}.")
    # Shuffled, so that any part of them is spread over the chains.
    rows = spread(count, _MOST_DRAWS, torch.device("cpu"))
    rows = rows[torch.randperm(len(rows), device="cpu")].to(program.device)
    return {name: x[rows] for name, x in found.items()}
