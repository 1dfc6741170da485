"""Spatial filters: weights on the channels that read a volume of blood, and little else."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from eit_oed.arrays import Floats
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
    possible: float | None = None
    """A volume that the data do not rule out, so that the interval reaches at least as far."""

    @property
    def interval(self) -> tuple[float, float]:
        """Its lower and its upper end."""
        scaled = np.sort(self.value * np.expm1(HALF_WIDTH * self.size_error * np.array([-1, 1])))
        below, above = np.hypot(HALF_WIDTH * self.deviation, scaled)
        upper = float(self.value + above)
        return float(self.value - below), max(upper, self.possible or upper)


@dataclass(frozen=True, eq=False)
class GrowthFilter:
    """The best linear estimate of a first lesion's growth, which `growth.variance` scores."""

    weights: Floats
    """In m³ for each unit of a channel."""
    shape_error: float
    """Its relative error from not knowing to which side the lesion grows, and what CSF does."""


def growth_filter(
    patterns: Floats, precision: Floats, avoided: Floats | None = None
) -> GrowthFilter:
    """Return the filter for independent channels of a given precision.

    `patterns` (channels, p) are the growth's mean and deviations, for each m³. The columns
    `avoided` are further errors, with standard normal weights.
    """
    errors = np.hstack(
        [EXPANSION * patterns[:, 1:], patterns[:, :0] if avoided is None else avoided]
    )
    matched = whitened_out(patterns[:, :1], errors, precision)[:, 0]
    weights = matched / (matched @ patterns[:, 0] + 1.0)
    return GrowthFilter(weights, float(np.linalg.norm(weights @ patterns[:, 1:])))


def bleed_filters(blood: Floats, csf: Floats, precision: Floats, avoided: Floats) -> Floats:
    """Return a filter (channels, places) for a new bleed at each place.

    `blood` is its signal for each m³, and `csf` that of the CSF if all the volume is taken from it.
    """
    mean, share = blood + csf / 2, EXPANSION * csf / np.sqrt(12)
    on_mean, on_share = (whitened_out(part, avoided, precision) for part in (mean, share))
    overlap = np.sum(share * on_mean, axis=0) / (1 + np.sum(share * on_share, axis=0))
    matched = on_mean - overlap * on_share
    return matched / (np.sum(matched * mean, axis=0) + 1.0)


def whitened_out(signals: Floats, errors: Floats, precision: Floats) -> Floats:
    """Return C⁻¹·signals, where C = diag(1 / precision) + errors·errorsᵀ."""
    root = np.sqrt(precision)[:, None]
    left, sizes, _ = np.linalg.svd(root * errors, full_matrices=False)
    white = root * signals
    return root * (white - left * (sizes**2 / (1 + sizes**2)) @ (left.T @ white))


def weights_of(values: Floats, columns: Floats, precision: Floats) -> Floats:
    """Return the posterior mean of the columns' standard normal weights, given channels' values."""
    weighted = columns.T * precision
    return np.linalg.solve(weighted @ columns + np.eye(len(weighted)), weighted @ values)


def residual(values: Floats, columns: Floats, precision: Floats) -> Floats:
    """Return what such columns leave unexplained."""
    return values - columns @ weights_of(values, columns, precision)


def evidence_for(values: Floats, columns: Floats, precision: Floats) -> float:
    """Return the logarithm of the Bayes factor for such columns against none."""
    explained = (precision * values) @ columns @ weights_of(values, columns, precision)
    information = (columns.T * precision) @ columns + np.eye(columns.shape[1])
    return float(explained - np.linalg.slogdet(information)[1]) / 2
