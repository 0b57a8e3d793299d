"""Sums out finite discrete latents, with Pyro's plated variable elimination."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from pyro.ops import packed
from pyro.ops.contract import contract_to_tensor
from pyro.ops.rings import LogRing
from torch import Tensor

from ..._torch.pyro import dims_of, with_dims
from .sites import plates

Key = tuple[str, bool]
# Stands in for -inf, at which logsumexp has no gradient.
_IMPOSSIBLE = -1e30


def _add(terms: list[Any]) -> Any:
    first, *rest = packed.broadcast_all(*terms)
    return with_dims(sum(rest, first + 0), dims_of(first))


class _Ring(LogRing):
    """Pyro's log ring without its custom autograd function, which vmap cannot batch."""

    def sumproduct(self, terms: Iterable[Any], dims: Iterable[str]) -> Any:
        terms, dims = list(terms), set(dims)

        def neighbours(dim: str) -> set[str]:
            return {other for term in terms if dim in dims_of(term) for other in dims_of(term)}

        while dims:
            dim = min(sorted(dims), key=lambda dim: len(neighbours(dim)))
            dims.remove(dim)
            if joined := [term for term in terms if dim in dims_of(term)]:
                total = _add(joined)
                summed = total.logsumexp(dims_of(total).index(dim))
                terms = [term for term in terms if dim not in dims_of(term)]
                terms.append(with_dims(summed, dims_of(total).replace(dim, "")))
        return _add(terms)


class Enumeration:
    """Those of a trace's log densities that vary along the axis of a discrete latent.

    A key is a site's name and anything else, so that a site can have several log densities.
    """

    def __init__(self, trace: Any, log_probs: Mapping[Key, Tensor]) -> None:
        trace.symbolize_dims()
        self._plates = trace.plate_to_symbol
        self._dims = set(trace.symbol_to_dim) - set(self._plates.values())
        self._trace, self.packed = trace, {}
        for key, log_prob in log_probs.items():
            symbols = trace.nodes[key[0]]["infer"]["_dim_to_symbol"]
            sizes = enumerate(reversed(log_prob.shape), 1)
            if any(size > 1 and symbols.get(-back) in self._dims for back, size in sizes):
                self.packed[key] = packed.pack(log_prob.clamp(min=_IMPOSSIBLE), symbols)

    def _summed(self, key: Key) -> set[str]:
        return set(dims_of(self.packed[key])) & self._dims

    def linked(self, key: Key) -> list[Key]:
        """The other log densities that discrete latents tie to this one, however indirectly."""
        dims, found = set[str](), [key]
        while (more := set().union(*map(self._summed, found))) != dims:
            dims, found = more, [x for x in self.packed if self._summed(x) & more]
        return [x for x in found if x != key]

    def conditional(self, key: Key) -> Tensor:
        """One log density given the ``linked`` ones, which are in the same plates, by entry."""
        others = self.linked(key)
        dims = set().union(*map(self._summed, others))
        joint, before = (
            _Ring().sumproduct([self.packed[x] for x in keys], dims)
            for keys in ([key, *others], others)
        )
        return packed.unpack(
            _add([joint, with_dims(-before, dims_of(before))]), self._trace.symbol_to_dim
        )

    def marginal(self, keys: Iterable[Key]) -> Tensor:
        """The sum of these log densities, with the discrete latents summed out."""
        tree: OrderedDict[frozenset[str], list[Any]] = OrderedDict()
        for key in keys:
            frames = plates(self._trace.nodes[key[0]])
            tree.setdefault(frozenset(self._plates[x.name] for x in frames), []).append(
                self.packed[key]
            )
        used = {dim for terms in tree.values() for term in terms for dim in dims_of(term)}
        return contract_to_tensor(tree, self._dims & used, ring=_Ring())


def sum_over(branches: list[Tensor]) -> Tensor:
    """The log of the sum of densities, with -inf where the stand-in for it came through."""
    total = torch.stack(branches).clamp(min=_IMPOSSIBLE).logsumexp(0)
    return torch.where(total < _IMPOSSIBLE / 2, -math.inf, total)
