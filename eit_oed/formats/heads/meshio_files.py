"""The meshes that meshio reads, SimNIBS's among them."""

import contextlib
import io
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import meshio
import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.formats.heads.meshes import LABEL_NAMES, Mesh, stated_axes

READERS = {".msh": "gmsh", ".mesh": "medit"} | {
    f".{name}": name for name in ("vtk", "vtu", "stl", "ply", "obj", "off")
}
_TEXT = b'type="String"'


def read_mesh(path: Path) -> Mesh:
    """Read the tetrahedra with their labels, or else the surface."""
    with contextlib.redirect_stderr(io.StringIO()):  # meshio prints its warnings
        mesh, axes = _read(path)
    blocks = mesh.cells_dict
    kind = next((kind for kind in ("tetra", "tetra10", "triangle") if kind in blocks), None)
    if kind is None and "quad" not in blocks:
        raise ValueError("it has neither triangles nor tetrahedra")
    if kind in (None, "triangle") and "quad" in blocks:
        halves = blocks["quad"][:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
        return Mesh(
            mesh.points,
            np.vstack([halves, blocks.get("triangle", halves[:0])]),
            axes=axes,
        )
    data = {name.lower(): by[kind] for name, by in mesh.cell_data_dict.items() if kind in by}
    whole = [n for n, v in data.items() if v.size == len(v) and np.all(v % 1 == 0) and np.ptp(v)]
    label = next((name for name in (*LABEL_NAMES, *whole) if name in whole), None)
    # Only SimNIBS, whose meshes are in RAS, tags the scalp's surface 1005.
    simnibs = 1005 in mesh.cell_data_dict.get("gmsh:physical", {}).get("triangle", ())
    labels = data[label] if label else None
    if labels is None and kind != "triangle":
        labels = _by_value(list(data.values()))
    if simnibs and labels is not None:
        labels = labels % 1000
    return Mesh(mesh.points, blocks[kind][:, :4], labels, "RAS" if simnibs else axes)


def _read(path: Path) -> tuple[Any, str | None]:
    """Return meshio's mesh, and the axes that the file states.

    In a .vtu, 3D Slicer states them as field data of text. meshio reads that only as bytes.
    """
    reader = getattr(meshio, READERS[path.suffix.lower()])
    if path.suffix.lower() != ".vtu" or _TEXT not in (content := path.read_bytes()):
        return reader.read(str(path)), stated_axes(path)
    with TemporaryDirectory() as folder:
        content = re.sub(rb"(</?)Array\b", rb"\1DataArray", content).replace(_TEXT, b'type="UInt8"')
        (copy := Path(folder, "mesh.vtu")).write_bytes(content)
        mesh = reader.read(str(copy))
    space = np.asarray(mesh.field_data.get("SPACE", ()), np.uint8).tobytes()[:3]
    return mesh, space.decode() if space in (b"RAS", b"LPS") else None


def _by_value(fields: list[Floats]) -> Ints | None:
    """Number the values of the first field that has only a few, such as a conductivity."""
    for values in fields:
        levels, index = np.unique(values, return_inverse=True)
        if values.size == len(values) and 1 < len(levels) <= 20:
            return index.ravel() + 1
    return None
