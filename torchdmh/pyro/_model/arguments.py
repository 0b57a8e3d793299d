"""The arguments of a model's distributions that depend on no latent, and shifts of them."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from pyro.distributions import Delta, Unit
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..._graph.facts import dependence
from ..._graph.record import record
from ..._torch.constraints import innermost, is_dependent, is_unbounded
from ..._torch.constructors import Origins
from . import sites
from .discrete import at_random
from .execution import Discrete, Edit
from .program import Program
from .sites import Site

# The names of the arguments that lead to one, through the distributions inside a distribution.
Path = tuple[str, ...]
_DISCRETE_TRIALS = 8


@dataclass(frozen=True)
class Argument:
    """``step`` is a change of each entry that is comparable. A ratio has a ``unit``."""

    name: str
    site: str  # as the user wrote it
    path: Path
    value: Tensor
    step: Tensor
    unit: str


class _Seen(NamedTuple):
    value: Tensor
    owner: Distribution


def _constraint(owner: Distribution, name: str) -> Any:
    with suppress(NotImplementedError, AttributeError):
        return owner.arg_constraints.get(name)
    return None


def _as_real(owner: Distribution, name: str, value: Any) -> Tensor | None:
    """``None`` for what is no number, or must be a whole one."""
    if isinstance(value, bool) or not isinstance(value, (Tensor, numbers.Real)):
        return None
    is_float = (
        value.is_floating_point()
        if isinstance(value, Tensor)
        else not isinstance(value, numbers.Integral)
    )
    constraint, is_real = _constraint(owner, name), is_float and name != "total_count"
    with suppress(NotImplementedError):
        is_real = is_real if constraint is None else not constraint.is_discrete
    if not is_real or (isinstance(value, Tensor) and is_float):
        return value if is_real else None  # type: ignore[return-value]
    like = sites.float_parameter(owner)
    return None if like is None else torch.as_tensor(value, dtype=like.dtype, device=like.device)


class _Remaking(Edit):
    def __init__(self, program: Program) -> None:
        self._known, self._origins = program.records, Origins()

    def running(self) -> AbstractContextManager[None]:
        return self._origins.noting()

    def _arguments(self, owner: Distribution, path: Path = ()) -> Iterator[tuple[Path, _Seen]]:
        if isinstance(owner, (Delta, Unit)):
            return
        for name, value in self._origins[owner].arguments.items():
            if isinstance(value, Distribution):
                yield from self._arguments(value, (*path, name) if name else path)
            elif (tensor := _as_real(owner, name, value)) is not None:
                yield (*path, name), _Seen(tensor, owner)

    def _shifted(self, owner: Distribution, shifts: Mapping[Path, Tensor]) -> Distribution:
        make, arguments = self._origins[owner]
        arguments = dict(arguments)
        for name, value in arguments.items():
            inner = (
                {path[1:]: x for path, x in shifts.items() if path[0] == name} if name else shifts
            )
            if inner and isinstance(value, Distribution):
                arguments[name] = self._shifted(value, inner)
            elif inner and (tensor := _as_real(owner, name, value)) is not None:
                arguments[name] = tensor + inner[()].to(tensor)
        return make(**arguments)


class Shifting(_Remaking):
    """Adds a tensor of its own shape to each of some arguments."""

    def __init__(
        self, program: Program, arguments: Sequence[Argument], shifts: Sequence[Tensor]
    ) -> None:
        super().__init__(program)
        self._shifts: dict[str, dict[Path, Tensor]] = {}
        for argument, shift in zip(arguments, shifts, strict=True):
            self._shifts.setdefault(argument.site, {})[argument.path] = shift

    def __call__(self, site: Site) -> None:
        if shifts := self._shifts.get(sites.as_written(site["name"], self._known)):
            site["fn"] = self._shifted(site["fn"], shifts)


class _Looking(_Remaking):
    """Collects the arguments of one run."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.seen: dict[tuple[str, Path], _Seen] = {}
        self.distributions: dict[str, Distribution] = {}

    def __call__(self, site: Site) -> None:
        name = sites.as_written(site["name"], self._known)
        if not sites.is_deterministic(site) and name not in self.distributions:
            self.distributions[name] = site["fn"]
            self.seen |= {(name, path): seen for path, seen in self._arguments(site["fn"])}

    def can_shift(self, name: str, path: Path) -> bool:
        """A constructor may insist on a Python number, and a guess at an origin may be wrong."""
        with suppress(Exception):
            self._shifted(
                self.distributions[name], {path: torch.zeros_like(self.seen[name, path].value)}
            )
            return True
        return False


