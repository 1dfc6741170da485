"""The files that a log is made of: which there are, whether they changed, and which came first."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from eit_oed.errors import InputError, listing
from eit_oed.formats import files, tables
from eit_oed.formats.recordings.table_lines import WHAT, NoTimesError
from eit_oed.formats.recordings.timeline import COARSEST, LONGEST_PAUSE, distance
from eit_oed.formats.recordings.times import HOUR, Stamp

type Signature = tuple[int, int, int]
"""A file's inode, size and time of change."""


def signature(path: Path) -> Signature | None:
    """Return what changes when a file does, or None if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def size(path: Path) -> int:
    """Return a file's bytes, or 0 if it is gone."""
    return (signature(path) or (0, 0))[1]


def last_change(path: Path) -> float:
    """Return when a file, or any in a folder, was last written, or 0 if there is none."""
    states = in_folder(path).values() if path.is_dir() else [signature(path)]
    return max((state[2] / 1e9 for state in states if state), default=0.0)


def check_named(path: Path, *, follow: bool) -> None:
    """Refuse a file that the user named, if it cannot be a log."""
    if path.suffix.lower() in (".mat", ".eit"):
        raise NoTimesError(
            f"{path} has no frames with times. Give a table with a column time, or a folder of "
            "Sciospec's frames."
        )
    if follow and tables.is_workbook(path):
        raise InputError(f"{path} is a workbook, which cannot be followed. Write a CSV file.")
    with files.reading(path, WHAT, 2**62):
        pass


def in_folder(folder: Path) -> dict[Path, Signature | None]:
    """Return a folder's files in the order of their names, which is reversed for rotated ones."""
    names = []
    with suppress(OSError), os.scandir(folder) as entries:  # a share may be away for a while
        names = [e.name for e in entries if not e.name.startswith((".", "~$")) and e.is_file()]
    paths = [folder / name for name in sorted(names, key=files.natural_order)]
    live = min(paths, key=lambda path: len(path.name), default=folder)
    if len(paths) > 1 and all(path == live or _is_rotation(path, live) for path in paths):
        paths = [*rotations_of(live), live]
    return {path: signature(path) for path in paths}


def rotations_of(path: Path) -> list[Path]:
    """Return the files beside a log that are named as its earlier parts, the oldest first."""
    with suppress(OSError):
        others = [other for other in path.parent.iterdir() if _is_rotation(other, path)]
        others.sort(key=lambda other: files.natural_order(other.name), reverse=True)
        return sorted(others, key=lambda other: other.stat().st_mtime_ns)
    return []


def order_of_parts(
    count: int, first: Callable[[int], Stamp | None], last: Callable[[int], Stamp | None]
) -> list[int] | None:
    """Return the order in which a recording's parts join up, or None if their times do not tell.

    That is the given one if it will do. A part's `last` time is asked for only if needed.
    """
    given, firsts = list(range(count)), list(filter(None, map(first, range(count))))
    if len(firsts) < count or len({stamp.kind for stamp in firsts}) > 1:
        return None
    dated = firsts[0].dated
    if dated and all(a.seconds < b.seconds for a, b in pairwise(firsts)):
        return given
    lasts = [last(index) or firsts[index] for index in given]

    def join(a: int, b: int, pause: float) -> bool:
        """Parts may repeat a few frames. With dates, any other overlap is found as it is read."""
        step = distance(lasts[a], firsts[b])
        shorter = min(lasts[own].seconds - firsts[own].seconds for own in (a, b))
        overlap = np.inf if dated else np.clip(shorter / 2, 0, COARSEST)
        least = -overlap if firsts[a].seconds < firsts[b].seconds else 0
        return step is not None and least <= step <= pause

    by_time = sorted(given, key=lambda index: firsts[index].seconds)
    if dated:
        tries = [(given, LONGEST_PAUSE), (by_time, LONGEST_PAUSE)]
    else:  # a part that seems earlier may have begun again or wrapped, so it must fit closely
        close = HOUR if firsts[0].kind == "clock" else COARSEST
        tries = [(given, close), *((by_time[k:] + by_time[:k], close) for k in given)]
        tries.append((given, LONGEST_PAUSE))
    fitting = (o for o, pause in tries if all(join(a, b, pause) for a, b in pairwise(o)))
    return next(fitting, None)


def by_age(paths: list[Path], *, ask: bool) -> list[Path]:
    """Return files whose times begin again, in the order that their names give.

    Those must count the files or agree with their ages. If not, `ask` the user, or go by the ages.
    """
    ages = {path: (signature(path) or (0, 0, 0))[2] for path in paths}
    names = [re.fullmatch(r"(.*?)(\d{1,9})\D*", path.name) for path in paths]
    counted = {name and (name[1], int(name[2]) - k) for k, name in enumerate(names)}
    oldest_first = all(ages[a] <= ages[b] for a, b in pairwise(paths))
    if (len(counted) == 1 and None not in counted) or oldest_first:
        return paths
    if not ask:
        return sorted(paths, key=ages.__getitem__)
    raise InputError(
        f"{paths[0].parent}: the order of {listing(path.name for path in paths)} is not known, "
        "since their times begin again. Give each its own --data, in the order of their recording."
    )


def _is_rotation(path: Path, live: Path) -> bool:
    """Tell whether a name is such as stay.csv.1, stay.2.csv.gz or stay-20260701.csv."""
    stem, suffix = re.escape(live.stem), f"({re.escape(live.suffix)})?"
    mark = r"[._-](\d[\dT._-]*|old|bak)"
    return re.fullmatch(rf"{stem}{suffix}{mark}{suffix}(\.gz)?", path.name) is not None
