"""Segmented heads in the formats of the field: a volume, surfaces, or labelled tetrahedra."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import nibabel
import numpy as np
import scipy.io

from eit_oed import limits
from eit_oed.anatomy import segmentation
from eit_oed.arrays import Floats, Ints
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, nifti
from eit_oed.meshing.tetrahedra import Tetrahedra

_BEM = ("outer_skin", "outer_skull", "inner_skull")
_MESHIO = {
    ".msh": "gmsh",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".stl": "stl",
    ".ply": "ply",
    ".obj": "obj",
}
_SUFFIXES = (*_MESHIO, ".surf", ".gii", ".tri", ".mat")
_VERTICES = ("nodes", "node", "vtx", "vertices", "pos", "points", "p")
_ELEMENTS = ("elems", "elem", "tri", "tet", "tets", "simp", "elements", "cells", "faces", "t")
_LABELS = ("gmsh:physical", "ref", "mat_ref", "labels", "label", "tissue", "material", "region")


@dataclass(frozen=True, eq=False)
class _Mesh:
    nodes: Floats
    cells: Ints
    """Triangles or tetrahedra."""
    labels: Ints | None = None
    axes: str | None = None


def read_anatomy(paths: Sequence[Path]) -> segmentation.Segmentation:
    """Read one labelled volume or mesh, several surfaces, or a folder of surfaces."""
    if len(paths) == 1 and paths[0].name.lower().endswith(nifti.SUFFIXES):
        return _volume(paths[0])
    paths = [file for path in paths for file in (_in_folder(path) if path.is_dir() else [path])]
    meshes = [_mesh(path) for path in paths]
    surfaces, names, volumes = {}, {}, {}
    for number, (path, mesh) in enumerate(zip(paths, meshes, strict=True), 1):
        if len(meshes) > 1 or mesh.labels is None:
            surfaces[number], names[number] = _triangles(mesh.nodes, mesh.cells), path.name
            continue
        for label in np.unique(mesh.labels).tolist():
            surfaces[label] = _triangles(mesh.nodes, mesh.cells[mesh.labels == label])
            names[label] = f"label {label}"
            if mesh.cells.shape[1] == 4:
                solid = Tetrahedra(mesh.nodes, mesh.cells[mesh.labels == label])
                volumes[label] = float(np.abs(solid.volumes).sum())
    stated = {mesh.axes for mesh in meshes}
    axes = stated.pop() if len(stated) == 1 else None
    return segmentation.from_surfaces(surfaces, names, axes, volumes or None)


def _volume(path: Path) -> segmentation.Segmentation:
    volume = nifti.read_volume(path, "a labelled volume")
    labels = volume.values
    if labels.dtype.kind == "f":
        labels = np.round(labels).astype(np.int32)
        if np.abs(labels - volume.values).max() > 0.01:
            raise InputError(f"{path} holds values that are no labels. Segment the scan first.")
    if len(np.unique(labels[::3, ::3, ::3])) > 200:
        raise InputError(f"{path} holds an image, not tissue labels. Segment the scan first.")
    return segmentation.from_volume(
        labels, volume.affine, "RAS" if volume.oriented else None, volume.unit
    )


def _in_folder(folder: Path) -> list[Path]:
    folder = folder / "bem" if (folder / "bem").is_dir() else folder
    bem = [next(iter(sorted(folder.glob(f"*{name}.surf"))), None) for name in _BEM]
    if all(bem):
        return [path for path in bem if path]
    found = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
    if len(found) < len(_BEM):
        raise InputError(
            f"{folder} does not hold three surfaces, such as {listing(f'{n}.surf' for n in _BEM)}. "
            "Name the files themselves."
        )
    return found


def _triangles(nodes: Floats, cells: Ints) -> Floats:
    return nodes[Tetrahedra(nodes, cells).boundary() if cells.shape[1] == 4 else cells]


def _mesh(path: Path) -> _Mesh:
    readers = {".surf": _freesurfer, ".gii": _gifti, ".tri": _openmeeg, ".mat": _matlab}
    suffix = path.suffix.lower()
    with files.reading(path, "a surface or a labelled mesh"):
        if suffix not in _SUFFIXES:
            raise InputError(
                f"{path} is of no known kind. Give one volume ({listing(nifti.SUFFIXES)}), "
                f"or meshes ({listing(_SUFFIXES)})."
            )
        mesh = readers.get(suffix, _meshio)(path)
        nodes, cells = np.asarray(mesh.nodes, dtype=float), np.asarray(mesh.cells, dtype=int)
        sound = nodes.shape[1] == 3 and np.isfinite(nodes).all() and cells.shape[1] in (3, 4)
        if not (sound and 0 <= cells.min() <= cells.max() < len(nodes)):
            raise ValueError("its elements do not fit its vertices")
        labels = None if mesh.labels is None else mesh.labels.astype(int).reshape(len(cells))
        return _Mesh(nodes, cells, labels, mesh.axes)


def _freesurfer(path: Path) -> _Mesh:
    """FreeSurfer's surface RAS, moved to the scanner's RAS if the file says by how much."""
    nodes, triangles, info = nibabel.freesurfer.read_geometry(path, read_metadata=True)
    return _Mesh(nodes + info.get("cras", 0.0), triangles, axes="RAS")


def _gifti(path: Path) -> _Mesh:
    image: Any = nibabel.load(path)
    nodes, triangles = image.agg_data(("pointset", "triangle"))
    return _Mesh(nodes, triangles, axes="RAS")


def _openmeeg(path: Path) -> _Mesh:
    text = files.read_text(path, "an OpenMEEG surface", limits.FILE_BYTES)
    rows = [line.split() for line in text.split("\n") if line.strip()]
    count = int(rows[0][1])
    triangles = np.array(rows[count + 2 :], dtype=int).reshape(int(rows[count + 1][1]), 3)
    return _Mesh(np.array(rows[1 : count + 1], dtype=float)[:, :3], triangles)


def _meshio(path: Path) -> _Mesh:
    with contextlib.redirect_stderr(io.StringIO()):  # meshio prints its warnings
        mesh = getattr(meshio, _MESHIO[path.suffix.lower()]).read(str(path))
    blocks = mesh.cells_dict
    kind = next((kind for kind in ("tetra", "tetra10", "triangle") if kind in blocks), None)
    if kind is None and "quad" not in blocks:
        raise ValueError("it has neither triangles nor tetrahedra")
    if kind in (None, "triangle") and "quad" in blocks:
        halves = blocks["quad"][:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
        return _Mesh(mesh.points, np.vstack([halves, blocks.get("triangle", halves[:0])]))
    data = {name.lower(): by[kind] for name, by in mesh.cell_data_dict.items() if kind in by}
    whole = [n for n, v in data.items() if v.size == len(v) and np.all(v % 1 == 0) and np.ptp(v)]
    label = next((name for name in (*_LABELS, *whole) if name in whole), None)
    # Only SimNIBS, whose meshes are in RAS, tags the scalp's surface 1005.
    simnibs = 1005 in mesh.cell_data_dict.get("gmsh:physical", {}).get("triangle", ())
    labels = data[label] if label else None
    if simnibs and labels is not None:
        labels = labels % 1000
    return _Mesh(mesh.points, blocks[kind][:, :4], labels, "RAS" if simnibs else None)


def _matlab(path: Path) -> _Mesh:
    try:
        content = scipy.io.loadmat(path, simplify_cells=True)
    except NotImplementedError as error:
        raise InputError(f"{path} is a version 7.3 MAT file. Save it with -v7.") from error
    fields = dict(reversed(list(_fields(content))))
    nodes, cells = (
        next((np.asarray(fields[n]) for n in names if np.ndim(fields.get(n, ())) == 2), None)
        for names in (_VERTICES, _ELEMENTS)
    )
    if nodes is None or cells is None:
        raise InputError(
            f"{path} holds no mesh. Name its vertices {listing(_VERTICES[:4])}, "
            f"and its elements {listing(_ELEMENTS[:4])}."
        )
    nodes, cells = (a.T if len(a) < a.shape[1] else a for a in (nodes, cells))
    labels = next((fields[n] for n in _LABELS if np.size(fields.get(n, ())) == len(cells)), None)
    if cells.shape[1] == 5:
        labels = cells[:, 4]
    elif "mat_idx" in fields:
        labels = np.zeros(len(cells))
        for label, members in enumerate(fields["mat_idx"], 1):
            labels[np.asarray(members, dtype=int) - 1] = label
    elif labels is None and np.size(fields.get("elem_data", ())) == len(cells):
        labels = np.unique(fields["elem_data"], return_inverse=True)[1] + 1
    return _Mesh(nodes[:, :3], cells[:, :4].astype(int) - int(cells[:, :4].min() > 0), labels)


def _fields(struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Walk through nested structs, outer fields first."""
    yield from ((name.lower(), v) for name, v in struct.items() if not isinstance(v, dict))
    for value in struct.values():
        if isinstance(value, dict):
            yield from _fields(value)
