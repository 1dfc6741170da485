"""`import-head`: from a segmentation to a head file and a picture of the fit."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.anatomy import fitting
from eit_oed.anatomy.fitting import Choices, Fit
from eit_oed.anatomy.labels import by_nesting, parse_labels
from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing, suggestion
from eit_oed.formats import electrode_files, files, head_file, segmentations
from eit_oed.geometry import chart, landmarks
from eit_oed.geometry.frames import METRES
from eit_oed.geometry.head import LANDMARKS, LAYERS
from eit_oed.runs.result import Result
from eit_oed.runs.run import PathLike, collecting_warnings, world
from eit_oed.runtime.parallel import Comm, on_root

logger = logging.getLogger(__name__)

_POOR_FIT = 0.002


def import_head(
    sources: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    labels: str | None = None,
    unit: str | None = None,
    axes: str | None = None,
    fiducials: PathLike | Mapping[str, Sequence[float]] | None = None,
    bottom: float | None = None,
    pitch_deg: float | None = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Fit a three-layer head to a segmentation. The result's `head` says how well it fits.

    Args:
        sources: A labelled volume or mesh, three surfaces, or a folder that holds them.
        out: The head file, ending in .npz. The picture goes beside it, ending in .png.
        labels: As in "scalp=1 skull=2 brain=3,4,5". By default, layers are told by nesting.
        unit: "m", "cm" or "mm". By default it is told by size.
        axes: Where x, y and z point, as in "RAS" or "LPS".
        fiducials: NAS, LPA, RPA and optionally INI, in the sources' coordinates: a mapping,
            an electrode file that has them, or text like "NAS=0,85,-40 LPA=… RPA=…".
        bottom: The height of the bottom plane, in the sources' coordinates and unit.
        pitch_deg: By how much the plane's front is raised. By default it is level, unless
            the head lay tipped in the scanner and no `bottom` is given.
        force: Replace a different head at `out`.
        comm: The MPI ranks that all make this call. One of them does the work.
    """
    paths = [Path(p) for p in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    choices = Choices(unit and unit.lower(), axes, bottom, pitch_deg)

    def task() -> Result:
        _check(paths, Path(out), choices)
        with collecting_warnings() as warnings:
            summary = _import(paths, Path(out), labels, choices, _fiducials(fiducials), force=force)
        return {"command": "import-head", "head": summary, "warnings": warnings}

    return on_root(world(comm), task)


def _check(paths: list[Path], out: Path, choices: Choices) -> None:
    if not paths:
        raise InputError("No file is given. Name a labelled volume or mesh, or three surfaces.")
    if out.suffix != ".npz":
        raise InputError(f"--out {out} must end in .npz, as in head.npz.")
    if choices.unit not in (None, *METRES):
        raise InputError(f"--unit {choices.unit} is unknown. {suggestion('', METRES)}")
    if not (np.isfinite(choices.bottom or 0) and abs(choices.pitch_deg or 0) <= 60):
        raise InputError("--bottom must be a number, and --pitch-deg between -60 and 60.")


def _import(
    paths: list[Path],
    out: Path,
    labels: str | None,
    choices: Choices,
    fiducials: Floats | None,
    *,
    force: bool,
) -> dict[str, Any]:
    from eit_oed.report import fit as picture

    anatomy = segmentations.read_anatomy(paths)
    try:
        layers = parse_labels(labels, anatomy) if labels else by_nesting(anatomy)
        fit = fitting.fit_head(out.stem, anatomy, layers, choices, fiducials)
    except InputError as error:
        raise InputError(f"{listing(paths)}: {error}") from None
    if out.exists() and not force and not _holds(out, fit):
        raise InputError(f"{out} holds a different head. Choose another --out, or give --force.")
    found = "; ".join(
        f"{name} is {listing(anatomy.names[t] for t in members)}"
        for name, members in zip(LAYERS, layers, strict=True)
    )
    how = "from --labels" if labels else "told by nesting"
    fit = replace(fit, conclusions={"layers": f"{found} ({how})"} | fit.conclusions)
    summary = _summary(fit) | {"file": str(out), "picture": str(out.with_suffix(".png"))}
    with files.writing(out.with_suffix(".png")) as partial:
        picture.draw(fit, anatomy, layers).savefig(partial, dpi=110)
    head_file.write_head(out, fit.head)
    return summary


def _holds(out: Path, fit: Fit) -> bool:
    try:
        return np.array_equal(head_file.read_head(out).coefficients, fit.head.coefficients)
    except InputError:
        return False


def _summary(fit: Fit) -> dict[str, Any]:
    head, x = fit.head, fit.head.surface(chart.spiral(4000))
    summary: dict[str, Any] = dict(fit.conclusions)
    summary["size"] = [*np.ptp(x, axis=0)[:2].tolist(), float(x[:, 2].max())]
    summary["fit"] = {
        name: {"rms": float(np.sqrt(np.nanmean(d**2))), "largest": float(np.nanmax(np.abs(d)))}
        for name, d in zip(LAYERS, fit.distances, strict=True)
    }
    if summary["fit"]["scalp"]["rms"] > _POOR_FIT:
        logger.warning("The scalp fits poorly. Look at the picture, and try a higher --bottom.")
    sites = landmarks.ten_ten(head)
    towards = chart.from_vectors(np.array(list(sites.values())))
    nearest = np.argmax(chart.directions(fit.points) @ chart.directions(towards).T, axis=1)
    summary["thickened"] = {}
    for name, added in zip(LAYERS, fit.thickened, strict=False):
        worst = np.argsort(-added)[: np.count_nonzero(added > 1e-4)]
        summary["thickened"][name] = {
            "fraction": len(worst) / len(added),
            "largest": float(added.max()),
            "near": list(dict.fromkeys(list(sites)[i] for i in nearest[worst]))[:5],
        }
    return summary


def _fiducials(given: PathLike | Mapping[str, Sequence[float]] | None) -> Floats | None:
    if given is None:
        return None
    problem = InputError(
        f"--fiducials {given} does not give NAS, LPA and RPA. "
        'Write "NAS=x,y,z LPA=x,y,z RPA=x,y,z", or name an electrode file that has them.'
    )
    try:
        if isinstance(given, Mapping):
            named: Mapping[str, Any] = given
        elif "=" in str(given):
            parts = (part.split("=") for part in str(given).replace(", ", ",").split())
            named = {name: numbers.split(",") for name, numbers in parts}
        else:
            named = electrode_files.read_montage(Path(given)).fiducials
        marks = {k.upper(): np.array(x, dtype=float).reshape(3) for k, x in named.items()}
    except ValueError:
        raise problem from None
    rows = np.array([marks.get(name, np.full(3, np.nan)) for name in LANDMARKS])
    if not np.isfinite(rows[:3]).all() or set(marks) - set(LANDMARKS):
        raise problem
    return rows
