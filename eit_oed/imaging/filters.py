"""Spatial filters: weights on the readings that read a volume of blood, and little else."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from eit_oed.arrays import Floats
from eit_oed.bayes import low_rank
from eit_oed.bayes.growth import EXPANSION

ANY_VOLUME = 3e-5
"""The deviation, in m³, of a bleed that may have any size."""
COVERAGE = 0.9
"""Of every interval."""
HALF_WIDTH = float(ndtri((1 + COVERAGE) / 2))


@dataclass(frozen=True)
class Volume:
    """An estimate in m³, with an error that is added and one that multiplies."""

    value: float
    deviation: float
    size_error: float
    """The standard deviation of that factor's logarithm."""

    @property
    def interval(self) -> tuple[float, float]:
        """Its lower and its upper end."""
        scaled = np.sort(self.value * np.expm1(HALF_WIDTH * self.size_error * np.array([-1, 1])))
        below, above = np.hypot(HALF_WIDTH * self.deviation, scaled)
        return float(self.value - below), float(self.value + above)


@dataclass(frozen=True, eq=False)
class GrowthFilter:
    """The best linear estimate of a first lesion's growth, which `growth.variance` scores."""

    weights: Floats
    """In m³ for each unit of a coordinate."""
    shape_error: float
    """Its relative error from not knowing to which side the lesion grows, and what CSF does."""


def growth_filter(patterns: Floats, avoided: Floats | None = None) -> GrowthFilter:
    """Return the filter for independent coordinates with unit noise.

    `patterns` (coordinates, p) are the growth's mean and deviations, for each m³. The columns
    `avoided` are further errors, with standard normal weights.
    """
    mean, shapes = patterns[:, 0], patterns[:, 1:]
    errors = np.hstack([EXPANSION * shapes, patterns[:, :0] if avoided is None else avoided])
    matched = low_rank.solve(errors, mean)
    weights = matched / (matched @ mean + 1.0)
    return GrowthFilter(weights, float(np.linalg.norm(weights @ shapes)))
