"""A CT of the built-in head in 300 slices of 512 × 512, with a bleed of 20 mL."""

from pathlib import Path

import numpy as np

from eit_oed.anatomy.ct import simulation
from eit_oed.arrays import transform
from eit_oed.formats.scans.dicom.writer import write_series
from eit_oed.geometry import builtin
from eit_oed.geometry.tissues import BRAIN


def write(folder: Path) -> Path:
    """Write it as DICOM, and return the folder."""
    thicknesses, rng = [0.625] * 300, np.random.default_rng(0)
    labels, affine = simulation.voxels(builtin.adult_whole())
    values = simulation.hounsfield(labels)
    centre = transform(np.linalg.inv(affine), np.array([25, 10, 5]))
    values[simulation.clot(labels >= BRAIN, centre, 20_000, rng)] = simulation.BLOOD
    slices = simulation.scan(
        values, affine, np.zeros(3), thicknesses, tilt_deg=10, pixels=512, noise=4, rng=rng
    )
    write_series(folder, slices, thicknesses)
    return folder
