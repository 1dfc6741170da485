"""Forward models for EIDORS, as MAT files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from eit_oed.bayes.design import Design
from eit_oed.formats import files
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models.problem import Body

_MEAN_PROFILE = 0.5809
"""The mean of exp(τ − τR²/(R² − r²)) over the disc, for τ = 0.4."""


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
    image["elem_data"] = body.medium(mesh).sigma[:, :1]
    with files.writing(path) as partial:
        scipy.io.savemat(partial, {"fmdl": model, "img": image})


def _structs(rows: Sequence[tuple[Any, ...]], *names: str) -> Any:
    array = np.empty(len(rows), dtype=[(name, object) for name in names])
    for i, row in enumerate(rows):
        array[i] = row
    return array
