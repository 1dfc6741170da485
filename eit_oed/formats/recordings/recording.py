"""What an instrument recorded, from a file of any kind, and what several recordings share."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError, listing
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.recordings.times import Stamp

logger = logging.getLogger(__name__)

type _Key = tuple[bytes, bytes | int, int]
"""What tells a reading from others: the currents up to their strength; the electrode of a
potential, or else the weights; and which repeat of these it is."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A protocol, with what was measured under it."""

    protocol: Protocol
    raw: Floats
    """(frames, readings), as in the file. NaN marks a gap, and potentials have any reference."""
    names: Sequence[str] = ()
    """What the file calls each frame, if it does."""
    lines: Ints | None = None
    """Like `raw`: the line of a table that holds each value."""
    times: Floats | None = None
    """Of each frame in seconds, if they were asked for. Those of a calendar count from 1970."""
    unexplained: Sequence[str] = ()
    """Columns that are not understood, and in which the frames differ."""
    source: str = ""
    """The file of a single frame."""
    stamp: Stamp | None = None
    """The time that a single frame states, which its `times` may correct."""
    labelled: bool = False
    """Whether its `names` come from a column of the table."""

    @property
    def place(self) -> str:
        """Where a single frame begins, for a message."""
        return self.source if self.lines is None else f"{self.source}, line {self.lines.flat[0]}"

    @cached_property
    def frames(self) -> Floats:
        """`raw`, with each set of potentials against its mean."""
        return self.protocol.referred(self.raw)

    @property
    def volts(self) -> Floats:
        """The mean of the frames."""
        return self.frames.mean(axis=0)

    def only(self, readings: Mask) -> "Recording | None":
        """Keep some readings, or return None if none is left."""
        if not readings.any():
            return None
        protocol, kept = self.protocol.restricted(readings)
        lines = None if self.lines is None else self.lines[:, kept]
        rest = replace(self, protocol=_plain(protocol), raw=self.raw[:, kept], lines=lines)
        return rest if kept.any() else None


def from_rows(currents: Sequence[Floats] | Floats, sense: Floats, frames: Floats) -> Recording:
    """Return a recording, given the currents and the weights of each reading.

    Complex values lose the phase that all of a frame's readings share.
    """
    protocol = protocol_of(currents, sense)
    return Recording(protocol, in_phase(protocol, frames))


def protocol_of(currents: Sequence[Floats] | Floats, sense: Floats) -> Protocol:
    """Return a protocol, given the currents and the weights of each reading."""
    index: dict[bytes, int] = {}
    pattern = [index.setdefault((row + 0.0).tobytes(), len(index)) for row in currents]
    drives = np.array([np.frombuffer(key) for key in index])
    return _plain(Protocol(drives, np.array(pattern), sense))


def in_phase(protocol: Protocol, values: Floats) -> Floats:
    """Return the real part of frames, after turning each by its instrument's phase.

    Tissue is nearly resistive, so undriven readings lie on one line through the origin. Its angle
    is the delay in the instrument, and is taken to be less than 90°.
    """
    if not np.iscomplexobj(values) or not np.nan_to_num(values.imag).any():
        return np.real(values)
    undriven = ~protocol.two_point
    sizes = np.abs(values)
    wild = sizes > 1e3 * np.median(sizes[sizes > 0])
    referred = protocol.referred(np.where((undriven | ~undriven.any()) & ~wild, values, np.nan))
    squares = np.where(np.isfinite(referred), referred, 0) ** 2
    if not squares.any():
        return values.real
    usual = np.percentile(np.abs(squares[squares != 0]), 75)  # so that no spike turns a frame
    line = np.sum(squares / np.maximum(np.abs(squares), usual), axis=1, keepdims=True)
    return np.real(values * np.exp(-0.5j * np.angle(line)))


def aligned(part: Recording, protocol: Protocol) -> Recording:
    """Return a recording in the order of another protocol, with NaN for what it lacks.

    A pattern of another strength is rescaled.
    """
    if part.protocol is protocol:
        return part
    index, scales = _matching(part.protocol, protocol)
    lines = None if part.lines is None else part.lines[:, index] * (index >= 0)
    return replace(part, protocol=protocol, raw=part.raw[:, index] * scales, lines=lines)


def strength(part: Recording, protocol: Protocol) -> float:
    """Return a recording's current over that of another protocol's same patterns, in the median."""
    if part.protocol is protocol:
        return 1.0
    index, scales = _matching(part.protocol, protocol)
    return float(1 / np.median(scales[index >= 0])) if np.any(index >= 0) else 1.0


def concatenated(frames: Sequence[Recording], source: Path | str) -> Recording | None:
    """Return one file's frames on the readings that at least half of them have, or None."""
    kinds = Counter(frame.protocol for frame in frames)
    counts: Counter[_Key] = Counter()
    for protocol, count in kinds.items():
        counts.update(dict.fromkeys(_keys(protocol), count))
    usual = {key for key, count in counts.items() if 2 * count >= len(frames)}
    if not usual:
        return None
    if rare := len(counts) - len(usual):
        logger.warning("%s: %d readings are left out, which most frames lack.", source, rare)
    protocol = _holding(usual, [kind for kind, _ in kinds.most_common()])
    parts = [aligned(frame, protocol) for frame in frames]
    whole = Recording(
        protocol,
        np.vstack([part.raw for part in parts]),
        [name for part in parts for name in part.names],
        _stacked([part.lines for part in parts]),
        _stacked([part.times for part in parts]),
        parts[-1].unexplained,
    )
    return whole.only(np.isfinite(whole.raw).any(axis=0))


