"""The error of a measurement, which the design, `reconstruct` and the monitor all take from here.

Each reading has white noise (see `noise`). On top of it comes drift: each source of nuisance is
some columns of a Jacobian, times its size, times standard normal numbers.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.drift_sources import SLOW, SOURCES

type Jacobians = dict[str, Floats]
"""Blocks of columns, by what they differentiate by; or a loss's derivatives by such blocks."""
type Sizes = Mapping[str, float]
"""The standard deviation of each source of nuisance."""

PER_KELVIN = 0.02
"""The relative rise of a tissue's conductivity. Baumann et al. 1997 measured 1.8 % in CSF."""
ANY_CONTACT = 10.0
"""A relative change of the contacts that is as good as projecting them out."""
_SCALE_DRIFT = 0.05
"""Of the readings' overall scale between any two recordings, whatever the study says."""


@dataclass(frozen=True)
class Nuisance:
    """Standard deviations of what else changes between two recordings that lie hours apart."""

    sizes: Sizes = field(default_factory=dict)
    """Of any of the `SOURCES`."""
    temperature: float = 0.0
    """In kelvins."""
    length: float | None = None
    """The correlation length of a tissue's change. None: as a whole, and from side to side."""
    time: float = 1800.0
    """The correlation time of most sources, in seconds."""
    slow_time: float = 7200.0
    """That of the slow ones, and of temperature."""
    living: bool = False
    """Whether these are all that changes. If not, difference imaging trusts no contact."""

    @classmethod
    def of(cls, **keys: Any) -> Self:
        """Return that of a study's section `nuisance`, which has sizes and fields side by side."""
        return cls({name: keys.pop(name) for name in SOURCES if name in keys}, **keys)

    @property
    def stated(self) -> dict[str, float]:
        """The sources that the study lists, which the paper's Ψ marginalises."""
        sizes = {**self.sizes, "scale": PER_KELVIN * self.temperature}
        return {name: size for name, size in sizes.items() if size}

    @property
    def processes(self) -> dict[str, tuple[float, float]]:
        """Each source as it wanders in time: its deviation from its mean, and its time.

        A difference has √2 times that deviation. The scale is left out, since a monitor frees it.
        """
        return {
            name: (size / 2**0.5, self.slow_time if name in SLOW else self.time)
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
