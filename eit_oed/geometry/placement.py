"""How to find each electrode's place on a real head."""

from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.geometry import landmarks, tape
from eit_oed.geometry.head import LANDMARKS, Head


def sheet(head: Head, points: Floats) -> list[dict[str, Any]]:
    """Return, for each electrode, the nearest 10-10 site and tape distances, in metres.

    `offset` leads from the site to the electrode, in the head frame. `steps` is the same towards
    the patient's right, forward and up.
    """
    sites, x = landmarks.cap_sites(head), head.surface(points)
    offsets = x[:, None] - np.array(list(sites.values()))
    nearest = np.argmin(np.linalg.norm(offsets, axis=2), axis=1)
    tapes = np.column_stack([tape.lengths(head, mark, x) for mark in landmarks.landmarks(head)])
    return [
        {
            "site": list(sites)[site],
            "offset": offset[site].tolist(),
            "steps": (landmarks.patient_axes(head) @ offset[site]).tolist(),
            "tape": dict(zip(LANDMARKS, lengths.tolist(), strict=True)),
        }
        for site, offset, lengths in zip(nearest, offsets, tapes, strict=True)
    ]
