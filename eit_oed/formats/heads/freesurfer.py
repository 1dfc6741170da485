"""FreeSurfer's surfaces, as its own files and as GIfTI.

They are in *surface RAS*, whose origin is the middle of the subject's conformed volume, and whose
axes are those of that volume if it lay in LIA. The scanner's RAS is Norig·Torig⁻¹ times that.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from eit_oed.arrays import Floats
from eit_oed.formats.heads.meshes import Mesh
from eit_oed.geometry.frames import unit_by_size

MAGIC = b"\xff\xff\xfe"
_LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_REAL_RAS = np.array([2, 1, 20], ">i4").tobytes() + b"valid"
"""Starts the footer of a surface that is in the scanner's RAS already."""
_VOLUMES = ("orig", "T1", "brain", "brainmask", "nu", "norm", "aseg")
_SCANNER = 1
"""NIFTI_XFORM_SCANNER_ANAT."""


def read_surface(path: Path) -> Mesh:
    """Read a surface. Its footer may give its place in the scan."""
    nodes, triangles, footer = nibabel.freesurfer.read_geometry(path, read_metadata=True)
    if _REAL_RAS in path.read_bytes():
        return Mesh(nodes, triangles, axes="RAS", framed_by="the footer")
    if str(footer.get("valid", "0")).startswith("1"):
        to_scan = _to_scanner(np.array([footer[f"{axis}ras"] for axis in "xyzc"]))
        return Mesh(nodes, triangles, axes="RAS", to_scan=to_scan, framed_by="the footer")
    return Mesh(nodes, triangles, axes="RAS", to_scan=None)


def read_gifti(path: Path) -> Mesh:
    """Read a GIfTI surface, with the transform that it states or that FreeSurfer noted in it."""
    image: Any = nibabel.load(path)
    (points,) = image.get_arrays_from_intent("pointset")
    system, notes = points.coordsys, dict(image.meta) | dict(points.meta)
    to_scan: Floats = np.eye(4)
    if system.dataspace != _SCANNER:
        if system.xformspace == _SCANNER and not np.allclose(system.xform, to_scan):
            to_scan = np.reshape(system.xform, (4, 4))
        elif "VolGeomC_R" in notes:
            usual = np.vstack([_LIA.T, np.zeros(3)])
            rows = [
                [notes.get(f"VolGeom{a}_{b}", usual[i, j]) for j, b in enumerate("RAS")]
                for i, a in enumerate("XYZC")
            ]
            to_scan = _to_scanner(np.array(rows, dtype=float))
    stated = _SCANNER in (system.dataspace, system.xformspace) or "VolGeomC_R" in notes
    by = "GIfTI's metadata" if stated else None
    return Mesh(points.data, image.agg_data("triangle"), None, "RAS", to_scan, by)


def _to_scanner(geometry: Floats) -> Floats:
    """Return Norig·Torig⁻¹, given rows for the volume's three direction cosines and its centre."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = geometry[:3].T @ _LIA.T, geometry[3]
    return matrix


def in_subject(mesh: Mesh, path: Path) -> Mesh:
    """Place a surface by a conformed volume in its subject's `mri` folder, if nothing else does.

    That folder lies beside the surface, or beside the `bem` or `surf` that holds it.
    """
    if mesh.framed_by is not None or mesh.cells.shape[1] != 3:
        return mesh
    above = list(path.absolute().parents)[:2]
    for subject in [above[0], *(f.parent for f in above if f.name in ("bem", "surf"))]:
        usual = [subject / "mri" / f"{name}.mgz" for name in _VOLUMES]
        for volume in usual + sorted(subject.glob("mri/*.mgz")):
            if volume.is_file() and volume.stem != "rawavg":  # which is not conformed
                if unit_by_size(float(np.ptp(mesh.nodes, axis=0).max())) != "mm":
                    return replace(mesh, to_scan=None)
                header: Any = nibabel.load(volume).header
                to_scan = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
                return replace(mesh, to_scan=to_scan, framed_by=str(volume))
    return mesh
