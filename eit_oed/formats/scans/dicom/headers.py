"""What the headers of a folder's files say about each image."""

import logging
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats, unit
from eit_oed.errors import InputError
from eit_oed.formats.scans.dicom import traits
from eit_oed.formats.scans.dicom.traits import text
from eit_oed.runtime import cores

logger = logging.getLogger(__name__)

MOST_FILES = 10_000
"""In a folder and all below it."""
MOST_SLICES = 2_000
"""Of a series."""
MOST_PIXELS = 2**29
"""Of a series: 2,048 slices of 512 × 512, or 512 of 1,024 × 1,024."""
LONGEST_SIDE = 4_096
"""Pixels along one side of a slice."""
_FEW_FILES = 50
"""Up to so many are not worth a second core."""
_TO_RAS = np.array([-1.0, -1.0, 1.0])
_BARE_STARTS = (b"\x02\x00", b"\x08\x00")
"""A file without the preamble starts with one of these groups."""


@dataclass(frozen=True, eq=False)
class Image:
    """A slice: a file, or one frame of it. The fields without `repr` must never be shown."""

    path: Path = field(repr=False)
    frame: int
    patient: tuple[str, str] = field(repr=False)
    examination: str = field(repr=False)
    when: tuple[str, str] = field(repr=False)
    """The examination's date and time, as digits that sort. Either may be empty."""
    series: str = field(repr=False)
    space: str = field(repr=False)
    """The frame of reference."""
    number: int
    """That of the series, as a viewer shows it."""
    acquisition: int
    instance: int
    modality: str
    """CT, MR, or empty for all else."""
    plane: Floats
    """(3, 3): the first pixel's centre, and the steps to the next row and column, in RAS mm."""
    shape: tuple[int, int]
    thickness: float
    slope: float
    intercept: float
    traits: frozenset[str]
    """Some keys of `traits.WORDS`."""

    @property
    def normal(self) -> Floats:
        """The direction across the slice."""
        return unit(np.cross(self.plane[1], self.plane[2]))

    @property
    def centre(self) -> Floats:
        """The middle of the slice."""
        return self.plane[0] + (np.array(self.shape) - 1) / 2 @ self.plane[1:]


@contextmanager
def silenced() -> Iterator[None]:
    """Keep pydicom from logging and warning, since it quotes what it reads."""
    library, quiet = logging.getLogger("pydicom"), logging.NullHandler()
    before, library.propagate = (library.propagate, library.handlers), False
    library.handlers = [quiet]
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        library.propagate, library.handlers = before


