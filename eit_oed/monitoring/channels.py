"""Combinations of the readings that drift independently, and how much each really drifts.

These channels are the eigenvectors of the error model's drift. Hundreds of them wander at once, so
a few minutes of frames tell whether the head is more restless than the study assumed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.error_model import ANY_CONTACT, Jacobians, Nuisance, stacked
from eit_oed.monitoring.history import History

_BAND_RATIO, _LEAST_BAND = 4.0, 12
"""Channels whose drift is within this ratio form a band, which has one learned size."""
MODEL_ERROR, _LEAST_DRIFT = 0.03, 0.003
"""The Jacobians are those of a model, so this part of the drift's amplitude leaks into all channels
alike. That is at least the second, as a part of a frame's noise variance."""
_MEASURABLE = 0.3
"""Less drift than this part of the noise is hard to learn, and follows the size of the rest."""
_VISIBLE = 0.1
"""A direction that its source moves by less than this part of the noise is not worth giving up."""
_PRIOR_WEIGHT = 2.0
"""The precision with which a learned size is drawn towards the assumed one."""


@dataclass(frozen=True, eq=False)
class Channels:
    """Rows that take whitened readings to channels of unit noise and independent drift."""

    rows: Floats
    drift: Floats
    """The stationary variance that the error model gives each channel."""
    bands: Ints
    postural: int
    """So many of the last channels show a change of posture. Only events are sought in them."""

    @classmethod
    def of(cls, blocks: Jacobians, nuisance: Nuisance) -> Self:
        """Diagonalise the drift in whitened Jacobians. No channel sees the overall scale."""
        sizes = nuisance.between_recordings
        unseen = {"scale": sizes.pop("scale")}
        if sizes.get("contact") == ANY_CONTACT:
            unseen["contact"] = sizes.pop("contact") / 10
        elif "contact" in sizes:  # at every frequency, this bounds drift with another time scale
            ratio = nuisance.slow_time / nuisance.time
            sizes["contact"] *= np.sqrt(max(ratio, 1 / ratio))
        posture = {"posture": sizes.pop("posture")} if "posture" in sizes else {}
        seen = _split(stacked(blocks, unseen))[1]
        turning, still = (seen @ part for part in _split(seen.T @ stacked(blocks, posture)))
        drift = stacked(blocks, sizes) / np.sqrt(2)  # the sizes are those of a difference
        variances, vectors = np.linalg.eigh((moved := still.T @ drift) @ moved.T)
        rows, variances = (still @ vectors).T, np.maximum(variances, 0)
        # What the other channels foretell of the postural ones is taken out of those.
        extra = turning.T - (turning.T @ drift) @ (rows @ drift).T / (variances + 1) @ rows
        own, mixing = (
            linalg.eigh((extra @ drift) @ (extra @ drift).T, extra @ extra.T)
            if len(extra)
            else (np.empty(0), np.empty((0, 0)))
        )
        leak = max(MODEL_ERROR**2 * float(variances.mean()), _LEAST_DRIFT)
        ranks = np.append(np.arange(len(rows)), np.searchsorted(variances[:-1], own))
        return cls(
            np.vstack([rows, mixing.T @ extra]),
            np.append(variances, own) + leak,
            _bands(variances + leak)[ranks],
            len(own),
        )

    @property
    def posture_free(self) -> Floats:
        """One for each channel that posture does not move, and zero for the others."""
        return 1.0 * (np.arange(len(self.rows)) < len(self.rows) - self.postural)

    def overall(self, ratios: Floats) -> float:
        """Average a value of each channel over those whose drift shows."""
        return float(np.average(ratios, weights=self.posture_free * self.drift / (1 + self.drift)))

    def band_sums(self, values: Floats) -> Floats:
        """Sum values (..., channels) over the posture-free channels of each band."""
        return values @ (
            (self.bands[:, None] == np.arange(self.bands.max() + 1)) * self.posture_free[:, None]
        )


@dataclass(frozen=True, eq=False)
class Variances:
    """The noise of one frame and the stationary drift, in each channel."""

    noise: Floats
    drift: Floats
    walk: float = 0.0
    """What a drift that never returns adds in one correlation time, as a part of `drift`."""

    @classmethod
    def assumed(cls, channels: Channels) -> Self:
        """Return those of the error model."""
        return cls(np.ones(len(channels.drift)), channels.drift)

    def correlation(self, history: History, memory: float) -> Floats:
        """Return the drift's covariance between a history's blocks."""
        return history.correlation(memory) + self.walk / memory * history.random_walk()


def learned(
    channels: Channels, history: History, memory: float, steps: Floats, least_noise: float
) -> Variances:
    """Fit each band's noise and drift by maximum likelihood, but never below what was assumed.

    The history must be free of bleeds. Nothing is learned from `steps` (blocks, k) in time.
    """
    rows, shares = history.contrasts(history.correlation(memory), steps)
    squares, drift = (rows @ history.means) ** 2, shares[:, None] * channels.drift
    sizes = np.ones((channels.bands.max() + 1, 2))
    for _ in range(5):  # Fisher scoring
        noise, scale = sizes[channels.bands].T
        weights = 0.5 / (noise + scale * drift) ** 2
        moments = (
            weights,
            weights * drift,
            weights * drift**2,
            weights * squares,
            weights * drift * squares,
        )
        a, b, c, *sides = channels.band_sums(np.sum(moments, axis=1))
        prior = _PRIOR_WEIGHT / sizes**2
        information = np.transpose([[a + prior[:, 0], b], [b, c + prior[:, 1]]])
        found = np.linalg.solve(information, (np.transpose(sides) + prior)[..., None])[..., 0]
        sizes = np.maximum(found, [least_noise, 1])
    noise, scale = sizes[channels.bands].T
    scale = np.maximum(scale, (channels.drift < _MEASURABLE) * channels.overall(scale))
    total = noise + scale * drift
    slope = (
        np.vecdot(rows @ history.random_walk(), rows)[:, None]
        / memory
        * scale
        * channels.drift
        / total
    )
    slope *= channels.posture_free
    precision = np.sum(slope**2) / 2 + 1
    walk = np.sum(slope * (squares / total - 1)) / 2 / precision - 2 / np.sqrt(precision)
    return Variances(noise, scale * channels.drift, max(float(walk), 0.0))


def _bands(drift: Floats) -> Ints:
    """Number the bands of channels, which are sorted by their drift. The last one has number 0."""
    bands, top = np.zeros(len(drift), dtype=int), len(drift) - 1
    for channel in range(top, _LEAST_BAND - 2, -1):
        if top - channel >= _LEAST_BAND and drift[channel] * _BAND_RATIO < drift[top]:
            bands[: (top := channel) + 1] += 1
    return bands


def _split(columns: Floats) -> tuple[Floats, Floats]:
    """Return orthonormal bases of what some columns visibly move, and of the rest."""
    vectors, sizes, _ = np.linalg.svd(columns)
    visible = int(np.sum(sizes > _VISIBLE))
    return vectors[:, :visible], vectors[:, visible:]
