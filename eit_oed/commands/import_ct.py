"""What `import-head` does for a CT: its labels, its bleed or infarct, a study and a page."""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.anatomy import segmentation
from eit_oed.anatomy.ct import findings, tissues
from eit_oed.anatomy.ct.tissues import AIR, BLOOD, Hint, Segmented
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import Ints
from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.formats.scans import nifti
from eit_oed.formats.scans.ct_scans import Ct
from eit_oed.formats.scans.masks import read_mask
from eit_oed.geometry.frames import Scan
from eit_oed.geometry.head import Head
from eit_oed.runs.run import PathLike
from eit_oed.study.writing import for_a_ct

logger = logging.getLogger(__name__)

type Given = PathLike | Sequence[float] | None
"""Of a lesion: its mask, a point in it, "none", or None to look for one."""

_LESIONS = "bleed", "infarct"
"""The study is of the first of these that the scan has."""


@dataclass(frozen=True, eq=False)
class Imported:
    """A CT that has been segmented."""

    ct: Ct
    found: Segmented
    found_by: dict[str, str]
    """How each lesion was looked for."""
    masks: list[Path]
    """The user's own."""

    def segmentation(self) -> Segmentation:
        """Return the labels, for a head to be fitted to."""
        source = segmentation.from_volume(self.found.labels, self.found.grid.affine, "RAS", "mm")
        return replace(source, template=self.ct.template, forms=self.ct.forms, lie=self.found.lie)


def segment(ct: Ct, bleed: Given, infarct: Given) -> Imported:
    """Segment a CT."""
    hints, found_by, masks = [], {}, []
    for lesion, given in zip(_LESIONS, (bleed, infarct), strict=True):
        hint, found_by[lesion] = _hint(ct, f"--{lesion}", given)
        hints.append(hint)
        masks += [Path(str(given))] * isinstance(hint, tuple)
    logger.info("Segmenting %s", ct.source.split(", which")[0])
    return Imported(ct, tissues.segment(ct.slices, hints[0], hints[1], ct.stated), found_by, masks)


def _hint(ct: Ct, option: str, given: Given) -> tuple[Hint, str]:
    if given is None:
        return True, "by a search of the scan"
    if isinstance(given, str) and given.strip().lower() == "none":
        return False, f"by {option} none"
    if isinstance(given, str | os.PathLike) and re.search(r"[^-+−\d\s.,;()\[\]eE]", str(given)):
        scan = Scan(np.eye(4), "mm", template=ct.template, forms=ct.forms)
        return read_mask(option, Path(given), scan), "from the given mask"
    numbers = (
        re.findall(r"[^\s,;()\[\]]+", given.replace("−", "-")) if isinstance(given, str) else given
    )
    with suppress(ValueError, TypeError):
        if np.isfinite(point := np.array(numbers, dtype=float).reshape(3)).all():
            return point, "at the given point"
    raise InputError(f'{option} {given} is no point. Write "x,y,z" in mm, a mask\'s path, or none.')


def describe(imported: Imported, head: Head) -> dict[str, Any]:
    """Return the entries that a CT adds to the result's `head`."""
    source = {"source": imported.ct.source, "sha256": imported.ct.digest()}
    source |= {f"{lesion}_from": how for lesion, how in imported.found_by.items()}
    return {
        "layers": "scalp, skull, CSF, brain and air (segmented from the CT)",
        "ct": source | findings.of_scan(imported.found),
        "bleed": findings.of_bleed(imported.found, head),
        "infarct": findings.of_infarct(imported.found, head),
    }


def _volumes(imported: Imported, out: Path) -> dict[Path, Ints]:
    """Return the labels and the lesions by their paths. A user's own mask is left alone."""
    labels = imported.found.labels
    wanted = {
        _beside(out, "labels"): np.where(labels == AIR, 0, labels),
        _beside(out, "bleed"): (labels == BLOOD).view(np.uint8),
        _beside(out, "infarct"): imported.found.infarct.view(np.uint8),
    }
    return {
        path: values
        for path, values in wanted.items()
        if not (path.exists() and any(map(path.samefile, imported.masks)))
    }


def _beside(out: Path, kind: str) -> Path:
    return out.with_name(f"{out.stem}_{kind}.nii.gz")


def check_free(imported: Imported, out: Path, sources: Sequence[Path], *, force: bool) -> None:
    """Refuse to replace a volume that differs, which someone may have corrected."""
    for path, values in _volumes(imported, out).items():
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(
                f"{path} is the scan itself, and would be replaced. Choose another --out."
            )
        if path.exists() and not force and not np.array_equal(_stored(path), values):
            raise InputError(f"{path} holds something else. Choose another --out, or give --force.")


def _stored(path: Path) -> Any:
    with suppress(InputError):
        return nifti.read_volume(path, "labels").values
    return None


def write(
    imported: Imported, head: Head, out: Path, summary: dict[str, Any], warnings: Sequence[str]
) -> dict[str, Any]:
    """Write the files beside the head, and return their paths."""
    from eit_oed.report import ct as report

    for path, values in _volumes(imported, out).items():
        if values.any():
            nifti.write_labels(
                path, values, imported.found.grid.affine, template=imported.ct.template
            )
        elif path.exists():
            logger.warning("%s is removed, because this import has no such lesion.", path.name)
            path.unlink()
    masks = {lesion: _beside(out, lesion) if summary[lesion] else None for lesion in _LESIONS}
    study, page = out.with_suffix(".toml"), out.with_suffix(".html")
    _write_study(study, out, next((lesion for lesion in _LESIONS if summary[lesion]), None))
    files.write_text(page, report.page(imported.found, head, summary, warnings))
    paths = {f"{lesion}_file": path for lesion, path in masks.items()}
    paths |= {"labels_file": _beside(out, "labels"), "study": study, "page": page}
    return {key: path and str(path) for key, path in paths.items()}


def _write_study(study: Path, out: Path, lesion: str | None) -> None:
    """Write the study of a lesion, or say so if the one that exists is of another."""
    if not os.path.lexists(study):
        mask = lesion and _beside(out, lesion).name
        files.write_text(study, for_a_ct(out.name, mask, lesion or "bleed"))
        return
    text = study.read_bytes() if study.is_file() else b""
    named = [other for other in _LESIONS if _beside(out, other).name.encode() in text]
    if lesion not in named if lesion else named or not study.is_file():
        logger.warning(
            "%s exists and is kept, but it is %s. Remove it and import again for a new study.",
            *(study.name, f"not of this {lesion}" if lesion else "of a lesion that is gone"),
        )
