"""The .eit files of Sciospec's instruments. Each is one frame, and a folder is a recording."""

import logging
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, recording
from eit_oed.formats.numbering import Numbering
from eit_oed.formats.recording import Recording

logger = logging.getLogger(__name__)

_WHAT = "a Sciospec .eit frame"
_OLDEST, _MODE = 9, 13
"""The length of the header that has no line for its version, and the index of the mode's line."""
_AGAINST_GROUND = 1
_DIFFERENTIAL = 2


def frames_in(folder: Path) -> list[Path]:
    """Return the frames of a folder, in their order."""
    if found := sorted(path for path in folder.iterdir() if path.suffix.lower() == ".eit"):
        return found
    raise InputError(
        f"{folder} holds no .eit frame. Name a table, or a folder of Sciospec's frames."
    )


def read_frames(path: Path, numbering: Numbering, frequency: float | None) -> Recording:
    """Read a frame or a folder of them. The volts are the part in phase with the current."""
    paths = frames_in(path) if path.is_dir() else [path]
    found = recording.joined(
        [_frame(p, numbering, frequency) for p in paths], f"The frames of {path}"
    )
    if found is None:
        raise InputError(f"The frames of {path} have no reading in common. Keep one setup's.")
    logger.info("%s: %d frames, of which the real parts are used.", path, len(paths))
    return found


def _frame(path: Path, numbering: Numbering, frequency: float | None) -> Recording:
    lines = [line.strip() for line in files.read_text(path, _WHAT).rstrip().split("\n")]
    if not lines[0].isdecimal():
        raise InputError(f"{path} is not Sciospec's: line 1 must count its header. Export a table.")
    with files.reading(path, _WHAT):
        header, body = lines[: int(lines[0])], lines[int(lines[0]) :]
        lowest, highest, log, count, amplitude = map(
            float, header[3 + (len(header) > _OLDEST) :][:5]
        )
        band = (np.geomspace if log else np.linspace)(lowest, highest, min(int(count), 1000))
        mode = int(header[_MODE]) if len(header) > _MODE else _AGAINST_GROUND
        pairs = np.array([line.split() for line in body[:: len(band) + 1]], dtype=int).reshape(
            -1, 2
        )
        chosen = body[1 + _nearest(path, band, frequency) :: len(band) + 1]
        volts = np.array([line.split() for line in chosen], dtype=float).reshape(len(pairs), -1, 2)
        columns = _listed(header, "MeasurementChannelsIndependentFromInjectionPattern")
        columns = columns or list(range(1, volts.shape[1] + 1))
        channels = (
            _listed(header, "MeasurementChannels")
            or list(range(1, max(pairs.max(), numbering.last) + 1))[: volts.shape[1]]
        )
        volts = volts[:, [columns.index(channel) for channel in channels], 0]
        if not (np.isfinite(volts).all() and 0 < amplitude < 1) or np.any(
            pairs[:, 0] == pairs[:, 1]
        ):
            raise ValueError("its amplitude, injections or voltages are no measurement")
    if sorted(channels) != list(range(1, numbering.last + 1)) or not set(pairs.ravel()) <= set(
        channels
    ):
        raise InputError(
            f"{path} was measured on the channels {listing(channels, most=4)}, and the study has "
            f"{numbering.last} electrodes. Give the study the layout that was measured with."
        )
    if mode not in (_AGAINST_GROUND, _DIFFERENTIAL):
        raise InputError(
            f"{path} is in measuring mode {mode}. Record in mode 1 or 2, or export a table."
        )
    on = np.eye(len(channels))[np.array(channels) - 1]
    sense = on - 1 / len(on) if mode == _AGAINST_GROUND else on - np.roll(on, -1, axis=0)
    volts = volts - (mode == _AGAINST_GROUND) * volts.mean(axis=1, keepdims=True)
    currents = amplitude * np.diff(np.eye(len(on))[pairs[:, ::-1] - 1], axis=1)[:, 0]
    rows = list(np.repeat(currents, len(on), axis=0)), np.tile(sense, (len(pairs), 1))
    return recording.on_layout(path, recording.from_rows(*rows, volts.reshape(1, -1)), numbering)


def _listed(header: list[str], key: str) -> list[int]:
    line = next((line for line in header if line.startswith(f"{key}:")), ":")
    return [int(word) for word in line.partition(":")[2].replace(",", " ").split()]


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
