"""EIDORS's structs in MAT files: models out, and electrodes, stimulation and data in."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from eit_oed.arrays import Floats, Mask
from eit_oed.bayes.design import Design
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, matlab
from eit_oed.formats.electrodes.montage import Montage
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.recordings import recording
from eit_oed.formats.recordings.recording import Recording
from eit_oed.geometry.discs import MEAN_PROFILE
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models.conductor import VolumeConductor

logger = logging.getLogger(__name__)

_USUAL_NAMES = {"data": ("vi", "data", "v2"), "baseline": ("vh", "baseline", "v1")}


def write_eidors(path: Path, conductor: VolumeConductor, design: Design, mesh: HeadMesh) -> None:
    """Write an EIDORS forward model `fmdl`, and the image `img` of the healthy head."""
    triangles, (pattern, sense) = mesh.contact_triangles(), design.protocol.rows()
    electrodes = [
        (np.unique(triangles[mesh.contacts[:, 2] == m]) + 1.0, 1 / (MEAN_PROFILE * peak))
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
        "name": f"eit-oed {conductor.head.name}",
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
    image["elem_data"] = conductor.medium(mesh).sigma[:, :1]
    with files.writing(path) as partial:
        scipy.io.savemat(partial, {"fmdl": model, "img": image})


def read_electrodes(path: Path) -> Montage:
    """Read the middle of each of a forward model's electrodes."""
    with files.reading(path, "an EIDORS model"):
        found = _model(path, matlab.load(path), "electrode")
        if not (electrodes := matlab.structs(found.get("electrode"))) or "nodes" not in found:
            raise InputError(
                f"{path} holds no EIDORS model with nodes and electrodes. Save its fmdl."
            )
        nodes, middles = np.asarray(found["nodes"], dtype=float), []
        for electrode in electrodes:
            listed = electrode["nodes" if np.size(electrode.get("nodes", ())) else "faces"]
            middles.append(nodes[np.unique(listed).astype(int) - 1].mean(axis=0).reshape(3))
    numbers = list(range(1, len(middles) + 1))
    return Montage([f"E{number}" for number in numbers], np.array(middles), numbers)


def read_recording(path: Path, numbering: Numbering, role: str | None) -> Recording:
    """Read a model's stimulation, and for the `role` "data" or "baseline" its measurements."""
    with files.reading(path, "an EIDORS model"):
        variables = matlab.load(path)
        found = matlab.fields(variables) | _model(path, variables, "stimulation")
        lists = (matlab.structs(value) for value in (found.get("stimulation"), *found.values()))
        stimulation = next((items for items in lists if items and "stim_pattern" in items[0]), None)
        if stimulation is None:
            raise InputError(f"{path} holds no stimulation. Save the fmdl together with the data.")
        currents, blocks = [], []
        for entry in stimulation:
            scale = 1e-3 if str(entry.get("stimulation")).lower() == "ma" else 1.0
            drive, sense = (_dense(entry[key]) for key in ("stim_pattern", "meas_pattern"))
            blocks.append(_against_mean(path, sense.reshape(-1, drive.size)))
            currents += [scale * drive.ravel()] * len(blocks[-1])
        sense = np.vstack(blocks)
        if sense.shape[1] != numbering.last:
            raise InputError(
                f"{path} is for {sense.shape[1]} electrodes, and the study has {numbering.last}. "
                "Give the study the layout that was measured with."
            )
        if not np.all(_balanced(np.array(currents))):
            raise InputError(
                f"{path}: a stim_pattern does not sum to zero, so its current leaves by the ground "
                "node, which is no electrode. Use 'balance_inj', or drive pairs of electrodes."
            )
        frames: Floats = np.zeros((1, len(sense)))
        if role is not None:
            frames = _measured(path, variables, role, len(sense), found.get("meas_select"))
    return recording.on_layout(path, recording.from_rows(currents, sense, frames), numbering)


def _model(path: Path, variables: dict[str, Any], field: str) -> dict[str, Any]:
    """Return the fields of the one model that has a `field`. Its copies count as one."""
    models = {name: own for name, own in _nested("", variables) if np.size(own.get(field, ()))}
    # Electrodes are numbers of nodes, which mean nothing without those nodes.
    compared = (field, "nodes") if field == "electrode" else (field,)
    different: dict[str, list[Any]] = {}
    for name, own in models.items():
        content = [own.get(key, ()) for key in compared]
        if not any(_same(content, other) for other in different.values()):
            different[name] = content
    if len(different) > 1:
        raise InputError(
            f"{path} holds several models, each with its own {field}: "
            f"{listing(different)}. Save one."
        )
    return next(iter(models.values()), {})


def _same(a: Any, b: Any) -> bool:
    """Compare two of MATLAB's values by all that they hold."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    a, b = (np.asarray(x.toarray() if sparse.issparse(x) else x) for x in (a, b))
    if a.ndim and a.dtype == b.dtype == object:
        return _same(list(a), list(b))
    return np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")


def _nested(name: str, struct: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    if "stim_pattern" not in struct:
        yield name or "the file itself", {key.lower(): value for key, value in struct.items()}
    for key, value in struct.items():
        if isinstance(value, dict):
            yield from _nested(f"{name}.{key}".lstrip("."), value)


def _balanced(rows: Floats) -> Mask:
    return np.abs(rows.sum(axis=1)) <= 1e-6 * np.abs(rows).max(initial=0)


def _against_mean(path: Path, sense: Floats) -> Floats:
    """Take one pattern's monopolar readings, which are against a ground, against their mean."""
    if np.all(_balanced(sense)):
        return sense
    electrodes = sense.argmax(axis=1)
    monopolar = np.array_equal(sense, np.eye(sense.shape[1])[electrodes])
    if monopolar and np.all(np.diff(electrodes) > 0):
        return sense - sense.mean(axis=0)
    raise InputError(
        f"{path}: a meas_pattern does not sum to zero, and does not read single electrodes in "
        "their order either. Use 'balance_meas' and 'no_rotate_meas'."
    )


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)


def _measured(path: Path, variables: dict[str, Any], role: str, count: int, select: Any) -> Floats:
    """Return the frames (frames, count) of the one variable that fits, or that has a usual name."""
    arrays = {k: v.get("meas") if isinstance(v, dict) else v for k, v in variables.items()}
    sizes = {count, np.size(select)} - {1}
    fitting = {
        k: v
        for k, v in arrays.items()
        if isinstance(v, np.ndarray) and v.dtype.kind in "fc" and len(v) in sizes
    }
    usual = [name for name in fitting if name.lower() in _USUAL_NAMES[role]]
    if len(names := usual or list(fitting)) != 1:
        raise InputError(
            f"{path} has {len(names)} variables with a row for each of the stimulation's {count} "
            f"readings. Save one, or name the {role} {_USUAL_NAMES[role][0]}."
        )
    if not usual and names[0].lower() in ("vi", "vh", "baseline"):
        logger.warning(
            "%s: %s is taken as the %s, despite its name. Check that.", path, names[0], role
        )
    values = fitting[names[0]].reshape(len(fitting[names[0]]), -1)
    values = values if len(values) == count else values[np.ravel(select) != 0]
    if len(values) != count:
        raise InputError(f"{path}: {names[0]} does not fit meas_select. Mend it.")
    logger.info("%s: the %s is %s.", path, role, names[0])
    return np.where(np.isfinite(values), values, np.nan).T


def _structs(rows: Sequence[tuple[Any, ...]], *names: str) -> Any:
    array = np.empty(len(rows), dtype=[(name, object) for name in names])
    for i, row in enumerate(rows):
        array[i] = row
    return array
