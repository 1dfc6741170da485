"""What a search varies, and how a model judges it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.protocol import Protocol


@dataclass(frozen=True, eq=False)
class Design:
    """Where the electrodes are, and what is driven and measured with them."""

    points: Floats
    """(M, 2), in the chart."""
    contacts: Floats
    """(M,): the peak contact conductances in S/m²."""
    protocol: Protocol
    anchor: Floats | None = None
    """A layout that has all but one or two of these places. A model may reuse its work on that."""

    def moved(self, points: Floats) -> "Design":
        """Return the design with other positions."""
        return replace(self, points=points, anchor=None)

    def varied(self, points: Floats) -> "Design":
        """Return the design with its electrodes in another order, or with one of them elsewhere."""
        return replace(self, points=points, anchor=self.points)

    def driven(self, currents: Floats) -> "Design":
        """Return the design with other current patterns."""
        return replace(self, protocol=replace(self.protocol, currents=currents))

    def without(self, electrode: int) -> "Design":
        """Return what is left when an electrode comes off."""
        points, contacts = (np.delete(a, electrode, axis=0) for a in (self.points, self.contacts))
        return Design(points, contacts, self.protocol.without(electrode), self.points)


@dataclass(frozen=True, eq=False)
class Score:
    """The criterion at a design. The gradients are of `loss`, and empty unless asked for."""

    loss: float
    psi: float = np.nan
    information: float = np.nan
    """In nats. Only the D-criterion computes it."""
    detectable: Floats = field(default_factory=lambda: np.full(2, np.nan))
    """The median and the worst of the least detectable volumes in m³, if they were computed."""
    growth_std: float = np.nan
    """The deviation of a first lesion's growth in m³, if there is one. Of several, the worst."""
    detectable_growth: float = np.nan
    """The alarm criterion's estimate of the growth that the monitor calls, likewise."""
    by_points: Floats = field(default_factory=lambda: np.empty((0, 2)))
    by_currents: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def sqrt_psi(self) -> float:
        """The expected L² error over the ROI."""
        return float(np.sqrt(self.psi))

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Score":
        """Return the score whose fields a checkpoint stored as arrays."""
        known: dict[str, Any] = {
            f.name: np.asarray(record[f.name])[()] for f in fields(cls) if f.name in record
        }
        return cls(**known)


type Objective = Callable[[Design, bool], Score]
"""Scores a design, with the gradients if the flag is set."""


def average(scores: Sequence[Score]) -> Score:
    """Return the score for a patient who is equally likely to have any of several heads."""
    if len(scores) == 1:
        return scores[0]
    means: dict[str, Any] = {
        k: np.mean([vars(s)[k] for s in scores], axis=0) for k in vars(scores[0])
    }
    median, worst = np.transpose([score.detectable for score in scores])
    return replace(Score(**means), detectable=np.array([median.mean(), worst.max()]))
