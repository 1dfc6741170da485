"""What screening has left out, in words and for a result."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from eit_oed.arrays import Ints
from eit_oed.errors import listing
from eit_oed.screening.faults import Fault

_LISTED, _NAMED = 50, 8
"""So many frames and lines of a finding are kept, and so many are named in its warning."""
_PHRASES = {
    "over range": "an over-range mark",
    "sign": "of the wrong sign",
    "gain": "off in gain",
    "spike": "a spike",
}


class Place(NamedTuple):
    """Where a fault was seen."""

    source: str
    frame: str | None = None
    """None if it lasts throughout."""
    lines: Ints | None = None
    """Of each reading, in a table."""


@dataclass
class Finding:
    """One thing that is left out of a recording, over all its frames."""

    source: str
    fault: str
    whole_frames: bool
    electrodes: list[int]
    pattern: int | None
    frames: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    frame_count: int = 0
    value_count: int = 0

    def cause(self, labels: Sequence[str]) -> str:
        """Say what is wrong, and where."""
        count, phrase = self.frame_count, _PHRASES.get(self.fault, self.fault)
        frames = f"frame{'s' * (count > 1)} {listing(self.frames[:_NAMED])}"
        frames += f" and {count - _NAMED} more" * (count > _NAMED)
        lines = f" (line {listing(self.lines, _NAMED)})" if self.lines else ""
        names = " and ".join(labels[m] for m in self.electrodes)
        if self.whole_frames:
            return f"{self.source}: {frames}{lines} {'are' if count > 1 else 'is'} {phrase}."
        if self.fault == "swapped":
            what = f"{names} are swapped"
        elif self.electrodes:
            what = f"{'the pair of ' * (len(self.electrodes) > 1)}{names} is {phrase}"
        elif self.pattern is not None:
            what = f"current pattern {self.pattern + 1} is {phrase}"
        elif self.value_count == 1:
            what = f"one value is {phrase}"
        else:
            plural = f"{phrase.split(' ', 1)[1]}s" if phrase.startswith("a") else phrase
            what = f"{self.value_count} values are {plural}"
        return f"{self.source}: {what}{f' in {frames}' * bool(self.frames)}{lines}."


class Findings:
    """All that screening has left out, with like faults taken together."""

    def __init__(self, labels: Sequence[str], numbers: Sequence[int]) -> None:
        self._labels, self._numbers = labels, numbers
        self.found: list[Finding] = []
        self.last_loss = ""
        """What was wrong with the last frame that was left out whole."""

    def add(self, fault: Fault | str, place: Place) -> None:
        """Note a fault of some readings, or what is wrong with a whole frame."""
        if isinstance(fault, str):
            new, lines = Finding(place.source, fault, True, [], None), place.lines
            lines, self.last_loss = None if lines is None else lines[lines > 0][:1], fault
        else:
            new = Finding(place.source, fault.kind, False, list(fault.electrodes), fault.pattern)
            everywhere = len(fault.readings) > 2 and fault.electrodes and fault.kind != "over range"
            lines = None if place.lines is None or everywhere else place.lines[fault.readings]
        finding = next((old for old in self.found if _key(old) == _key(new)), new)
        self.found += [new] * (finding is new)
        finding.value_count += 0 if isinstance(fault, str) else len(fault.readings)
        if place.frame is not None and finding.frames[-1:] != [place.frame]:
            finding.frame_count += 1
            finding.frames = [*finding.frames[: _LISTED - 1], place.frame]
        if lines is not None:
            finding.lines = sorted({*finding.lines, *lines[lines > 0].tolist()})[:_LISTED]

    def causes(self) -> list[str]:
        """Say of each finding what is wrong."""
        return [finding.cause(self._labels) for finding in self.found]

    def sentences(self) -> list[str]:
        """Return a warning for each finding."""
        return [f"{cause} That is left out." for cause in self.causes()]

    def entries(self) -> list[dict[str, Any]]:
        """Return the `screening` of a result."""
        return [
            asdict(finding)
            | {
                "electrodes": [self._numbers[m] for m in finding.electrodes],
                "pattern": None if finding.pattern is None else finding.pattern + 1,
                "message": message,
            }
            for finding, message in zip(self.found, self.sentences(), strict=True)
        ]


def _key(finding: Finding) -> tuple[Any, ...]:
    return finding.source, finding.fault, finding.electrodes, finding.pattern
