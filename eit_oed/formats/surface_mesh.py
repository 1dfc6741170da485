"""A surface or a volume mesh, as every kind of file gives it."""

from dataclasses import dataclass, field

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
