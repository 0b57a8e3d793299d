"""Sums out finite discrete latents, with Pyro's plated variable elimination."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import torch
from pyro.ops import packed
from pyro.ops.contract import contract_to_tensor
from pyro.ops.rings import LogRing
from torch import Tensor

# Stands in for -inf, at which logsumexp has no gradient.
_IMPOSSIBLE = -1e30


def _labelled(tensor: Any, dims: str) -> Any:
    tensor._pyro_dims = dims
    return tensor


def _add(terms: list[Any]) -> Any:
    first, *rest = packed.broadcast_all(*terms)
    return _labelled(sum(rest, first + 0), first._pyro_dims)


class _Ring(LogRing):
    """Pyro's log ring without its custom autograd function, which vmap cannot batch."""

    def sumproduct(self, terms: Iterable[Any], dims: Iterable[str]) -> Any:
        terms, dims = list(terms), set(dims)

        def neighbours(dim: str) -> set[str]:
            return {other for term in terms if dim in term._pyro_dims for other in term._pyro_dims}

        while dims:
            dim = min(sorted(dims), key=lambda dim: len(neighbours(dim)))
            dims.remove(dim)
            if joined := [term for term in terms if dim in term._pyro_dims]:
                total = _add(joined)
                summed = total.logsumexp(total._pyro_dims.index(dim))
                terms = [term for term in terms if dim not in term._pyro_dims]
                terms.append(_labelled(summed, total._pyro_dims.replace(dim, "")))
        return _add(terms)


class Enumeration:
    """The sites of an enumerated trace whose log density depends on a discrete latent."""

    def __init__(self, trace: Any, log_probs: dict[str, Tensor]) -> None:
        trace.symbolize_dims()
        self._plates = trace.plate_to_symbol
        self._dims = set(trace.symbol_to_dim) - set(self._plates.values())
        self._trace, self._packed = trace, {}
        for name, log_prob in log_probs.items():
            term = packed.pack(
                log_prob.clamp(min=_IMPOSSIBLE), trace.nodes[name]["infer"]["_dim_to_symbol"]
            )
            if self._dims.intersection(term._pyro_dims):
                self._packed[name] = term
        self.names = list(self._packed)

    def marginal(self, names: Iterable[str]) -> Tensor:
        """The log density of these sites, with the discrete latents summed out."""
        tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
        for name in names:
            frames = self._trace.nodes[name]["cond_indep_stack"]
            plates = frozenset(self._plates[frame.name] for frame in frames if frame.vectorized)
            tree.setdefault(plates, []).append(self._packed[name])
        used = {dim for terms in tree.values() for term in terms for dim in term._pyro_dims}  # type: ignore[attr-defined]
        total = contract_to_tensor(tree, self._dims & used, ring=_Ring())
        return torch.where(total < _IMPOSSIBLE / 2, -math.inf, total)
