"""Jacobians of weighted sums of terms, kept apart by group."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .terms import Terms

Weights = Callable[[Tensor], Tensor]


def flat_grad(
    output: Tensor, wrt: Sequence[Tensor], cotangent: Tensor, graph: bool = False
) -> Tensor:
    # The graph upstream of the user's non-leaf tensors is theirs, so it is kept.
    grads = torch.autograd.grad(output, wrt, cotangent, True, graph, allow_unused=True)
    parts = (
        torch.zeros_like(x) if grad is None else grad for x, grad in zip(wrt, grads, strict=True)
    )
    return torch.cat(
        [part.to_dense().reshape(-1).to(output.device, torch.float64) for part in parts]
    )


def _derivatives(values: Tensor, wrt: Sequence[Tensor]) -> list[Tensor] | None:
    """Each row's derivative in each parameter, by differentiating a backward pass in its cotangent.

    ``None`` if the graph has no correct double backward.
    """
    probe = (
        torch.arange(values.numel(), device=values.device)
        .view_as(values)
        .double()
        .cos()
        .requires_grad_()
    )
    try:
        with torch.enable_grad():
            gradient = flat_grad(values, wrt, probe, graph=True)
            columns = [
                torch.autograd.grad(entry, probe, retain_graph=True, materialize_grads=True)[0]
                for entry in gradient
            ]
    except RuntimeError:
        return None
    products = torch.stack([(column * probe).view(-1) for column in columns])
    consistent = (products.sum(1) - gradient).abs() <= 1e-4 * products.abs().sum(1)
    return columns if consistent.all() else None


def _by_parameter(
    terms: Terms, weights: Weights, group: Tensor, wrt: Sequence[Tensor], out: Tensor
) -> bool:
    for rows in torch.arange(len(terms), device=group.device).split(terms.chunk_rows):
        columns = _derivatives(terms(rows), wrt)
        if columns is None:
            return False
        weight = weights(rows)
        for parameter, column in enumerate(columns):
            out[:, :, parameter] += torch.zeros_like(out[:, :, 0]).index_add_(
                0, group[rows], weight * column
            )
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
    parameters = sum(tensor.numel() for tensor in wrt)
    out = torch.zeros(groups, outputs, parameters, dtype=torch.float64, device=group.device)
    pieces = len(terms) // terms.chunk_rows + 1
    fewer_passes = (parameters + 2) * pieces < outputs * max(pieces, groups)
    if len(terms) and not (fewer_passes and _by_parameter(terms, weights, group, wrt, out)):
        _by_output(terms, weights, group, wrt, out.zero_())
    return out
