"""The gradient of a stationary expectation with a lag in a random walk's scale.

A walk is ``x = c + L z``, where ``z`` is a unit walk on a target that depends on ``L``. Holding
``z`` fixed turns ``L`` into a parameter of the density and of ``f``. A replay would not do here:
its derivatives grow with the length of the run.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._run.run import Run
from .._target.checks import changed_error
from .._torch.tensors import tensors_in
from ..proposals import MALA, Mixture, RandomWalk
from ..proposals._gaussian import Factor
from ..proposals._parts import nested
from .windows import Windows


@dataclass(frozen=True)
class Rescaling:
    """Attaches the graph of the walk's scale to positions, leaving their values."""

    factor: Factor
    change: Factor  # zero, with the graph of the scale
    centre: Tensor

    @classmethod
    def of(cls, run: Run, factor: Factor) -> Rescaling:
        given, density = run.settings.proposal, run.density
        assert isinstance(given, RandomWalk)
        with torch.enable_grad():
            entries = given._entries(density.start, density.layout)
            if not torch.equal(entries, factor.entries):
                raise changed_error("The proposal's scale")
            return cls(factor, Factor(entries - entries.detach()), run.tape.states.mean((0, 1)))

    def __call__(self, position: Tensor) -> Tensor:
        return position + self.change.times(self.factor.solve(position - self.centre))

    @property
    def tensors(self) -> list[Tensor]:
        return [self.change.entries]

    def windows(self, windows: Windows, rows: Tensor | slice) -> Tensor:
        return self(windows.at(rows)[0])


def proposal_tensors(run: Run) -> list[Tensor]:
    """The scales and weights that the user gave and that require grad."""

    parts = nested(run.settings.proposal) if run.settings.proposal else []
    scaled = [vars(x) for x in parts if isinstance(x, (RandomWalk, MALA))]
    weights = [x.weights for x in parts if isinstance(x, Mixture)]
    return [tensor for tensor in tensors_in([scaled, weights]) if tensor.requires_grad]
