"""The .eit files of Sciospec's instruments. Each is one frame, and a folder is a recording."""

import logging
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, recording, times
from eit_oed.formats.numbering import Numbering
from eit_oed.formats.recording import Recording

logger = logging.getLogger(__name__)

_WHAT = "a Sciospec .eit frame"
_OLDEST, _MODE, _BOUNDARY = 9, 13, 14
"""The length of the header that has no line for its version, and the indices of two lines."""
_AGAINST_GROUND, _DIFFERENTIAL = 1, 2
_WITHIN_GROUPS, _GROUP = 1, 16
"""With this boundary, the last channel of each group is measured against the group's first."""


def frames_in(folder: Path, *, required: bool = True) -> list[Path]:
    """Return the frames of a folder, by the numbers in their names. Hidden files are no frames."""
    found = [
        p for p in folder.iterdir() if p.suffix.lower() == ".eit" and not p.name.startswith(".")
    ]
    if required and not found:
        raise InputError(
            f"{folder} holds no .eit frame. Name a table, or a folder of Sciospec's frames."
        )
    return sorted(found, key=lambda p: (re.sub(r"\d+", lambda n: n[0].zfill(20), p.name), p.name))


def read_frames(path: Path, numbering: Numbering, frequency: float | None) -> Recording:
    """Read a frame or a folder of them, in the order of their times."""
    paths = frames_in(path) if path.is_dir() else [path]
    frames = [read_frame(p, numbering, frequency) for p in paths]
    if all(frame.times is not None for frame in frames):
        frames.sort(key=lambda frame: np.max(frame.times if frame.times is not None else 0))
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
        stamp, *sweep = header[2 + (len(header) > _OLDEST) :][:6]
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
    found = Recording(protocol, values, [path.name])
    with suppress(ValueError):
        moment = datetime.strptime(stamp, "%Y.%m.%d. %H:%M:%S.%f")
        found = replace(found, times=np.array([times.seconds(moment)]))
    return recording.on_layout(path.parent, found, numbering)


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
        partners = np.where(
            (channels % group == 0) | (channels == channels.max()),
            (channels - 1) // group * group,
            channels,
        )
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
