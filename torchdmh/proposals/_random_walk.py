"""The Gaussian random walk."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._target.layout import Layout
from ._base import Move, Point, Target, Transition
from ._gaussian import Factor, Gaussian, check_positive, check_tril, reflect
from ._random import Random

Scale = float | Sequence[float] | Tensor


class TuningHistory(NamedTuple):
    """How ``tune`` reached its result. Tensors have a row for each iteration."""

    objective: Tensor
    acceptance_rate: Tensor
    scale_tril: Tensor
    transitions: int  # in all, warm-up included


class RandomWalk(Gaussian):
    """Gaussian steps, with the reflection-maximal coupling.

    Args:
        scale: The steps' standard deviation: a number, one for each coordinate, or for dict
            states a dict of those.
        scale_tril: The Cholesky factor of the steps' covariance, over the flattened state.

    With neither, warm-up learns the covariance. Either may require grad.
    """

    history: TuningHistory | None = None  # set by tune
    _order = 1

    def __init__(
        self,
        scale: Scale | Mapping[str, Scale] | None = None,
        *,
        scale_tril: Tensor | None = None,
    ) -> None:
        if scale is not None and scale_tril is not None:
            raise ValueError("RandomWalk takes scale or scale_tril, but both were given.")
        if scale_tril is not None:
            check_tril(scale_tril)
        elif scale is not None:
            for part in scale.values() if isinstance(scale, Mapping) else [scale]:
                check_positive("scale", part)
        self.scale, self.scale_tril = scale, scale_tril

    def __repr__(self) -> str:
        name = "scale" if self.scale_tril is None else "scale_tril"
        return "RandomWalk()" if self._adapts else f"RandomWalk({name}={getattr(self, name)})"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        position = current.position
        noise = rng.normal(position.shape[1]).to(position.dtype)
        return Move(target(position + self._factor.times(noise)))

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        proposed = primal.proposed.position
        noise = self._factor.solve(proposed - primal.current.position)
        offset = current.position - primal.current.position
        position, _ = reflect(
            noise, self._factor.solve(offset), offset, proposed, rng.uniform()[:, 0]
        )
        return Move(target(position))

    @property
    def _adapts(self) -> bool:
        return self.scale is None and self.scale_tril is None

    def _ideal(self, dim: int) -> tuple[float, float]:
        return 2.38 / math.sqrt(dim), 0.234 + 0.21 / dim

    def with_scale(self, step: float, scale_tril: Tensor) -> RandomWalk:
        tuned = copy.copy(self)
        tuned.scale, tuned.scale_tril = None, step * scale_tril
        return tuned

    def _entries(self, start: Tensor, layout: Layout) -> Tensor:
        """The scale as a flat vector or a matrix, with its graph."""
        if self.scale_tril is not None:
            return check_tril(self.scale_tril, layout.size).to(start)
        if not isinstance(self.scale, Mapping):
            return _per_coordinate("scale", self.scale, layout.shapes[0], layout.size).to(start)
        if set(self.scale) != set(layout.keys or ()):
            raise ValueError(f"scale has keys {list(self.scale)}, but init has {layout.keys}.")
        parts = zip(layout.keys or (), layout.shapes, strict=True)
        return torch.cat(
            [
                _per_coordinate(f"scale[{key!r}]", self.scale[key], shape, shape.numel()).to(start)
                for key, shape in parts
            ]
        )

    def _prepare(self, start: Tensor, layout: Layout) -> RandomWalk:
        self._check_states(start)
        if self._adapts:
            return self
        frozen = copy.copy(self)
        frozen._factor = Factor(self._entries(start, layout).clone())
        if self.scale_tril is not None:
            frozen.scale_tril = frozen._factor.entries
        elif isinstance(self.scale, Tensor):
            frozen.scale = self.scale.detach().clone()
        return frozen


def _per_coordinate(name: str, scale: object, shape: torch.Size, size: int) -> Tensor:
    tensor = check_positive(name, scale)
    if (
        tensor.numel() != 1
        and tensor.shape != (size,)
        and (tensor.shape, size) != (shape, shape.numel())
    ):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}; it must be a number, or have one entry for "
            f"each of the state's {size} coordinates. A Cholesky factor goes in scale_tril=."
        )
    return tensor.reshape(-1).expand(size)
