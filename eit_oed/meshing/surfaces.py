"""The triangulated surfaces that bound the three layers, and a dome's flat bottom."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from eit_oed.arrays import Floats, Ints, triple_product
from eit_oed.geometry import chart
from eit_oed.geometry.head import Head
from eit_oed.meshing.node_placement import Footprint, edge_nodes, surface_nodes
from eit_oed.meshing.sizes import Resolution

_FLIP_ROUNDS = 12
"""A few are enough. Whatever is left after so many, gmsh recovers."""


@dataclass(frozen=True, eq=False)
class Surface:
    """A layer's outer surface. Its first nodes are the bottom edge, if any, at azimuths `phi`."""

    nodes: Floats
    triangles: Ints
    phi: Floats


@dataclass(frozen=True, eq=False)
class Boundary:
    """Closed surfaces for gmsh to fill. Nodes that no triangle uses go inside."""

    nodes: Floats
    triangles: Ints
    hole: int = 0
    """So many of the first triangles bound a hole, and do not touch the others."""


def surface(head: Head, layer: int, pads: Footprint, resolution: Resolution) -> Surface:
    """Triangulate a layer's surface in the chart, and lift it."""
    phi = edge_nodes(head, layer, pads, resolution)
    points = np.vstack([chart.equator(phi), surface_nodes(head, layer, pads, resolution)])
    nodes = head.surface(points, layer)
    nodes[: len(phi), 2] = 0.0
    triangles = chart.triangulate(points, closed=head.closed)
    return Surface(nodes, _to_delaunay(nodes, triangles) if resolution.flips else triangles, phi)


def enclose(outer: Surface, inner: Surface | None, resolution: Resolution) -> Boundary:
    """Bound the space between two surfaces, or inside one. Domes need a flat bottom for that.

    The nodes are the inner surface's, the outer one's and then those of the bottom.
    """
    domes = [outer] if inner is None else [inner, outer]
    nodes = [d.nodes for d in domes]
    triangles = [d.triangles + len(nodes[0]) * i for i, d in enumerate(domes)]
    if not len(outer.phi):
        hole = len(inner.triangles) if inner else 0
        return Boundary(np.vstack(nodes), np.vstack(triangles), hole)
    loops = [(d.phi, np.arange(len(d.phi)) + len(nodes[0]) * i) for i, d in enumerate(domes)]

    def reach(edge: Surface | None, phi: Floats) -> Floats:
        if edge is None:
            return np.zeros_like(phi)
        radii = np.linalg.norm(edge.nodes[: len(edge.phi)], axis=1)
        return np.interp(phi, edge.phi, radii, period=2 * np.pi)

    size, width = resolution.size, reach(outer, outer.phi) - reach(inner, outer.phi)
    # A thin spot anywhere on the edge leaves no room for a ring between the domes.
    bands = max(1, round((width.mean() if inner is None else width.min()) / (0.87 * size)))
    for fraction in np.arange(int(inner is not None), bands) / bands:
        mean = np.mean(reach(inner, outer.phi) + fraction * width)
        count = max(1, round(2 * np.pi * mean / size))
        phi = np.linspace(0, 2 * np.pi, count, endpoint=False)
        radii = (1 - fraction) * reach(inner, phi) + fraction * reach(outer, phi)
        loops.insert(-1, (phi, sum(map(len, nodes)) + np.arange(count)))
        nodes.append(np.column_stack([radii[:, None] * chart.equator(phi), np.zeros(count)]))
    x, bottom = np.vstack(nodes), np.vstack([_stitch(*a, *b) for a, b in pairwise(loops)])
    if resolution.flips:  # as seen from above
        bottom = _to_delaunay(x - [0, 0, size], bottom)
    return Boundary(x, np.vstack([*triangles, bottom]))


def _stitch(phi_a: Floats, a: Ints, phi_b: Floats, b: Ints) -> Ints:
    """Join two nested loops by triangles, taking their edges in the order of azimuth."""
    middles = [(phi + np.append(phi[1:], 2 * np.pi)) / 2 for phi in (phi_a, phi_b)]
    apex_in_b = b[np.searchsorted(middles[1], middles[0], side="left") % len(b)]
    apex_in_a = a[np.searchsorted(middles[0], middles[1], side="right") % len(a)]
    outer = np.column_stack([b, np.roll(b, -1), apex_in_a])
    if len(a) == 1:
        return outer
    return np.vstack([np.column_stack([a, np.roll(a, -1), apex_in_b]), outer])


def _to_delaunay(nodes: Floats, triangles: Ints) -> Ints:
    """Flip each inner edge whose two opposite angles sum to more than π, in space.

    gmsh starts from the Delaunay tetrahedra of a surface's nodes. If those lack a single one of its
    triangles, recovering it takes as long as all the rest. The triangles do not overlap as seen
    from the origin, and stay that way.
    """
    triangles, open_ = triangles.copy(), np.arange(len(triangles))
    for _ in range(_FLIP_ROUNDS):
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
