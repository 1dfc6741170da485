"""From a series to its slices in Hounsfield units."""

import hashlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from eit_oed import limits
from eit_oed.anatomy.ct.grid import Slices
from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats.scans.dicom import headers
from eit_oed.formats.scans.dicom.headers import Image, silenced
from eit_oed.formats.scans.dicom.series import SAME_PLACE, Series

logger = logging.getLogger(__name__)

_CLIPPED_AIR = -1030, -950
"""Padding with such a value cannot be told from air, and is air."""
_AIR = -1100, -700
"""Every slice of a head has values between these."""
_UNUSABLE = {
    "other units": "is not in Hounsfield units",
    "windowed": "has at most 256 grey levels, as a viewer's picture does, and no Hounsfield units",
    "material": "is a map of a material, says its header, and need not show blood",
}


class Decoder:
    """Decodes a series one slice at a time, and hashes its pixels and their places."""

    def __init__(self, series: Series) -> None:
        self._series, self._hash = series, hashlib.sha256()
        self._open: tuple[Path, Any] | None = None
        _check_size(series)
        _tell_of(series)
        # Of slices at one place, the last that was taken is the one that was meant.
        kept = np.append(np.diff(series.heights) > SAME_PLACE, True)
        self._images = [image for image, keep in zip(series.images, kept, strict=True) if keep]

    def slices(self) -> Slices:
        """Return the slices. Their images can be gone through once."""
        planes, shapes = zip(*((image.plane, image.shape) for image in self._images), strict=True)
        return Slices(self._decoded(), np.array(planes), np.array(shapes))

    def digest(self) -> str:
        """Return the SHA-256 of the slices so far, which depends on no name or identifier."""
        return self._hash.hexdigest()

    def _decoded(self) -> Iterator[Floats]:
        for number, image in enumerate(self._images, 1):
            which = f"Slice {number} of {len(self._images)} in series {self._series.name}"
            try:
                with silenced():
                    values = self._hounsfield(image)
            except Exception:  # its text may quote the header
                raise InputError(
                    f"{which} cannot be decoded: its file is cut short or damaged, or has an "
                    "unusual compression. Export the series again, uncompressed."
                ) from None
            if "unscaled" in image.traits and not np.any((values > _AIR[0]) & (values < _AIR[1])):
                raise InputError(
                    f"The values of series {self._series.name} are no Hounsfield units, in which "
                    "air has -1000: its header lacks RescaleIntercept, which an anonymiser may "
                    "have removed. Export the series again, with its rescale tags."
                )
            self._hash.update(np.round(image.plane, 3).tobytes() + values.tobytes())
            yield values
        self._open = None

    def _hounsfield(self, image: Image) -> Floats:
        import pydicom

        if self._open is None or self._open[0] != image.path:
            self._open = image.path, pydicom.dcmread(image.path, force=True)
        dataset = self._open[1]
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit = dataset.original_encoding[0]
            dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2" + ".1" * (not implicit)
        stored = pydicom.pixels.pixel_array(dataset, index=image.frame).reshape(image.shape)
        values = stored.astype(np.float32) * np.float32(image.slope) + np.float32(image.intercept)
        if (mark := dataset.get("PixelPaddingValue")) is not None:
            # Scanners write a signed mark as unsigned, and the other way round.
            limit = dataset.get("PixelPaddingRangeLimit")
            ends = np.array([mark, mark if limit is None else limit]).astype(stored.dtype)
            padding = (stored >= ends.min()) & (stored <= ends.max())
            values[padding & ((values < _CLIPPED_AIR[0]) | (values > _CLIPPED_AIR[1]))] = np.nan
            if -200 < ends.max() * image.slope + image.intercept < 3000:
                values = _only_outside(values, stored * image.slope + image.intercept)
        return values


def _only_outside(values: Floats, unmarked: Floats) -> Floats:
    """Give tissue that happens to have the padding's value back. Padding reaches the border."""
    inside = ndimage.binary_fill_holes(np.isfinite(values))
    return np.where(inside, unmarked, np.nan).astype(np.float32)


def _check_size(series: Series) -> None:
    images, remedy = series.images, "Export it with thicker slices; 1 mm is enough."
    if len(images) > headers.MOST_SLICES:
        raise InputError(
            f"Series {series.name} has {len(images):,} slices, and the limit is "
            f"{headers.MOST_SLICES:,}. {remedy}"
        )
    pixels = sum(image.shape[0] * image.shape[1] for image in images)
    side = max(max(image.shape) for image in images)
    if pixels > headers.MOST_PIXELS or side > headers.LONGEST_SIDE:
        raise InputError(
            f"Series {series.name} has {pixels:,} pixels, and the limit is "
            f"{headers.MOST_PIXELS:,}, with {headers.LONGEST_SIDE:,} along a side. {remedy}"
        )
    if max(path.stat().st_size for path in {image.path for image in images}) > limits.FILE_BYTES:
        raise InputError(f"A file of series {series.name} is over the limit of 2 GiB. {remedy}")


def _tell_of(series: Series) -> None:
    """Warn of repeated and missing slices, and of what the header says against the series."""
    name, steps = series.name, np.diff(series.heights)
    for trait, fault in _UNUSABLE.items():
        if trait in series.traits:
            raise InputError(
                f"Series {name} {fault}. Export the scanner's plain series, or if the folder has "
                "it, name it with --series."
            )
    if repeated := int(np.sum(steps <= SAME_PLACE)):
        logger.warning(
            "Series %s repeats %d of its slices. The scanner's last of each is used.",
            *(name, repeated),
        )
    # A change of thickness makes a gap differ from one neighbour, and a lost slice from both.
    gaps = series.gaps
    if len(gaps) > 4:
        around = np.lib.stride_tricks.sliding_window_view(np.pad(gaps, 3, "reflect"), 7)
        usual = np.maximum(np.median(around[:, :3], axis=1), np.median(around[:, 4:], axis=1))
        if len(lost := np.flatnonzero(gaps > 1.6 * usual)):
            logger.warning(
                "Slices are missing from series %s, and are interpolated: %s.",
                *(name, listing(f"a gap of {gaps[k]:.1f} mm after slice {k + 1}" for k in lost)),
            )
    if "contrast" in series.traits:
        logger.warning(
            "Series %s was taken with contrast, says its header. Vessels can then pass for a "
            "bleed. Use the series without contrast, or give --bleed.",
            name,
        )
    if "spectral" in series.traits:
        logger.warning(
            "Series %s was computed from several energies, says its header. Blood, brain and bone "
            "may have other values than in a plain scan. Look at the page.",
            name,
        )
    if "lossy" in series.traits:
        logger.warning("Series %s was compressed with loss, which blurs faint blood.", name)
