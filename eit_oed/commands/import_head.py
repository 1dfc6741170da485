"""`import-head`: from a CT or a segmentation to a head file and a picture of the fit."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.anatomy import fitting, summary
from eit_oed.anatomy.ct.tissues import LABELLING
from eit_oed.anatomy.framing import FrameOptions
from eit_oed.anatomy.labels import Labelling, by_nesting, parse_labels
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import Floats
from eit_oed.commands import import_ct
from eit_oed.errors import InputError, listing, suggestion
from eit_oed.formats import files
from eit_oed.formats.electrodes import electrode_files
from eit_oed.formats.electrodes.montage import LANDMARK_OF
from eit_oed.formats.heads import head_file, label_volumes, segmentations
from eit_oed.formats.scans import ct_scans, volumes
from eit_oed.formats.scans.ct_scans import Ct
from eit_oed.geometry.frames import METRES, to_ras
from eit_oed.geometry.head import LANDMARKS, Head
from eit_oed.runs.result import Result
from eit_oed.runs.run import PathLike, collecting_warnings, world
from eit_oed.runtime import cores
from eit_oed.runtime.parallel import Comm, on_root

type _Fiducials = PathLike | Mapping[str, Sequence[float]] | None


@dataclass(frozen=True)
class _Options:
    labels: str | None
    fiducials: _Fiducials
    series: str | None
    bleed: import_ct.Given
    infarct: import_ct.Given
    force: bool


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
    series: int | str | None = None,
    bleed: PathLike | Sequence[float] | None = None,
    infarct: PathLike | Sequence[float] | None = None,
    as_scanned: bool = False,
    intact_skull: bool = False,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Fit a whole head to a CT or a segmentation.

    For a CT, these are written beside `X.npz`: the labels `X_labels.nii.gz`, the masks
    `X_bleed.nii.gz` and `X_infarct.nii.gz` of the lesions that it has, the study `X.toml` unless
    it exists, and the page `X.html`.

    Args:
        sources: A CT: a DICOM folder, or a NIfTI or NRRD file in Hounsfield units. Or a labelled
            volume or mesh, a surface, mask or probability map of each tissue, or their folder.
        out: The head file, ending in .npz. The picture goes beside it, ending in .png.
        labels: As in "scalp=1 skull=2 csf=3 grey=4 white=5", or with "brain=3,4,5" for one
            uniform tissue. By default, tissues are told by nesting.
        unit: "m", "cm" or "mm". By default it is told by size.
        axes: Where x, y and z point, as in "RAS" or "LPS". For a CT with an orientation, it is
            the answer to a shape that contradicts the header, and "RAS" upholds the header.
        fiducials: NAS, LPA, RPA and optionally INI, in the sources' coordinates: a mapping,
            an electrode file that has them, or text like "NAS=0,85,-40 LPA=… RPA=…".
        bottom: The height of a dome's bottom plane, in the scan's coordinates and unit.
        pitch_deg: By how much the front of the plane z = 0 is raised. By default the head is
            set upright, unless `bottom` is given.
        dome: Cut the head off at z = 0, as the paper does. `bottom` implies it.
        series: The number of the DICOM series to use. By default, the one that suits best.
        bleed: For a CT: the bleed's mask, a point (3,) within it in the scan's RAS millimetres,
            or "none". By default it is looked for.
        infarct: The same for an infarct. Without a bleed, the study is of a bleed in it.
        as_scanned: Keep the scan's roll and yaw in the head frame.
        intact_skull: Take holes in the skull for flaws of the source, and keep no opening.
        force: Replace a different head at `out`, and different volumes beside it.
        comm: The MPI ranks that all make this call. One of them does the work.

    Returns:
        A result whose `head` has the findings, in SI units, and whose `warnings` need reading.

    Raises:
        InputError: If a source cannot be read or shows no whole head, if its shape contradicts
            its header and `axes` is not given, if an option does not fit it, or if `out` holds
            another head and `force` is not given.

    Examples:
        >>> head = eit_oed.import_head(eit_oed.synthetic_ct("dicom"), "patient.npz")["head"]
        >>> print(f"{round(1e6 * head['bleed']['volume'], -1):.0f} mL,", head["bleed"]["site"])
        20 mL, right putamen
    """
    paths = [Path(p) for p in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    choices = FrameOptions(
        unit and unit.lower(),
        axes,
        bottom,
        pitch_deg,
        dome or bottom is not None,
        as_scanned,
        intact_skull,
    )
    number = None if series is None else str(series)
    options = _Options(labels, fiducials, number, bleed, infarct, force)

    def task() -> Result:
        _check(paths, Path(out), choices)
        with collecting_warnings() as warnings:
            found = _import(paths, Path(out), options, choices, warnings)
        return {"command": "import-head", "head": found, "warnings": warnings}

    return on_root(world(comm), task)


def _check(paths: list[Path], out: Path, choices: FrameOptions) -> None:
    if not paths:
        raise InputError(
            "No file is given. Name a CT, a labelled volume or mesh, or three surfaces."
        )
    if out.suffix != ".npz":
        raise InputError(f"--out {out} must end in .npz, as in head.npz.")
    if choices.unit not in (None, *METRES):
        raise InputError(f"--unit {choices.unit} is unknown. {suggestion('', METRES)}")
    if choices.axes:
        to_ras(choices.axes, "--axes")
    if not (np.isfinite(choices.bottom or 0) and abs(choices.pitch_deg or 0) <= 60):
        raise InputError("--bottom must be a number, and --pitch-deg between -60 and 60.")


@contextmanager
def _blaming(paths: list[Path]) -> Iterator[None]:
    """Name the source in an error about its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{listing(paths)}: {error}") from None


def _read(
    paths: list[Path], labels: str | None, axes: str | None, series: str | None
) -> tuple[Ct | Segmentation, list[Path]]:
    """Return a CT or a segmentation, and what to call it. DICOM's file names are identifiers."""
    if dicom := ct_scans.dicom_files(paths):
        named = list(dict.fromkeys(path if path.is_dir() else path.parent for path in paths))
        with _blaming(named):
            if labels:
                raise InputError("DICOM has no labels. Leave out --labels.")
            return ct_scans.from_dicom(dicom, series, axes), named
    if series is not None:
        raise InputError(f"--series is for DICOM, which {listing(paths)} is not. Leave it out.")
    if len(paths) > 1 or not volumes.is_volume(paths[0]):
        return segmentations.read_anatomy(paths), paths
    volume = volumes.read_volume(paths[0], "a CT or a segmentation", stacked=True)
    if labels or not ct_scans.in_hounsfield_units(volume):
        return label_volumes.labelled(paths, [volume]), paths
    with _blaming(paths):
        return ct_scans.from_volume(volume, axes), paths


def _import(
    paths: list[Path], out: Path, options: _Options, choices: FrameOptions, warnings: list[str]
) -> dict[str, Any]:
    from eit_oed.report import fit as picture

    (source, named), scan = _read(paths, options.labels, choices.axes, options.series), None
    if isinstance(source, Ct):
        marks = _fiducials(options.fiducials, "RAS")
        with _blaming(named):
            scan = import_ct.segment(source, options.bleed, options.infarct)
        source = scan.segmentation()
    elif options.bleed is not None or options.infarct is not None:
        lesion = "infarct" if options.bleed is None else "bleed"
        raise InputError(
            f"--{lesion} is for a CT, and {listing(paths)} is a segmentation. "
            f"Name the {lesion}'s mask in the study, as lesion.mask."
        )
    else:
        marks = _fiducials(options.fiducials, source.axes or choices.axes)
    with _blaming(named):
        tissues = _tissues(source, options.labels, ct=scan is not None, uniform=choices.dome)
        fit = fitting.fit_head(out.stem, source, tissues, choices, marks)
    if out.exists() and not options.force and not _holds(out, fit.head):
        raise InputError(f"{out} holds a different head. Choose another --out, or give --force.")
    found = summary.describe(fit, source, tissues)

    def draw() -> None:
        with files.writing(out.with_suffix(".png")) as path:
            picture.draw(fit, source, tissues).savefig(path, dpi=110)

    if scan is None:
        draw()
    else:
        import_ct.check_free(scan, out, paths, force=options.force)
        found |= import_ct.describe(scan, fit.head)
        told = _pathless(warnings, [*paths, *scan.masks])
        found |= cores.run_both(lambda: import_ct.write(scan, fit.head, out, found, told), draw)[0]
    head_file.write_head(out, fit.head)
    return found | {"file": str(out), "picture": str(out.with_suffix(".png"))}


def _tissues(source: Segmentation, labels: str | None, *, ct: bool, uniform: bool) -> Labelling:
    if not ct:
        return parse_labels(labels, source) if labels else by_nesting(source, uniform=uniform)
    present = {n: tissue for n, tissue in LABELLING.tissues.items() if n in source.points}
    tissues = replace(LABELLING, tissues=present)
    return tissues.merged() if uniform else tissues


def _pathless(warnings: list[str], paths: list[Path]) -> list[str]:
    """Keep the names of files out of a page, since they often hold the patient's."""
    for path in paths:
        if path.is_file():
            warnings = [text.replace(str(path), "the file") for text in warnings]
    return [text[0].upper() + text[1:] for text in warnings]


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
