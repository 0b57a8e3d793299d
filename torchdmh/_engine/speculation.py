"""Plans which future proposals of a random walk to evaluate in one call.

A walk's increments are known in advance, so its possible futures form a binary tree of decisions.
With few chains a call costs much the same for one node as for dozens, and a chain advances as far
as its real decisions stay inside the evaluated part. The chain itself does not change.
"""

from __future__ import annotations

import functools
import heapq
from typing import NamedTuple

import torch
from torch import Tensor

from .._graph.cost import Cost

MOST_NODES = 256
_NANOSECONDS_PER_NODE_ELEMENT = 2


@functools.cache
def _likeliest(acceptance: float) -> list[tuple[float, int, int, int, bool]]:
    """Nodes as (probability of being reached, depth, base, parent, whether the parent accepted)."""
    nodes: list[tuple[float, int, int, int, bool]] = []
    frontier = [(-1.0, 0, -1, -1, False)]
    while len(nodes) < MOST_NODES:
        negative, depth, base, parent, accepted = heapq.heappop(frontier)
        node = len(nodes)
        nodes.append((-negative, depth, base, parent, accepted))
        heapq.heappush(frontier, (negative * (1 - acceptance), depth + 1, base, node, False))
        heapq.heappush(frontier, (negative * acceptance, depth + 1, node, node, True))
    return nodes


def _rounded(acceptance: float) -> float:
    return min(max(round(20 * acceptance), 1), 19) / 20


def _per_node(cost: Cost, chains: int, dim: int) -> float:
    return chains * (cost.row + _NANOSECONDS_PER_NODE_ELEMENT * dim / cost.factor)


def best_size(cost: Cost, chains: int, dim: int, acceptance: float) -> int:
    """The number of nodes that gives the most steps per second."""
    per_node = _per_node(cost, chains, dim)
    size, steps, widest = 0, 0.0, cost.pool_rows
    for probability, *_ in _likeliest(_rounded(acceptance)):
        too_wide = (size + 1) * chains > widest
        if size and (too_wide or probability * (cost.call + size * per_node) <= steps * per_node):
            break
        size, steps = size + 1, steps + probability
    return size


def whole_size(cost: Cost, chains: int, dim: int, steps: int) -> int:
    """The nodes of the whole tree that takes a few ``steps`` soonest.

    A short run waits for its unluckiest chain, whom the likeliest nodes do not help.
    """
    per_node, most = _per_node(cost, chains, dim), min(MOST_NODES, cost.pool_rows // chains)
    times = {
        2**depth - 1: -(-steps // depth) * (cost.call + (2**depth - 1) * per_node)
        for depth in range(1, max((most + 1).bit_length(), 2))
    }
    return min(times, key=times.__getitem__)


class Tree(NamedTuple):
    nodes: Tensor  # the ``tree`` of a ``Primal``
    least: int  # steps that a call takes, with the worst luck and with the best
    most: int


def plan(size: int, acceptance: float, steps: int, device: torch.device) -> Tree:
    """At most ``size`` nodes, none more than ``steps`` deep."""
    return _plan(size, _rounded(acceptance), min(steps, size), device)


@functools.lru_cache(64)
def _plan(size: int, acceptance: float, steps: int, device: torch.device) -> Tree:
    tree: list[list[int]] = []
    renumbered = {-1: -1}
    for node, (_, depth, base, parent, accepted) in enumerate(_likeliest(acceptance)[:size]):
        if depth < steps:
            renumbered[node] = len(tree)
            if parent >= 0:
                tree[renumbered[parent]][2 + accepted] = len(tree)
            tree.append([depth, renumbered[base], -1, -1])
    ends = [1 + depth for depth, _, *following in tree if -1 in following]
    return Tree(torch.tensor(tree, device=device), min(ends), max(ends))
