"""The frames that a run has followed, kept in its folder. A log may be rotated and then deleted."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.formats.recordings.recording import Recording, same
from eit_oed.formats.recordings.table_frames import Shape
from eit_oed.formats.recordings.times import Stamp

FOLDER, FORMAT = "followed", 1
_WHAT = "a monitor's frames"
_VALUES = 100_000
"""A file is closed once it has so many. Until then it is written anew with each saving."""


class Followed:
    """Files 1.npz, 2.npz and so on, each with consecutive frames of one protocol."""

    def __init__(self, out: Path, *, resume: bool) -> None:
        """Without `resume`, the files that are there are another run's, and are not read."""
        self._folder = out / FOLDER
        self._count = 0
        while resume and self._path(self._count + 1).exists():
            self._count += 1
        self._stored = self._count
        self.left_out: list[int] = []
        """The fingerprints of frames that were read, and not used."""
        self.shape: Shape | None = None
        """Of the last table."""
        self._open: list[Recording] = []
        self._saved = self._left_before = self._left_written = 0
        """How many of the open frames are on disk, and how many `left_out` in closed files."""

    @property
    def exists(self) -> bool:
        """Whether an earlier run has kept frames here."""
        return self._stored > 0

    def frames(self) -> Iterator[Recording]:
        """Yield the frames of earlier runs, with the times that they were given."""
        protocol: Protocol | None = None
        for number in range(1, self._stored + 1):
            path = self._path(number)
            try:
                arrays = files.read_arrays(path, _WHAT)
                files.check_format(path, int(arrays["format"]), FORMAT)
            except (InputError, KeyError) as error:
                raise InputError(f"{error} Or choose another --out, to start again.") from None
            own = Protocol(arrays["currents"], arrays.get("pattern"), arrays.get("sense"))
            protocol = protocol if protocol is not None and same(protocol, own) else own
            about = json.loads(str(arrays["about"]))
            self.left_out += arrays["left_out"].tolist()
            self.shape = about["table"] and Shape(*about["table"])
            self._left_before = len(self.left_out)
            for k, (name, source, labelled, stamp) in enumerate(about["frames"]):
                raw, times = arrays["raw"][k : k + 1], arrays["times"][k : k + 1]
                lines = arrays["lines"][k : k + 1] if "lines" in arrays else None
                stated = {"source": source, "labelled": labelled, "stamp": Stamp(*stamp)}
                yield Recording(protocol, raw, [name], lines, times, **stated)

    def add(self, frame: Recording, shape: Shape | None) -> None:
        """Take a further frame, which is on disk after the next `save`."""
        self._open.append(frame)
        self.shape = shape

    def save(self) -> None:
        """Write what has been added."""
        while self._saved < len(self._open):
            first = self._open[0]
            most = max(_VALUES // first.raw.size, 1)
            alike = [_is_like(frame, first) for frame in self._open[:most]]
            count = alike.index(False) if False in alike else len(alike)
            if count > self._saved:
                self._count += self._saved == 0
                files.write_arrays(self._path(self._count), self._arrays(self._open[:count]))
            self._saved = count
            if count < len(self._open):
                self._open, self._saved = self._open[count:], 0
                self._left_before = self._left_written

    def _arrays(self, frames: list[Recording]) -> dict[str, Any]:
        protocol, self._left_written = frames[0].protocol, len(self.left_out)
        about = [
            (f.names[0], f.source, f.labelled, (s.seconds, s.kind, s.zone, s.tick))
            for f in frames
            if (s := f.stamp) is not None
        ]
        arrays = {
            "format": FORMAT,
            "about": json.dumps({"table": self.shape, "frames": about}),
            "left_out": np.array(self.left_out[self._left_before :], dtype=np.int64),
            **{key: getattr(protocol, key) for key in ("currents", "pattern", "sense")},
        }
        for key in ("raw", "times", "lines"):
            parts = [getattr(frame, key) for frame in frames]
            arrays[key] = None if parts[0] is None else np.concatenate(parts)
        return {key: value for key, value in arrays.items() if value is not None}

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.npz"


def _is_like(frame: Recording, first: Recording) -> bool:
    return frame.protocol is first.protocol and (frame.lines is None) == (first.lines is None)
