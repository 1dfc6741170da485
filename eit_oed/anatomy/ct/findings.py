"""What the segmentation of a CT found, as entries of the result. These are in SI units."""

import logging
from typing import Any

import numpy as np

from eit_oed.anatomy.ct import morphology
from eit_oed.anatomy.ct.tissues import AIR, BLOOD, BRAIN, CSF, Segmented
from eit_oed.arrays import Floats, Mask, transform
from eit_oed.errors import listing
from eit_oed.geometry import atlas
from eit_oed.geometry.head import Head

logger = logging.getLogger(__name__)

_PART = 300
"""Smaller parts of a lesion, in voxels, are not listed."""


def of_scan(found: Segmented) -> dict[str, Any]:
    """Return the volumes that were segmented, left out and guessed."""
    counts = 1e-9 * np.bincount(found.labels.ravel(), minlength=AIR + 1)
    return {
        "brain_hu": found.brain_level,
        "intracranial_volume": float(counts[[BRAIN, CSF, BLOOD]].sum()),
        "air": float(counts[AIR]),
        "left_out": 1e-9 * found.foreign,
        "guessed": {
            "vertex": 1e-3 * found.guessed["vertex"],
            "base": 1e-3 * found.guessed["base"],
            "intracranial_volume": 1e-9 * found.guessed["cavity"],
            "volume": 1e-9 * int(np.sum((found.labels > 0) & ~found.grid.seen)),
        },
    }


def of_bleed(found: Segmented, head: Head) -> dict[str, Any] | None:
    """Return the bleed's volume, place and parts, and warn of patches that may be more of it."""
    if found.doubtful:
        logger.warning(
            "Bright patches that are too small or too faint to be taken for a bleed: %s. Look at "
            "the page. --bleed takes a point in one.",
            _in_words(head, found.doubtful),
        )
    return _lesion(found, found.labels == BLOOD, head, "bleed")


def of_infarct(found: Segmented, head: Head) -> dict[str, Any] | None:
    """Return the same of the infarct, and warn of patches on one side that were taken for CSF."""
    if found.cysts:
        logger.warning(
            "Patches on one side that are as dark as CSF, and are taken for it: %s. An old "
            "infarct, a cyst and a wide ventricle are so. If one is tissue, give --infarct.",
            _in_words(head, found.cysts),
        )
    return _lesion(found, found.infarct, head, "infarct")


def _lesion(found: Segmented, mask: Mask, head: Head, name: str) -> dict[str, Any] | None:
    if not mask.any():
        return None
    numbers, sizes = morphology.parts(mask)
    x, part = transform(found.grid.affine, np.argwhere(mask).astype(float)), numbers[mask]
    parts = [
        {"volume": 1e-9 * int(sizes[n])} | _located(head, x[part == n].mean(axis=0))
        for n in np.argsort(-sizes)[: max(1, np.count_nonzero(sizes >= _PART))]
    ]
    if len(parts) > 1:
        logger.warning(
            "The %s has %d separate parts: %s. All are in its mask; --%s with a point keeps one.",
            name,
            len(parts),
            listing(f"{1e6 * p['volume']:.1f} mL near the {p['site']}" for p in parts),
            name,
        )
    whole = {"volume": 1e-9 * len(x)} | _located(head, x.mean(axis=0))
    level = float(np.median(found.grid.values[mask]))
    return whole | {"site": parts[0]["site"], "hu": level, "parts": parts}


def _in_words(head: Head, points: list[Floats]) -> str:
    """List points of the scan by their sites, and as `--bleed` and `--infarct` take them."""
    places = (_located(head, x) for x in points)
    words = (f"{p['site']} at {','.join(str(round(c)) for c in p['scan_center'])}" for p in places)
    return listing(words, most=4)


def _located(head: Head, x: Floats) -> dict[str, Any]:
    assert head.scan is not None
    centre = transform(np.linalg.inv(head.scan.matrix), x)
    return {"site": atlas.place(head, centre), "center": centre.tolist(), "scan_center": x.tolist()}
