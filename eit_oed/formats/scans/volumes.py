"""A volume of any kind: NIfTI and its relatives, or NRRD."""

from pathlib import Path

from eit_oed.formats.scans import nifti, nrrd_files
from eit_oed.formats.scans.nifti import Volume

SUFFIXES = (*nifti.SUFFIXES, *nrrd_files.SUFFIXES)


def is_volume(path: Path) -> bool:
    """Tell a volume by its name."""
    return path.name.lower().endswith(SUFFIXES)


def read_volume(path: Path, what: str, *, stacked: bool = False) -> Volume:
    """Read a three-dimensional volume, or if `stacked` perhaps a few along a fourth axis."""
    reader = nrrd_files if path.suffix.lower() in nrrd_files.SUFFIXES else nifti
    return reader.read_volume(path, what, stacked=stacked)
