"""`synthetic-ct`: a DICOM folder of the built-in head, to try the import with."""

import os
from pathlib import Path

import numpy as np

from eit_oed import units
from eit_oed.anatomy.ct import simulation
from eit_oed.arrays import transform
from eit_oed.errors import InputError
from eit_oed.formats.scans.dicom.writer import write_series
from eit_oed.geometry import atlas, builtin
from eit_oed.geometry.tissues import BRAIN
from eit_oed.study import values

_THICKNESSES = [2.5] * 24 + [5.0] * 24
"""In mm: thin through the skull base, and thick above."""


def synthetic_ct(
    out: str | os.PathLike[str], *, bleed: str = "20 mL", site: str = "right putamen", seed: int = 0
) -> Path:
    """Write a CT of the head `adult-whole` in a holder, with a tilted gantry and noise.

    Args:
        out: The folder for its DICOM files, which must be new or empty.
        bleed: The bleed's volume with its unit, up to "100 mL". "0 mL" gives none.
        site: Where the bleed is, as for `roi.site`. Without a side, it is on the right.
        seed: Of the noise and of the bleed's shape.

    Returns:
        The folder.

    Raises:
        InputError: If the folder holds something, or the bleed's volume or site is none.

    Examples:
        >>> print(eit_oed.synthetic_ct("scan", bleed="10 mL", site="left thalamus"))
        scan
    """
    folder, volume = Path(out), units.quantity(bleed, units.VOLUME)
    if volume is None or not 0 <= volume <= 1e-4:
        raise InputError(f'--bleed {bleed} is no volume of up to 100 mL. Write it as in "20 mL".')
    if seed < 0:
        raise InputError(f"--seed {seed} is negative. Give 0 or more.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already. Name a new folder.")
    head, rng = builtin.adult_whole(), np.random.default_rng(seed)
    try:
        centre = atlas.site(head, values.site(site))[0][-1]
    except ValueError as error:
        raise InputError(f"--site {error}") from None
    labels, affine = simulation.voxels(head)
    image = simulation.hounsfield(labels)
    if voxels := round(1e9 * volume):
        middle = transform(np.linalg.inv(affine), 1e3 * centre)
        image[simulation.clot(labels >= BRAIN, middle, voxels, rng)] = simulation.BLOOD
    middle = np.array([0.0, 0.0, 5.0])
    slices = simulation.scan(
        image, affine, middle, _THICKNESSES, tilt_deg=12, pixels=256, noise=4, rng=rng
    )
    write_series(folder, slices, _THICKNESSES)
    return folder
