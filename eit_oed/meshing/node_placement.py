"""Where the nodes of scalp and skull go.

Rings of nodes, on the scalp and beneath it, travel with each electrode. The discretisation
error at an electrode is then the same wherever it sits, which keeps Ψ smooth under remeshing.
Elsewhere the nodes follow a spiral.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.geometry import chart, discs
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import SCALP, SKULL
from eit_oed.meshing.sizes import EDGE, Resolution

_ASPECT = 2.8
"""Spacing along the rim over spacing across it."""
_CLEAR = 0.6
"""Nodes of different origin stay this fraction of the spacing apart."""


@dataclass(frozen=True, eq=False)
class Footprint:
    """The electrodes as the mesher sees them."""

    points: Floats
    radius: float
    gap: float


NO_ELECTRODES = Footprint(np.empty((0, 2)), 0.0, 0.0)


def edge_nodes(head: Head, layer: int, pads: Footprint, resolution: Resolution) -> Floats:
    """Return ascending azimuths, from 0, of the nodes on a layer's bottom edge, if it has one."""
    if head.closed:
        return np.empty(0)
    phi = np.linspace(0, 2 * np.pi, 2881)
    x = head.surface(chart.equator(phi), layer)
    spacing = np.full(len(x), resolution.size)
    if len(pads.points):
        distance = KDTree(head.surface(pads.points)).query(x)[0] - EDGE * pads.radius
        spacing = resolution.spacing(distance)
    steps = np.cumsum(np.linalg.norm(np.diff(x, axis=0, prepend=x[:1]), axis=1) / spacing)
    return np.interp(np.linspace(0, steps[-1], round(steps[-1]), endpoint=False), steps, phi)


def surface_nodes(head: Head, layer: int, pads: Footprint, resolution: Resolution) -> Floats:
    """Return the chart points of a layer's outer surface, without a bottom edge."""
    background = _background(head, layer, resolution.size)
    if not len(pads.points):
        return background
    radii, spacings = (_scalp_rings if layer == SCALP else _skull_rings)(head, pads, resolution)
    if not radii:
        return background
    offsets, ring = _rings(radii, spacings, pads, resolution)
    spacing = np.array(spacings)[ring]
    x = discs.onto_scalp(head, pads.points, offsets)
    on_disc = (np.linalg.norm(offsets, axis=1) < 1.0001 * pads.radius) & (layer == SCALP)
    rings = x[on_disc | _has_room(head, pads, x, spacing)]
    distance = KDTree(head.surface(pads.points)).query(head.surface(background))[0]
    clear = distance > max(radii) + _CLEAR * resolution.size
    return np.vstack([chart.from_vectors(rings), background[clear]])


def buried_nodes(head: Head, pads: Footprint, resolution: Resolution) -> Floats:
    """Return nodes (n, 3) inside the scalp, on arcs about the circle where the current crowds."""
    if not len(pads.points):
        return np.empty((0, 3))
    edge = EDGE * pads.radius
    radii, depths, spacings = [], [], []
    for distance in _ladder(resolution, 0.0, min(edge, resolution.size))[1:]:
        step = float(resolution.spacing(distance))
        count = max(2, round(np.pi * distance / step))
        for angle in np.pi * np.arange(1, count) / count:
            radii.append(edge + distance * np.cos(angle))
            depths.append(distance * np.sin(angle))
            spacings.append(step)
    if not radii:
        return np.empty((0, 3))
    offsets, ring = _rings(radii, spacings, pads, resolution)
    spacing, depth = np.array(spacings)[ring], np.array(depths)[ring]
    above = discs.onto_scalp(head, pads.points, offsets)
    x = above - depth[:, None] * head.normals(pads.points)[:, None]
    clearance = head.height_above(x.reshape(-1, 3), SKULL).reshape(x.shape[:2])
    inside = (clearance > _CLEAR * spacing) & (head.above_bottom(x) > spacing / 2)
    return x[inside & _has_room(head, pads, above, spacing)]


def _background(head: Head, layer: int, size: float) -> Floats:
    """Spread nodes evenly over the directions, which leaves face and neck coarser than the top."""
    points = head.spiral(round(head.upper_area(layer) / (np.sqrt(3) / 2 * size**2)))
    return points[head.above_bottom(head.surface(points, layer)) > _CLEAR * size]


def _ladder(resolution: Resolution, start: float, stop: float) -> list[float]:
    """Return distances from `start` to at most `stop`, each a local spacing from the last."""
    rungs = [start]
    while (rung := rungs[-1] + float(resolution.spacing(rungs[-1]))) < stop:
        rungs.append(rung)
    return rungs


def _scalp_rings(
    _: Head, pads: Footprint, resolution: Resolution
) -> tuple[list[float], list[float]]:
    margin = (1 - EDGE) * pads.radius
    within = max(1, round(margin / resolution.rim_size))
    reach = max(2 * margin, 1.3 * resolution.size)
    inward = _ladder(resolution, 0.0, 0.85 * EDGE * pads.radius)
    distances = [
        *(-d for d in inward[:0:-1]),
        *np.linspace(0, margin, within, endpoint=False),
        *_ladder(resolution, margin, reach),
    ]
    radii = [0.0, *(EDGE * pads.radius + d for d in distances)]
    return radii, [resolution.size, *(float(resolution.spacing(d)) for d in distances)]


def _skull_rings(
    head: Head, pads: Footprint, resolution: Resolution
) -> tuple[list[float], list[float]]:
    """Refine the skull beneath the electrodes, if the scalp is thin enough to call for it."""
    thickness = np.median(head.radius(pads.points) - head.radius(pads.points, SKULL))
    step = float(resolution.spacing(thickness))
    if step >= resolution.size:
        return [], []
    radii = list(np.arange(0, pads.radius + step, step))
    return radii, [step] * len(radii)


def _rings(
    radii: list[float], spacings: list[float], pads: Footprint, resolution: Resolution
) -> tuple[Floats, Ints]:
    """Return the offsets (k, 2) of rings of nodes, and the ring that each node is on."""
    # Rim nodes closer than this keep every triangle from touching two electrodes.
    widest = 1.6 * np.sqrt((1 - EDGE) * pads.radius * pads.gap)
    along_rim = min(_ASPECT * resolution.rim_size, widest, pads.radius / 2.5)
    offsets = []
    for radius, step in zip(radii, spacings, strict=True):
        near_rim = step < along_rim or abs(radius - pads.radius) < 0.09 * pads.radius
        ratio = pads.radius / along_rim if near_rim else radius / step
        count = max(5, round(2 * np.pi * ratio)) if radius else 1
        twist = 0.3 * radius / pads.radius  # no four nodes on a circle, which would make slivers
        offsets.append(radius * chart.equator(2 * np.pi * np.arange(count) / count + twist))
    return np.vstack(offsets), np.repeat(np.arange(len(radii)), [len(ring) for ring in offsets])


def _has_room(head: Head, pads: Footprint, x: Floats, spacing: Floats) -> Mask:
    """Tell which ring nodes (M, k, 3) are clear of the bottom and of other electrodes' rings."""
    centres = head.surface(pads.points)
    to_own = np.linalg.norm(x - centres[:, None], axis=2)
    distance, index = KDTree(centres).query(x, k=2)
    to_other = np.where(index[..., 0] == np.arange(len(x))[:, None], distance[..., 1], 0.0)
    return (to_other - to_own > _CLEAR * spacing) & (head.above_bottom(x) > _CLEAR * spacing)
