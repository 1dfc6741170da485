"""The sizes, length and times of the drift, and the noise, from the likelihood of quiet frames.

It is the monitor's model without a bleed, an event or further processes. In time, the frames are
taken to contrasts that are uncorrelated, and those of like frequency form a band. In space the
likelihood is exact: the contrasts y of a band have the covariance

    C = η²I + Σₛ σₛ²·share(τₛ)·DₛDₛᵀ(ℓ) / 2,

where σₛ is the size of a source, τₛ its time, and ℓ the length of a tissue's changes. The
logarithms of all these have a wide normal prior about the assumed values. They are fitted by
Newton's method on the average of the observed and the expected information, as in AI-REML.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import batched
from typing import Self

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from eit_oed.arrays import Floats
from eit_oed.bayes import low_rank
from eit_oed.bayes.drift_sources import EXACT, RANDOM_FIELDS, SLOW, SOURCES
from eit_oed.bayes.error_model import Jacobians, stacked
from eit_oed.monitoring import model
from eit_oed.monitoring.history import Block, History
from eit_oed.monitoring.modes import Readings, pattern_error
from eit_oed.monitoring.patterns import Patterns

LENGTHS = np.array([0.015, 0.022, 0.035, 0.06, 0.1])
"""At which the tissues' patterns are given. Their covariance is interpolated between these."""
MEMORIES = np.append(np.geomspace(120, 2e5, 12), 1e9)
"""The same for the times. The last is the smooth process of a `History`, which is not used."""
_LONGEST, _BAND, _BANDS_AT = 480, 3.0, 6
"""The most blocks that are taken together. Contrasts share a band if their variances lie within
the factor `_BAND`, under a process with the time `MEMORIES[_BANDS_AT]`."""
_MARGIN = 4.0
"""Modes are kept that would show if the drift were so many times the assumed one."""
_STEPS, _LONGEST_STEP, _SETTLED = 40, 1.0, 0.1

type Values = dict[str, float]
"""By the keys of a study's `nuisance`. "noise" is a factor on the deviations, and "error" one on
the monitor's error of the patterns."""


@dataclass(frozen=True, eq=False)
class Band:
    """Contrasts in time of about one frequency."""

    values: Floats
    """(contrasts, modes)."""
    log_share: CubicSpline
    """Of the variance that a unit process gives them, by the logarithm of its time."""


