"""The growth of a known lesion, as one linear functional of a change of the readings.

Growth by a volume V changes the whitened data by V(m + Uη). Here m is the mean signal, and the
standard normal η says to which side the lesion grows and how much CSF gives way. The variance of
V's estimate is the paper's Ψ for a weight of rank one and a flat prior: 1 / mᵀC⁻¹m.
"""

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.error_model import matched_filters

EXPANSION = 6e-6
"""In m³. Stroke trials speak of haematoma expansion above this growth."""
EXPANSION_SHARE = 0.33
"""Or above this part of the first volume."""
UNSEEN = 1.0
"""The deviation (m³) that stands for growth which changes no reading."""


def variance(patterns: Floats, nuisance: Floats) -> tuple[float, Floats, Floats]:
    """Return the variance in m⁶ for a growth of `EXPANSION`, and its derivatives by the arguments.

    `patterns` has the columns m and U, and `nuisance` the drift between two recordings.
    """
    errors = np.hstack([EXPANSION * patterns[:, 1:], nuisance])
    matched = matched_filters(patterns[:, :1], errors)
    value = 1 / (float(np.vdot(patterns[:, :1], matched)) + UNSEEN**-2)
    by_shape, by_nuisance = np.hsplit(
        2 * value**2 * matched @ (matched.T @ errors), [patterns.shape[1] - 1]
    )
    return value, np.hstack([-2 * value**2 * matched, EXPANSION * by_shape]), by_nuisance
