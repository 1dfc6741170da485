"""Edge flips that make a surface's triangles Delaunay's in space, and not only in the chart.

gmsh starts from the Delaunay tetrahedra of a surface's nodes. If those lack a single one of its
triangles, recovering it takes as long as all the rest.
"""

import numpy as np

from eit_oed.arrays import Floats, Ints, triple_product

_ROUNDS = 12
"""A few are enough. Whatever is left after so many, gmsh recovers."""


def to_delaunay(nodes: Floats, triangles: Ints) -> Ints:
    """Flip each inner edge whose two opposite angles sum to more than π.

    The triangles, which do not overlap as seen from the origin, stay that way.
    """
    triangles, open_ = triangles.copy(), np.arange(len(triangles))
    for _ in range(_ROUNDS):
        first, second, (a, b, c, d) = _unsound_edges(nodes, triangles[open_])
        if not len(first):
            break
        # A triangle takes part in one flip of a round: the last that wants it.
        flips, claim = np.arange(len(first)), np.zeros(len(open_), dtype=int)
        np.maximum.at(claim, np.append(first, second), np.tile(flips, 2))
        made = (claim[first] == flips) & (claim[second] == flips)
        triangles[open_[first[made]]] = np.column_stack([a, b, d])[made]
        triangles[open_[second[made]]] = np.column_stack([a, d, c])[made]
        stirred = np.bincount(np.concatenate([a, b, c, d]), minlength=len(nodes)) > 0
        open_ = np.flatnonzero(np.logical_or.reduce(stirred[triangles.T]))
    return triangles


def _unsound_edges(nodes: Floats, triangles: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the two triangles abc and dbc at each edge to flip, and the corners a to d (4, n)."""
    apex, left, right = (np.roll(triangles, -turn, axis=1).ravel() for turn in range(3))
    edges = np.minimum(left, right).astype(np.int64) * len(nodes) + np.maximum(left, right)
    order = np.argsort(edges, kind="stable")
    twins = np.flatnonzero(np.diff(edges[order]) == 0)
    first, second = order[twins], order[twins + 1]
    corners = np.stack([apex[first], left[first], right[first], apex[second]])
    a, b, c, d = nodes.take(corners, axis=0)
    wide = np.flatnonzero(_cosine(b - a, c - a) + _cosine(b - d, c - d) < -1e-9)
    a, b, c, d = a[wide], b[wide], c[wide], d[wide]
    wanted = wide[triple_product(a, d, b) * triple_product(a, d, c) < 0]
    return first[wanted] // 3, second[wanted] // 3, corners[:, wanted]


def _cosine(u: Floats, v: Floats) -> Floats:
    uv, uu, vv = (np.einsum("ni,ni->n", *pair) for pair in ((u, v), (u, u), (v, v)))
    return uv / np.sqrt(uu * vv)
