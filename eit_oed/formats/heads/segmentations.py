"""Segmented heads in the formats of the field: volumes, surfaces, or labelled tetrahedra."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from eit_oed.anatomy import segmentation
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import transform
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, matlab, unsupported
from eit_oed.formats.heads import freesurfer, label_volumes
from eit_oed.formats.heads.meshes import (
    MESHIO_READERS,
    Mesh,
    is_polydata,
    read_polydata,
    read_tri,
    read_with_meshio,
)
from eit_oed.formats.scans import volumes
from eit_oed.meshing.tetrahedra import Tetrahedra

logger = logging.getLogger(__name__)

_WHAT = "a surface or a labelled mesh"
_BEM = ("outer_skin", "outer_skull", "inner_skull")
_READERS: dict[str, Callable[[Path], Mesh]] = dict.fromkeys(MESHIO_READERS, read_with_meshio) | {
    ".surf": freesurfer.read_surface,
    ".gii": freesurfer.read_gifti,
    ".tri": read_tri,
}
_SUFFIXES = (*_READERS, ".mat")


def read_anatomy(paths: Sequence[Path]) -> Segmentation:
    """Read a labelled volume or mesh, a volume or a surface for each tissue, or their folder."""
    paths = [file for path in paths for file in (_expanded(path) if path.is_dir() else [path])]
    voxels = [path for path in paths if volumes.is_volume(path)]
    if voxels == paths:
        return label_volumes.read_volumes(paths)
    if voxels:
        raise InputError(f"{voxels[0]} is a volume, and other files are not. Give one kind.")
    named = [(path.name, mesh) for path in paths for mesh in _meshes(path)]
    known = sorted((m for _, m in named if m.to_scan is not None), key=lambda m: not m.framed_by)
    to_scan = known[0].to_scan if known else None
    _compare_frames(named)
    surfaces, names, sizes = {}, {}, {}
    for number, (name, mesh) in enumerate(named, 1):
        matrix = to_scan if mesh.to_scan is None else mesh.to_scan
        nodes = mesh.nodes if matrix is None else transform(matrix, mesh.nodes)
        parts = {number: mesh.cells}
        names[number] = name if len(named) == len(paths) else f"surface {number}"
        if len(named) == 1 and mesh.labels is not None:
            parts = {n: mesh.cells[mesh.labels == n] for n in np.unique(mesh.labels).tolist()}
            names = {label: f"label {label}" for label in parts}
        for label, cells in parts.items():
            solid = Tetrahedra(nodes, cells)
            surfaces[label] = nodes[solid.boundary() if cells.shape[1] == 4 else cells]
            if cells.shape[1] == 4 and len(named) == 1:
                sizes[label] = float(np.abs(solid.volumes).sum())
    stated = {mesh.axes for _, mesh in named}
    found = segmentation.from_surfaces(
        surfaces, names, stated.pop() if len(stated) == 1 else None, sizes or None
    )
    return replace(found, from_file=to_scan, framed_by=known[0].framed_by if known else None)


def _compare_frames(named: list[tuple[str, Mesh]]) -> None:
    """Warn if some surfaces are moved into the scan, and others that say nothing are not."""
    moved = {
        name: not np.allclose(mesh.to_scan, np.eye(4), atol=1e-3)
        for name, mesh in named
        if mesh.to_scan is not None
    }
    left = [name for name, mesh in named if not (moved.get(name, True) or mesh.framed_by)]
    if left and any(moved.values()):
        logger.warning(
            "The files' frames differ: the scanner's RAS is taken for %s, but %s had to be moved "
            "there. If all are in FreeSurfer's surface RAS, put them in the subject's bem folder.",
            *(listing(left), listing(name for name in moved if moved[name])),
        )


def _expanded(folder: Path) -> list[Path]:
    if not (found := in_folder(folder)):
        raise InputError(
            f"{folder} holds no DICOM files, and does not hold three surfaces, such as "
            f"{listing(f'{n}.surf' for n in _BEM)}. Name the files themselves."
        )
    return found


def in_folder(folder: Path) -> list[Path]:
    """Return a folder's three or more surfaces or tissue maps, if it has them."""
    folder = folder / "bem" if (folder / "bem").is_dir() else folder
    for pattern in ("*{}.surf", "*{}_surface", "watershed/*{}_surface"):
        bem = [
            [p for p in sorted(folder.glob(pattern.format(name))) if p.exists()] for name in _BEM
        ]
        if all(bem):
            return [paths[0] for paths in bem]
    inside = sorted(folder.iterdir())
    meshes = [path for path in inside if path.suffix.lower() in _SUFFIXES]
    maps = [path for path in sorted(folder.glob("c[1-6]*")) if volumes.is_volume(path)]
    return next((found for found in (maps, meshes) if len(found) >= len(_BEM)), [])


def _meshes(path: Path) -> list[Mesh]:
    suffix = path.suffix.lower()
    with files.reading(path, _WHAT):
        with path.open("rb") as file:
            start = file.read(3)
        reader = freesurfer.read_surface if start == freesurfer.MAGIC else _READERS.get(suffix)
        if suffix == ".vtk" and is_polydata(path):
            reader = read_polydata
        if reader is None and suffix != ".mat":
            unsupported.refuse_known(path, "a segmentation")
            raise InputError(
                f"{path} is of no known kind. Give volumes ({listing(volumes.SUFFIXES)}), "
                f"or meshes ({listing(_SUFFIXES, most=20)})."
            )
        meshes = [reader(path)] if reader else matlab.read_meshes(path)
        return [freesurfer.in_subject(_checked(mesh), path) for mesh in meshes]


def _checked(mesh: Mesh) -> Mesh:
    nodes, cells = np.asarray(mesh.nodes, dtype=float), np.asarray(mesh.cells, dtype=int)
    sound = nodes.shape[1] == 3 and np.abs(nodes).max() < 1e9 and cells.shape[1] in (3, 4)
    if not (sound and 0 <= cells.min() <= cells.max() < len(nodes)):
        raise ValueError("its elements do not fit its vertices")
    if mesh.to_scan is not None and not abs(abs(np.linalg.det(mesh.to_scan)) - 1) < 0.5:
        raise ValueError("its transform to the scanner is no rigid one")
    labels = None if mesh.labels is None else mesh.labels.astype(int).reshape(len(cells))
    return replace(mesh, nodes=nodes, cells=cells, labels=labels)
