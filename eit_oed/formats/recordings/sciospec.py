"""The .eit files of Sciospec's instruments. Each is one frame, and a folder is a recording."""

import logging
import string
from contextlib import suppress
from functools import lru_cache, partial
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError, listing
from eit_oed.formats import files
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.recordings import log_files, recording, timeline, times
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.times import Stamp

logger = logging.getLogger(__name__)

_WHAT = "a Sciospec .eit frame"
_OLDEST, _MODE, _BOUNDARY = 9, 13, 14
"""The length of the header that has no line for its version, and the indices of two lines."""
_AGAINST_GROUND, _DIFFERENTIAL = 1, 2
_WITHIN_GROUPS, _GROUP = 1, 16
"""With this boundary, the last channel of each group is measured against the group's first."""


def is_frame(path: Path) -> bool:
    """Tell by its name whether a file is a frame. Hidden files are none."""
    return path.name.lower().endswith(".eit") and not path.name.startswith(".")


def frames_in(folder: Path) -> list[Path]:
    """Return the frames of a folder, by the numbers in their names."""
    return sorted(filter(is_frame, folder.iterdir()), key=lambda p: files.natural_order(p.name))


def in_order(paths: list[Path], *, ask: bool) -> list[Path]:
    """Return frames in the order of their recording, given in that of their names.

    Those of one run differ only in their last number, which counts them whatever the clock does.
    If the times do not tell the order of the runs, `ask` the user, or else keep it.
    """
    stamps, runs = {path: _stamp_in(path) for path in paths}, list[list[Path]]()
    for _, members in groupby(paths, lambda path: (path.parent, path.stem.rstrip(string.digits))):
        run = list(members)
        seconds = [stamp.seconds for path in run if (stamp := stamps[path])]
        counted = sum(b < a for a, b in pairwise(seconds)) <= max(len(run) // 4, len(run) > 2)
        runs += [run] if counted else [[path] for path in run]

    def at(end: int, index: int) -> Stamp | None:
        known = [own for path in runs[index] if (own := stamps[path])]
        known = [own for own in known if own.seconds > timeline.CLOCK_SET] or known
        return known[end] if known else None

    order = log_files.order_of_parts(len(runs), partial(at, 0), partial(at, -1))
    if order is None and ask and all(stamps.values()):
        raise InputError(
            f"{paths[0].parent}: the times of {listing(run[0].name for run in runs)} and the "
            "frames after them overlap or jump, so their order is not known. Keep the frames of "
            "one recording only, and number them under one name in the order of their recording."
        )
    return [path for index in order or range(len(runs)) for path in runs[index]]


def read_frames(path: Path, numbering: Numbering, frequency: float | None) -> Recording:
    """Read a frame or a folder of them, in the order of their recording."""
    paths = in_order(frames_in(path), ask=False) if path.is_dir() else [path]
    frames = [read_frame(p, numbering, frequency) for p in paths]
    if (found := recording.concatenated(frames, path)) is None:
        raise InputError(f"The frames of {path} have no reading in common. Keep one setup's.")
    logger.info("%s: %d frames.", path, len(paths))
    return found


def read_frame(path: Path, numbering: Numbering, frequency: float | None) -> Recording:
    """Read one frame, without the instrument's phase."""
    lines = [line.strip() for line in files.read_text(path, _WHAT).rstrip().split("\n")]
    if not lines[0].isdecimal():
        raise InputError(f"{path} is not Sciospec's: line 1 must count its header. Export a table.")
    with files.reading(path, _WHAT):
        header, body = lines[: int(lines[0])], lines[int(lines[0]) :]
        sweep = header[3 + (len(header) > _OLDEST) :][:5]
        lowest, highest, log, count, amplitude = map(float, sweep)
        band = (np.geomspace if log else np.linspace)(lowest, highest, min(int(count), 1000))
        mode, boundary = (int(header[k]) if len(header) > k else 1 for k in (_MODE, _BOUNDARY))
        pairs = tuple((int(a), int(b)) for a, b in map(str.split, body[:: len(band) + 1]))
        chosen = body[1 + _nearest(path, band, frequency) :: len(band) + 1]
        volts = np.array([line.split() for line in chosen], dtype=float).reshape(len(pairs), -1, 2)
        columns = _listed(header, "MeasurementChannelsIndependentFromInjectionPattern")
        columns = columns or tuple(range(1, volts.shape[1] + 1))
        sound = len(columns) == volts.shape[1] and 0 < amplitude < 1 and np.isfinite(volts).all()
        if not sound or any(a == b for a, b in pairs):
            raise ValueError("its amplitude, injections or voltages are no measurement")
        driven = {*_listed(header, "MeasurementChannels"), *(m for pair in pairs for m in pair)}
    wired = set(range(1, numbering.last + 1))
    if not driven <= wired <= set(columns):
        raise InputError(
            f"{path} was measured on the channels {listing(sorted(driven), most=4)}, and the "
            f"study has {numbering.last} electrodes. Give the study the layout "
            "that was measured with."
        )
    if mode not in (_AGAINST_GROUND, _DIFFERENTIAL):
        raise InputError(
            f"{path} is in measuring mode {mode}. Record in mode 1 or 2, or export a table."
        )
    protocol, read = _protocol(
        path.parent, pairs, amplitude, columns, numbering.last, mode, boundary
    )
    order = np.argsort(columns)[read]
    values = recording.in_phase(protocol, (volts[:, order] @ np.array([1, 1j])).reshape(1, -1))
    found = Recording(protocol, values, [path.name], source=str(path), stamp=_stamp(header))
    return recording.on_layout(path.parent, found, numbering)


def _stamp(lines: list[str]) -> Stamp | None:
    return times.of_date(lines[2 + (int(lines[0]) > _OLDEST)])


def _stamp_in(path: Path) -> Stamp | None:
    """Return a frame's time, or None if even its header cannot be read."""
    with suppress(InputError, ValueError, IndexError):
        return _stamp(files.read_text(path, _WHAT).split("\n", 4))
    return None


@lru_cache(maxsize=4)
def _protocol(
    folder: Path,
    pairs: tuple[tuple[int, int], ...],
    amplitude: float,
    columns: tuple[int, ...],
    count: int,
    mode: int,
    boundary: int,
) -> tuple[Protocol, Mask]:
    """Return the protocol, and which of the sorted channels it reads. `count` are wired."""
    channels, on = np.sort(columns), np.eye(count)
    read = (channels >= 1) & (channels <= count)
    sense: Floats = on - 1 / count
    if mode == _DIFFERENTIAL:
        group = _GROUP if boundary == _WITHIN_GROUPS else channels.max()
        last = (channels % group == 0) | (channels == channels.max())
        partners = np.where(last, (channels - 1) // group * group, channels)
        if loose := channels[read & (partners >= count)].tolist():
            logger.warning(
                "%s: channel %d is measured against channel %d, which has no electrode. "
                "That reading is left out.",
                *(folder, loose[0], loose[0] + 1),
            )
        read &= partners < count
        sense = on[channels[read] - 1] - on[partners[read]]
    currents = amplitude * np.array([on[a - 1] - on[b - 1] for a, b in pairs])
    rows = np.repeat(currents, len(sense), axis=0), np.tile(sense, (len(pairs), 1))
    return recording.protocol_of(*rows), read


def _listed(header: list[str], key: str) -> tuple[int, ...]:
    line = next((line for line in header if line.startswith(f"{key}:")), ":")
    return tuple(int(word) for word in line.partition(":")[2].replace(",", " ").split())


def _nearest(path: Path, band: Floats, frequency: float | None) -> int:
    """Return which of a frame's frequencies is the study's."""
    if frequency is None and len(band) == 1:
        return 0
    if frequency is None or np.abs(band / frequency - 1).min() > 0.02:
        raise InputError(
            f"{path} was measured at {listing(f'{f:g}' for f in band)} Hz. "
            "Set currents.frequency to one of these."
        )
    return int(np.argmin(np.abs(band - frequency)))
