"""What an instrument recorded, from a file of any kind, and what several recordings share."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError, listing
from eit_oed.formats.numbering import Numbering

logger = logging.getLogger(__name__)

type _Channel = tuple[bytes, bytes, int]
"""The currents, the weights of a pair or else nothing, and the electrode of a potential."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A protocol, with what was measured under it."""

    protocol: Protocol
    frames: Floats
    """(frames, readings). Potentials have their pattern's mean removed."""

    @property
    def volts(self) -> Floats:
        """The mean of the frames."""
        return self.frames.mean(axis=0)


def is_pair(sense: Floats) -> Mask:
    """Tell which readings are differences, and not potentials against a mean."""
    return sense.max(axis=1) >= 1


def joined(parts: Sequence[Recording], what: str) -> Recording | None:
    """Return the frames of several recordings, on the readings that all have, or None if none.

    Potentials are referred anew to the mean of the electrodes that all read. A pattern of another
    strength is rescaled. `what` names the parts in a warning.
    """
    first = parts[0].protocol
    if all(same(first, part.protocol) for part in parts[1:]):
        return Recording(first, np.vstack([part.frames for part in parts]))
    drives: dict[bytes, Floats] = {}
    found = [_by_channel(part, drives) for part in parts]
    shared = [key for key in found[0] if all(key in other for other in found)]
    if 0 < len(shared) < (most := max(map(len, found))):
        logger.warning(
            "%s share only %d of %d readings. The rest is left out.", what, len(shared), most
        )
    groups: dict[tuple[bytes, bytes], list[int]] = defaultdict(list)
    for drive, pair, electrode in shared:
        groups[drive, pair].append(electrode)
    currents, sense, volts = [], [], []
    for (drive, pair), read in groups.items():
        repeats = [[table[drive, pair, m] for m in read] for table in found]
        if len({len(values) for table in repeats for values in table}) > 1:
            repeats = [[[np.mean(values, axis=0)] for values in table] for table in repeats]
        values = np.concatenate(repeats, axis=2).swapaxes(0, 1)  # repeat, electrode, frame
        weights = np.frombuffer(pair)[None] if pair else np.eye(first.currents.shape[1])[read]
        if not pair:
            weights, values = (
                weights - weights.mean(axis=0),
                values - values.mean(axis=1, keepdims=True),
            )
        if weights.any():
            currents += [np.frombuffer(drive)] * len(values) * len(read)
            sense += [weights] * len(values)
            volts += list(values)
    return from_rows(currents, np.vstack(sense), np.vstack(volts).T) if volts else None


def from_rows(currents: Sequence[Floats], sense: Floats, frames: Floats) -> Recording:
    """Return a recording, given the currents and the weights of each reading."""
    index: dict[bytes, int] = {}
    pattern = [index.setdefault((row + 0.0).tobytes(), len(index)) for row in currents]
    drives = np.array([np.frombuffer(key) for key in index])
    general = Protocol(drives, np.array(pattern), sense)
    return Recording(Protocol(drives) if same(general, Protocol(drives)) else general, frames)


def restricted(found: Recording, read: Mask) -> Recording | None:
    """Keep the readings that need only the electrodes `read` (patterns, M), or return None."""
    (pattern, sense), currents = found.protocol.rows(), found.protocol.currents
    pairs = is_pair(sense)
    needs = np.where(pairs[:, None], sense != 0, sense > 0)
    keep = ~np.any(needs & ~read[pattern], axis=1)
    pattern, sense, frames = pattern[keep], sense[keep].copy(), found.frames[:, keep].copy()
    for k in np.unique(pattern[~pairs[keep]]):
        rows = (pattern == k) & ~pairs[keep]
        sense[rows] = np.round(sense[rows] - sense[rows].mean(axis=0), 15)
        frames[:, rows] -= frames[:, rows].mean(axis=1, keepdims=True)
    left = sense.any(axis=1)
    return (
        from_rows(list(currents[pattern[left]]), sense[left], frames[:, left])
        if left.any()
        else None
    )


def on_layout(path: Path, found: Recording, numbering: Numbering) -> Recording:
    """Take a recording with a column for each number to the electrodes that are in the layout."""
    if not numbering.absent:
        return found
    present = np.isin(np.arange(1, numbering.last + 1), numbering.numbers)
    usable = ~found.protocol.currents[:, ~present].any(axis=1)
    absent = listing(numbering.absent.values())
    if (left := restricted(found, usable[:, None] & present)) is None:
        raise InputError(f"{path}: every reading needs {absent}. Give those a place in the layout.")
    logger.warning("%s: readings that need %s are left out.", path, absent)
    pattern, sense = left.protocol.rows()
    return from_rows(
        list(left.protocol.currents[pattern][:, present]), sense[:, present], left.frames
    )


def same(a: Protocol, b: Protocol) -> bool:
    """Tell whether two protocols take the same readings in the same order."""
    (first, read), (second, also) = a.rows(), b.rows()
    if read.shape != also.shape:
        return False
    return np.allclose(read, also, 0, 1e-12) and np.allclose(
        a.currents[first], b.currents[second], 1e-10, 0
    )


def _by_channel(part: Recording, drives: dict[bytes, Floats]) -> dict[_Channel, list[Floats]]:
    """Return each channel's repeats. Patterns that differ in strength count as their first."""
    (pattern, sense), own = part.protocol.rows(), part.protocol.currents
    first = [drives.setdefault((np.round(row / row.max(), 3) + 0).tobytes(), row) for row in own]
    scales = np.max(first, axis=1) / own.max(axis=1)
    values: dict[_Channel, list[Floats]] = defaultdict(list)
    for k, weights, pair, volts in zip(pattern, sense, is_pair(sense), part.frames.T, strict=True):
        channel = (weights.tobytes(), 0) if pair else (b"", int(weights.argmax()))
        values[first[k].tobytes(), *channel].append(scales[k] * volts)
    return values
