"""course.csv: what the monitor said at each frame."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eit_oed.formats import files

_HEADER = "time (s),status,growth (mL),low (mL),high (mL),evidence,alarm_threshold"


def write(path: Path, course: Mapping[str, Any], threshold: float) -> None:
    """Write the `course` of a result. A blind monitor has no estimate, but only an interval."""
    keys = "times", "status", "growth", "growth_interval", "evidence"
    rows = [
        f"{time:.3f},{status},{f'{1e6 * growth:.3f}' * (status != 'blind')},"
        f"{1e6 * low:.3f},{1e6 * high:.3f},{evidence:.3f},{threshold:.3f}"
        for time, status, growth, (low, high), evidence in zip(*map(course.get, keys), strict=True)
    ]
    files.write_text(path, "\n".join([_HEADER, *rows, ""]))
