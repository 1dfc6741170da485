"""Holes in the skull's vault."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from eit_oed.anatomy.ray_casting import RayHits
from eit_oed.arrays import unit
from eit_oed.geometry import chart, wearable
from eit_oed.geometry.head import Head, Opening
from eit_oed.geometry.tissues import SKULL

_LEAST, _LEAST_BELOW = 0.5e-4, 1e-4
"""The least area (m²) of an opening, that of a hole of 8 mm. Below z = 0 the bone is so thin that
segmentations have holes of their own."""
_STEEPEST = -0.55
"""In directions with a lower z lie the foramen magnum and the base's other openings."""


def find(head: Head, found: RayHits) -> tuple[Opening, ...]:
    """Return the patches where scalp covers the brain and no bone does, the largest first."""
    rays, x = chart.directions(found.points), head.surface(found.points)
    # The skull's base has openings of its own, behind the face and the neck.
    worn = (wearable.anatomical(head).least_distance(x) > 0) & (rays[:, 2] > _STEEPEST)
    open_ = found.boneless & found.unshielded & ~found.exposed & ((rays[:, 2] > -0.1) | worn)
    if not open_.any():
        return ()
    share = 2 * np.pi * (1 - head.lowest) / len(rays)
    points, rays, x = found.points[open_], rays[open_], x[open_]
    areas = share * head.radius(points, SKULL) ** 2 / head.facing(points, SKULL)
    tree = KDTree(rays)
    count, patch = connected_components(tree.sparse_distance_matrix(tree, 1.6 * np.sqrt(share)))
    openings = []
    for inside in (patch == number for number in range(count)):
        area = float(areas[inside].sum())
        if area >= (_LEAST if rays[inside, 2].mean() > 0 else _LEAST_BELOW):
            centre = head.surface(chart.from_vectors(unit(rays[inside].mean(axis=0))[None]))[0]
            # A ray that grazes the hole's wall meets bone, so the rim lies a ray farther out.
            rim = np.sqrt(share) * np.linalg.norm(centre)
            reach = float(np.linalg.norm(x[inside] - centre, axis=1).max() + rim)
            openings.append(Opening(centre, reach, area))
    return tuple(sorted(openings, key=lambda opening: -opening.area))
