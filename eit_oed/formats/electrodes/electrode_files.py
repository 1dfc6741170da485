"""Electrode positions in the formats of the field. MNE reads those of instruments' makers."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from eit_oed import limits
from eit_oed.errors import InputError, listing
from eit_oed.formats import eidors, files
from eit_oed.formats.electrodes import bids
from eit_oed.formats.electrodes.electrode_tables import WHAT, collect, read_table
from eit_oed.formats.electrodes.montage import Montage
from eit_oed.formats.tables import Row, is_number
from eit_oed.geometry.frames import to_ras

logger = logging.getLogger(__name__)

_BESA_TYPES = {"EEG": "EEG", "SCP": "EEG", "REF": "EEG", "FID": "FID"}
_BESA_TYPES |= dict.fromkeys(("POL", "PGR", "ICR", "MEG"), "")
"""What MNE is to take each for. Polygraphic and intracranial channels are not on the scalp."""
_SPHERICAL = (".elp", ".bvef", ".loc", ".locs", ".eloc", ".csd")
"""BESA, BrainVision, EEGLAB and CSD caps, which give angles."""
_DIGITISED = {
    ".bvct": "read_dig_captrak",
    ".xml": "read_dig_egi",
    ".fif": "read_dig_fif",
    ".hpts": "read_dig_hpts",
}


def read_montage(path: Path) -> Montage:
    """Read an electrode file of any kind, with its BIDS sidecar if it has one."""
    suffix = path.suffix.lower()
    readers: dict[str, Callable[[Path], Montage]]
    readers = dict.fromkeys((*_SPHERICAL, *_DIGITISED), _by_mne)
    readers |= {".elc": _elc, ".json": _markups, ".mat": eidors.read_electrodes}
    montage = readers.get(suffix, read_table)(path)
    if len(montage.names) > limits.SITES:
        raise InputError(f"{path} has more than {limits.SITES} positions. Keep only electrodes.")
    if twice := [n for n, count in Counter(map(str.lower, montage.names)).items() if count > 1]:
        raise InputError(f"{path} lists {listing(twice)} more than once. Make the names differ.")
    sidecar = bids.sidecar_of(path)
    return bids.with_sidecar(montage, sidecar) if sidecar else montage


def _by_mne(path: Path) -> Montage:
    import mne

    suffix = path.suffix.lower()
    with files.reading(path, WHAT), mne.use_log_level("error"), TemporaryDirectory() as folder:
        copy = Path(folder, f"cap{suffix}")  # MNE minds the suffix's case, and the encoding
        if suffix in _SPHERICAL and suffix != ".bvef":
            copy.write_text(_plain(path), encoding="utf-8")
        else:
            copy.write_bytes(path.read_bytes())
        read = getattr(mne.channels, _DIGITISED.get(suffix, "read_custom_montage"))
        found = read(copy).get_positions()
    marks = {"NAS": found["nasion"], "LPA": found["lpa"], "RPA": found["rpa"]}
    named = found["ch_pos"] | {name: x for name, x in marks.items() if x is not None}
    cells = ([name, *(repr(float(c)) if np.any(x) else "" for c in x)] for name, x in named.items())
    montage = collect([Row(path, n, row) for n, row in enumerate(cells, 1)], [1, 2, 3], 0)
    return replace(montage, axes="RAS" if suffix in _SPHERICAL else None)


def _plain(path: Path) -> str:
    """Return a cap's text as MNE wants it. BESA may leave out a row's type and its radius."""
    text = files.read_text(path, WHAT)
    if path.suffix.lower() != ".elp":
        return text
    if "%S" in text or text.lstrip().startswith("3\t2"):
        raise InputError(f"{path} is Polhemus's .elp, not BESA's. Export it as .sfp or .hpts.")
    rows, others = [], []
    for row in (line.replace(",", ".").split() for line in text.split("\n")):
        if len(row) < 2 or row[0].startswith("#"):
            continue
        # A channel may itself be called REF, so a type is one only if a name follows it.
        typed = row[0].upper() in _BESA_TYPES and (len(row) != 3 or not is_number(row[1]))
        kind, *row = [row[0].upper(), *row[1:]] if typed else ["EEG", *row]
        if not _BESA_TYPES[kind]:
            others.append(row[0])
        elif len(row) > 2:
            rows.append([_BESA_TYPES[kind], *row, "85"][:5])
        elif typed:
            others.append(row[0])
    if others:
        logger.warning("%s: left out, being no electrodes on the scalp: %s.", path, listing(others))
    return "".join(" ".join(row) + "\n" for row in rows)


def _elc(path: Path) -> Montage:
    """ASA's format: a block of positions, perhaps as `name: x y z`, and a block of labels."""
    blocks: dict[str, list[Row]] = {"": [], "positions": [], "labels": []}
    block, unit = blocks[""], None
    for number, line in enumerate(files.read_text(path, WHAT).split("\n"), 1):
        cells = line.partition("#")[0].replace(":", " ").split()
        keyword = cells[0].lower() if cells else ""
        if keyword == "unitposition":
            unit = cells[-1].lower()
        elif keyword in ("positions", "labels") or keyword.startswith(("number", "polygons")):
            block = blocks.get(keyword, blocks[""])
        elif cells:
            block.append(Row(path, number, cells))
    rows, labels = blocks["positions"], [cell for row in blocks["labels"] for cell in row.cells]
    labels = labels or [row.cells[0] for row in rows if len(row.cells) == 4]
    if not rows or len(labels) != len(rows):
        raise InputError(
            f"{path} has {len(rows)} positions and {len(labels)} labels. "
            "If it is cut short, copy it again."
        )
    named = [replace(r, cells=[n, *r.cells[-3:]]) for r, n in zip(rows, labels, strict=True)]
    return replace(collect(named, [1, 2, 3], 0), unit=unit)


def _markups(path: Path) -> Montage:
    """3D Slicer's .mrk.json, which is in LPS unless it says otherwise."""
    content = files.read_json(path, WHAT)
    if "markups" not in content:
        raise InputError(f"{path} is not 3D Slicer's markups. For BIDS, name the electrodes.tsv.")
    with files.reading(path, WHAT):
        lists = content["markups"]
        (axes,) = {points.get("coordinateSystem", "LPS") for points in lists}
        cells = [
            [str(point["label"]), *map(str, point["position"])]
            if point.get("positionStatus") not in ("undefined", "missing")
            else [str(point["label"]), "", "", ""]
            for points in lists
            for point in points["controlPoints"]
        ]
        to_ras(axes, f"{path}: coordinateSystem")
        montage = collect([Row(path, n, row) for n, row in enumerate(cells, 1)], [1, 2, 3], 0)
    return replace(montage, axes=axes)
