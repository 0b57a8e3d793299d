"""Finds, by trying other values, what depends on a model's discrete, masked and missing ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .discrete import at_random
from .execution import Chooser, Discrete, Execution, Visit
from .factors import Factors
from .program import Program
from .records import Role
from .sites import Site

# Wide enough to show a faint dependence, and still finite under an exponential in float32.
_WIDE_CHANGE = 15
_Found = tuple[Execution, Factors]


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return False
    return bool(((first == second) | (first.isnan() & second.isnan())).all())


def _value(run: Execution, name: str) -> Tensor | None:
    return run.visits[name].site["value"] if name in run.visits else None


def is_masked_latent(visit: Visit) -> bool:
    return visit.unconstrained is not None and isinstance(visit.site["mask"], Tensor)


class Dependence:
    def __init__(self, program: Program, states: list[Tensor], context: tuple[Any, ...]) -> None:
        self._program, self._states, self._context = program, states, context
        self._records = dict(program.records)

    def noted(self) -> Program:
        for state in self._states:
            if any(record.role is Role.SUMMED_OUT for record in self._records.values()):
                self._on_discrete(state)
        plain = self._plain(self._program.placed(self._states[0]), {})[0]
        for name, visit in plain.visits.items():
            if visit.absent:
                self._on_absent(name)
            elif is_masked_latent(visit):
                self._on_masked(name)
        return replace(self._program, records=self._records)

    def _note(self, name: str, **changes: Any) -> None:
        self._records[name] = replace(self._records[name], **changes)

    def _plain(self, choose: Chooser, values: dict[str, Tensor], shift: int = 0) -> _Found:
        """A run with no enumeration. Discrete values that it draws are added to ``values``."""
        program = replace(self._program, nesting=None)
        values.update(program.branches[0])
        pick = lambda site: values.setdefault(site["name"], at_random(site))
        with program.runner(choose, Discrete(pick, None, shift), self._context) as run:
            return run, Factors(program.records, run, program.joint_keys)

    def _on_discrete(self, state: Tensor) -> None:
        program, choose = self._program, self._program.placed(state)
        first, _ = self._plain(choose, {})
        reference = None
        for branch in program.branches:
            with program.run(choose, self._context, branch) as run:
                factors = Factors(program.records, run, program.joint_keys)
            reference = reference or factors
            on_axes = () if factors.enumeration is None else factors.enumeration.packed
            for key in program.joint_keys:
                if key in on_axes or not _same(
                    factors.log_probs.get(key), reference.log_probs.get(key)
                ):
                    self._note(key[0], mixed=True)
            for name, record in program.records.items():
                if not record.reported or _same(_value(run, name), _value(first, name)):
                    continue
                if record.place is not None:
                    raise ValueError(
                        f"The support of site {name!r} moves with a discrete latent, so it has no "
                        "single value once that is summed out. Sample it on a fixed support, and "
                        "transform it afterwards."
                    )
                self._note(name, reported=False)

    def _others_ignore(self, name: str, change: Any, shift: int = 0) -> list[str] | None:
        """The reported sites that change with site ``name``, or ``None`` if a density does."""
        changed = set()
        for state in self._states:
            values: dict[str, Tensor] = {}
            first, before = self._plain(self._program.placed(state), values)
            second, after = self._plain(self._program.placed(state, change), values, shift)
            keys = [key for key in before.log_probs if key[0] != name]
            if not all(_same(before.log_probs[key], after.log_probs[key]) for key in keys):
                return None
            changed |= {x for x in first.visits if not _same(_value(first, x), _value(second, x))}
        return list(changed)

    def _on_absent(self, name: str) -> None:
        changed = self._others_ignore(name, None, shift=1)
        if changed is None:
            raise ValueError(
                f"Site {name!r} holds the counts that obs_mask marks as missing. They cannot be "
                "summed out, since the model uses them. Bound them with a Categorical."
            )
        for other in changed:
            self._note(other, reported=False)

    def _on_masked(self, name: str) -> None:
        def change(site: Site, value: Tensor) -> Tensor:
            if site["name"] != name:
                return value
            events = value.dim() - len(self._records[name].shape) + len(site["fn"].event_shape)
            mask = site["mask"].reshape(site["mask"].shape + (1,) * events)
            return torch.where(mask, value, _WIDE_CHANGE * torch.randn_like(value))

        self._note(name, padded=self._others_ignore(name, change) is not None)
