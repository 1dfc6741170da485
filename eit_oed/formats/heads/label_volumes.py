"""Segmentations as volumes: one of labels, or a mask or a probability map for each tissue."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.anatomy import segmentation
from eit_oed.anatomy.ct import quality
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import Floats, Ints
from eit_oed.errors import InputError, listing
from eit_oed.formats.scans import volumes as volume_files
from eit_oed.formats.scans.nifti import Volume

logger = logging.getLogger(__name__)

_FEW_LABELS, _MOST_LABELS = 30, 200


def read_volumes(paths: Sequence[Path]) -> Segmentation:
    """Read one labelled volume, or several that each mark a tissue, which are numbered in order."""
    alone = len(paths) == 1
    volumes = [volume_files.read_volume(p, "a segmentation", stacked=alone) for p in paths]
    return labelled(paths, volumes)


def labelled(paths: Sequence[Path], volumes: Sequence[Volume]) -> Segmentation:
    """Return the segmentation that some files' volumes make."""
    first, names = volumes[0], {}
    if first.values.ndim > 3:
        labels = _most_probable(dict(enumerate(np.moveaxis(first.values, 3, 0), 1)), paths[0])
    elif len(paths) == 1:
        labels = _whole_numbers(first.values, paths[0])
    else:
        for path, other in zip(paths, volumes, strict=True):
            same_shape = other.values.shape == first.values.shape
            if not (same_shape and np.allclose(other.affine, first.affine, atol=1e-3)):
                raise InputError(f"{path} and {paths[0]} have different voxels. Resample one.")
        classes = [re.match(r"c([1-6])", path.name) for path in paths]  # SPM's own numbers
        numbers = [int(c[1]) for c in classes if c]
        numbers = numbers if len(set(numbers)) == len(paths) else list(range(1, len(paths) + 1))
        maps = {n: volume.values for n, volume in zip(numbers, volumes, strict=True)}
        labels = _most_probable(maps, paths[0])
        names = {n: f"{path.name} (number {n})" for n, path in zip(numbers, paths, strict=True)}
    labels, axes = segmentation.without_loose_parts(labels), "RAS" if first.oriented else None
    found = segmentation.from_volume(labels, first.affine, axes, first.unit)
    forms = None if first.rejected is None else np.array([first.affine, first.rejected])
    found = replace(found, template=bool(first.template), forms=forms)
    return replace(found, names={n: names.get(n, name) for n, name in found.names.items()})


def _whole_numbers(values: Any, path: Path) -> Ints:
    """Return labels, which a scale factor in the header may have moved off the whole numbers."""
    levels = np.unique(values[::2, ::2, ::2])
    rounded = np.round(levels)
    misses = np.abs(levels - rounded)
    if (
        len(levels) > _MOST_LABELS
        or (len(levels) > _FEW_LABELS and _grainy(values[:, ::4, ::4]))
        or misses.max() > 0.25
        or len(set(rounded)) < len(set(np.round(levels, 2)))
    ):
        if quality.stripped(values[::2, ::2, ::2]):
            raise InputError(f"{path} {quality.STRIPPED}")
        raise InputError(
            f"{path} holds values that are no labels, and no Hounsfield units either, in which air "
            "has -1000. If it is an MRI, segment it first, as with SimNIBS's charm. If it is a CT, "
            "export it without a window or an offset. If it is a probability map, name those of "
            "all tissues together."
        )
    if misses.max() > 0.01:
        moved = listing(f"{a:.4g} as {b:g}" for a, b in zip(levels, rounded, strict=True) if b)
        logger.warning("%s: its labels are no whole numbers, and are read %s.", path, moved)
    return np.round(values).astype(np.int32) if values.dtype.kind == "f" else values


def _grainy(values: Any) -> bool:
    """Tell a picture from labels: most of its voxels differ from the next."""
    return bool(np.mean((values[1:] != values[:-1])[values[1:] != 0]) > 0.6)


def _most_probable(maps: dict[int, Floats], path: Path) -> Ints:
    """Give each voxel its likeliest tissue. Of masks that lie within each other, the least wins."""
    shape = next(iter(maps.values())).shape
    labels = np.zeros(shape, np.uint8)
    best, total = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    shares = {n: (values / np.float32(values.max() or 1)) for n, values in maps.items()}
    for number in sorted(shares, key=lambda n: -shares[n].sum()):
        likelier = shares[number] >= best
        labels[likelier], best[likelier] = number, shares[number][likelier]
        total += shares[number]
    labels[best < 1 - total] = 0
    if len(maps) > _MOST_LABELS or not labels.any():
        raise InputError(f"{path} and the rest mark no tissues. Give masks or probability maps.")
    return labels
