"""A logger as a ward has it, whose files and clock go wrong at random."""

import re
import shutil
from datetime import datetime, timedelta

import numpy as np

START = datetime(2026, 7, 1, 23, 40)
FAULTS = (
    *("torn row", "NUL bytes", "title", "bad time", "wild time", "set back", "restart"),
    *("rotation", "bare rotation", "copy and truncate", "overlap", "longer copy", "kill"),
    "kill and rotation",
)


class Logger:
    """Writes frames, each a list of rows without its number and time, a usual `interval` apart."""

    def __init__(self, path, header, frames, interval, seed):
        self.path, self.frames, self.interval = path, frames, interval
        self.rng = np.random.default_rng(seed)
        self.form = self.rng.choice(["seconds", "date", "time of day"])
        unit = " (s)" * (self.form == "seconds")
        self.top, self.behind, self.rotations = f"Ward logger\nframe,time{unit},{header}\n", 0, 0
        self.recent = ["", ""]
        path.write_text(self.top)

    def steps(self, apart, faults=FAULTS):
        """Write frame after frame, and yield whether the reader is to be killed after each."""
        due = 8
        for k in range(len(self.frames)):
            fault = None
            if due <= k < len(self.frames) - 4:
                fault, due = self.rng.choice(faults), k + self.rng.integers(*apart)
            if fault == "kill and rotation":
                yield "kill"
            self.write(k, fault)
            yield "kill" if fault == "kill" else "start" if fault == "kill and rotation" else None

    def stamp(self, seconds):
        if self.form == "seconds":
            return f"{seconds:g}"
        moment = START + timedelta(seconds=float(seconds))
        return moment.isoformat() if self.form == "date" else moment.strftime("%H:%M:%S")

    def write(self, k, fault):
        self.behind += 7 * self.interval * (fault == "set back")
        self.behind = k * self.interval if fault == "restart" else self.behind
        stamp = self.stamp(k * self.interval - self.behind)
        if fault in ("bad time", "wild time"):
            wild = self.stamp(k * self.interval + self.rng.choice([-1, 1]) * 31234)
            stamp = "--:--" if fault == "bad time" else wild
        rows = [f"{k + 1},{stamp},{row}\n" for row in self.frames[k]]
        text, cut = "".join(rows), self.rng.integers(len(rows))
        if fault in ("torn row", "NUL bytes"):
            cut = max(cut, 1)  # else only its line could be named
            least = rows[cut].index(",") + 1
            rows[cut] = rows[cut][: self.rng.integers(least, len(rows[cut]) - 1)]
            text = "".join(rows[: cut + 1]) + "\0" * 40 * (fault == "NUL bytes")
        elif fault == "title":
            text = self.top + text
        elif fault == "longer copy":
            shutil.copyfile(self.path, copy := self.path.with_name(".copy"))
            copy.replace(self.path)
        elif fault == "restart":
            (new := self.path.with_name(".new")).write_text(self.top)
            new.replace(self.path)
        elif fault in ("rotation", "bare rotation", "copy and truncate", "kill and rotation"):
            self.append("".join(rows[:cut]))
            self.rotate(copying=fault == "copy and truncate")
            text = self.top * (fault != "bare rotation") + "".join(rows[cut:])
        elif fault == "overlap":
            self.rotate(copying=False)
            text = self.top + "".join(self.recent) + text
        self.append(text)
        self.recent = [self.recent[1], "".join(rows) if fault is None else ""]

    def rotate(self, *, copying):
        self.rotations += 1
        old = self.path.with_name(f"{self.path.name}-{self.rotations:08}")
        shutil.copyfile(self.path, old) if copying else self.path.rename(old)
        self.path.write_text("")

    def append(self, text):
        with self.path.open("a") as file:
            file.write(text)


def named(warnings):
    """Return the numbers of the frames that some warnings say are left out."""
    lost = " ".join(text for text in warnings if "repeat" not in text)
    spans = re.findall(r"[Ff]rames? (\d+)(?: to (\d+))?", lost)
    return {k for first, last in spans for k in range(int(first), int(last or first) + 1)}
