"""What the proposals with Gaussian noise share: a scale, its adaptation and the reflection."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._kernels import bind
from .._kernels.records import Fused, Kind, Reflection
from .._precision import widen
from .._target.layout import Layout
from ._base import Adaptation, Proposal, check_one_kind


class Factor:
    """A lower-triangular ``L``, or the vector on its diagonal. Methods act on ``(batch, dim)``."""

    def __init__(self, entries: Tensor) -> None:
        self.entries, self.dense = entries, entries.dim() == 2

    @cached_property
    def _inverse(self) -> Tensor:
        entries = widen(self.entries)
        if not self.dense:
            return 1 / entries
        identity = torch.eye(len(entries), dtype=entries.dtype, device=entries.device)
        return torch.linalg.solve_triangular(entries, identity, upper=False)

    @cached_property
    def conditional_scales(self) -> Tensor:
        """Each coordinate's standard deviation given all the others."""
        return 1 / (self._inverse.norm(dim=0) if self.dense else self._inverse)

    def times(self, rows: Tensor) -> Tensor:
        return rows @ self.entries.T if self.dense else rows * self.entries

    def transposed_times(self, rows: Tensor) -> Tensor:
        return rows @ self.entries if self.dense else rows * self.entries

    def solve(self, rows: Tensor) -> Tensor:
        inverse = self._inverse.to(rows.dtype)
        return rows @ inverse.T if self.dense else rows * inverse

    @cached_property
    def walk(self) -> Fused:
        return Fused(Kind.WALK, self.dense, widen(self.entries).contiguous())

    @cached_property
    def coupled_walk(self) -> Fused:
        precision = self._inverse.T @ self._inverse if self.dense else self._inverse**2
        return Fused(Kind.WALK, self.dense, precision.contiguous())

    @cached_property
    def langevin(self) -> Fused:
        entries = widen(self.entries)
        matrices = torch.stack([entries.t(), entries, self._inverse.t()])
        return Fused(Kind.LANGEVIN, self.dense, matrices.contiguous())


def reflect(
    noise: Tensor, gap: Tensor, offset: Tensor, proposed: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """The reflection-maximal coupling of two Gaussian proposals with one covariance.

    Args:
        noise: The primal's proposal less its mean, whitened. Matrices are ``(batch, dim)``.
        gap: ``offset``, whitened.
        offset: The alternative's mean less the primal's.
        proposed: The primal's proposal.
        uniform: ``(batch,)``, from the alternative's own ``rng``.

    Returns:
        The alternative's proposal, and whether it is the primal's.
    """
    # The kernel trusts its buffers.
    matrices = noise, gap, offset, proposed
    fits = all(x.shape == proposed.shape for x in matrices) and uniform.shape == proposed.shape[:1]
    if not fits or proposed.dtype not in (torch.float32, torch.float64):
        raise ValueError(
            "reflect needs four float32 or float64 (batch, dim) tensors and (batch,) uniforms, but "
            f"got {[tuple(x.shape) for x in (*matrices, uniform)]} and {proposed.dtype}."
        )
    noise, gap, offset, proposed = (x.to(proposed).contiguous() for x in matrices)
    uniform = widen(uniform, proposed.device)
    out, met = torch.empty_like(proposed), torch.empty_like(uniform, dtype=torch.bool)
    rows, dim = proposed.shape
    record = Reflection(rows, dim, noise, gap, offset, proposed, uniform.contiguous(), out, met)
    bind(record, out.device)()
    return out, met


def as_numbers(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        return torch.as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or a tensor, but it is {value!r}.") from None


def check_positive(name: str, value: Any) -> Tensor:
    tensor = as_numbers(name, value)
    if isinstance(value, float) and 0 < value < math.inf:
        return tensor
    bad = ~((tensor > 0) & tensor.isfinite())
    if bad.any():
        raise ValueError(
            f"{name} must be positive and finite, but it has {tensor.detach()[bad][0].item()}. To "
            "learn it, optimise its logarithm."
        )
    return tensor


def check_tril(value: Any, dim: int | None = None) -> Tensor:
    tril = as_numbers("scale_tril", value)
    size = (len(tril) if tril.dim() else 1) if dim is None else dim
    if tril.shape not in ((size, size), (size,)):
        raise ValueError(
            f"scale_tril has shape {tuple(tril.shape)}; it must be ({size}, {size}), with a row "
            "for each coordinate of the flattened state, or a vector for a diagonal."
        )
    if tril.dim() == 2 and (tril.triu(1).any() or not tril.isfinite().all()):
        raise ValueError(
            "scale_tril must be finite and lower triangular. For a covariance, pass "
            "torch.linalg.cholesky(covariance)."
        )
    check_positive("The diagonal of scale_tril", tril.diagonal() if tril.dim() == 2 else tril)
    return tril.tril() if tril.dim() == 2 else tril


class Gaussian(Proposal):
    """A proposal whose noise is ``step * L z``. Warm-up can learn ``step`` and ``L``."""

    scale_tril: Tensor | None
    # The rejection rate grows roughly as the step to this power.
    _order: float

    @cached_property
    def _factor(self) -> Factor:
        """``step * L``, which ``for_run`` sets."""
        raise RuntimeError(
            f"This {type(self).__name__} has no scale yet. A proposal that holds another must give "
            "it a scale, and pass on for_run."
        )

    def __getstate__(self) -> dict[str, Any]:
        return {k: x.entries if k == "_factor" else x for k, x in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(entries := state.get("_factor"), Tensor):
            self._factor = Factor(entries)

    @property
    def _noise_factor(self) -> Tensor | None:
        return self._factor.entries if "_factor" in vars(self) else None

    @property
    @abstractmethod
    def _adapts(self) -> bool: ...

    @abstractmethod
    def _ideal(self, dim: int) -> tuple[float, float]:
        """The best step and its acceptance rate, on a standard Gaussian."""

    def adaptation(self, dim: int) -> Adaptation | None:
        return Adaptation(*self._ideal(dim), self._order, self.scale_tril) if self._adapts else None

    def _check_states(self, start: Tensor, layout: Layout) -> None:
        check_one_kind(self, layout, "moves real entries only")
        if start.dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"{type(self).__name__} needs float32 or float64 states, but init is "
                f"{start.dtype}. Convert it, or use SingleSite(values) for discrete states."
            )
