"""MAT files: their structs, and meshes of EIDORS, FieldTrip and iso2mesh."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from eit_oed.errors import InputError, listing
from eit_oed.formats.heads.meshes import LABEL_NAMES, Mesh

_VERTICES = ("nodes", "node", "vtx", "vertices", "pos", "pnt", "points", "p")
_ELEMENTS = ("elems", "elem", "tri", "tet", "tets", "simp", "elements", "cells", "faces", "t")
_FACES = "face"
"""iso2mesh's triangles, whose fourth column is a label."""
_SYSTEMS = dict.fromkeys(("ctf", "bti", "4d", "als", "eeglab"), "ALS") | dict.fromkeys(
    ("ras", "neuromag", "mni", "spm", "acpc", "tal", "itab", "scanras"), "RAS"
)
"""The axes of FieldTrip's coordinate systems."""


def load(path: Path) -> dict[str, Any]:
    """Return a file's variables, with structs as dictionaries."""
    try:
        content = scipy.io.loadmat(path, simplify_cells=True)
    except NotImplementedError as error:
        raise InputError(f"{path} is a version 7.3 MAT file. Save it with -v7.") from error
    return {name: value for name, value in content.items() if not name.startswith("__")}


def fields(struct: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of nested structs, by their names in lower case. The outermost counts."""
    return dict(reversed(list(_walk(struct))))


def structs(value: Any) -> list[dict[str, Any]]:
    """Return a struct array's elements, or nothing for another value."""
    items = value if isinstance(value, list) else [value]
    return items if all(isinstance(item, dict) for item in items) else []


def read_meshes(path: Path) -> list[Mesh]:
    """Read one mesh, or a struct array of surfaces."""
    found = fields(load(path))
    for value in found.values():
        if (
            isinstance(value, list)
            and structs(value)
            and set(_VERTICES) & set(value[0])
            and set(_ELEMENTS) & set(value[0])
        ):
            return [_mesh(path, found | fields(surface)) for surface in value]
    return [_mesh(path, found)]


def _mesh(path: Path, fields: dict[str, Any]) -> Mesh:
    if {"dim", "transform"} <= set(fields) and not set(_ELEMENTS) & set(fields):
        raise InputError(
            f"{path} is a FieldTrip volume, which is not read. Give it one label for each tissue, "
            "and save it as NIfTI with ft_write_mri."
        )
    if not set(_ELEMENTS) & set(fields) and np.ndim(faces := fields.get(_FACES, ())) == 2:
        fields = fields | {"faces": faces[:, :3], "labels": faces[:, 3:4].ravel()}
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
    labels = next(
        (fields[n] for n in LABEL_NAMES if np.size(fields.get(n, ())) == len(cells)), None
    )
    if cells.shape[1] == 5:
        labels = cells[:, 4]
    elif "mat_idx" in fields:
        labels = np.zeros(len(cells))
        for label, members in enumerate(fields["mat_idx"], 1):
            labels[np.asarray(members, dtype=int) - 1] = label
    elif labels is None and np.size(fields.get("elem_data", ())) == len(cells):
        labels = np.unique(fields["elem_data"], return_inverse=True)[1] + 1
    axes = _SYSTEMS.get(str(fields.get("coordsys")).lower())
    return Mesh(nodes[:, :3], cells[:, :4].astype(int) - int(cells[:, :4].min() > 0), labels, axes)


def _walk(struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    yield from ((name.lower(), value) for name, value in struct.items())
    for value in struct.values():
        if isinstance(value, dict):
            yield from _walk(value)
