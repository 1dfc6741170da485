"""Legacy VTK files of the kind POLYDATA, which meshio does not read."""

import re
from pathlib import Path

import numpy as np

from eit_oed import limits
from eit_oed.arrays import Floats, Ints
from eit_oed.formats import files
from eit_oed.formats.heads.meshes import Mesh, stated_axes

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
    """Read polygons and strips, as text or binary in the layout of version 5 or an earlier one."""
    data = path.read_bytes()
    if not re.search(rb"^BINARY", _start(path), re.I | re.M):
        data = files.read_text(path, "a VTK surface", limits.FILE_BYTES).encode()
    encoding = data.split(b"\n", 3)[2]

    def section(pattern: bytes, start: int = 0) -> re.Match[bytes]:
        if (
            found := re.compile(rb"(?<![A-Z_])" + pattern + rb"[ \r]*\n").search(data, start)
        ) is None:
            raise ValueError(f"it has no {pattern.split()[0].decode()}")
        return found

    def values(after: re.Match[bytes], count: int, kind: bytes) -> Floats:
        if encoding.strip().upper() == b"BINARY":
            return np.frombuffer(data, _TYPES[kind], count, after.end()).astype(float)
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
    return Mesh(nodes, np.array(triangles), axes=stated_axes(path))


def _start(path: Path) -> bytes:
    """Return a file's first lines, without the zeros of UTF-16."""
    with path.open("rb") as file:
        return file.read(1200).replace(b"\0", b"")
