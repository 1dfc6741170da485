"""How a tissue's conductivity wanders: as a whole, and as a smooth Gaussian random field."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from eit_oed.arrays import Floats
from eit_oed.bayes.drift_sources import Field, side_to_side
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, SCALP, SKULL
from eit_oed.models.lesions import farthest_points

_MOST_PIVOTS, _PIVOT_SPACING = 240, 0.9
"""The spacing is in correlation lengths."""
_BROADER = 2.25
"""Half of a field has so many times its correlation length. A deep bleed's signal is broad, and a
field of one short length would have too little of the drift that resembles it."""


def tissue_field(head: Head, tissue: str, length: float | None) -> Field:
    """Return the modes of a field of variance one, half of which is the same everywhere."""
    layer = {"scalp": SCALP, "skull": SKULL}.get(tissue, BRAIN)
    return _Modes(side_to_side if length is None else _nystroem(head, layer, length))


def second_harmonics(x: Floats) -> Floats:
    """Return the five spherical harmonics of degree two, which are alike on opposite sides."""
    a, b, c = side_to_side(x).T
    return np.column_stack([2 * a * b, 2 * b * c, 2 * a * c, a**2 - b**2, (3 * c**2 - 1) / 3**0.5])


@dataclass(frozen=True)
class _Modes:
    varying: Field

    def __call__(self, x: Floats) -> Floats:
        return np.column_stack([np.ones(len(x)), self.varying(x)]) / np.sqrt(2)


@lru_cache(maxsize=6)
def _nystroem(head: Head, layer: int, length: float) -> Field:
    """Return modes whose correlation, two squared exponentials, is exact at spread pivots."""
    x = head.surface(head.spiral(1000), layer)
    if layer == BRAIN:
        x = np.vstack([depth * x[:: round(depth**-2)] for depth in np.arange(0.95, 0.1, -0.12)])
    pivots = farthest_points(x, _MOST_PIVOTS, _PIVOT_SPACING * length)

    def correlations(y: Floats) -> Floats:
        squares = cdist(y, pivots, "sqeuclidean") / (2 * length**2)
        return (np.exp(-squares) + np.exp(-squares / _BROADER**2)) / 2

    root = linalg.cholesky(correlations(pivots) + 1e-9 * np.eye(len(pivots)))
    mixing = linalg.solve_triangular(root, np.eye(len(pivots)))
    return lambda y: correlations(y) @ mixing
