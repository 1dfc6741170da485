"""What three smooth surfaces leave out: the tissues within, the bones without, and holes."""

import logging

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.ray_casting import RayHits
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import transform, unit
from eit_oed.geometry import chart, wearable
from eit_oed.geometry.head import Head, Opening
from eit_oed.geometry.tissues import BRAIN, CSF, SCALP, SKULL, Voxels

logger = logging.getLogger(__name__)

_TISSUE_VOXEL = 0.001
_MUCH_UNLABELLED = 5e-6
"""The least unlabelled volume (m³) that draws a warning."""
_RIDGE_MISFIT = 2.0
"""Bone that the smooth surface takes in by fewer voxels is only that surface's misfit."""
_BONE_VOXEL, _BLUR = 0.002, 0.003
"""In metres. Blurred, the map gives a cell much the same wherever a new mesh puts its centre."""
_BONE_MISFIT = 0.0015
"""Bone that lies closer to the skull's smooth surface is only that surface's misfit."""
_LEAST_BONE = 0.01
"""A map is made if so much of all bone lies farther out."""
_LEAST_OPENING, _LEAST_BELOW = 0.5e-4, 1e-4
"""The least area (m²) of an opening, that of a hole of 8 mm. Below z = 0 the bone is so thin that
segmentations have holes of their own."""
_STEEPEST = -0.55
"""In directions with a lower z lie the foramen magnum and the base's other openings."""


def tissue_map(head: Head, source: Segmentation, labels: Labelling) -> Voxels:
    """Resample a segmentation onto a grid in the head frame.

    Ridges of bone that reach into the cavity stay bone. Labels without a tissue are brain, and
    what has no label, such as a ventricle that was left empty, is fluid.
    """
    assert head.scan is not None
    to_head, shape = Voxels.grid_about(head.surface(head.spiral(2000), BRAIN), _TISSUE_VOXEL)
    to_scan, index = head.scan.matrix @ to_head, np.indices(shape, np.float32).reshape(3, -1)
    tags = source.section((to_scan[:3, :3] @ index + to_scan[:3, 3:]).T, head.scan.matrix[:3, 3])
    tags = tags.reshape(shape)

    tissues = np.where(tags == 0, CSF, SKULL).astype(np.uint8)
    for label in set(source.points) - set(labels.air):
        tissues[tags == label] = max(labels.tissues.get(label, BRAIN), SKULL)
    distance, nearest = ndimage.distance_transform_edt(tissues == SKULL, return_indices=True)
    tissues = np.where(distance <= _RIDGE_MISFIT, tissues[tuple(nearest)], tissues)

    every = 3
    x = transform(to_head, every * np.argwhere(tags[::every, ::every, ::every] == 0).astype(float))
    unlabelled = np.sum(head.layer_at(x) == BRAIN) * (every * _TISSUE_VOXEL) ** 3
    if unlabelled > _MUCH_UNLABELLED:
        logger.warning(
            "%.0f mL inside the skull have no label, and count as CSF. If they are a lesion or "
            "other tissue, give them a label.",
            1e6 * unlabelled,
        )
    return Voxels(tissues, to_head)


def bone_map(head: Head, source: Segmentation, labels: Labelling) -> Voxels | None:
    """Return the percentage of bone in the scalp's layer, or None if there is hardly any.

    That is face and spine, which keep a low electrode's current from passing under the brain.
    """
    assert head.scan is not None
    some = np.vstack([source.points[label] for label in labels.of(SKULL)])
    heights = head.height_above(transform(np.linalg.inv(head.scan.matrix), some), SKULL)
    if np.mean(heights > _BONE_MISFIT) < _LEAST_BONE:
        return None
    to_head, shape = Voxels.grid_about(head.surface(head.spiral(2000)), _BONE_VOXEL)
    x = transform(to_head, np.indices(shape, dtype=np.float32).reshape(3, -1).T)
    tags = source.section(transform(head.scan.matrix, x), head.scan.matrix[:3, 3])
    # A radius lies between its least and its largest coefficient.
    reach = np.linalg.norm(x, axis=1)
    layer = (reach > head.coefficients[SKULL].min()) & (reach < head.coefficients[SCALP].max())
    layer[layer] = head.height_above(x[layer], SCALP) < 0
    layer[layer] = head.height_above(x[layer], SKULL) > _BONE_MISFIT
    bone = layer & np.isin(tags, labels.of(SKULL))
    part, whole = (
        ndimage.gaussian_filter(mask.reshape(shape).astype(np.float32), _BLUR / _BONE_VOXEL)
        for mask in (bone, layer)
    )
    return Voxels(np.rint(100 * part / np.maximum(whole, 0.05)).astype(np.uint8), to_head)


def openings(head: Head, hits: RayHits) -> tuple[Opening, ...]:
    """Return the patches where scalp covers the brain and no bone does, the largest first."""
    rays, x = chart.directions(hits.points), head.surface(hits.points)
    # The skull's base has openings of its own, behind the face and the neck.
    worn = (wearable.anatomical(head).least_distance(x) > 0) & (rays[:, 2] > _STEEPEST)
    open_ = hits.boneless & hits.unshielded & ~hits.exposed & ((rays[:, 2] > -0.1) | worn)
    if not open_.any():
        return ()
    share = 2 * np.pi * (1 - head.lowest) / len(rays)
    points, rays, x = hits.points[open_], rays[open_], x[open_]
    areas = share * head.radius(points, SKULL) ** 2 / head.facing(points, SKULL)
    tree = KDTree(rays)
    count, patch = connected_components(tree.sparse_distance_matrix(tree, 1.6 * np.sqrt(share)))
    holes = []
    for inside in (patch == number for number in range(count)):
        area = float(areas[inside].sum())
        if area >= (_LEAST_OPENING if rays[inside, 2].mean() > 0 else _LEAST_BELOW):
            centre = head.surface(chart.from_vectors(unit(rays[inside].mean(axis=0))[None]))[0]
            # A ray that grazes the hole's wall meets bone, so the rim lies a ray farther out.
            rim = np.sqrt(share) * np.linalg.norm(centre)
            reach = float(np.linalg.norm(x[inside] - centre, axis=1).max() + rim)
            holes.append(Opening(centre, reach, area))
    return tuple(sorted(holes, key=lambda opening: -opening.area))
