"""Measured data in imaging's coordinates: independent, white and free of nuisance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats
from eit_oed.bayes.drift_sources import IN_INSTRUMENT
from eit_oed.bayes.error_model import ANY_CONTACT, Jacobians, Nuisance, stacked
from eit_oed.bayes.low_rank import Whitener
from eit_oed.bayes.noise import DataNoise
from eit_oed.bayes.protocol import Protocol, row_space
from eit_oed.errors import InputError
from eit_oed.models.forward import Solution

_SCALE = 0.5
"""The greatest standard deviation of the readings' overall scale, where there is no baseline."""
_STROKE = 0.1
"""A large stroke changes that scale by up to this part. A scale that is left freer than need be
takes the mean out of a picture, and so gives the stroke a ghost of the opposite sign."""


@dataclass(frozen=True, eq=False)
class Data:
    """Voltages in the order of a protocol's rows, and optionally the same before the change."""

    volts: Floats
    noise: DataNoise
    baseline: Floats | None = None


class Whitening:
    """Coordinates of the readings that reciprocity leaves independent, each with unit noise."""

    def __init__(
        self, protocol: Protocol, deviations: Floats, others: Sequence[Floats] = ()
    ) -> None:
        """The columns of `others` break reciprocity, as gains do, and get coordinates too."""
        self._deviations = deviations
        self._basis, gains = row_space(sparse.diags_array(1 / deviations) @ protocol.expansion())
        if others:
            white = (columns := np.hstack(others)) / deviations[:, None]
            u, sizes, _ = np.linalg.svd(white - self._basis @ self(columns), full_matrices=False)
            further = u[:, sizes > 1e-6 * np.abs(white).max()]
            self._basis = np.hstack([self._basis, further])
            gains = np.pad(gains, ((0, further.shape[1]), (0, 0)))
        self.gains: Floats = gains
        """Takes a `Solution`'s products and Jacobians to these coordinates."""

    def __call__(self, volts: Floats) -> Floats:
        """Take readings, or columns of them, to these coordinates."""
        return self._basis.T @ (volts.T / self._deviations).T


def _scale_error(change: Floats, predicted: Floats, by_contacts: Floats) -> float:
    """Return the relative amount by which data differ in scale from the model's."""
    projected = Whitener.of(by_contacts[:, :0], by_contacts)(predicted)
    return abs(float(projected @ change / (projected @ projected + 1e-300)))


class Observation:
    """Data against a reference solution, which is the head as the baseline saw it."""

    def __init__(
        self,
        protocol: Protocol,
        data: Data,
        reference: Solution,
        nuisance: Nuisance,
        drift: Jacobians,
    ) -> None:
        others = [drift[name] for name in IN_INSTRUMENT if name in drift]
        self.whitening = white = Whitening(protocol, data.noise.deviations, others)
        self.reference = reference
        self.caution = data.noise.caution
        """The factor by which a change must exceed the noise, beyond what the noise's law asks."""
        before = white.gains @ reference.products if data.baseline is None else white(data.baseline)
        self.change = white(data.volts) - before
        sizes = nuisance.between_recordings
        if data.baseline is None:
            off = _scale_error(self.change, before, white.gains @ reference.by_contacts)
            scale = min(max(2 * (off - _STROKE), sizes["scale"]), _SCALE)
            sizes |= {"scale": scale, "contact": ANY_CONTACT}
        self._any_contact = sizes.get("contact") == ANY_CONTACT
        if self._any_contact:
            del sizes["contact"]
        self._nuisance = white(np.hstack([stacked(drift, sizes), data.noise.drift]))
        self.projector, self.freedom = self.projector_at(reference)
        if self.freedom < 2:
            raise InputError(
                "The measurements are too few: changes of the contacts could explain them all. "
                "Use at least four electrodes, and more rows of data."
            )

    def projector_at(self, solution: Solution) -> tuple[Floats, int]:
        """Return the `Whitener` for the contacts as they act in a solution, and its rank."""
        free = self.whitening.gains @ solution.by_contacts if self._any_contact else None
        whitener = Whitener.of(self._nuisance, free)
        return whitener.matrix, len(self._nuisance) - whitener.free.shape[1]

    def residual(self, solution: Solution) -> Floats:
        """Return the whitened change that a solution leaves unexplained, with its nuisance."""
        return self.change - self.whitening.gains @ (solution.products - self.reference.products)
