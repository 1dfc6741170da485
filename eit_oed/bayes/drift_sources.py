"""What drifts in a head and its instrument. The design, the monitor and all else read `SOURCES`.

docs/development.md tells how to add one.
"""

import typing
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eit_oed import symmetric
from eit_oed.arrays import Floats, unit
from eit_oed.bayes.protocol import Protocol

type Field = Callable[[Floats], Floats]
"""From points (n, 3) in the head frame to k relative changes there: (n, k)."""


class InstrumentDrift(typing.Protocol):
    """The Jacobian of the readings by something in the instrument."""

    matrix: Floats
    """(readings, k), in volts."""

    def pull(self, cotangent: Floats) -> tuple[Floats, Floats]:
        """Turn a derivative by `matrix` into those by the products and by the currents."""


@dataclass(frozen=True)
class Source:
    """Some patterns, each times the source's size, times a standard normal number that wanders.

    With neither a tissue nor an instrument, it is the electrodes' own: see `ContactDrift`.
    """

    words: str
    """What a report calls it, as in "without …"."""
    usual: float
    """Its size in a patient at rest. `fit-drift` starts there."""
    tissue: str | None = None
    """The tissue whose conductivity changes."""
    pattern: Field | None = None
    """How. None is a random field with the study's correlation length."""
    instrument: Callable[[Protocol, Floats], InstrumentDrift] | None = None
    """Makes its Jacobian from a protocol and the products, which are transfer resistances."""
    slow: bool = False
    """Whether it wanders in the study's `slow_time`, and not in its `time`."""
    exact: bool = False
    """Whether it is large and its patterns are sure, so that it says nothing of others' errors."""
    shown: tuple[float, str] = (100, "%")
    """The factor from its size to the unit in which that is shown."""


def side_to_side(x: Floats) -> Floats:
    """Return the three changes from one side of the head to the other."""
    return unit(x + 1e-9)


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


SOURCES: dict[str, Source] = {
    "contact": Source("the contacts' drift", 0.2, slow=True),
    "shift": Source("the electrodes' creep", 1e-4, shown=(1e3, "mm")),
    "scalp": Source("the scalp's drift", 0.01, tissue="scalp"),
    "skull": Source("the skull's drift", 0.01, tissue="skull"),
    "csf": Source("the CSF's drift", 0.01, tissue="csf"),
    "brain": Source("the brain's drift", 0.005, tissue="brain"),
    "posture": Source("changes of posture", 0.15, tissue="csf", pattern=side_to_side, exact=True),
    "gain": Source("the channels' gains", 5e-4, instrument=ChannelGains),
}
"""By their keys in a study's `nuisance`."""

RANDOM_FIELDS = tuple(key for key, entry in SOURCES.items() if entry.tissue and not entry.pattern)
SLOW = tuple(key for key, entry in SOURCES.items() if entry.slow)
EXACT = tuple(key for key, entry in SOURCES.items() if entry.exact)
IN_INSTRUMENT = {key: entry.instrument for key, entry in SOURCES.items() if entry.instrument}
