"""A layout and its mesh, for other programs: BIDS, SimNIBS, EIDORS and ParaView."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import scipy.io
from scipy import sparse

from eit_oed.arrays import Floats, transform
from eit_oed.geometry import chart, landmarks
from eit_oed.geometry.head import LANDMARKS, METRES, Head
from eit_oed.io import files, tables
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models.problem import Body, Design

_MEAN_PROFILE = 0.5809
"""The mean of exp(τ − τR²/(R² − r²)) over the disc, for τ = 0.4."""


def electrode_entries(head: Head, names: Sequence[str], points: Floats) -> list[dict[str, Any]]:
    """Return the `electrodes` of a result."""
    positions = head.surface(points)
    entries = [
        {"name": name, "theta_deg": theta, "phi_deg": phi, "position": x.tolist()}
        for name, theta, phi, x in zip(
            names, *np.degrees(chart.to_angles(points)).tolist(), positions, strict=True
        )
    ]
    if head.scan is not None:
        for entry, x in zip(entries, transform(head.scan.matrix, positions), strict=True):
            entry["scan_position"] = x.tolist()
    return entries


def write_positions(folder: Path, head: Head, names: Sequence[str], points: Floats) -> None:
    """Write the positions as BIDS, in the head frame and the scan's, and as SimNIBS CSV."""
    x, marks = head.surface(points), landmarks.landmarks(head)
    angles = np.degrees(chart.to_angles(points)).T
    header = ["name", "x", "y", "z"]
    rows = [[name, *p, *a] for name, p, a in zip(names, x, angles, strict=True)]
    tables.write_rows(folder / "electrodes.tsv", [[*header, "theta_deg", "phi_deg"], *rows], "\t")
    frame = "The eit-oed head frame: RAS, with its origin at the middle of the flat bottom."
    _write_sidecar(folder / "coordsystem.json", frame, "m", marks, head)
    unit = "m"
    if head.scan is not None:
        x, marks, unit = *(transform(head.scan.matrix, p) for p in (x, marks)), head.scan.unit
        rows = [[name, *p] for name, p in zip(names, x, strict=True)]
        tables.write_rows(folder / "scan_electrodes.tsv", [header, *rows], "\t")
        frame = f"The coordinates of the file that the head {head.name} was imported from."
        _write_sidecar(folder / "scan_coordsystem.json", frame, unit, marks, head)
    millimetres = 1e3 * METRES[unit] * x
    rows = [["Electrode", *p, name] for name, p in zip(names, millimetres, strict=True)]
    tables.write_rows(folder / "simnibs.csv", rows, ",")


def write_fields(path: Path, mesh: HeadMesh, fields: Mapping[str, Floats]) -> None:
    """Write the mesh for ParaView. A field may end with the brain's nodes, and is zero beyond."""
    electrode = np.zeros(len(mesh.nodes), dtype=np.int32)
    electrode[mesh.contact_triangles()] = mesh.contacts[:, 2:] + 1
    values = {name: np.pad(f, (0, len(mesh.nodes) - len(f))) for name, f in fields.items()}
    grid = meshio.Mesh(
        mesh.nodes,
        [("tetra", mesh.cells.astype(np.int32))],
        values | {"electrode": electrode},
        {"layer": [(mesh.layers + 1).astype(np.int32)]},
    )
    with files.writing(path) as partial:
        meshio.vtu.write(partial, grid)


def write_eidors(path: Path, body: Body, design: Design, mesh: HeadMesh) -> None:
    """Write an EIDORS forward model `fmdl`, and the image `img` of the healthy head."""
    triangles, (pattern, sense) = mesh.contact_triangles(), design.protocol.rows()
    electrodes = [
        (np.unique(triangles[mesh.contacts[:, 2] == m]) + 1.0, 1 / (_MEAN_PROFILE * peak))
        for m, peak in enumerate(design.contacts)
    ]
    stimulations = [
        ("Amp", sparse.csc_matrix(currents[:, None]), sparse.csc_matrix(sense[pattern == k]))
        for k, currents in enumerate(design.protocol.currents)
    ]
    members = np.empty(3, dtype=object)
    for layer in range(3):
        members[layer] = np.flatnonzero(mesh.layers == layer)[:, None] + 1.0
    model = {
        "type": "fwd_model",
        "name": f"eit-oed {body.head.name}",
        "nodes": mesh.nodes,
        "elems": mesh.cells + 1.0,
        "boundary": mesh.boundary() + 1.0,
        "mat_idx": members,
        "gnd_node": float(np.argmin(np.linalg.norm(mesh.nodes, axis=1)) + 1),
        "electrode": _structs(electrodes, "nodes", "z_contact"),
        "stimulation": _structs(stimulations, "stimulation", "stim_pattern", "meas_pattern"),
        "normalize_measurements": 0.0,
    } | dict.fromkeys(("solve", "jacobian", "system_mat"), "eidors_default")
    image = {"type": "image", "name": "healthy head", "fwd_model": model}
    image["elem_data"] = body.conductivity[mesh.layers][:, None]
    with files.writing(path) as partial:
        scipy.io.savemat(partial, {"fmdl": model, "img": image})


def _structs(rows: Sequence[tuple[Any, ...]], *names: str) -> Any:
    array = np.empty(len(rows), dtype=[(name, object) for name in names])
    for i, row in enumerate(rows):
        array[i] = row
    return array


def _write_sidecar(path: Path, frame: str, unit: str, marks: Floats, head: Head) -> None:
    content: dict[str, Any] = {
        "EEGCoordinateSystem": "Other",
        "EEGCoordinateUnits": unit,
        "EEGCoordinateSystemDescription": frame,
    }
    if head.fiducials is not None:  # estimates are not passed off as measurements
        known = zip(LANDMARKS, marks.tolist(), np.isfinite(head.fiducials[:, 0]), strict=True)
        content |= {
            "AnatomicalLandmarkCoordinates": {name: x for name, x, measured in known if measured},
            "AnatomicalLandmarkCoordinateSystem": "Other",
            "AnatomicalLandmarkCoordinateUnits": unit,
            "AnatomicalLandmarkCoordinateSystemDescription": frame,
        }
    files.write_json(path, content)
