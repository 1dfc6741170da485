"""The two text formats that end in .tri: OpenMEEG's, and that of FreeSurfer and MNE."""

from pathlib import Path

import numpy as np

from eit_oed import limits
from eit_oed.formats import files
from eit_oed.formats.heads.meshes import Mesh


def read_tri(path: Path) -> Mesh:
    """Read a count and the vertices, then a count and the triangles.

    OpenMEEG puts a dash before each count, and counts from 0. MNE counts from 1, and may put a
    number before each row. Either may give normals after the coordinates.
    """
    text = files.read_text(path, "a .tri surface", limits.FILE_BYTES)
    rows = [line.split() for line in text.split("\n") if line.strip()]
    openmeeg = rows[0][0] == "-"
    count = int(rows[0][openmeeg])
    nodes = np.array(rows[1 : count + 1], dtype=float)
    triangles = np.array(rows[count + 2 :], dtype=int).reshape(int(rows[count + 1][openmeeg]), -1)
    first = nodes.shape[1] % 3
    return Mesh(nodes[:, first : first + 3], triangles[:, -3:] - (not openmeeg))
