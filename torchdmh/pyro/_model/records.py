"""What is known about each site of a model, and how a model is run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from ..._torch.distributions import Checks, Rule
from ..._torch.pyro import isolated
from .execution import Chooser, Discrete, Edit, Execution

_CPU = torch.device("cpu")


class Role(Enum):
    """How a site's log density enters. Only the first two are ever raised to a power."""

    PRIOR = auto()
    LIKELIHOOD = auto()
    JACOBIAN = auto()  # a reparametriser's own site
    MISSING = auto()  # what obs_mask left unobserved, which integrates to one
    SUMMED_OUT = auto()
    DETERMINISTIC = auto()
    NONE = auto()  # it has no density


@dataclass(frozen=True)
class Place:
    """A continuous latent's part of the flat state.

    Its transform is made anew in each run, since its support may move with other latents.
    """

    begin: int
    shape: torch.Size  # unconstrained
    dtype: torch.dtype

    @property
    def columns(self) -> range:
        return range(self.begin, self.begin + self.shape.numel())

    def of(self, state: Tensor) -> Tensor:
        part = state[self.begin : self.begin + self.shape.numel()]
        return part.reshape(self.shape).to(self.dtype)


@dataclass(frozen=True)
class Record:
    name: str
    role: Role
    shape: torch.Size  # of its value
    plates: tuple[str, ...]
    place: Place | None = None
    owner: str | None = None  # the site whose reparametriser made this one
    reparametrised: bool = False  # then a power scales the density that it was written with
    as_written: bool = False  # and that density is also the one to sample under
    reported: bool = False  # it is in the draws
    mixed: bool = False  # its density depends on a discrete latent
    wide: bool = False  # its density is evaluated in the widest dtype
    padded: bool = False  # its masked coordinates are unused, and keep their density to be proper


@dataclass(frozen=True)
class Term:
    """Sites whose log density can only be scaled together: one site, or those of a mixture."""

    sites: tuple[str, ...]
    is_prior: bool

    @property
    def name(self) -> str:
        return "+".join(self.sites)


@dataclass
class Runner:
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    exempt: frozenset[Rule] = frozenset()
    # Those that the model adds to Pyro's store are kept here between its runs instead.
    parameters: dict[str, tuple[Tensor, Any]] = field(default_factory=dict)
    edit: Edit = field(default_factory=Edit)
    device: torch.device = _CPU  # where every site goes, unless it is the CPU

    @contextmanager
    def __call__(
        self,
        choose: Chooser,
        discrete: Discrete,
        context: tuple[Any, ...],
        *,
        given: Mapping[str, Tensor] | None = None,
        diagnose: bool = False,
    ) -> Iterator[Execution]:
        """A finished run. Its log densities must be taken inside the block."""
        with isolated(self.parameters), Checks(self.exempt, diagnose=diagnose) as checks:
            execution = Execution(choose, discrete, checks, given or {}, self.edit, self.device)
            with self.edit.running():
                execution.run(self.model, *self.args, *context, **self.kwargs)
            yield execution