def on_shared_readings(parts: Sequence[Recording], what: str) -> list[Recording] | None:
    """Return recordings on the readings that all have, in the order of the first, or None."""
    first = parts[0].protocol
    if all(same(first, part.protocol) for part in parts[1:]):
        return [replace(part, protocol=first) for part in parts]
    repeats = {max(repeat for *_, repeat in _keys(part.protocol)) for part in parts}
    parts = parts if len(repeats) == 1 else [_repeats_averaged(part) for part in parts]
    most, first = max(part.raw.shape[1] for part in parts), parts[0].protocol
    shared = np.all([_matching(part.protocol, first)[0] >= 0 for part in parts], axis=0)
    if (common := parts[0].only(shared)) is None:
        return None
    if (count := common.raw.shape[1]) < most:
        logger.warning("%s share only %d of %d readings. The rest is left out.", what, count, most)
    return [aligned(part, common.protocol) for part in parts]


def restricted(found: Recording, read: Mask) -> Recording | None:
    """Keep the readings that need only the electrodes `read` (patterns, M), or return None."""
    protocol = found.protocol
    return found.only(~np.any(protocol.reads & ~read[protocol.rows()[0]], axis=1))


def on_layout(path: Path, found: Recording, numbering: Numbering) -> Recording:
    """Take a recording with a column for each number to the electrodes that are in the layout."""
    if not numbering.absent:
        return found
    present = np.isin(np.arange(1, numbering.last + 1), numbering.numbers)
    usable = ~found.protocol.currents[:, ~present].any(axis=1)
    absent = listing(numbering.absent.values())
    if (kept := restricted(found, usable[:, None] & present)) is None:
        raise InputError(f"{path}: every reading needs {absent}. Give those a place in the layout.")
    logger.warning("%s: readings that need %s are left out.", path, absent)
    pattern, sense = kept.protocol.rows()
    currents = kept.protocol.currents[pattern][:, present]
    return replace(kept, protocol=protocol_of(currents, sense[:, present]))


def same(a: Protocol, b: Protocol) -> bool:
    """Tell whether two protocols take the same readings in the same order."""
    (pattern_a, sense_a), (pattern_b, sense_b) = a.rows(), b.rows()
    if sense_a.shape != sense_b.shape or not np.allclose(sense_a, sense_b, 0, 1e-12):
        return False
    return np.allclose(a.currents[pattern_a], b.currents[pattern_b], 1e-10, 0)


def _plain(protocol: Protocol) -> Protocol:
    """Return a protocol without its rows, if it reads all potentials."""
    complete = Protocol(protocol.currents)
    return complete if protocol.sense is not None and same(protocol, complete) else protocol


def _stacked[A: (Floats, Ints)](parts: list[A | None]) -> A | None:
    known = [part for part in parts if part is not None]
    return np.concatenate(known) if len(known) == len(parts) else None


@lru_cache(maxsize=8)
def _keys(protocol: Protocol) -> list[_Key]:
    pattern, sense = protocol.rows()
    drives = [(np.round(row / row.max(), 3) + 0).tobytes() for row in protocol.currents]
    repeats: Counter[tuple[bytes, bytes | int]] = Counter()
    keys = []
    groups, electrodes = protocol.references.tolist(), sense.argmax(axis=1).tolist()
    readings = zip(pattern.tolist(), np.round(sense, 9) + 0, groups, electrodes, strict=True)
    for k, weights, group, electrode in readings:
        key = drives[k], weights.tobytes() if group < 0 else electrode
        keys.append((*key, repeats[key]))
        repeats[key] += 1
    return keys


@lru_cache(maxsize=8)
def _matching(own: Protocol, other: Protocol) -> tuple[Ints, Floats]:
    """Return where each of `other`'s readings is among `own`'s, and their currents' ratio."""
    places = {key: index for index, key in enumerate(_keys(own))}
    index = np.array([places.get(key, -1) for key in _keys(other)])
    ours, theirs = (p.currents.max(axis=1)[p.rows()[0]] for p in (own, other))
    return index, np.where(index < 0, np.nan, theirs / ours[index])


def _holding(keys: set[_Key], protocols: list[Protocol]) -> Protocol:
    """Return a protocol with just these readings, from the rows of some that have them."""
    missing, currents, sense = set(keys), [], []
    for protocol in protocols:
        needed = np.array([key in missing for key in _keys(protocol)])
        if needed.all() and len(needed) == len(keys):
            return protocol
        if needed.any():
            part = protocol.restricted(needed)[0]
            currents.append(part.currents[part.rows()[0]])
            sense.append(part.rows()[1])
            missing -= set(_keys(protocol))
    return protocol_of(np.vstack(currents), np.vstack(sense))


def _repeats_averaged(part: Recording) -> Recording:
    keys = _keys(part.protocol)
    firsts = {key[:2]: index for index, key in enumerate(keys) if not key[2]}
    if len(firsts) == len(keys):
        return part
    target = np.array([firsts[key[:2]] for key in keys])
    strength = part.protocol.currents.max(axis=1)[part.protocol.rows()[0]]
    values = part.frames * strength[target] / strength
    sums, counts = np.zeros((2, *values.T.shape))
    np.add.at(sums, target, np.nan_to_num(values.T))
    np.add.at(counts, target, np.isfinite(values.T))
    means = replace(part, raw=(sums / np.where(counts, counts, np.nan)).T)
    return means.only(target == np.arange(len(target))) or part
