"""What a segmentation has labelled that is no part of the head, such as its holder."""

import logging

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.segmentation import Probe, sphere
from eit_oed.arrays import Floats, Ints, unit
from eit_oed.geometry.tissues import SCALP

logger = logging.getLogger(__name__)

_SPECK = 2e-4
"""A smaller part of all that is labelled does not move a fitted surface."""
_SHELL = 0.7
"""A part that lies in so many of all directions is a layer of the head."""
_DIRECTIONS = 200
_SOME, _MOST = 0.03, 0.6
"""Of the directions away from the face, ears cover less, and a holder less than all."""


def without_loose_parts(labels: Ints) -> Ints:
    """Clear the parts that do not touch the head, and lie outside it."""
    numbers, count = ndimage.label(labels != 0)
    sizes = np.bincount(numbers[numbers > 0], minlength=count + 1)
    large = np.flatnonzero(sizes > _SPECK * sizes.sum())
    if len(large) < 2:
        return labels
    boxes, tree = ndimage.find_objects(numbers), KDTree(sphere(_DIRECTIONS))
    shape = np.ptp(
        np.array([[(s.start, s.stop) for s in boxes[n - 1]] for n in large]), axis=(0, 2)
    )
    node_placement = {}
    for n in large:
        index = np.argwhere(numbers[boxes[n - 1]] == n) + [s.start for s in boxes[n - 1]]
        node_placement[n] = index[:: 1 + len(index) // 20_000] / shape
    middle, reach, polar = node_placement[np.argmax(sizes)].mean(axis=0), np.zeros(_DIRECTIONS), {}
    for n, x in node_placement.items():
        polar[n] = tree.query(unit(x - middle + 1e-9))[1], np.linalg.norm(x - middle, axis=1)
        if n == np.argmax(sizes) or len(np.unique(polar[n][0])) > _SHELL * _DIRECTIONS:
            np.maximum.at(reach, *polar[n])
    loose = [n for n, (direction, r) in polar.items() if np.mean(r > reach[direction]) > 0.5]
    if not loose:
        return labels
    logger.warning(
        "%.1f %% of the labelled voxels do not touch the head, as a holder or a pillow does not. "
        "They are left out.",
        100 * sizes[loose].sum() / sizes.sum(),
    )
    return np.where(np.isin(numbers, loose), 0, labels)


def first_air(probe: Probe, labels: Labelling, rays: Floats, soft: Floats, scalp: Floats) -> Floats:
    """Return where rays leave the scalp for a gap of air, behind which a holder lies. Else NaN.

    `rays` are in the head frame. They meet the scalp's tissue at `soft`, and last leave it at
    `scalp`. Face and throat have air of their own.
    """
    air = probe.first([0, *labels.air], soft)
    behind = (rays[:, 2] > 0) | (rays[:, 1] < -0.2)
    resumes = probe.first(labels.within(SCALP), air)
    parted = behind & (air < scalp) & (resumes > 1.015 * air)
    if not _SOME < parted.sum() / max(int(behind.sum()), 1) < _MOST:
        return np.full(len(rays), np.nan)
    return np.where(parted, air, np.nan)
