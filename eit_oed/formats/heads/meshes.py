"""A surface or a volume mesh, as every kind of file gives it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, Ints

LABEL_NAMES = ("gmsh:physical", "ref", "mat_ref", "labels", "label", "tissue", "material", "region")
"""What programs call the tissue of each cell, the likeliest first."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes (n, 3) in the file's own coordinates, and triangles or tetrahedra."""

    nodes: Floats
    cells: Ints
    labels: Ints | None = None
    axes: str | None = None
    to_scan: Floats | None = field(default_factory=lambda: np.eye(4))
    """4 × 4, from those coordinates to the scan's. None if they differ by an unknown amount."""
    framed_by: str | None = None
    """What tells that, if anything does."""


def stated_axes(path: Path) -> str | None:
    """Return the axes that 3D Slicer notes in a file's title or comment."""
    with path.open("rb") as file:
        start = file.read(2400)
    found = re.search(rb"SPACE=(RAS|LPS)", start.replace(b"\0", b"")[:1200])
    return found[1].decode() if found else None
