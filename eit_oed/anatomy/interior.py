"""The map of the tissues inside a fitted skull."""

import logging

import numpy as np
from scipy import ndimage

from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import transform
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, CSF, SKULL, Voxels

logger = logging.getLogger(__name__)

_VOXEL = 0.001
_TOLD = 5e-6
"""The least unlabelled volume (m³) that draws a warning."""
_MISFIT = 2.0
"""Bone that the smooth surface takes in by fewer voxels is only that surface's misfit."""


def tissue_map(head: Head, source: Segmentation, labels: Labelling) -> Voxels:
    """Resample a segmentation onto a grid in the head frame.

    Ridges of bone that reach into the cavity stay bone. Labels without a tissue are brain, and
    what has no label, such as a ventricle that was left empty, is fluid.
    """
    assert head.scan is not None
    to_head, shape = Voxels.grid_about(head.surface(head.spiral(2000), BRAIN), _VOXEL)
    to_scan, index = head.scan.matrix @ to_head, np.indices(shape, np.float32).reshape(3, -1)
    found = source.section((to_scan[:3, :3] @ index + to_scan[:3, 3:]).T, head.scan.matrix[:3, 3])
    found = found.reshape(shape)

    tissues = np.where(found == 0, CSF, SKULL).astype(np.uint8)
    for label in set(source.points) - set(labels.air):
        tissues[found == label] = max(labels.tissues.get(label, BRAIN), SKULL)
    distance, nearest = ndimage.distance_transform_edt(tissues == SKULL, return_indices=True)
    tissues = np.where(distance <= _MISFIT, tissues[tuple(nearest)], tissues)

    every = 3
    x = transform(to_head, every * np.argwhere(found[::every, ::every, ::every] == 0).astype(float))
    if (unlabelled := np.sum(head.layer_at(x) == BRAIN) * (every * _VOXEL) ** 3) > _TOLD:
        logger.warning(
            "%.0f mL inside the skull have no label, and count as CSF. If they are a lesion or "
            "other tissue, give them a label.",
            1e6 * unlabelled,
        )
    return Voxels(tissues, to_head)
