"""Surface and volume meshes: the formats that meshio reads, VTK POLYDATA and .tri."""

import contextlib
import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import meshio
import numpy as np

from eit_oed import limits
from eit_oed.arrays import Floats, Ints
from eit_oed.formats import files

LABEL_NAMES = ("gmsh:physical", "ref", "mat_ref", "labels", "label", "tissue", "material", "region")
"""What programs call the tissue of each cell, the likeliest first."""
_VTK_TYPES = {
    b"float": ">f4",
    b"double": ">f8",
    b"int": ">i4",
    b"vtktypeint32": ">i4",
    b"vtktypeint64": ">i8",
}
MESHIO_READERS = {".msh": "gmsh", ".mesh": "medit"} | {
    f".{name}": name for name in ("vtk", "vtu", "stl", "ply", "obj", "off")
}
_VTU_TEXT = b'type="String"'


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


def is_polydata(path: Path) -> bool:
    """Tell this kind from the other legacy VTK files."""
    return re.search(rb"DATASET\s+POLYDATA", _start(path), re.I) is not None


def read_polydata(path: Path) -> Mesh:
    """Read polygons and strips, as text or binary in the layout of version 5 or an earlier one."""
    data = path.read_bytes()
    if not re.search(rb"^BINARY", _start(path), re.I | re.M):
        data = files.read_text(path, "a VTK surface", limits.FILE_BYTES).encode()
    encoding = data.split(b"\n", 3)[2]

    def section(pattern: bytes, start: int = 0) -> re.Match[bytes]:
        found = re.compile(rb"(?<![A-Z_])" + pattern + rb"[ \r]*\n").search(data, start)
        if found is None:
            raise ValueError(f"it has no {pattern.split()[0].decode()}")
        return found

    def values(after: re.Match[bytes], count: int, kind: bytes) -> Floats:
        if encoding.strip().upper() == b"BINARY":
            return np.frombuffer(data, _VTK_TYPES[kind], count, after.end()).astype(float)
        return np.array(data[after.end() :].split(None, count)[:count], dtype=float).reshape(count)

    def cells(name: bytes) -> list[Ints]:
        if not re.search(rb"(?<![A-Z_])" + name + rb" +[1-9]", data):
            return []
        listed = section(name + rb" +(\d+) +(\d+)")
        count, size = int(listed[1]), int(listed[2])
        if data[listed.end() :].startswith(b"OFFSETS"):
            offsets = section(rb"OFFSETS +(\w+)", listed.end())
            corners = section(rb"CONNECTIVITY +(\w+)", listed.end())
            ends = values(offsets, count, offsets[1]).astype(int)[1:-1]
            return np.split(values(corners, size, corners[1]).astype(int), ends)
        flat, found, at = values(listed, size, b"int").astype(int), [], 0
        while at < size and flat[at] > 0:
            found.append(flat[at + 1 : (at := at + 1 + flat[at])])
        return found

    points = section(rb"POINTS +(\d+) +(\w+)")
    fans = [(p[0], p[k], p[k + 1]) for p in cells(b"POLYGONS") for k in range(1, len(p) - 1)]
    strips = [tuple(s[k : k + 3]) for s in cells(b"TRIANGLE_STRIPS") for k in range(len(s) - 2)]
    if not (triangles := fans + [corners for corners in strips if len(set(corners)) == 3]):
        raise ValueError("it has neither POLYGONS nor TRIANGLE_STRIPS")
    nodes = values(points, 3 * int(points[1]), points[2]).reshape(-1, 3)
    return Mesh(nodes, np.array(triangles), axes=_stated_axes(path))


def read_with_meshio(path: Path) -> Mesh:
    """Read the tetrahedra with their labels, or else the surface."""
    with contextlib.redirect_stderr(io.StringIO()):  # meshio prints its warnings
        mesh, axes = _read(path)
    blocks = mesh.cells_dict
    kind = next((kind for kind in ("tetra", "tetra10", "triangle") if kind in blocks), None)
    if kind is None and "quad" not in blocks:
        raise ValueError("it has neither triangles nor tetrahedra")
    if kind in (None, "triangle") and "quad" in blocks:
        halves = blocks["quad"][:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
        return Mesh(mesh.points, np.vstack([halves, blocks.get("triangle", halves[:0])]), axes=axes)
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


def _stated_axes(path: Path) -> str | None:
    """Return the axes that 3D Slicer notes in a file's title or comment."""
    with path.open("rb") as file:
        start = file.read(2400)
    found = re.search(rb"SPACE=(RAS|LPS)", start.replace(b"\0", b"")[:1200])
    return found[1].decode() if found else None


def _start(path: Path) -> bytes:
    """Return a file's first lines, without the zeros of UTF-16."""
    with path.open("rb") as file:
        return file.read(1200).replace(b"\0", b"")


def _read(path: Path) -> tuple[Any, str | None]:
    """Return meshio's mesh, and the axes that the file states.

    In a .vtu, 3D Slicer states them as field data of text. meshio reads that only as bytes.
    """
    reader = getattr(meshio, MESHIO_READERS[path.suffix.lower()])
    if path.suffix.lower() != ".vtu" or _VTU_TEXT not in (content := path.read_bytes()):
        return reader.read(str(path)), _stated_axes(path)
    with TemporaryDirectory() as folder:
        content = re.sub(rb"(</?)Array\b", rb"\1DataArray", content)
        content = content.replace(_VTU_TEXT, b'type="UInt8"')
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
