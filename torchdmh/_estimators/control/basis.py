"""The vector fields that a fit chooses among, and their features."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import torch
from torch import Tensor

from ..._precision import in_float64, widen

_JITTER, _CACHED_NUMBERS, _FEW_OUTPUTS = 1e-8, 1 << 19, 4


class Degree(Enum):
    ONE = "degree 1"
    DIAGONAL = "degree 2, diagonal"
    TWO = "degree 2"

    def features(self, dim: int) -> int:
        return dim + {Degree.ONE: 0, Degree.DIAGONAL: dim, Degree.TWO: dim * (dim + 1) // 2}[self]

    def products(self, dim: int) -> int:
        """Multiplications to evaluate one field at one state."""
        return dim * (dim + 1) if self is Degree.TWO else self.features(dim)


@dataclass(frozen=True)
class Fields:
    """One affine vector field for each output. States and vectors are ``(rows, dim)``."""

    centre: Tensor
    constant: Tensor  # (dim, outputs)
    linear: Tensor | None  # (dim, outputs, dim), or (dim, outputs) for diagonals
    divergence: Tensor  # (outputs,)

    def along(self, position: Tensor, vector: Tensor) -> Tensor:
        """``(rows, outputs)``: each field's product with ``vector``."""
        vector = widen(vector)
        product = vector @ self.constant
        if self.linear is None:
            return product
        offset, (dim, outputs) = position - self.centre, self.constant.shape
        if self.linear.dim() == 2:
            return product.addmm_(offset * vector, self.linear)
        # Whichever intermediate is the smaller, in pieces that stay in a cache.
        size, linear = _CACHED_NUMBERS // (dim * min(dim, outputs)) + 1, self.linear
        for out, x, v in zip(*(x.split(size) for x in (product, offset, vector)), strict=True):
            if outputs > dim:
                pairs = (x[:, :, None] * v[:, None]).flatten(1)
                out += pairs @ linear.transpose(1, 2).flatten(0, 1)
            elif outputs > _FEW_OUTPUTS:
                # With the rows last, the sum runs over whole rows.
                fields = (linear.flatten(1).T @ x.T).view(outputs, dim, -1)
                out += fields.mul_(v.T.contiguous()).sum(1).T
            else:
                out += (x @ linear.flatten(1)).view(-1, outputs, dim).mul_(v[:, None]).sum(2)
        return product

    def sums_along(self, weights: Tensor, position: Tensor, vector: Tensor) -> Tensor:
        """``weights @ along(position, vector)``. A few rows of weights are best applied first."""
        dim, outputs = self.constant.shape
        if self.linear is None or self.linear.dim() == 2 or len(weights) >= outputs:
            return weights @ self.along(position, vector)
        weighted = (weights.T[:, :, None] * (position - self.centre)[:, None]).flatten(1)
        moments = (weighted.T @ widen(vector)).view(-1, dim, dim)
        return weights @ widen(vector) @ self.constant + torch.einsum(
            "gij,ioj->go", moments, self.linear
        )

    def at(self, position: Tensor, output: int) -> Tensor:
        constant = self.constant[:, output].expand(position.shape)
        if self.linear is None:
            return constant
        offset, linear = position - self.centre, self.linear[:, output]
        return constant + (offset * linear if linear.dim() == 1 else offset @ linear)

    def __call__(self, position: Tensor, gradient: Tensor) -> Tensor:
        """``(rows, outputs)``: the control variates."""
        return self.along(position, gradient).add_(self.divergence)


class Basis:
    """Features of mean zero, in coordinates that suit the wide draws ``position``.

    Degree 1 has the gradient's entries. With ``z`` the whitened state and ``s`` the gradient in it,
    degree 2 adds ``z_i s_j + z_j s_i + 2 [i = j]``, for all pairs or for ``i = j`` alone.
    """

    def __init__(self, degree: Degree, position: Tensor) -> None:
        self.degree, self._centre, self._dim = degree, position.mean(0), position.shape[1]
        if degree is Degree.TWO:
            offset = in_float64(position - self._centre)
            covariance = offset.T @ offset / len(offset)
            variance = covariance.diagonal()
            variance += torch.where(variance > 0, _JITTER * variance, 1)
            tril = torch.linalg.cholesky(covariance)
            self._tril, self._whiten = (widen(x, position.device) for x in (tril, tril.inverse().T))
            self._pairs = tuple(torch.triu_indices(*covariance.shape, device=position.device))

    def features(self, position: Tensor, gradient: Tensor) -> Tensor:
        """``(rows, features)``."""
        offset = position - self._centre
        if self.degree is Degree.ONE:
            return gradient
        if self.degree is Degree.DIAGONAL:
            return torch.cat([gradient, offset * gradient + 1], 1)
        # With the rows last, each pair is a product of whole rows.
        z, s = self._whiten.T @ offset.T, self._tril.T @ gradient.T
        first, second = self._pairs
        pairs = (z[first] * s[second]).addcmul_(z[second], s[first])
        return torch.cat([gradient.T, pairs.add_(2 * (first == second)[:, None])]).T

    def totals(
        self, position: Tensor, gradient: Tensor, weight: Tensor, counts: list[int]
    ) -> Tensor:
        """``weight @ features`` over each of some runs of rows, without making the features."""
        offset, weighted = position - self._centre, weight[:, None] * gradient
        run = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts)).to(weight.device)
        sums = lambda x: x.new_zeros(len(counts), x.shape[1]).index_add_(0, run, x)
        if self.degree is Degree.ONE:
            return sums(weighted)
        if self.degree is Degree.DIAGONAL:
            return sums(torch.cat([weighted, offset * weighted + weight[:, None]], 1))
        pieces = zip(offset.split(counts), weighted.split(counts), strict=True)
        products = self._whiten.T @ torch.stack([x.T @ y for x, y in pieces]) @ self._tril
        first, second = self._pairs
        pairs = (products + products.mT)[:, first, second]
        return torch.cat([sums(weighted), pairs + 2 * sums(weight[:, None]) * (first == second)], 1)

    def fields(self, coefficients: Tensor) -> Fields:
        """From the features' ``(features, outputs)`` coefficients."""
        constant, rest = coefficients[: self._dim], coefficients[self._dim :]
        if self.degree is not Degree.TWO:
            return Fields(self._centre, constant, rest if len(rest) else None, rest.sum(0))
        matrices = rest.new_zeros(rest.shape[1], self._dim, self._dim)
        matrices[:, self._pairs[0], self._pairs[1]] = rest.T
        matrices = matrices + matrices.mT
        linear = (self._whiten @ matrices @ self._tril.T).transpose(0, 1).contiguous()
        return Fields(self._centre, constant, linear, matrices.diagonal(0, 1, 2).sum(1))
