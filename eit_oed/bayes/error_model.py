"""The error of a measurement, which the design, `reconstruct` and the monitor all take from here.

Each reading has white noise (see `noise`). On top of it comes drift: each source of nuisance is
some columns of a Jacobian, times its size, times standard normal numbers.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from eit_oed import symmetric
from eit_oed.arrays import Floats
from eit_oed.bayes.protocol import Protocol

type Jacobians = dict[str, Floats]
"""Blocks of columns, by what they differentiate by; or a loss's derivatives by such blocks."""
type Sizes = Mapping[str, float]
"""The standard deviation of each source of nuisance."""

TISSUE_SOURCES = ("scalp", "skull", "csf", "brain")
PER_KELVIN = 0.02
"""The relative rise of a tissue's conductivity. Baumann et al. 1997 measured 1.8 % in CSF."""
ANY_CONTACT = 10.0
"""A relative change of the contacts that is as good as projecting them out."""
_SCALE_DRIFT = 0.05
"""Of the readings' overall scale between any two recordings, whatever the study says."""


@dataclass(frozen=True)
class Nuisance:
    """Standard deviations of what else changes between two recordings that lie hours apart."""

    contact: float = 0.0
    """Of each contact, relative."""
    shift: float = 0.0
    """Of each electrode's position, in metres along either tangent."""
    scalp: float = 0.0
    """Of this tissue's conductivity, relative. So are the next three."""
    skull: float = 0.0
    csf: float = 0.0
    brain: float = 0.0
    gain: float = 0.0
    """Of each channel's gain, relative."""
    temperature: float = 0.0
    """In kelvins."""
    posture: float = 0.0
    """Of the CSF's thickness where gravity thins it most, relative."""
    length: float | None = None
    """The correlation length of a tissue's change. None: as a whole, and from side to side."""
    time: float = 1800.0
    """The correlation time of tissues, positions and gains, in seconds."""
    slow_time: float = 7200.0
    """That of contacts and temperature."""
    living: bool = False
    """Whether these are all that changes. If not, difference imaging trusts no contact."""

    @property
    def stated(self) -> dict[str, float]:
        """The sources that the study lists, which the paper's Ψ marginalises."""
        names = ("contact", "shift", *TISSUE_SOURCES, "posture", "gain")
        sizes = {name: getattr(self, name) for name in names}
        sizes["scale"] = PER_KELVIN * self.temperature
        return {name: size for name, size in sizes.items() if size}

    @property
    def processes(self) -> dict[str, tuple[float, float]]:
        """Each source as it wanders in time: its deviation from its mean, and its time.

        A difference has √2 times that deviation. The scale is left out, since a monitor frees it.
        """
        return {
            name: (size / 2**0.5, self.slow_time if name == "contact" else self.time)
            for name, size in self.between_recordings.items()
            if name != "scale"
        }

    @property
    def between_recordings(self) -> dict[str, float]:
        """The sources that every detector allows for, and so every figure on what it detects."""
        sizes = self.stated
        sizes["scale"] = float(np.hypot(sizes.get("scale", 0.0), _SCALE_DRIFT))
        return sizes if self.living else sizes | {"contact": ANY_CONTACT}


def stacked(blocks: Jacobians, sizes: Sizes) -> Floats:
    """Return N, whose columns are the sources at their sizes."""
    rows = len(next(iter(blocks.values())))
    return np.hstack([np.empty((rows, 0)), *(size * blocks[name] for name, size in sizes.items())])


def unstacked(by_nuisance: Floats, blocks: Jacobians, sizes: Sizes) -> Jacobians:
    """Turn a derivative by `stacked(blocks, sizes)` into the derivatives by its blocks."""
    parts = np.hsplit(by_nuisance, np.cumsum([blocks[name].shape[1] for name in sizes], dtype=int))
    return {name: size * part for (name, size), part in zip(sizes.items(), parts, strict=False)}


class ChannelGains:
    """The Jacobian of the readings by the gain of each electrode's amplifier.

    An amplifier scales its electrode's potential against the mean of those that are read. This is
    the one source of drift that breaks reciprocity.
    """

    def __init__(self, protocol: Protocol, products: Floats) -> None:
        """`products` are the transfer resistances between the patterns of `grounded_basis`."""
        self._pattern, self._sense = protocol.rows()
        self._currents, self._resistance = protocol.currents[:, :-1], symmetric.unpack(products)
        read = self._by_pattern(np.abs(self._sense)) > 0
        self._reference = read / np.maximum(read.sum(axis=1, keepdims=True), 1)
        potentials = np.pad(self._currents @ self._resistance, ((0, 0), (0, 1)))
        potentials -= np.vecdot(potentials, self._reference)[:, None]
        self.matrix: Floats = self._sense * potentials[self._pattern]
        """(readings, M)."""

    def pull(self, cotangent: Floats) -> tuple[Floats, Floats]:
        """Turn a derivative by `matrix` into those by the products and by the currents."""
        z = self._by_pattern(cotangent * self._sense)
        z = (z - self._reference * z.sum(axis=1, keepdims=True))[:, :-1]
        full = self._currents.T @ z
        by_currents = np.pad(z @ self._resistance, ((0, 0), (0, 1)))
        return (
            symmetric.pack(full + full.T - np.diag(full.diagonal())),
            by_currents - by_currents.mean(axis=1, keepdims=True),
        )

    def _by_pattern(self, rows: Floats) -> Floats:
        return (self._pattern == np.arange(len(self._currents))[:, None]) @ rows
