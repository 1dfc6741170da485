"""Which tissues of a segmentation are scalp, skull and brain, and what its unit is."""

import numpy as np

from eit_oed.anatomy.segmentation import Segmentation, sphere
from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.geometry.head import LAYERS

type Layers = tuple[list[int], ...]
"""The tissues of scalp, skull and brain."""

_SIMNIBS = ([5, 6, 10], [4, 7, 8], [1, 2, 3])
"""Blood (9) is left out: it lies on both sides of the skull."""
_LABELS = '--labels "scalp=1 skull=2 brain=3,4,5"'


def parse_labels(text: str, anatomy: Segmentation) -> Layers:
    """Read the value of `--labels`."""
    try:
        parts = [part.split("=") for part in text.lower().replace(", ", ",").split()]
        given = {name: [int(n) for n in numbers.split(",")] for name, numbers in parts}
    except ValueError:
        given = {}
    if sorted(given) != sorted(LAYERS):
        raise InputError(f"--labels {text!r} is not understood. Write it as {_LABELS}.")
    everything = [tissue for name in LAYERS for tissue in given[name]]
    if len(set(everything)) < len(everything):
        raise InputError(f"--labels {text!r} names a label twice. Give each to one layer.")
    layers = tuple([t for t in given[name] if t in anatomy.points] for name in LAYERS)
    for name, tissues in zip(LAYERS, layers, strict=True):
        if not tissues:
            raise InputError(
                f"--labels gives {name}={listing(given[name])}, but the labels present are "
                f"{listing(anatomy.points)}. Choose from those."
            )
    return layers


def by_nesting(anatomy: Segmentation) -> Layers:
    """Take the outermost tissue for scalp, the next for skull, and all inside it for brain.

    A tissue that surrounds too little of the middle, like the eyes, takes no part in the order.
    """
    if len(anatomy.points) > 40:
        raise InputError(f"{len(anatomy.points)} labels are too many to sort out. Give {_LABELS}.")
    if len(anatomy.points) >= len(LAYERS):
        middle, rays = _middle(anatomy), sphere(400)
        radii = {t: anatomy.cast([t], middle, rays) for t in anatomy.points}
        shells = {t: r for t, r in radii.items() if np.isfinite(r).mean() > 0.4}
        order = sorted(shells, key=lambda t: -sum(np.sum(shells[t] > r) for r in shells.values()))
        if order[:1] == [5] and {4, 7} & set(order[1:2]) and {1, 2, 3} & set(order):
            return tuple([t for t in tags if t in radii] for tags in _SIMNIBS)
        if len(order) >= len(LAYERS):
            return order[:1], order[1:2], sorted(order[2:])
    raise InputError(
        f"Three nested layers are needed, and they were not found among "
        f"{listing(anatomy.names.values()) or 'no tissues'}. "
        f"Give surfaces of scalp, skull and brain, or a segmentation with {_LABELS}."
    )


def _middle(anatomy: Segmentation) -> Floats:
    """Return a point inside the brain: the middle of the most compact of the large tissues."""
    spread = {t: np.std(x, axis=0) for t, x in anatomy.points.items()}
    widest = max(np.median(s) for s in spread.values())
    large = [t for t, s in spread.items() if s.min() > 0.2 * widest] or list(spread)
    return anatomy.points[min(large, key=lambda t: np.linalg.norm(spread[t]))].mean(axis=0)
