"""Measured data in imaging's coordinates: independent, white and free of nuisance."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats
from eit_oed.bayes.noise import DataNoise
from eit_oed.bayes.protocol import Protocol, row_space
from eit_oed.errors import InputError
from eit_oed.models.forward import Solution
from eit_oed.models.problem import Nuisance

_SCALE_DRIFT, _SCALE = 0.05, 0.5
"""The standard deviation of the readings' overall scale: between two recordings, and of one."""
_ROUGH = 2.0
"""Frames tell their drift only roughly. In a tank, drift passed for lesions of up to twice the
threshold's size."""
_VISIBLE = 0.1
"""A combination of contacts that shows less, if it doubles, is not worth projecting out."""


@dataclass(frozen=True, eq=False)
class Data:
    """Voltages in the order of a protocol's rows, and optionally the same before the change."""

    volts: Floats
    noise: DataNoise
    baseline: Floats | None = None


class Whitening:
    """Coordinates of the readings that reciprocity leaves independent, each with unit noise."""

    def __init__(self, protocol: Protocol, deviations: Floats) -> None:
        self._deviations = deviations
        self._basis, gains = row_space(sparse.diags_array(1 / deviations) @ protocol.expansion())
        self.gains: Floats = gains
        """Takes a `Solution`'s products and Jacobians to these coordinates."""

    def __call__(self, volts: Floats) -> Floats:
        """Take readings, or columns of them, to these coordinates."""
        return self._basis.T @ (volts.T / self._deviations).T


def shrinking(columns: Floats, free: Floats | None = None) -> tuple[Floats, int]:
    """Return a symmetric P that whitens unit noise plus nuisance, and the rank that is left.

    Each of `columns` has a standard normal weight. Those of `free` may have any, and are projected
    out, which is the paper's Q: it takes (3.11) to (3.12).
    """
    matrix: Floats = np.eye(len(columns))
    rank = len(columns)
    if free is not None:
        vectors, sizes, _ = np.linalg.svd(free, full_matrices=False)
        seen = vectors[:, sizes > _VISIBLE]
        matrix, rank = matrix - seen @ seen.T, rank - seen.shape[1]
    left, values, _ = np.linalg.svd(matrix @ columns, full_matrices=False)
    return matrix - left * (1 - 1 / np.hypot(1, values)) @ left.T, rank


class Observation:
    """Data against a reference solution, which is the head as the baseline saw it."""

    def __init__(
        self, protocol: Protocol, data: Data, reference: Solution, nuisance: Nuisance
    ) -> None:
        self.whitening = white = Whitening(protocol, data.noise.deviations)
        self.reference = reference
        self.caution = _ROUGH if data.noise.learned else 1.0
        """The factor by which a change must exceed the noise, beyond what the noise's law asks."""
        predicted = white.gains @ reference.products
        before = predicted if data.baseline is None else white(data.baseline)
        self.change = white(data.volts) - before
        scale = before * (_SCALE if data.baseline is None else _SCALE_DRIFT)
        drifts = white.gains @ reference.by_nuisance(nuisance), white(data.noise.drift), scale
        self._nuisance = np.column_stack(drifts)
        self.cleaner, self.freedom = self.cleaner_at(reference)
        if self.freedom < 2:
            raise InputError(
                "The measurements are too few: changes of the contacts could explain them all. "
                "Use at least four electrodes, and more rows of data."
            )

    def cleaner_at(self, solution: Solution) -> tuple[Floats, int]:
        """Return `shrinking` for the nuisance, and for the contacts as they act in a solution."""
        return shrinking(self._nuisance, self.whitening.gains @ solution.by_contacts)

    def residual(self, solution: Solution) -> Floats:
        """Return the whitened change that a solution leaves unexplained, with its nuisance."""
        return self.change - self.whitening.gains @ (solution.products - self.reference.products)
