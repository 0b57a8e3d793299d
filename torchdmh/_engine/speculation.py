"""Plans which future proposals of a random walk to evaluate in one call.

A walk's increments are known in advance, so its possible futures form a binary tree of decisions.
With few chains a call costs much the same for one node as for dozens, and a chain advances as far
as its real decisions stay inside the evaluated part. The chain itself does not change.
"""

from __future__ import annotations

import functools
import heapq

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


def best_size(cost: Cost, chains: int, dim: int, acceptance: float) -> int:
    """The number of nodes that gives the most steps per second."""
    per_node = chains * (cost.row + _NANOSECONDS_PER_NODE_ELEMENT * dim / cost.factor)
    size, steps, widest = 0, 0.0, cost.pool_rows
    for probability, *_ in _likeliest(_rounded(acceptance)):
        too_wide = (size + 1) * chains > widest
        if size and (too_wide or probability * (cost.call + size * per_node) <= steps * per_node):
            break
        size, steps = size + 1, steps + probability
    return size


def plan(size: int, acceptance: float, steps: int) -> list[list[int]]:
    """The ``tree`` of a ``Primal``: at most ``size`` nodes, none more than ``steps`` deep."""
    tree: list[list[int]] = []
    renumbered = {-1: -1}
    for node, (_, depth, base, parent, accepted) in enumerate(
        _likeliest(_rounded(acceptance))[:size]
    ):
        if depth < steps:
            renumbered[node] = len(tree)
            if parent >= 0:
                tree[renumbered[parent]][2 + accepted] = len(tree)
            tree.append([depth, renumbered[base], -1, -1])
    return tree
