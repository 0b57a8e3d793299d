"""The proposal at each temperature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._errors import PerformanceWarning, warn
from .._estimators.guards.continuity import flaw
from .._target.density import Density
from .._torch.constraints import declared_support, innermost
from .._torch.supports import is_discrete
from .._warmup.tuning import Family, Tuning
from ..proposals import MALA, Proposal, RandomWalk, SingleSite
from ..proposals._parts import leaves
from .bridge import Base, Bridge

_PROBE_ROWS = 256
_OUTWARDS = 1.0  # a probe for a wall lies this far beyond a draw, in gaps to another


def check_proposals(proposal: Any, num_steps: int) -> None:
    each = proposal if isinstance(proposal, Sequence) else [proposal] * num_steps
    if proposal is not None and not all(isinstance(part, Proposal) for part in each):
        raise TypeError(
            f"proposal must be a Proposal, such as MALA(), or a list of them, not {proposal!r}."
        )
    if len(each) != num_steps:
        raise ValueError(
            f"proposal has {len(each)} entries; a list needs one for each of the {num_steps} steps."
        )


def has_slope(density: Density) -> bool:
    """Whether autograd gives the target a gradient in the state."""
    if not density.start.is_floating_point():
        return False
    try:
        return bool(
            density.evaluator(grad=True)(*(x[:_PROBE_ROWS] for x in density.inputs))[1].any()
        )
    except RuntimeError:
        return False


def _single_site(base: Distribution) -> SingleSite:
    support = innermost(declared_support(base))
    if isinstance(support, type(torch.distributions.constraints.boolean)):
        return SingleSite([0, 1])
    low, high = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    if low is None or high is None or support.event_dim or not support.is_discrete:
        raise ValueError(
            f"No proposal is known for draws of a {type(base).__name__}. Pass one as proposal=."
        )
    return SingleSite(range(int(torch.as_tensor(low).min()), int(torch.as_tensor(high).max()) + 1))


def default_proposal(density: Density, base: Base, chain_ids: Tensor, learns: bool) -> Proposal:
    """MALA wherever it can be used, and differentiated if the run ``learns``."""
    if is_discrete(base.whole):
        return _single_site(base.whole)
    if not has_slope(density):
        return RandomWalk()
    if learns:
        a = density.start[: min(_PROBE_ROWS, density.eager_cost.chunk_rows)]
        between = partial(
            Bridge(density, base, sloped=False).between, chain_ids=chain_ids[: len(a)]
        )
        b = a.roll(1, 0) if len(a) > 1 else -a
        walled = not between(a.lerp(b, -_OUTWARDS)).isfinite().all()
        found = "a wall" if walled else flaw(between, a, b, follows_slope=True)
        if found is not None:
            fix = "With a smooth activation, such as SiLU in place of ReLU"
            fix = fix if "kink" in found else "With a smooth density, as on a log or logit scale"
            warn(
                f"log_prob or the base has {found}, which would bias a gradient through MALA, so a "
                f"random walk is used. {fix}, the bound would be tighter.",
                PerformanceWarning,
            )
            return RandomWalk()
    return MALA()


@dataclass(frozen=True)
class Kernels:
    """What the user gave, and what a pilot run has added."""

    given: Proposal | Sequence[Proposal]
    num_steps: int
    tunings: list[Tuning] | None = None

    def first(self, density: Density) -> Proposal:
        given = self.given if isinstance(self.given, Proposal) else self.given[0]
        return given.for_run(density.start, density.layout)

    def family(self, density: Density) -> Family | None:
        """That of a proposal which leaves its scale open."""
        if isinstance(self.given, Proposal):
            return Family.of(self.first(density), density.layout.size)
        if any(leaf.adaptation(density.layout.size) for x in self.given for leaf in leaves(x)):
            raise ValueError(
                "Each proposal in a list needs its scale. For a pilot run to set them, pass one."
            )
        return None

    def make(self, density: Density) -> list[Proposal]:
        """They have a graph if grad is enabled."""
        made: dict[int, Proposal] = {}
        family = None if self.tunings is None else self.family(density)
        given = [self.given] * self.num_steps if isinstance(self.given, Proposal) else self.given
        each: Any = self.tunings or given
        for item in each:
            if id(item) not in made:
                made[id(item)] = (
                    item.for_run(density.start, density.layout)
                    if family is None
                    else family.member(item, density)
                )
        return [made[id(item)] for item in each]