def _width(owner: Distribution, like: Tensor) -> Tensor:
    """The distribution's scale, averaged to the shape of one of its arguments."""
    for name in ("scale", "stddev"):
        with suppress(NotImplementedError, AttributeError, RuntimeError):
            width = getattr(owner, name).detach()
            width = width.expand(torch.broadcast_shapes(width.shape, like.shape))
            if width.isfinite().all():
                return width.sum_to_size(like.shape) * like.numel() / width.numel()
    return torch.ones_like(like)


def _step(name: str, seen: list[_Seen]) -> tuple[Tensor, str]:
    value, constraint = seen[0].value.detach(), _constraint(seen[0].owner, name)
    if name.endswith("logits"):
        return torch.full_like(value, math.log(2)), "doubled odds"
    if innermost(constraint) is constraints.unit_interval or name in ("probs", "gate"):
        odds = 1 if constraint is constraints.simplex else 1 - value
        return math.log(2) * value * odds, "doubled odds"
    if (
        name in ("low", "high")
        or constraint is None
        or is_dependent(constraint)
        or is_unbounded(constraint)
    ):
        return torch.stack([_width(x.owner, value) for x in seen]).mean(0), ""
    return math.log(2) * value, "doubled"


def _looks(program: Program, states: Tensor) -> Iterator[_Looking]:
    """At each state and branch, and at random values of other discrete latents."""
    trials = _DISCRETE_TRIALS if program.nesting is not None else 0
    for index in range(max(len(states), len(program.branches)) + trials):
        look, branch = _Looking(program), program.branches[index % len(program.branches)]
        plain = replace(program.edited(look), nesting=None)
        pick = lambda site, branch=branch: (
            branch[site["name"]] if site["name"] in branch else at_random(site)
        )
        with plain.runner(plain.placed(states[index % len(states)]), Discrete(pick), ()):
            yield look


def _unmoved(program: Program, state: Tensor, branch: Any) -> dict[tuple[str, Path], Tensor | None]:
    """The arguments of one run, with ``None`` for those that an operation links to the state."""
    look = _Looking(program)

    def run(state: Tensor) -> list[Tensor]:
        with program.edited(look).run(program.placed(state), (), branch):
            return [seen.value for seen in look.seen.values()]

    recording, _ = record(run, state.clone())
    moving = {recording.inputs[0].memory}
    moving |= {
        x.memory
        for step, reads in dependence(recording)
        if reads
        for x in (*step.results, *step.written)
    }
    slots = zip(look.seen.items(), recording.outputs, strict=True)
    return {key: None if slot.memory in moving else seen.value for (key, seen), slot in slots}


def _outer(path: Path) -> Path:
    return tuple(name for name in path if not name.startswith("base_dist"))


def constant_arguments(program: Program, states: Tensor) -> list[Argument]:
    """``states`` are a few draws. It draws from torch's generator."""
    first = {
        k: x for branch in program.branches for k, x in _unmoved(program, states[0], branch).items()
    }
    seen: dict[tuple[str, Path], list[_Seen]] = {
        key: [] for key, x in first.items() if x is not None
    }
    tried: dict[str, _Looking] = {}
    for look in _looks(program, states):
        for key in seen.keys() & look.seen.keys():
            seen[key].append(look.seen[key])
            tried.setdefault(key[0], look)
    same = lambda a, b: a.shape == b.shape and bool(((a == b) | a.isnan() & b.isnan()).all())
    keys = [
        key for key, each in seen.items() if each and all(same(x.value, first[key]) for x in each)
    ]
    keys = [key for key in keys if first[key].numel() and tried[key[0]].can_shift(*key)]  # type: ignore[union-attr]
    repeats = Counter((site, path[-1]) for site, path in keys)
    # Where a name comes twice in a site, as in a mixture, its path tells which.
    names = [
        ".".join((site, *(_outer(path) if repeats[site, path[-1]] > 1 else path[-1:])))
        for site, path in keys
    ]
    return [
        Argument(name, *key, seen[key][0].value.detach(), *_step(key[1][-1], seen[key]))
        for name, key in zip(names, keys, strict=True)
    ]
