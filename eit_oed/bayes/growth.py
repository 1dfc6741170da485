"""What the readings tell of the growth of a known lesion.

Growth by a volume V changes the whitened data by V(m + Uη). Here m is the mean signal, and the
standard normal η says to which side the lesion grows and how much CSF gives way. With G = [m, U]
and the errors' covariance C, all that the data tell lies in the information Q = GᵀC⁻¹G.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from eit_oed.arrays import Floats
from eit_oed.bayes import low_rank

EXPANSION = 6e-6
"""In m³. Stroke trials speak of haematoma expansion above this growth."""
EXPANSION_SHARE = 0.33
"""Or above this part of the first volume."""
UNSEEN = 1.0
"""The deviation (m³) that stands for growth which changes no reading."""
WORST = 4
"""This power mean of squared volumes leans towards the worst of several lesions."""
_HARD = 3
"""The power mean over the ways in which one lesion grows. It is near their 90th percentile."""
_WAYS = 128

type Measure = Callable[[Floats], tuple[float, Floats]]
"""From Q to a squared volume, and a factor R such that its derivative by Q is −RRᵀ."""


@dataclass(frozen=True)
class Averaging:
    """The monitor's filter in time, as the difference between two frames that is worth as much."""

    frames: float = 1.0
    """The noise of each is that of the mean of so many."""
    drift: float = 1.0
    """The part of a change over hours that is left of drift with the nuisance's `time`."""
    slow_drift: float = 1.0
    """The same for its `slow_time`."""
    needed: float = 1.0
    """The signal, in deviations of its error, that is called nine times in ten."""


def variance(information: Floats) -> tuple[float, Floats]:
    """The `Measure` 1 / mᵀ(C + V²UUᵀ)⁻¹m: the variance of the best linear estimate of V.

    It holds for a growth of `EXPANSION`, and is the paper's Ψ for a weight of rank one.
    """
    shapes = information[1:, 1:] + np.eye(len(information) - 1) / EXPANSION**2
    weights = np.append(1, -np.linalg.solve(shapes, information[1:, 0]))
    value = 1 / (float(information[0] @ weights) + UNSEEN**-2)
    return value, value * weights[:, None]


def least_called(information: Floats) -> tuple[float, Floats]:
    """The `Measure` of a bank of filters: the volume whose signal is one deviation, squared.

    Each way of growing has a filter of its own, and the mean leans towards the faint ones.
    """
    ways = _ways(len(information))
    squares = 1 / (np.vecdot(ways @ information, ways) + UNSEEN**-2)
    value, slopes = power_mean(squares, _HARD)
    return value, np.linalg.qr(ways * (squares * np.sqrt(slopes))[:, None], "r").T


def loss(
    measure: Measure, patterns: Floats, nuisance: Floats, lesions: int, *, gradient: bool
) -> tuple[float, Floats, tuple[Floats, ...]]:
    """Return a measure over all lesions and for each, and any derivatives by the two arrays.

    `patterns` has each lesion's G side by side, and `nuisance` the drift between two recordings.
    """
    signals = np.hsplit(patterns, lesions)
    filters = np.hsplit(low_rank.solve(nuisance, patterns, 2.0), lesions)
    measured = [measure(g.T @ f) for g, f in zip(signals, filters, strict=True)]
    each, roots = zip(*measured, strict=True)
    value, slopes = power_mean(np.array(each), WORST)
    if not gradient:
        return value, np.array(each), ()
    factors = [np.sqrt(2 * slope) * root for slope, root in zip(slopes, roots, strict=True)]
    pulls = [f @ factor for f, factor in zip(filters, factors, strict=True)]
    by_patterns = np.hstack([-x @ factor.T for x, factor in zip(pulls, factors, strict=True)])
    whole = np.hstack(pulls)
    return value, np.array(each), (by_patterns, whole @ (whole.T @ nuisance))


def power_mean(values: Floats, order: float) -> tuple[float, Floats]:
    """Return that of positive values, and its derivative by each."""
    powers = (values / values.max()) ** order
    mean = float(values.max() * powers.mean() ** (1 / order))
    return mean, mean * powers / powers.sum() / values


@cache
def _ways(size: int) -> Floats:
    """Return evenly spread draws (ways, size) of the weights [1, η]."""
    normal = ndtri(qmc.Sobol(max(size - 1, 1), seed=0).random(_WAYS))[:, : size - 1]
    return np.column_stack([np.ones(_WAYS), normal])
