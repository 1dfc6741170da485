"""From the `head` section of a study to heads and conductivities, and points in those heads."""

import logging
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, Mask, transform
from eit_oed.errors import InputError
from eit_oed.formats.heads import head_file
from eit_oed.geometry import builtin, landmarks, scaling
from eit_oed.geometry.frames import UNREGISTERED, Scan
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, TISSUES
from eit_oed.meshing.layers import BrainMesh
from eit_oed.study import values
from eit_oed.study.schema import (
    CONCENTRIC,
    SCALABLE,
    Ball,
    Conductivities,
    KeepOut,
    Lesion,
    Roi,
    Study,
)

logger = logging.getLogger(__name__)

_FARTHEST = 0.3
"""No point of a study is this many metres from the middle of the head."""


def load_heads(study: Study) -> list[Head]:
    """Return the study's heads."""

    def head(model: str) -> Head:
        if model in CONCENTRIC:
            return builtin.concentric(study.head.radii or builtin.RADII, closed=model == "sphere")
        if model not in SCALABLE:
            return head_file.read_head(Path(model))
        try:
            return _adult(model, study.head.measures)
        except InputError as error:
            raise study.error("head", str(error)) from None

    heads = [head(model) for model in study.head.model]
    for found in heads:
        for opening in landmarks.openings_in_words(found):
            logger.warning(
                "The skull of %s has an opening of %s. A search keeps electrodes off it. The model "
                "has bone there, so more current enters the head than it assumes.",
                *(found.name, opening),
            )
    return heads


@lru_cache(maxsize=8)
def _adult(model: str, measures: tuple[float | None, ...]) -> Head:
    head = builtin.adult() if model == "adult" else builtin.adult_whole()
    return scaling.to_measures(head, np.array(measures, dtype=float)) if any(measures) else head


def conductivities(study: Study) -> Floats:
    """Return the conductivity of each of the `TISSUES`."""
    given = study.head.conductivity
    return np.array([getattr(given, name) or given.brain for name in TISSUES])


def check_tissues(study: Study, brains: Sequence[BrainMesh]) -> None:
    """Warn of conductivities that are given for tissues which no head has."""
    written = values.spelt_out(study.given.get("head", {}).get("conductivity", {}))
    given = Conductivities(**{k: v for k, v in written.items() if k != "preset"})
    present = np.any([brain.mixture.fractions.any(axis=0) for brain in brains], axis=0)
    inherited = [t for t, name in enumerate(TISSUES) if t == BRAIN or getattr(given, name) is None]
    stated = given.brain not in (Conductivities().brain, values.LITERATURE["brain"])
    if stated and not present[inherited].any():
        logger.warning(
            "head.conductivity.brain is not used. This head has grey and white: set those."
        )
    for tissue, name in list(enumerate(TISSUES))[BRAIN + 1 :]:
        if not present[tissue] and getattr(given, name) not in (None, values.LITERATURE[name]):
            logger.warning(
                "head.conductivity.%s is not used, because the head has no such tissue. "
                "Import it with --labels that name %s.",
                *(name, name),
            )


def _scan_of(study: Study, key: str, head: Head) -> Scan:
    """Return the scan in whose coordinates a key is given."""
    if head.scan is None:
        raise study.error(
            key,
            f"it lies in a scan's coordinates, and the head {head.name} has no scan. "
            "Set head.model to a file from `eit-oed import-head`.",
        )
    if head.scan.from_file is None:
        logger.warning("%s: %s", key, UNREGISTERED)
    return head.scan


def centre(study: Study, key: str, ball: Ball | KeepOut | Roi | Lesion, head: Head) -> Floats:
    """Return a ball's `center` or `scan_center` in the head frame."""
    if ball.scan_center is None:
        return np.array(ball.center)
    scan = _scan_of(study, f"{key}.scan_center", head)
    x = transform(np.linalg.inv(scan.matrix), np.array(ball.scan_center))
    if np.linalg.norm(x) > _FARTHEST:
        middle = np.round(scan.matrix[:3, 3], 3).tolist()
        raise study.error(
            f"{key}.scan_center",
            f"it is far from the head, whose middle is at {middle}. "
            f"Give it in the scan's coordinates, in {scan.unit}.",
        )
    return x


def read_mask(study: Study, key: str, path: Path, head: Head) -> tuple[Mask, Floats]:
    """Return the voxels that a key's file marks, and the matrix from an index to the head frame."""
    from eit_oed.formats.scans import masks

    scan = _scan_of(study, key, head)
    try:
        mask, to_world = masks.read_mask(key, path, scan)
    except InputError as error:
        raise study.error(key, str(error)) from error
    return mask, np.linalg.inv(scan.to_nifti()) @ to_world