@dataclass(frozen=True, eq=False)
class Quiet:
    """The quiet frames of one recording, in units of the assumed noise."""

    readings: Readings
    stretches: list[list[Block]]
    """Their `values` are in the readings' basis."""
    bands: list[Band]
    covariances: dict[str, Floats]
    """Of each source at a size of one. A tissue has one for each of the `LENGTHS`."""
    spare: tuple[int, float]
    """The number of combinations that only noise reaches, and their sum of squares."""

    @classmethod
    def of(
        cls,
        patterns: Patterns,
        by_length: Sequence[Jacobians],
        stretches: Sequence[Sequence[Block]],
        assumed: Values,
    ) -> Self | None:
        """Return those of some stretches, given the sources' Jacobians at each of the `LENGTHS`.

        A reading that is often missing is left out, as is a block that lacks any other reading.
        Return None if too few blocks remain.
        """
        sizes = {name: _MARGIN * assumed[name] for name in SOURCES}
        white = stacked(by_length[0], sizes) / patterns.deviations[:, None]
        basis = low_rank.principal(white, np.sqrt(model.FAINTEST_MODE), model.MOST_MODES)[0]
        volts = np.array([block.volts for stretch in stretches for block in stretch])
        used = np.isfinite(volts).mean(axis=0) > 0.95
        readings = Readings(replace(patterns, basis=basis, drift={}), used)
        rows = readings.restriction @ basis.T / patterns.deviations
        covariances = {}
        for name in SOURCES:
            lengths = by_length if name in RANDOM_FIELDS else by_length[:1]
            columns = [rows @ blocks[name] for blocks in lengths]
            covariances[name] = np.array([d @ d.T / 2 for d in columns])

        whole = [[b for b in stretch if np.isfinite(b.volts[used]).all()] for stretch in stretches]
        pieces = [
            list(run) for stretch in whole for run in batched(stretch, _LONGEST) if len(run) > 2
        ]
        if not pieces:
            return None
        values, shares, spare_squares = [], [], 0.0
        for k, piece in enumerate(pieces):
            history = History(MEMORIES, piece)
            contrasts, by_memory = history.contrasts(np.eye(len(MEMORIES))[_BANDS_AT])
            frames = readings.white(history.volts)
            pieces[k] = history.with_values(frames @ readings.basis).blocks
            values.append(contrasts @ frames @ readings.basis)
            shares.append(by_memory)
            spare_squares += np.sum((contrasts @ frames) ** 2) - np.sum(values[-1] ** 2)
        y, share = np.vstack(values), np.hstack(shares)
        band = np.floor(np.log(share[_BANDS_AT] / share[_BANDS_AT].min()) / np.log(_BAND))
        bands = []
        for k in np.unique(band):
            log_shares = np.log(share[:-1, band == k].mean(axis=1))
            bands.append(Band(y[band == k], CubicSpline(np.log(MEMORIES[:-1]), log_shares)))
        return cls(readings, pieces, bands, covariances, (readings.spare * len(y), spare_squares))

    def parts(self, values: Values) -> tuple[dict[str, Floats], Floats]:
        """Return each source's covariance, and the derivative of their sum by the length's log."""
        edges = np.log(LENGTHS)
        k = int(np.clip(np.searchsorted(edges, np.log(values["length"])) - 1, 0, len(edges) - 2))
        parts = {
            name: values[name] ** 2 * table[min(k, len(table) - 1)]
            for name, table in self.covariances.items()
        }
        slope = 0 * parts["shift"]
        for name in RANDOM_FIELDS:
            rise = self.covariances[name][k + 1] - self.covariances[name][k]
            by_length = values[name] ** 2 * rise / (edges[k + 1] - edges[k])
            parts[name] = parts[name] + (np.log(values["length"]) - edges[k]) * by_length
            slope = slope + by_length
        return parts, slope

    def with_error(self, values: Values) -> "Quiet":
        """Add the error of the patterns, as the monitor has it for drift of these sizes."""
        parts = self.parts(values)[0]
        drift = sum(parts[name] for name in SOURCES if name not in EXACT)
        variances, vectors = np.linalg.eigh(drift)
        error = pattern_error(np.maximum(variances, 0), variances.sum() / self.readings.used.sum())
        covariance = (vectors * error) @ vectors.T
        return replace(self, covariances=self.covariances | {"error": covariance[None]})

    def likelihood(self, values: Values) -> tuple[float, Floats, Floats]:
        """Return its logarithm, with its gradient and average information by the values' logs."""
        parts, by_length = self.parts(values)
        slow, keys = np.sum([parts[name] for name in SLOW], axis=0), list(values)
        fast = np.sum([part for name, part in parts.items() if name not in SLOW], axis=0)
        noise, (count, squares) = values["noise"] ** 2, self.spare
        identity, axis = np.eye(len(slow)), np.eye(len(keys))[keys.index("noise")]
        total = -(count * np.log(noise) + squares / noise) / 2
        gradient, information = (squares / noise - count) * axis, 2 * count * np.outer(axis, axis)
        for band in self.bands:
            times = np.log([values["time"], values["slow_time"]])
            (a, b), (by_a, by_b) = np.exp(band.log_share(times)), band.log_share(times, 1)
            slopes = {name: (2 * (b if name in SLOW else a), part) for name, part in parts.items()}
            slopes |= {
                "noise": (2 * noise, identity),
                "length": (a, by_length),
                "time": (a * by_a, fast),
                "slow_time": (b * by_b, slow),
            }
            # Each slope is a factor and a matrix, whose product is C's derivative by a log value.
            root = linalg.cholesky(noise * identity + a * fast + b * slow, check_finite=False)
            precision = linalg.lapack.dpotri(root)[0]
            precision += np.triu(precision, 1).T
            z, count = band.values @ precision, len(band.values)
            total -= count * np.log(root.diagonal()).sum() + np.vdot(z, band.values) / 2
            pushed = np.array([slopes[key][0] * z @ slopes[key][1] for key in keys])
            traces = np.array([slopes[key][0] * np.vdot(precision, slopes[key][1]) for key in keys])
            gradient += (np.tensordot(pushed, z, 2) - count * traces) / 2
            information += np.tensordot(pushed @ precision, pushed, ((1, 2), (1, 2))) / 2
        return float(total), gradient, information


def most_likely(
    recordings: Sequence[Quiet],
    start: Values,
    assumed: Values,
    doubts: Mapping[str, float],
    tick: Callable[[], None],
) -> tuple[Values, Floats]:
    """Return the values at the posterior's mode, and the data's information on their logarithms.

    `doubts` are the prior's deviations of those, and `tick` is called at each step.
    """
    keys = list(start)
    centre = np.log([assumed[k] for k in keys])
    precision = np.array([doubts[k] ** -2 for k in keys])
    bounds = {"length": LENGTHS[[0, -1]], "time": MEMORIES[[0, -2]], "slow_time": MEMORIES[[0, -2]]}
    low, high = np.log(np.array([bounds.get(key, (1e-30, 1e30)) for key in keys])).T

    def posterior(logs: Floats) -> tuple[float, Floats, Floats]:
        tick()
        values = dict(zip(keys, np.exp(logs).tolist(), strict=True))
        parts = zip(*(quiet.likelihood(values) for quiet in recordings), strict=True)
        total, gradient, information = (np.sum(terms, axis=0) for terms in parts)
        pull = precision * (logs - centre)
        return float(total - pull @ (logs - centre) / 2), gradient - pull, information

    logs = np.clip(np.log([*start.values()]), low, high)
    (total, gradient, information), damping = posterior(logs), 0.0
    for _ in range(_STEPS):
        free = ~((logs <= low) & (gradient < 0) | (logs >= high) & (gradient > 0))
        curvature, step = (information + np.diag(precision))[free][:, free], np.zeros(len(keys))
        ridge = damping * curvature.diagonal() + np.abs(gradient[free]) / _LONGEST_STEP
        curvature += np.diag(ridge)
        step[free] = np.linalg.solve(curvature, gradient[free])
        trial = np.clip(logs + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), low, high)
        if gradient @ step < _SETTLED:
            break
        if (at_trial := posterior(trial))[0] > total:
            logs, (total, gradient, information), damping = trial, at_trial, damping / 10
        else:
            damping = max(10 * damping, 0.01)
    return {k: float(f"{v:.6g}") for k, v in zip(keys, np.exp(logs), strict=True)}, information
