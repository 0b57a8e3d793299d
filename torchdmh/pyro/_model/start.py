"""Finds a start with a finite density for each chain."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._errors import PerformanceWarning, warn
from ..._target.layout import Context
from ..._target.rejection import within_support
from .batching import Batching
from .discovery import TRIES, uniform_start
from .fit import read_fit
from .program import Program
from .records import Role

# A check is lifted only if so many chains found no start.
_FEWEST_FAILURES = 4
_CHAINS_PER_SCOUT = 4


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


class _Search:
    """Sites without a ``given`` value are redrawn until the density is finite."""

    def __init__(
        self, program: Program, given: dict[str, Tensor], chains: int, context: Context
    ) -> None:
        self._program, self._given, self._context = program, given, context
        self.states = torch.empty(chains, program.dim, dtype=program.dtype, device=program.device)
        self._tries = 1 if given.keys() >= program.latents.keys() else TRIES

    def _placed(self, _: Any, state: Tensor, *rest: Any) -> dict[str, Tensor]:
        given, context = dict(zip(self._given, rest, strict=False)), rest[len(self._given) :]
        return {"state": self._program.unconstrain(state, given, *context)}

    def _place_each(self, states: Tensor, *rest: Tensor) -> Tensor:
        for index, (state, *own) in enumerate(zip(states, *rest, strict=True)):
            count = len(self._given)
            with suppress(torch.linalg.LinAlgError):
                found = self._placed(
                    (), state, *own[:count], *self._context.arguments(tuple(own[count:]))
                )
                states[index] = found["state"]
        return states

    def _alone(self, states: Tensor, *rows: Tensor) -> Tensor:
        context = self._context.arguments(tuple(x[0] for x in rows))
        return self._program.outputs(["log_prob"], states[0], *context)["log_prob"][None]

    def _retry(self, rows: Tensor, log_prob: Callable[..., Tensor], place: Any) -> Tensor:
        """Returns the chains that found none."""
        for _ in range(self._tries):
            if not len(rows):
                break
            states = uniform_start(len(rows), self._program.dim).to(self.states)
            context = [x[rows] for x in self._context.tensors]
            if self._given:
                states = place(states, *(x[rows] for x in self._given.values()), *context)
            self.states[rows] = states
            rows = rows[~within_support(log_prob, states, *context).isfinite()]
        return rows

    def placer(self, batching: Batching | None) -> Callable[..., Tensor]:
        """From states, the given values and the context to states with those values."""
        if self._given and batching and batching.of("log_prob").is_recorded:
            placed = batching.vectorised(self._placed, ["state"], *self._given.values())
            if placed.is_recorded:
                return placed.batched("state", frozen=True)
        return self._place_each

    def run(self) -> Batching | Tensor:
        """The first start is found with the model itself. A tensor has chains that found none."""
        order = torch.arange(len(self.states), device=self.states.device)
        for first in order[:_FEWEST_FAILURES].split(1):
            if not len(self._retry(first, self._alone, self._place_each)):
                break
        else:
            return order[:_FEWEST_FAILURES]
        batching = Batching(self._program, self.states[first][0], self._context)
        place = self.placer(batching)
        log_prob, size = (
            partial(batching, "log_prob", frozen=True),
            batching.of("log_prob").chunk_rows,
        )
        left = torch.cat(
            [self._retry(x, log_prob, place) for x in order[order != first].split(size)]
        )
        return left if len(left) else batching


def find_start(
    program: Program, init: Mapping[str, Any] | None, chains: int, context: Context
) -> tuple[Tensor, Batching]:
    """``(chains, dim)`` states."""
    given = _given(program, {} if init is None else init, chains)
    search = _Search(program, given, chains, context)
    while isinstance(found := search.run(), Tensor):
        state, row = search.states[found[0]], context.row(int(found[0]))
        for name, place in program.latents.items():
            if not place.of(state).isfinite().all():
                name = name if name in given else program.records[name].owner or name
                raise ValueError(f"init[{name!r}] is not strictly inside that site's support.")
        if len(found) < min(chains, _FEWEST_FAILURES) or not _exempt_data(program, state, row):
            raise _no_start(program, state, row)
    if cause := found.of("log_prob").cause:
        warn(
            f"The model cannot be vectorised ({cause}), so it runs once for each state, which is "
            "far slower. Replace Python branches on values with torch.where, and NumPy arrays with "
            "tensors.",
            PerformanceWarning,
        )
    return search.states, found


def start_from(program: Program, draws: Any, chains: int) -> tuple[Tensor, Batching, Tensor]:
    """Also the states of the ``draws`` that have a finite density.

    Some chains start at random all the same, since the draws may have missed a mode.
    """
    given, context = read_fit(program, draws), Context.of(None, chains)
    count = len(next(iter(given.values())))
    search, blank = _Search(program, given, count, context), uniform_start(count, program.dim)
    blank = blank.to(search.states)

    def placed(batching: Batching | None, rows: slice) -> Tensor:
        states = search.placer(batching)(blank[rows].clone(), *(x[rows] for x in given.values()))
        for name, place in program.latents.items():
            if states[:, place.columns].isnan().any():
                name = name if name in given else program.records[name].owner or name
                raise ValueError(f"draws[{name!r}] has values outside that site's support.")
        return states

    placed(None, slice(1))
    try:
        start, batching = find_start(program, None, chains, context)
    except ValueError:
        rows = torch.arange(chains) % count
        start, batching = find_start(
            program, {k: x[rows] for k, x in given.items()}, chains, context
        )
    states = placed(batching, slice(None))
    pieces = states.split(batching.of("log_prob").chunk_rows)
    log_prob = torch.cat(
        [within_support(partial(batching, "log_prob", frozen=True), x) for x in pieces]
    )
    states = states[log_prob.isfinite() & states.isfinite().all(1)]
    if len(states):
        order = torch.arange(chains, device=start.device)
        scouts = order % _CHAINS_PER_SCOUT == _CHAINS_PER_SCOUT - 1
        start = start.where(scouts[:, None], states[order % len(states)])
    return start, batching, states


def _exempt_data(program: Program, state: Tensor, context: tuple[Any, ...]) -> bool:
    """Lifts checks that fixed data fail where validation is off, as for soft labels."""
    with torch.enable_grad():
        faults = program.faults(state.clone().requires_grad_(), *context)
    failures = (failure for found in faults.values() for failure in found)
    rules = {failure.rule for failure in failures if failure.exemptible}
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
