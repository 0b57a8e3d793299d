"""Edges that move: walls and steps in the density, and steps in ``f``.

A comparison ``g(x, theta) > 0`` across which something jumps adds one more score,

    sign(g) K(|g| / h) / h dg/dtheta,    K(u) = 9 - 36 u + 30 u^2 on [0, 1].

On each side of the edge, that estimates the limit there of the density times ``f - E f``. It is
consistent, and not unbiased. ``gaps.py`` evaluates the ``g``, ``probes.py`` tells which of them are
edges, ``band.py`` chooses ``h``, and ``terms.py`` has the score.
"""
