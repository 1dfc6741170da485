"""The holes in a head's skull, in words."""

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.geometry import landmarks
from eit_oed.geometry.head import Head


def described(head: Head) -> list[str]:
    """Return the size of each opening, and the 10-10 site at its middle."""
    return [
        f"about {1e4 * opening.area:.{int(opening.area < 1e-3)}f} cm², "
        f"with its middle near {landmarks.nearest_site(head, opening.centre)}"
        for opening in head.openings
    ]


def beneath(head: Head, points: Floats, radius: float) -> Mask:
    """Tell which electrodes, at chart points, reach over an opening."""
    x, over = head.surface(points), np.zeros(len(points), dtype=bool)
    for opening in head.openings:
        over |= np.linalg.norm(x - opening.centre, axis=1) < opening.radius + radius
    return over
