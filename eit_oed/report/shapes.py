"""The head, its features and the ROI as triangles, for the flat views and the one that turns."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from eit_oed.arrays import Floats, Ints, unit
from eit_oed.geometry import chart, landmarks, wearable
from eit_oed.geometry.head import Head
from eit_oed.meshing.layers import BrainMesh
from eit_oed.meshing.tetrahedra import Tetrahedra
from eit_oed.report.backdrop import Backdrop
from eit_oed.report.colours import KEEP_OUT, UNWEARABLE

# Ellipsoids in mm, in the frame of the ears: the landmark, the offset from it, and the half axes.
_EAR, _NOSE = ((3, -9, 3), (6, 15, 29)), ((0, -3, -25), (13, 19, 25))
_EYE = (31, -12, -3), (13, 5, 6)
_FEATURE, _DARK = "#a9a6a8", "#66666e"


@dataclass(frozen=True, eq=False)
class Shape:
    """Nodes (n, 3) and triangles (k, 3), with outward normals at the nodes."""

    nodes: Floats
    triangles: Ints
    normals: Floats


@lru_cache(maxsize=4)
def scalp(head: Head) -> Shape:
    """Return the scalp."""
    points = chart.spiral(4500, -1.0)
    if not head.closed:
        points = np.vstack([chart.spiral(2000, 0.015), chart.equator(np.arange(120) * np.pi / 60)])
    triangles = chart.triangulate(points, closed=head.closed)
    return Shape(head.surface(points), triangles, head.normals(points))


def features(head: Head) -> list[tuple[Shape, str]]:
    """Return a sketch of ears, eyes and nose with their colours, drawn from the landmarks."""
    if not head.closed or head.faceless:
        return []
    nasion, left, right = landmarks.landmarks(head)[:3]
    axes = landmarks.ear_frame(np.array([nasion, left, right]))[1]
    scale = float(np.linalg.norm(right - left)) / 150
    points = chart.spiral(200, -1.0)
    ball, triangles = chart.directions(points), chart.triangulate(points, closed=True)

    def ellipsoid(centre: Floats, half_axes: tuple[int, ...]) -> Shape:
        nodes = centre + scale * (ball * half_axes) @ axes
        return Shape(nodes, triangles, unit(ball / half_axes) @ axes)

    def beside(mark: Floats, offset: tuple[int, ...], side: int) -> Floats:
        return mark + scale * np.multiply(offset, [side, 1, 1]) @ axes

    parts = [(ellipsoid(beside(nasion, _NOSE[0], 1), _NOSE[1]), _FEATURE)]
    for side, ear in ((-1, left), (1, right)):
        eye = head.surface(chart.from_vectors(beside(nasion, _EYE[0], side)[None]))[0]
        parts.append((ellipsoid(beside(ear, _EAR[0], side), _EAR[1]), _FEATURE))
        parts.append((ellipsoid(eye, _EYE[1]), _DARK))
    return parts


def barred(backdrop: Backdrop, x: Floats) -> list[tuple[Floats, str]]:
    """Return values at points of the scalp that are positive where no electrode goes."""
    parts = []
    if backdrop.head.closed:
        parts.append((-wearable.unwearable(backdrop.head).least_distance(x), UNWEARABLE))
    balls = wearable.Obstacles(np.empty((0, 4)), backdrop.constraints.keep_out)
    parts.append((-balls.least_distance(x), KEEP_OUT))
    return [part for part in parts if part[0].max() > 0]


def blob(brain: BrainMesh, share: Floats) -> Shape:
    """Return the surface, smoothed a little, of the cells where a nodal share is above a half."""
    share = share[brain.cells].mean(axis=1)
    cells = brain.cells[share >= min(0.5, 0.6 * float(share.max()))]
    used, triangles = np.unique(Tetrahedra(brain.nodes, cells).boundary(), return_inverse=True)
    nodes, uses = brain.nodes[used], np.bincount(triangles.ravel())
    for _ in range(2):
        sums = np.zeros_like(nodes)
        np.add.at(sums, triangles, nodes[triangles].mean(axis=1, keepdims=True))
        nodes = sums / uses[:, None]
    return Shape(nodes, triangles, unit(nodes - nodes.mean(axis=0) + 1e-12))
