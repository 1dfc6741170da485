"""Where an electrode can be worn: off the face, eyes, ears and throat, and clear of a dome's edge.

The region is what lies above one plane and outside some balls. Each is a smooth constraint.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from eit_oed.arrays import Floats, unit
from eit_oed.geometry import chart, landmarks
from eit_oed.geometry.head import Head

# Millimetres from the point between the ears, with y through the nasion, on a head whose ears,
# nasion and vertex are `_SIZE` from there. A ball is its centre on the right, and its radius.
_SIZE = np.array([80.0, 104.0, 146.0])
_NECK = -38.0
_UNDERSIDE = 0.018
"""The lowest so many metres of a head are where its scan ends, and no scalp."""
_BALLS = (
    ("eye", (31, 88, 0), 22),
    ("nose", (0, 104, -10), 22),
    ("face", (45, 65, -55), 72),
    ("ear", (80, -2, 10), 14),
    ("ear", (80, 0, -10), 16),
)


@dataclass(frozen=True, eq=False)
class Obstacles:
    """Half-spaces and balls that an electrode must stay out of."""

    planes: Floats
    """Rows of a unit normal n and an offset d. The free side has n·x ≥ d."""
    balls: Floats
    """Rows of centre and radius."""
    names: tuple[str, ...] = ()
    """Of the planes, and then of the balls."""

    def distances(self, x: Floats) -> Floats:
        """Return how far points (n, 3) are from each obstacle: (n, k), negative inside."""
        to_balls = cdist(x, self.balls[:, :3]) - self.balls[:, 3]
        return np.hstack([x @ self.planes[:, :3].T - self.planes[:, 3], to_balls])

    def least_distance(self, x: Floats) -> Floats:
        """Return how far points (n, 3) are from the nearest obstacle."""
        return self.distances(x).min(axis=1, initial=1.0)

    def normals(self, x: Floats) -> Floats:
        """Return the gradients (n, k, 3) of `distances`."""
        planes = np.broadcast_to(self.planes[:, :3], (len(x), len(self.planes), 3))
        return np.hstack([planes, away(x[:, None] - self.balls[:, :3])])


NOTHING = Obstacles(np.empty((0, 4)), np.empty((0, 4)))
BOTTOM = Obstacles(np.array([[0.0, 0.0, 1.0, 0.0]]), np.empty((0, 4)), ("bottom edge",))


def away(chords: Floats) -> Floats:
    """Return the directions of chords. Coincident points part in some direction."""
    return unit(chords + np.array([1e-12, 2e-12, 0.0]))


def edge(head: Head) -> Obstacles:
    """Return what no electrode can cross, wherever a user puts it."""
    return NOTHING if head.closed else BOTTOM


@lru_cache(maxsize=64)
def unwearable(head: Head) -> Obstacles:
    """Return what a search keeps the electrodes off: `anatomical` obstacles, and open skull."""
    anatomy = anatomical(head)
    balls = [[*opening.centre, opening.radius] for opening in head.openings]
    names = anatomy.names + ("opening",) * len(balls)
    return Obstacles(anatomy.planes, np.vstack([anatomy.balls, *balls]), names)


def anatomical(head: Head) -> Obstacles:
    """Return face, ears and neck, or a dome's edge."""
    if not head.closed or head.faceless:
        return edge(head)
    marks = landmarks.landmarks(head)
    origin, axes = landmarks.ear_frame(marks[:3])
    vertex = head.surface(chart.from_vectors(axes[2:]))[0]
    scale = np.vecdot(np.array([marks[2], marks[0], vertex]) - origin, axes) / _SIZE
    names, balls = ["neck"], []
    for name, centre, radius in _BALLS:
        for side in (-1, 1) if centre[0] else (1,):
            names.append(name)
            place = origin + (scale * centre * [side, 1, 1]) @ axes
            balls.append([*place, radius * scale.mean()])
    underside = np.min(head.surface(head.spiral(500)) @ axes[2]) + _UNDERSIDE
    neck = [*axes[2], max(axes[2] @ origin + scale[2] * _NECK, underside)]
    return Obstacles(np.array([neck]), np.array(balls), tuple(names))