def is_dicom(path: Path) -> bool:
    """Tell a DICOM file by its first bytes, whatever its name."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(132)
    except OSError:
        return False
    bare = start[:2] in _BARE_STARTS and start[3:4] == b"\0" and start[2] < 0x20
    named = not path.suffix[1:].isalpha() or path.suffix.lower() in (".dcm", ".ima")
    return start[128:] == b"DICM" or (bare and named)


def files_in(paths: Sequence[Path]) -> list[Path]:
    """Return the DICOM files among some paths, and in all folders below them."""
    found = list(islice(_walk(paths), MOST_FILES + 1))
    if len(found) > MOST_FILES:
        raise InputError(
            f"{paths[0]} holds more than {MOST_FILES:,} files, which is the limit. "
            "Name the folder of one examination or series."
        )
    return [path for path in found if is_dicom(path)]


def _walk(paths: Sequence[Path]) -> Iterator[Path]:
    visited = set()
    for path in paths:
        if not path.is_dir():
            yield path
        for folder, inner, names in os.walk(path, followlinks=True):
            if (real := os.path.realpath(folder)) in visited:
                inner.clear()
                continue
            visited.add(real)
            inner.sort()
            yield from (Path(folder, name) for name in sorted(names) if not name.startswith("._"))


def read_images(paths: Sequence[Path]) -> list[Image]:
    """Return the cross sections in some files. Scouts, reports and directories have none."""
    import pydicom

    def read(path: Path) -> list[Image] | None:
        try:
            with silenced():
                header = pydicom.dcmread(path, stop_before_pixels=True, force=True, defer_size=None)
                return _images(path, header)
        except Exception:  # a damaged file makes pydicom raise almost anything, with its content
            return None

    found = cores.parallel_map(read, paths) if len(paths) > _FEW_FILES else [*map(read, paths)]
    damaged = found.count(None)
    if damaged:
        logger.warning("%d of the DICOM files have a damaged header, and are left out.", damaged)
    return [image for images in found for image in images or ()]


def _images(path: Path, header: Any) -> list[Image]:
    kinds = text(header, "ImageType").upper()
    if "Rows" not in header or "LOCALIZER" in kinds or header.get("SamplesPerPixel", 1) != 1:
        return []
    frames = header.get("PerFrameFunctionalGroupsSequence") or [None]
    if _whole(header, "NumberOfFrames") > len(frames):
        return []  # a film, whose frames have no places
    shared = (header.get("SharedFunctionalGroupsSequence") or [None])[0]
    common, images = _common(header), []
    stated = traits.stated([header, *traits.items_of(shared)])
    # Of another modality it is enough to know that it is there.
    for index, own in enumerate(frames if common["modality"] == "CT" else frames[:1]):
        position, orientation, measures, scale, content = (
            next((g.get(name)[0] for g in (own, shared) if g is not None and g.get(name)), header)
            for name in (
                "PlanePositionSequence",
                "PlaneOrientationSequence",
                "PixelMeasuresSequence",
                "PixelValueTransformationSequence",
                "FrameContentSequence",
            )
        )
        if "ImagePositionPatient" not in position and "ImageOrientationPatient" not in orientation:
            continue
        slope, intercept = _real(scale, "RescaleSlope", 1), _real(scale, "RescaleIntercept", 0)
        if not (0 < abs(slope) < 1e3 and abs(intercept) < 1e6):
            raise ValueError("its scale is unsound")
        own_traits = traits.stated(traits.items_of(own)) | traits.of_scale(header, scale, slope)
        images.append(
            Image(
                path=path,
                frame=index,
                plane=_plane(position, orientation, measures),
                thickness=float(np.clip(_real(measures, "SliceThickness", 0), 0, 50)),
                slope=slope,
                intercept=intercept,
                acquisition=_whole(content, "FrameAcquisitionNumber")
                or _whole(header, "AcquisitionNumber"),
                traits=stated | own_traits,
                **common,
            )
        )
    return images


def _common(header: Any) -> dict[str, Any]:
    """Return the fields of an `Image` that all frames of a file share."""
    modality, shape = text(header, "Modality").upper(), (int(header.Rows), int(header.Columns))
    if min(shape) < 2:
        raise ValueError("it has no pixels")
    name = " ".join(re.findall(r"\w+", text(header, "PatientName").casefold()))
    date, time = (re.sub(r"\D", "", text(header, key)) for key in ("StudyDate", "StudyTime"))
    return {
        "patient": (text(header, "PatientID"), name),
        "examination": text(header, "StudyInstanceUID"),
        "when": (date, time and time.ljust(6, "0")[:6]),
        "series": text(header, "SeriesInstanceUID"),
        "space": text(header, "FrameOfReferenceUID"),
        "number": _whole(header, "SeriesNumber"),
        "instance": _whole(header, "InstanceNumber"),
        "modality": modality if modality in ("CT", "MR") else "",
        "shape": shape,
    }


def _plane(position: Any, orientation: Any, measures: Any) -> Floats:
    """The orientation gives a row's direction first, and the spacing that between rows first."""
    origin = np.array(position.ImagePositionPatient, dtype=float).reshape(3)
    along, down = np.array(orientation.ImageOrientationPatient, dtype=float).reshape(2, 3)
    spacing = np.array(measures.PixelSpacing, dtype=float).reshape(2)
    directions = np.array([down, along])
    square = np.allclose(directions @ directions.T, np.eye(2), atol=0.01)
    if not (square and np.abs(origin).max() < 1e5 and 0.01 < spacing.min() <= spacing.max() < 20):
        raise ValueError("its geometry is unsound")
    return np.vstack([origin, spacing[:, None] * unit(directions)]) * _TO_RAS


def _real(dataset: Any, keyword: str, default: float) -> float:
    if not np.isfinite(value := float(text(dataset, keyword) or default)):
        raise ValueError("a number is not finite")
    return value


def _whole(dataset: Any, keyword: str) -> int:
    digits = text(dataset, keyword)
    return int(digits) if re.fullmatch(r"[0-9]{1,12}", digits) else 0
