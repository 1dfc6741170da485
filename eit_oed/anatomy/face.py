"""The bones of face and spine, which lie outside the fitted skull and so in the scalp's layer.

They keep a low electrode's current from passing under the brain.
"""

import numpy as np
from scipy import ndimage

from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import transform
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import SCALP, SKULL, Voxels

_VOXEL, _BLUR = 0.002, 0.003
"""In metres. Blurred, the map gives a cell much the same wherever a new mesh puts its centre."""
_MISFIT = 0.0015
"""Bone that lies closer to the skull's smooth surface is only that surface's misfit."""
_LEAST = 0.01
"""A map is made if so much of all bone lies farther out."""


def bone_map(head: Head, source: Segmentation, labels: Labelling) -> Voxels | None:
    """Return the percentage of bone in the scalp's layer, or None if there is hardly any."""
    assert head.scan is not None
    some = np.vstack([source.points[label] for label in labels.of(SKULL)])
    beyond = head.height_above(transform(np.linalg.inv(head.scan.matrix), some), SKULL) > _MISFIT
    if beyond.mean() < _LEAST:
        return None
    to_head, shape = Voxels.grid_about(head.surface(head.spiral(2000)), _VOXEL)
    x = transform(to_head, np.indices(shape, dtype=np.float32).reshape(3, -1).T)
    found = source.section(transform(head.scan.matrix, x), head.scan.matrix[:3, 3])
    # A radius lies between its least and its largest coefficient.
    reach = np.linalg.norm(x, axis=1)
    layer = (reach > head.coefficients[SKULL].min()) & (reach < head.coefficients[SCALP].max())
    layer[layer] = head.height_above(x[layer], SCALP) < 0
    layer[layer] = head.height_above(x[layer], SKULL) > _MISFIT
    bone = layer & np.isin(found, labels.of(SKULL))
    part, whole = (
        ndimage.gaussian_filter(mask.reshape(shape).astype(np.float32), _BLUR / _VOXEL)
        for mask in (bone, layer)
    )
    return Voxels(np.rint(100 * part / np.maximum(whole, 0.05)).astype(np.uint8), to_head)
