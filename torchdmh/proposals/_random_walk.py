"""The Gaussian random walk."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._precision import widen
from .._target.axes import Reach, shortest, wrapped
from .._target.layout import Layout
from ._base import Move, Point, Target, Traits, Transition
from ._gaussian import Factor, Gaussian, as_numbers, check_positive, check_tril, reflect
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
        period: Coordinates wrap into ``[0, period)``. It is given like ``scale``, with ``inf``
            where there is none. A dict may leave such entries out.

    With no scale, warm-up learns the covariance. A scale may require grad.
    """

    history: TuningHistory | None = None  # set by tune
    period: Scale | Mapping[str, Scale] | None = None
    _periods: Tensor | None = None  # (dim,), set by for_run if any is finite
    _order = 1

    def __init__(
        self,
        scale: Scale | Mapping[str, Scale] | None = None,
        *,
        scale_tril: Tensor | None = None,
        period: Scale | Mapping[str, Scale] | None = None,
    ) -> None:
        if scale is not None and scale_tril is not None:
            raise ValueError("RandomWalk takes scale or scale_tril, but both were given.")
        if scale_tril is not None:
            check_tril(scale_tril)
        elif scale is not None:
            for part in scale.values() if isinstance(scale, Mapping) else [scale]:
                check_positive("scale", part)
        if period is not None:
            for part in period.values() if isinstance(period, Mapping) else [period]:
                _check_period("period", part)
        self.scale, self.scale_tril, self.period = scale, scale_tril, period

    def __repr__(self) -> str:
        given = ((name, getattr(self, name)) for name in ("scale", "scale_tril", "period"))
        listed = ", ".join(f"{name}={value}" for name, value in given if value is not None)
        return f"{type(self).__name__}({listed})"

    def propose(self, current: Point, target: Target, rng: Random) -> Move:
        position = current.position
        noise = rng.normal(position.shape[1]).to(position.dtype)
        position = position + self._factor.times(noise)
        return Move(target(position if self._periods is None else wrapped(position, self._periods)))

    def couple(self, current: Point, primal: Transition, target: Target, rng: Random) -> Move:
        if self._periods is not None:
            return Move(target(self._couple_around(self._periods, current.position, primal, rng)))
        proposed = primal.proposed.position
        noise = self._factor.solve(proposed - primal.current.position)
        offset = current.position - primal.current.position
        position, _ = reflect(
            noise, self._factor.solve(offset), offset, proposed, rng.uniform()[:, 0]
        )
        return Move(target(position))

    def _couple_around(
        self, periods: Tensor, position: Tensor, primal: Transition, rng: Random
    ) -> Tensor:
        """Reflects towards the nearest image of the primal chain."""
        noise = primal.rng.normal(position.shape[1]).to(position.dtype)
        offset = shortest(position - primal.current.position, periods)
        proposed = primal.proposed.position
        own, met = reflect(noise, self._factor.solve(offset), offset, proposed, rng.uniform()[:, 0])
        return torch.where(met[:, None], proposed, wrapped(own, periods))

    def traits(self, dim: int) -> Traits:
        return super().traits(dim)._replace(noise=self._noise_factor)

    def where_it_moves(self, position: Tensor, target: Target) -> Reach | list[Reach]:
        if self._periods is None:
            return "real"
        return [period if period < math.inf else "real" for period in self._periods.tolist()]

    @property
    def _adapts(self) -> bool:
        return self.scale is None and self.scale_tril is None

    def _ideal(self, dim: int) -> tuple[float, float]:
        return 2.38 / math.sqrt(dim), 0.234 + 0.21 / dim

    def with_scale(self, step: float, scale_tril: Tensor) -> RandomWalk:
        tuned, tril = copy.copy(self), step * scale_tril
        if self._periods is not None:
            # A longer step is no more uniform, and loses precision.
            lengths = tril.norm(dim=1) if tril.dim() == 2 else tril
            tril = (tril.t() * (self._periods / 2 / lengths).clamp(max=1)).t()
        tuned.scale, tuned.scale_tril = None, tril
        return tuned

    def _entries(self, start: Tensor, layout: Layout) -> Tensor:
        """The scale as a flat vector or a matrix, with its graph."""
        if self.scale_tril is not None:
            return check_tril(self.scale_tril, layout.size).to(start)
        if isinstance(self.scale, float) and 0 < self.scale < math.inf:
            return start.new_full((layout.size,), self.scale)
        return _per_coordinate("scale", self.scale, layout, check_positive).to(start)

    def for_run(self, start: Tensor, layout: Layout) -> RandomWalk:
        self._check_states(start, layout)
        frozen = copy.copy(self)
        if (period := self.period) is not None:
            if isinstance(period, Mapping):
                period = {**dict.fromkeys(layout.keys or (), math.inf), **period}
            periods = _per_coordinate("period", period, layout, _check_period).to(start, copy=True)
            frozen._periods = periods if periods.isfinite().any() else None
        if self._adapts:
            return frozen
        frozen._factor = Factor(self._entries(start, layout).clone())
        if self.scale_tril is not None:
            frozen.scale_tril = frozen._factor.entries
        elif isinstance(self.scale, Tensor):
            frozen.scale = self.scale.detach().clone()
        return frozen


def _check_period(name: str, value: Any) -> Tensor:
    period = as_numbers(name, value)
    if period.requires_grad:
        raise ValueError(
            f"{name} requires grad, but the support must not move. Sample with period=1, and "
            "multiply by the length inside log_prob and f."
        )
    if not (period > 0).all():
        raise ValueError(f"{name} must be positive, or inf for none, but it is {value!r}.")
    return period


def _per_coordinate(
    name: str, value: Any, layout: Layout, check: Callable[[str, Any], Tensor]
) -> Tensor:
    if isinstance(value, Mapping):
        if set(value) != set(layout.keys or ()):
            raise ValueError(f"{name} has keys {list(value)}, but init has {layout.keys}.")
        parts = [
            _per_coordinate(f"{name}[{key!r}]", value[key], Layout(None, (shape,)), check)
            for key, shape in zip(layout.keys or (), layout.shapes, strict=True)
        ]
        device = max((part.device for part in parts), key=lambda device: device.type != "cpu")
        return torch.cat([widen(part, device) for part in parts])
    tensor, size = check(name, value), layout.size
    if tensor.numel() == 1 or tensor.shape == (size,):
        return tensor.reshape(-1).expand(size)
    shape, *others = layout.shapes
    # As in broadcasting, so that a box's three lengths serve all its particles.
    if not others and tensor.shape == shape[-tensor.dim() :]:
        return tensor.expand(shape).reshape(-1)
    raise ValueError(
        f"{name} has shape {tuple(tensor.shape)}; it must be a number, or have one entry for each "
        f"of the state's {size} coordinates."
        + " A Cholesky factor goes in scale_tril=."
        * (check is check_positive)
    )
