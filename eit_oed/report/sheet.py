"""What the placement sheet's template needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eit_oed.geometry import landmarks, tape
from eit_oed.geometry.head import Head


def values(head: Head) -> dict[str, Any]:
    """Return the template's values that depend on the head alone."""
    known, vertex = head.fiducials, landmarks.ten_ten(head)["Cz"][None]
    return {
        "measured_landmarks": 0 if known is None else int(np.isfinite(known[:, 0]).sum()),
        "to_vertex": [tape.lengths(head, mark, vertex)[0] for mark in landmarks.landmarks(head)],
        "openings": landmarks.openings_in_words(head),
    }


def directions(offset: Sequence[float]) -> str:
    """Put steps to the patient's right, forward and up into words."""
    words = (("left", "right"), ("back", "forward"), ("down", "up"))
    steps = [(round(1e3 * d), pair[d > 0]) for d, pair in zip(offset, words, strict=True)]
    return ", ".join(f"{abs(mm)} {word}" for mm, word in steps if mm) or "on the site"
