"""Meshes with their fields for ParaView, as VTU files."""

from collections.abc import Mapping
from pathlib import Path

import meshio
import numpy as np

from eit_oed.arrays import Floats
from eit_oed.formats import files
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models.conductor import VolumeConductor


def write_fields(
    path: Path, conductor: VolumeConductor, mesh: HeadMesh, fields: Mapping[str, Floats]
) -> None:
    """Write the mesh for ParaView. A field may end with the brain's nodes, and is zero beyond."""
    electrode = np.zeros(len(mesh.nodes), dtype=np.int32)
    electrode[mesh.contact_triangles()] = mesh.contacts[:, 2:] + 1
    values = {name: np.pad(f, (0, len(mesh.nodes) - len(f))) for name, f in fields.items()}
    grid = meshio.Mesh(
        mesh.nodes,
        [("tetra", mesh.cells.astype(np.int32))],
        values | {"electrode": electrode},
        {
            "layer": [(mesh.layers + 1).astype(np.int32)],
            "tissue": [(conductor.tissues(mesh) + 1).astype(np.int32)],
            "conductivity": [conductor.medium(mesh).sigma[:, 0]],
        },
    )
    with files.writing(path) as partial:
        meshio.vtu.write(partial, grid)
