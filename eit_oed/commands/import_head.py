"""`import-head`: from a segmentation to a head file and a picture of the fit."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.anatomy import fitting, summary
from eit_oed.anatomy.framing import Choices
from eit_oed.anatomy.labels import by_nesting, parse_labels
from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing, suggestion
from eit_oed.formats import electrode_files, files, head_file, segmentations
from eit_oed.formats.montage import LANDMARK_OF
from eit_oed.geometry.frames import METRES, to_ras
from eit_oed.geometry.head import LANDMARKS, Head
from eit_oed.runs.result import Result
from eit_oed.runs.run import PathLike, collecting_warnings, world
from eit_oed.runtime.parallel import Comm, on_root

type _Fiducials = PathLike | Mapping[str, Sequence[float]] | None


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
    dome: bool = False,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Fit a whole head to a segmentation. The result's `head` says how well it fits.

    Args:
        sources: A labelled volume or mesh, a surface, mask or probability map of each tissue, or
            a folder that holds them.
        out: The head file, ending in .npz. The picture goes beside it, ending in .png.
        labels: As in "scalp=1 skull=2 csf=3 grey=4 white=5", or with "brain=3,4,5" for one
            uniform tissue. By default, tissues are told by nesting.
        unit: "m", "cm" or "mm". By default it is told by size.
        axes: Where x, y and z point, as in "RAS" or "LPS".
        fiducials: NAS, LPA, RPA and optionally INI, in the sources' coordinates: a mapping,
            an electrode file that has them, or text like "NAS=0,85,-40 LPA=… RPA=…".
        bottom: The height of a dome's bottom plane, in the scan's coordinates and unit.
        pitch_deg: By how much the front of the plane z = 0 is raised. By default it is level,
            unless the head lay tipped in the scanner and no `bottom` is given.
        dome: Cut the head off at z = 0, as the paper does. `bottom` implies it.
        force: Replace a different head at `out`.
        comm: The MPI ranks that all make this call. One of them does the work.
    """
    paths = [Path(p) for p in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    choices = Choices(unit and unit.lower(), axes, bottom, pitch_deg, dome or bottom is not None)

    def task() -> Result:
        _check(paths, Path(out), choices)
        with collecting_warnings() as warnings:
            found = _import(paths, Path(out), labels, choices, fiducials, force=force)
        return {"command": "import-head", "head": found, "warnings": warnings}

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
    fiducials: _Fiducials,
    *,
    force: bool,
) -> dict[str, Any]:
    from eit_oed.report import fit as picture

    source = segmentations.read_anatomy(paths)
    marks = _fiducials(fiducials, source.axes or choices.axes)
    try:
        tissues = (
            parse_labels(labels, source) if labels else by_nesting(source, uniform=choices.dome)
        )
        fit = fitting.fit_head(out.stem, source, tissues, choices, marks)
    except InputError as error:
        raise InputError(f"{listing(paths)}: {error}") from None
    if out.exists() and not force and not _holds(out, fit.head):
        raise InputError(f"{out} holds a different head. Choose another --out, or give --force.")
    found = summary.describe(fit, source, tissues)
    with files.writing(out.with_suffix(".png")) as partial:
        picture.draw(fit, source, tissues).savefig(partial, dpi=110)
    head_file.write_head(out, fit.head)
    return found | {"file": str(out), "picture": str(out.with_suffix(".png"))}


def _holds(out: Path, head: Head) -> bool:
    try:
        stored = head_file.head_arrays(head_file.read_head(out))
    except InputError:
        return False
    ours = head_file.head_arrays(head)
    return stored.keys() == ours.keys() and all(
        np.array_equal(stored[key], ours[key], equal_nan=key == "fiducials")
        for key in ours.keys() - {"name"}
    )


def _fiducials(given: _Fiducials, axes: str | None) -> Floats | None:
    """Return the fiducials (4, 3) in the source's `axes`, if a file of them states others."""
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
            montage = electrode_files.read_montage(Path(given))
            turn = (
                to_ras(axes, "--axes").T @ to_ras(montage.axes, "")
                if axes and montage.axes
                else np.eye(3)
            )
            named = {name: turn @ x for name, x in montage.fiducials.items()}
        marks = {
            LANDMARK_OF.get(name.lower(), name): np.array(x, dtype=float).reshape(3)
            for name, x in named.items()
        }
    except ValueError:
        raise problem from None
    rows = np.array([marks.get(name, np.full(3, np.nan)) for name in LANDMARKS])
    if not np.isfinite(rows[:3]).all() or set(marks) - set(LANDMARKS):
        raise problem
    return rows
