"""What `import-head` does for a CT: its labels, its bleed, a study and a page."""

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
from eit_oed.formats import files, mask_files, nifti
from eit_oed.formats.ct_scans import Ct
from eit_oed.geometry.frames import Scan
from eit_oed.geometry.head import Head
from eit_oed.runs.run import PathLike
from eit_oed.study.from_ct import study_text

logger = logging.getLogger(__name__)

type Bleed = PathLike | Sequence[float] | None


@dataclass(frozen=True, eq=False)
class Imported:
    """A CT that has been segmented."""

    ct: Ct
    found: Segmented
    bleed_from: str
    mask: Path | None
    """The user's own, if one was given."""

    def segmentation(self) -> Segmentation:
        """Return the labels, for a head to be fitted to."""
        source = segmentation.from_volume(self.found.labels, self.found.grid.affine, "RAS", "mm")
        return replace(source, template=self.ct.template, forms=self.ct.forms, lie=self.found.lie)


def segment(ct: Ct, bleed: Bleed) -> Imported:
    """Segment a CT. `bleed` is a mask, a point, "none", or None to look for one."""
    hint, how = _hint(ct, bleed)
    logger.info("Segmenting %s", ct.source.split(", which")[0])
    mask = Path(str(bleed)) if isinstance(hint, tuple) else None
    return Imported(ct, tissues.segment(ct.slices, hint, ct.stated), how, mask)


def _hint(ct: Ct, bleed: Bleed) -> tuple[Hint, str]:
    if bleed is None:
        return True, "by a search of the scan"
    if isinstance(bleed, str) and bleed.strip().lower() == "none":
        return False, "by --bleed none"
    if isinstance(bleed, str | os.PathLike) and re.search(r"[^-+−\d\s.,;()\[\]eE]", str(bleed)):
        scan = Scan(np.eye(4), "mm", template=ct.template, forms=ct.forms)
        return mask_files.read_mask("--bleed", Path(bleed), scan), "from the given mask"
    numbers = (
        re.findall(r"[^\s,;()\[\]]+", bleed.replace("−", "-")) if isinstance(bleed, str) else bleed
    )
    with suppress(ValueError, TypeError):
        if np.isfinite(point := np.array(numbers, dtype=float).reshape(3)).all():
            return point, "at the given point"
    raise InputError(f'--bleed {bleed} is no point. Write "x,y,z" in mm, a mask\'s path, or none.')


def describe(imported: Imported, head: Head) -> dict[str, Any]:
    """Return the entries that a CT adds to the result's `head`."""
    source = {"source": imported.ct.source, "sha256": imported.ct.digest()}
    return {
        "layers": "scalp, skull, CSF, brain and air (segmented from the CT)",
        "ct": source | {"bleed_from": imported.bleed_from} | findings.of_scan(imported.found),
        "bleed": findings.of_bleed(imported.found, head),
    }


def _volumes(imported: Imported, out: Path) -> dict[Path, Ints]:
    """Return the labels and the bleed by their paths. A mask of the user's own is left alone."""
    labels = imported.found.labels
    wanted = {
        _beside(out, "labels"): np.where(labels == AIR, 0, labels),
        _beside(out, "bleed"): (labels == BLOOD).view(np.uint8),
    }
    own = imported.mask
    return {p: v for p, v in wanted.items() if not (own and p.exists() and p.samefile(own))}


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
            logger.warning("%s is removed, because this import has no bleed.", path.name)
            path.unlink()
    bleed = _beside(out, "bleed") if summary["bleed"] else None
    study, page = out.with_suffix(".toml"), out.with_suffix(".html")
    if not os.path.lexists(study):
        files.write_text(study, study_text(out.name, bleed.name if bleed else None))
    elif not study.is_file() or (_beside(out, "bleed").name.encode() in study.read_bytes()) != bool(
        bleed
    ):
        logger.warning(
            "%s exists and is kept, but it is %s. Remove it and import again for a new study.",
            *(study.name, "not of this bleed" if bleed else "of a bleed that is gone"),
        )
    files.write_text(page, report.page(imported.found, head, summary, warnings))
    paths = {
        "labels_file": _beside(out, "labels"),
        "bleed_file": bleed,
        "study": study,
        "page": page,
    }
    return {key: path and str(path) for key, path in paths.items()}
