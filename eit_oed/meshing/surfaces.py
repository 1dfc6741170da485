"""Triangulated domes and flat bottoms, which bound the three layers."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import Delaunay

from eit_oed.arrays import Floats, Ints
from eit_oed.geometry import chart
from eit_oed.geometry.head import Head
from eit_oed.meshing.clouds import Footprint, dome_nodes, edge_nodes
from eit_oed.meshing.sizes import Resolution


@dataclass(frozen=True, eq=False)
class Dome:
    """A layer's outer surface. Its first nodes are the bottom edge, at azimuths `phi`."""

    nodes: Floats
    triangles: Ints
    phi: Floats


def dome(head: Head, layer: int, pads: Footprint, resolution: Resolution) -> Dome:
    """Triangulate a layer's surface in the chart, and lift it."""
    phi = edge_nodes(head, layer, pads, resolution)
    points = np.vstack([chart.equator(phi), dome_nodes(head, layer, pads, resolution)])
    nodes = head.surface(points, layer)
    nodes[: len(phi), 2] = 0.0
    return Dome(nodes, Delaunay(points).simplices, phi)


def enclose(outer: Dome, inner: Dome | None, size: float) -> tuple[Floats, Ints]:
    """Close the space between two domes, or under one, with a flat bottom.

    Returns nodes and triangles. The nodes are the inner dome's, the outer dome's and then
    those of the bottom.
    """
    domes = [outer] if inner is None else [inner, outer]
    nodes = [d.nodes for d in domes]
    triangles = [d.triangles + len(nodes[0]) * i for i, d in enumerate(domes)]
    loops = [(d.phi, np.arange(len(d.phi)) + len(nodes[0]) * i) for i, d in enumerate(domes)]

    def reach(edge: Dome | None, phi: Floats) -> Floats:
        if edge is None:
            return np.zeros_like(phi)
        radii = np.linalg.norm(edge.nodes[: len(edge.phi)], axis=1)
        return np.interp(phi, edge.phi, radii, period=2 * np.pi)

    width = reach(outer, outer.phi) - reach(inner, outer.phi)
    # A thin spot anywhere on the edge leaves no room for a ring between the domes.
    bands = max(1, round((width.mean() if inner is None else width.min()) / (0.87 * size)))
    for fraction in np.arange(int(inner is not None), bands) / bands:
        mean = np.mean(reach(inner, outer.phi) + fraction * width)
        count = max(1, round(2 * np.pi * mean / size))
        phi = np.linspace(0, 2 * np.pi, count, endpoint=False)
        radii = (1 - fraction) * reach(inner, phi) + fraction * reach(outer, phi)
        loops.insert(-1, (phi, sum(map(len, nodes)) + np.arange(count)))
        nodes.append(np.column_stack([radii[:, None] * chart.equator(phi), np.zeros(count)]))
    triangles += [_stitch(*a, *b) for a, b in pairwise(loops)]
    return np.vstack(nodes), np.vstack(triangles)


def _stitch(phi_a: Floats, a: Ints, phi_b: Floats, b: Ints) -> Ints:
    """Join two nested loops by triangles, taking their edges in the order of azimuth."""
    middles = [(phi + np.append(phi[1:], 2 * np.pi)) / 2 for phi in (phi_a, phi_b)]
    apex_in_b = b[np.searchsorted(middles[1], middles[0], side="left") % len(b)]
    apex_in_a = a[np.searchsorted(middles[0], middles[1], side="right") % len(a)]
    outer = np.column_stack([b, np.roll(b, -1), apex_in_a])
    if len(a) == 1:
        return outer
    return np.vstack([np.column_stack([a, np.roll(a, -1), apex_in_b]), outer])
