"""A CT from a DICOM folder, or from a NIfTI or NRRD file."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eit_oed.anatomy.ct.grid import Slices
from eit_oed.anatomy.orientation import Stated
from eit_oed.arrays import Floats
from eit_oed.errors import InputError
from eit_oed.formats.heads import segmentations
from eit_oed.formats.scans import volumes
from eit_oed.formats.scans.dicom import headers, pixels, series
from eit_oed.formats.scans.nifti import Volume
from eit_oed.geometry.frames import to_ras

_AIR = -3100, -700
"""A CT has air, or padding, between these values."""


@dataclass(frozen=True, eq=False)
class Ct:
    """Slices, and what may be said of where they came from."""

    slices: Slices
    source: str
    """Words that hold no path, and no text of a header."""
    digest: Callable[[], str]
    """The SHA-256, once the slices have been read."""
    stated: Stated
    """What header and user say of the slices' coordinates, which are meant to be RAS."""
    template: bool = False
    forms: Floats | None = None
    """As those of a `Scan`."""


def dicom_files(paths: Sequence[Path]) -> list[Path]:
    """Return the DICOM files that some paths stand for. A folder of surfaces stands for none."""
    if any(
        segmentations.in_folder(p)
        if p.is_dir()
        else volumes.is_volume(p) and not headers.is_dicom(p)
        for p in paths
    ):
        return []
    index = len(paths) == 1 and paths[0].name.upper() == "DICOMDIR" and paths[0].is_file()
    return headers.files_in([paths[0].parent] if index else paths)


def from_dicom(files: Sequence[Path], wanted: str | None, axes: str | None = None) -> Ct:
    """Read the series that is `wanted`, or else the one that suits best."""
    chosen, why = series.choose(headers.read_images(files), wanted)
    decoder = pixels.Decoder(chosen)
    return Ct(decoder.slices(), f"DICOM {why}", decoder.digest, Stated(given=axes, binding=True))


def in_hounsfield_units(volume: Volume) -> bool:
    """Tell a CT from labels and from other pictures: it has much air, and something dense."""
    some = volume.values[::3, ::3]
    if some.ndim != 3 or not some.size:
        return False
    return bool(np.mean((some > _AIR[0]) & (some < _AIR[1])) > 0.01 and some.max() > -100)


def from_volume(volume: Volume, axes: str | None) -> Ct:
    """Wrap a volume in Hounsfield units. Without an orientation, `axes` are its indices'."""
    if not volume.oriented and axes is None:
        raise InputError(
            "Its header has no orientation, so left and right are not known. Import the DICOM "
            "folder, or give --axes, with a letter for where each index points (R/L, A/P, S/I)."
        )
    stated = Stated(given=axes, binding=True)
    if axes and not volume.oriented:
        stated = Stated(None, given="RAS", binding=True, applied=axes)
    to_world = np.eye(4)
    in_metres = abs(np.linalg.det(volume.affine)) < 1e-5  # no voxel is that small in mm
    to_world[:3, :3] = to_ras(stated.applied, "--axes") * (1e3 if in_metres else 1)
    affine = to_world @ volume.affine
    sides = " × ".join(f"{side:.2g}" for side in np.linalg.norm(affine[:3, :3], axis=0))

    def digest() -> str:
        found = hashlib.sha256(np.round(affine, 3).tobytes())
        for image in volume.values.T:
            found.update(image.astype(np.float32).tobytes())
        return found.hexdigest()

    forms = None if volume.rejected is None else np.array([volume.affine, volume.rejected])
    source = f"a volume in Hounsfield units, with voxels of {sides} mm"
    slices = Slices.of_volume(volume.values, affine)
    return Ct(slices, source, digest, stated, bool(volume.template), forms)
