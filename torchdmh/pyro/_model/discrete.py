"""Chooses how a model's discrete latents are summed out, and checks that it gives the right sum.

Enumerating along tensor axes is fast, but is right only if the model broadcasts over them and its
plates are truly independent. Otherwise the model runs once for each combination of values.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._errors import first_line
from ..._graph.compare import agree
from . import sites
from .execution import Discrete, Execution
from .factors import Factors
from .program import Branch, Program
from .records import Role
from .sites import Site

MOST_BRANCHES = 128
_ASSIGNMENTS = 6
# Whether a site is summed out by branches: none, those with one value, or all.
_PLANS: tuple[Callable[[Site], bool], ...] = (
    lambda site: False,
    lambda site: site["fn"].batch_shape.numel() == 1,
    lambda site: True,
)


class _Unsound(Exception):
    pass


def assignment(site: Site, index: Tensor) -> Tensor:
    """The value whose elements are at these places in the support."""
    distribution = site["fn"]
    support = distribution.enumerate_support(expand=False).reshape(-1, *distribution.event_shape)
    return support[index.view(distribution.batch_shape) % len(support)].detach()


def at_random(site: Site) -> Tensor:
    return assignment(site, torch.randint(1 << 30, site["fn"].batch_shape))


def _every_value(site: Site) -> Iterator[Tensor]:
    count, size = len(site["fn"].enumerate_support(expand=False)), site["fn"].batch_shape.numel()
    if count**size > MOST_BRANCHES:
        raise _Unsound
    return (assignment(site, torch.tensor(x)) for x in itertools.product(range(count), repeat=size))


class Summation:
    """Works at one state, on a program whose records come from a run with plain discrete values."""

    def __init__(self, program: Program, state: Tensor, context: tuple[Any, ...]) -> None:
        self._program, self._state, self._context = program, state, context

    def _explore(self, by_branch: Callable[[Site], bool]) -> tuple[list[Branch], list[Execution]]:
        """Depth first, since a value may decide which sites come next."""
        program, waiting = replace(self._program, nesting=None), [Branch()]
        branches, runs = [], []
        while waiting:
            branch = waiting.pop()

            def pick(site: Site, branch: Branch = branch) -> Tensor:
                name = site["name"]
                if by_branch(site) and name not in branch:
                    first, *others = _every_value(site)
                    waiting.extend({**branch, name: value} for value in others)
                    branch[name] = first
                return branch[name] if name in branch else at_random(site)

            with program.runner(program.placed(self._state), Discrete(pick), self._context) as run:
                branches.append(branch)
                runs.append(run)
            if len(branches) + len(waiting) > MOST_BRANCHES:
                raise _Unsound
        return branches, runs

    def _check_axes(self, program: Program, branch: Branch) -> None:
        """Pinned to one assignment, the sum over the axes must be that assignment's density."""
        choose, keys = program.placed(self._state), program.joint_keys
        with program.run(choose, self._context, branch) as run:
            enumerated = Factors(program.records, run, keys)
        for _ in range(_ASSIGNMENTS):
            pick = lambda site: branch[site["name"]] if site["name"] in branch else at_random(site)
            with program.runner(choose, Discrete(pick), self._context) as plain:
                expected = Factors(program.records, plain, keys).sum(keys)
            factors = copy.copy(enumerated)
            factors.log_probs = dict(enumerated.log_probs)
            for name, visit in run.visits.items():
                if visit.site["infer"].get("enumerate"):
                    same = visit.site["value"] == plain.visits[name].site["value"]
                    same = (
                        same.flatten(-axes).all(-1)
                        if (axes := visit.site["fn"].event_dim)
                        else same
                    )
                    factors.log_probs[name, False] = factors.log_probs[name, False].where(
                        same, -torch.inf
                    )
            if not agree(program.marginal([factors], keys), expected):
                raise _Unsound

    def choose(self, describe: Callable[[list[Execution]], Program]) -> Program:
        """``describe`` makes a program whose records cover the sites of some runs."""
        cause = ""
        for by_branch in _PLANS:
            try:
                branches, runs = self._explore(by_branch)
            except _Unsound:
                continue
            found = [
                (branch, x.site)
                for branch, run in zip(branches, runs, strict=True)
                for x in run.visits.values()
            ]
            on_axes = any(
                sites.is_enumerable(site) and site["name"] not in branch for branch, site in found
            )
            depth = max(
                (-frame.dim for _, site in found for frame in sites.plates(site)), default=0
            )
            program = replace(describe(runs), branches=branches, nesting=depth if on_axes else None)
            try:
                for branch in branches[:_ASSIGNMENTS] if on_axes else ():
                    self._check_axes(program, branch)
                return program
            except Exception as error:
                cause = "" if isinstance(error, _Unsound) else f" ({first_line(error)})"
        summed = [x for x in self._program.records.values() if x.role is Role.SUMMED_OUT]
        names, plates = (
            [x.name for x in summed],
            sorted({name for x in summed for name in x.plates}),
        )
        raise ValueError(
            f"The discrete latents {names[:5]} cannot be summed out together{cause}, and have over "
            f"{MOST_BRANCHES} combinations of values. Use each only inside its own plates {plates} "
            "and in code that broadcasts (see pyro.ops.indexing.Vindex), or marginalise it by hand."
        )
