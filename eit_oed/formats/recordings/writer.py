"""Writing tables: measurements and protocols, exactly as computed, and the monitor's course."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.protocol import Protocol
from eit_oed.formats import files, tables

type _Cells = list[str | float]
_COURSE_HEADER = "time (s),status,growth (mL),low (mL),high (mL),evidence,alarm_threshold"


def write_table(
    path: Path, numbers: Sequence[int], protocol: Protocol, volts: Floats | None
) -> None:
    """Write measurements, or without `volts` a protocol."""
    values = np.zeros(len(protocol.references)) if volts is None else volts
    header, rows = _layout(numbers, protocol)
    tables.write_rows(path, chain([header], _filled(rows, values)), ",")


def write_frames(
    path: Path, numbers: Sequence[int], protocol: Protocol, frames: Iterable[tuple[float, Floats]]
) -> None:
    """Write frames, each with its time in seconds, one after the other."""
    header, rows = _layout(numbers, protocol)
    body = (
        [number, time, *cells]
        for number, (time, volts) in enumerate(frames, 1)
        for cells in _filled(rows, np.round(volts, 10))
    )
    tables.write_rows(path, chain([["frame", "time (s)", *header]], body), ",")


def write_course(path: Path, course: Mapping[str, Any], threshold: float) -> None:
    """Write the `course` of a result. A blind monitor has no estimate, but only an interval."""
    keys = "times", "status", "growth", "growth_interval", "evidence"
    rows = [
        f"{time:.3f},{status},{f'{1e6 * growth:.3f}' * (status != 'blind')},"
        f"{1e6 * low:.3f},{1e6 * high:.3f},{evidence:.3f},{threshold:.3f}"
        for time, status, growth, (low, high), evidence in zip(*map(course.get, keys), strict=True)
    ]
    files.write_text(path, "\n".join([_COURSE_HEADER, *rows, ""]))


def _filled(rows: list[tuple[_Cells, list[int]]], volts: Floats) -> Iterator[_Cells]:
    values = volts.tolist()
    return (
        [*setup, *("n/a" if r < 0 or math.isnan(values[r]) else values[r] for r in readings)]
        for setup, readings in rows
    )


def _layout(
    numbers: Sequence[int], protocol: Protocol
) -> tuple[_Cells, list[tuple[_Cells, list[int]]]]:
    """Return the header, and for each row its cells of setup and its readings, or −1 for none."""
    currents, (pattern, sense), groups = protocol.currents, protocol.rows(), protocol.references
    header: _Cells = [f"I{m}" for m in numbers]
    drive: list[_Cells] = currents.tolist()
    if np.all(np.count_nonzero(currents, axis=1) == 2):
        header = ["source", "sink", "current"]
        drive = [[numbers[row.argmax()], numbers[row.argmin()], row.max()] for row in currents]
    if np.all(groups >= 0):
        readings = np.full((groups.max() + 1, len(numbers)), -1)
        readings[groups, sense.argmax(axis=1)] = np.arange(len(groups))
        rows = [(drive[pattern[own.max()]], own.tolist()) for own in readings]
        return [*header, *(f"U{m}" for m in numbers)], rows
    if np.all(np.sort(sense, axis=1) == [-1, *[0] * (len(numbers) - 2), 1]):
        read: list[_Cells] = [[numbers[row.argmax()], numbers[row.argmin()]] for row in sense]
        header += ["plus", "minus"]
    else:
        read, header = sense.tolist(), [*header, *(f"W{m}" for m in numbers)]
    return [*header, "volts"], [([*drive[k], *read[r]], [r]) for r, k in enumerate(pattern)]
