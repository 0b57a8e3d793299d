"""Jacobians of weighted sums of terms, kept apart by group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from .._graph.compile import compiled
from .._precision import widen, widest
from .functional import chunks
from .terms import AtPoints, Index, Terms

Weights = Callable[[Index], Tensor]
_WORTH_COMPILING = 50_000


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(tensor: Tensor) -> int:
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def from_real(flat: Tensor, shape: torch.Size, like: Tensor) -> Tensor:
    """Columns of a Jacobian, as ``(*shape, *like.shape)`` with ``like``'s dtype and device."""
    if like.is_complex():
        flat = torch.view_as_complex(
            flat.reshape(-1, 2).clone(memory_format=torch.contiguous_format)
        )
    return flat.reshape(shape + like.shape).to(like)


def flat_grad(
    output: Tensor, wrt: Sequence[Tensor], cotangent: Tensor, graph: bool = False
) -> Tensor:
    # The graph upstream of the user's non-leaf tensors is theirs, so it is kept.
    grads = torch.autograd.grad(output, wrt, cotangent, True, graph, allow_unused=True)
    parts = (
        torch.zeros_like(x) if grad is None else grad for x, grad in zip(wrt, grads, strict=True)
    )
    return torch.cat([widen(as_real(part.to_dense()).reshape(-1), output.device) for part in parts])


def _transposed(
    values: Tensor, wrt: Sequence[Tensor], probe: Tensor
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The backward pass of ``probe``, and from it each row's derivative in each parameter.

    A backward pass is linear in its cotangent, so differentiating it there gives a column.
    """
    with torch.enable_grad():
        gradient = flat_grad(values, wrt, probe.requires_grad_(), graph=True)
        return gradient, tuple(
            torch.autograd.grad(entry, probe, retain_graph=True, materialize_grads=True)[0]
            for entry in gradient
        )


def _columns(values: Tensor, wrt: Sequence[Tensor]) -> Sequence[Tensor] | None:
    """``None`` if the graph has no correct double backward."""
    probe = widen(torch.arange(values.numel(), device=values.device).view_as(values)).cos()
    try:
        gradient, columns = _transposed(values, wrt, probe)
    except RuntimeError:
        return None
    products = torch.stack([(column * probe).view(-1) for column in columns])
    consistent = (products.sum(1) - gradient).abs() <= 1e-4 * products.abs().sum(1)
    return columns if consistent.all() else None


def _compiled_columns(
    terms: Terms, wrt: Sequence[Tensor]
) -> Callable[[Index], Sequence[Tensor]] | None:
    """Compiled code skips every part of the density that the parameters do not touch."""
    density = terms.run.density
    worthwhile = density.is_compiled and len(terms) >= _WORTH_COMPILING
    if not worthwhile or not isinstance(terms, AtPoints) or terms.motion is not None:
        return None

    def columns(*inputs: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            values = widen(terms.integrand(*inputs)[1])
        return _transposed(values, wrt, torch.ones_like(values))[1]

    fast = compiled(None, columns, density.start, *density.context.tensors)
    return fast and partial(terms.with_integrand, fast)


class Columns:
    """Some terms' derivatives in each parameter, or ``None`` if they cannot be had that way."""

    def __init__(self, terms: Terms, wrt: Sequence[Tensor]) -> None:
        self._terms, self._wrt, self._checked = terms, wrt, False

    @cached_property
    def _fast(self) -> Callable[[Index], Sequence[Tensor]] | None:
        return _compiled_columns(self._terms, self._wrt)

    def __call__(self, rows: Index) -> Sequence[Tensor] | None:
        if self._checked and self._fast is not None:
            return self._fast(rows)
        self._checked = True
        return _columns(self._terms(rows), self._wrt)


def _by_parameter(
    terms: Terms, weights: Weights, group: Tensor, wrt: Sequence[Tensor], out: Tensor
) -> bool:
    columns_at = Columns(terms, wrt)
    for rows in chunks(len(terms), terms.chunk_rows):
        if (columns := columns_at(rows)) is None:
            return False
        weight = weights(rows)
        for parameter, column in enumerate(columns):
            part = out.new_zeros(out.shape[:2]).index_add_(0, group[rows], weight * column)
            out[:, :, parameter] += part
    return True


def _by_output(
    terms: Terms, weights: Weights, group: Tensor, wrt: Sequence[Tensor], out: Tensor
) -> None:
    members = group.argsort(stable=True).split(group.bincount(minlength=len(out)).tolist())
    for index, member in enumerate(members):
        for rows in member.split(terms.chunk_rows) if len(member) else ():
            values, weight = terms(rows), weights(rows)
            for output in range(out.shape[1] if values.requires_grad else 0):
                cotangent = torch.zeros_like(values)
                cotangent[:, output % values.shape[1]] = weight[:, output % weight.shape[1]]
                out[index, output] += flat_grad(values, wrt, cotangent)


def grouped_jacobian(
    terms: Terms, weights: Weights, outputs: int, group: Tensor, groups: int, wrt: Sequence[Tensor]
) -> Tensor:
    """``(groups, outputs, parameters)``: sums of ``weights`` times the gradients of ``terms``."""
    parameters = sum(map(real_size, wrt))
    out = group.new_zeros(groups, outputs, parameters, dtype=widest(group.device))
    pieces = len(terms) // terms.chunk_rows + 1
    fewer_passes = (parameters + 2) * pieces < outputs * max(pieces, groups)
    if len(terms) and not (fewer_passes and _by_parameter(terms, weights, group, wrt, out)):
        _by_output(terms, weights, group, wrt, out.zero_())
    return out
