"""Legacy VTK files of the kind POLYDATA, which meshio does not read."""

import re
from pathlib import Path

import numpy as np

from eit_oed import limits
from eit_oed.arrays import Floats
from eit_oed.formats import files
from eit_oed.formats.surface_mesh import Mesh

_TYPES = {
    b"float": ">f4",
    b"double": ">f8",
    b"int": ">i4",
    b"vtktypeint32": ">i4",
    b"vtktypeint64": ">i8",
}


def is_polydata(path: Path) -> bool:
    """Tell this kind from the other legacy VTK files."""
    return re.search(rb"DATASET\s+POLYDATA", _start(path), re.I) is not None


def read_polydata(path: Path) -> Mesh:
    """Read the polygons, as text or binary and in the layout of version 5 or an earlier one."""
    data = path.read_bytes()
    if not re.search(rb"^BINARY", _start(path), re.I | re.M):
        data = files.read_text(path, "a VTK surface", limits.FILE_BYTES).encode()
    title, encoding = data.split(b"\n", 3)[1:3]

    def section(pattern: bytes) -> re.Match[bytes]:
        if (found := re.search(rb"(?<![A-Z_])" + pattern + rb"[ \r]*\n", data)) is None:
            raise ValueError(f"it has no {pattern.split()[0].decode()}")
        return found

    def values(after: re.Match[bytes], count: int, kind: bytes) -> Floats:
        if encoding.strip().upper() == b"BINARY":
            return np.frombuffer(data, _TYPES[kind], count, after.end()).astype(float)
        return np.array(data[after.end() :].split(None, count)[:count], dtype=float).reshape(count)

    points, polygons = section(rb"POINTS +(\d+) +(\w+)"), section(rb"POLYGONS +(\d+) +(\d+)")
    count, size = int(polygons[1]), int(polygons[2])
    if data[polygons.end() :].startswith(b"OFFSETS"):
        offsets, listed = section(rb"OFFSETS +(\w+)"), section(rb"CONNECTIVITY +(\w+)")
        ends = values(offsets, count, offsets[1]).astype(int)[1:-1]
        corners = np.split(values(listed, size, listed[1]).astype(int), ends)
    else:
        flat, corners, at = values(polygons, size, b"int").astype(int), [], 0
        while at < size and flat[at] > 0:
            corners.append(flat[at + 1 : (at := at + 1 + flat[at])])
    fans = [(p[0], p[k], p[k + 1]) for p in corners for k in range(1, len(p) - 1)]
    space = re.search(rb"SPACE=(RAS|LPS)", title)  # as 3D Slicer states it
    nodes = values(points, 3 * int(points[1]), points[2]).reshape(-1, 3)
    return Mesh(nodes, np.array(fans), axes=space[1].decode() if space else None)


def _start(path: Path) -> bytes:
    """Return a file's first lines, without the zeros of UTF-16."""
    with path.open("rb") as file:
        return file.read(1200).replace(b"\0", b"")
