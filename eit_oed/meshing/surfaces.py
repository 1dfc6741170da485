"""The triangulated surfaces that bound the three layers, and a dome's flat bottom."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.geometry import chart
from eit_oed.geometry.head import Head
from eit_oed.meshing.flips import to_delaunay
from eit_oed.meshing.node_placement import Footprint, edge_nodes, surface_nodes
from eit_oed.meshing.sizes import Resolution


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
    return Surface(nodes, to_delaunay(nodes, triangles) if resolution.flips else triangles, phi)


def enclose(outer: Surface, inner: Surface | None, resolution: Resolution) -> Boundary:
    """Bound the space between two surfaces, or inside one. Domes need a flat bottom for that.

    The nodes are the inner surface's, the outer one's and then those of the bottom.
    """
    domes = [outer] if inner is None else [inner, outer]
    nodes = [d.nodes for d in domes]
    triangles = [d.triangles + len(nodes[0]) * i for i, d in enumerate(domes)]
    if not len(outer.phi):
        return Boundary(
            np.vstack(nodes), np.vstack(triangles), len(inner.triangles) if inner else 0
        )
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
        bottom = to_delaunay(x - [0, 0, size], bottom)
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
