"""The model's patterns in space: G of each hypothesis, D of each source and E of each event."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.bayes import low_rank
from eit_oed.bayes.criteria import WhitenedModel
from eit_oed.bayes.drift_sources import RANDOM_FIELDS, ChannelGains, side_to_side
from eit_oed.bayes.error_model import Jacobians, Nuisance, stacked
from eit_oed.imaging.difference import Imaging
from eit_oed.models import bleeds, random_fields
from eit_oed.models.bleeds import Bleeds
from eit_oed.models.tissue_changes import Change, of_drift
from eit_oed.monitoring import model

ML = 1e-6
"""Volumes are weighed in mL, so that single precision will do."""


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Bleeds of one kind, which are equally likely."""

    signals: Floats
    """(coordinates, hypotheses), for each m³."""
    volumes: Floats
    centres: Floats | None = None
    """(hypotheses, 3), for new bleeds."""
    beside: Mask | bool = False
    """Which of those lie where the first lesion could grow to."""

    @cached_property
    def in_ml(self) -> tuple[Floats, Floats, Floats]:
        """The signals for each mL, their squares and the volumes in mL, in single precision."""
        signals = (ML * self.signals).astype(np.float32)
        return signals, signals**2, (self.volumes / ML).astype(np.float32)

    def seen_by(self, rows: Floats) -> "Hypotheses":
        """Return them in other coordinates."""
        return replace(self, signals=rows @ self.signals)


@dataclass(frozen=True, eq=False)
class Patterns:
    """Changes of the readings, in units of a frame's noise, as coordinates in a `basis`."""

    deviations: Floats
    """Of one frame's noise, in volts."""
    references: Ints
    """As in `Protocol`: each set of potentials has an offset that tells nothing."""
    rest: Floats
    """The readings at rest, in volts."""
    basis: Floats
    """(readings, n), with orthonormal columns."""
    sources: Jacobians
    """By a unit of each source of drift, and of each part of an event."""
    drift: dict[str, tuple[float, float]]
    """The sources that drift: the size about its mean, and the time."""
    growth: Hypotheses
    """Those that the alarm is about. Without a first lesion, they are new bleeds."""
    new: Hypotheses | None
    """New bleeds beside a first lesion."""
    size_error: float
    """The standard deviation of a volume's logarithm that comes from the model of the head."""
    interval: float
    """The usual time from one frame to the next."""

    @classmethod
    def of(
        cls, imaging: Imaging, rest: Floats, deviations: Floats, nuisance: Nuisance, interval: float
    ) -> Self:
        """Return those of a calibrated head, whose frames come at some `interval`."""
        protocol, solution = imaging.forward.design.protocol, imaging.reference
        drawn, centres = _drawn(imaging)
        changes = [
            Change("swelling", "scalp", side_to_side),
            Change("pooling", "csf", random_fields.second_harmonics),
            Change("pressure", "scalp", random_fields.second_harmonics),
        ]
        changes += of_drift(imaging.forward.conductor.head, {"posture"} - set(imaging.drift), None)
        for name, kind in drawn.items():
            changes += kind.changes(name)
        fine = _fine(imaging, nuisance)
        changes += [replace(change, name=f"fine {change.name}") for change in fine]
        products = solution.by_changes(changes, imaging.calibration.conductivity)
        products |= {"shift": solution.by_shifts, "contact": solution.by_contacts}
        expansion = protocol.expansion()
        blocks = imaging.drift | {
            name: expansion @ block for name, block in products.items() if name not in imaging.drift
        }
        blocks["gain"] = ChannelGains(protocol, solution.products).matrix
        del blocks["scale"]
        for name in (change.name for change in fine):
            field = blocks.pop(f"fine {name}")[:, 1:]  # the first column is the tissue as a whole
            blocks[name] = np.hstack([blocks[name], model.FINE_PART * field])

        # Events add to the drift of these, so they are there even if the study has none.
        drift = {name: (1e-3 * size, nuisance.time) for name, size in model.REFIT.items()}
        drift |= nuisance.processes
        sizes = {name: model.TURN.get(name, model.REFIT.get(name, 0.0)) for name in blocks}
        sizes |= {name: max(size, sizes[name]) for name, (size, _) in drift.items()}
        for name, kind in drawn.items():
            sizes[name] = 3 * kind.volumes.mean() / len(kind.volumes) ** 0.5
        basis = _basis(stacked(blocks, sizes) / deviations[:, None], interval)
        rows = basis.T / deviations
        sources = {name: rows @ block for name, block in blocks.items()}
        new = Hypotheses(sources.pop("new"), drawn["new"].volumes, centres)
        kinds: tuple[Hypotheses, Hypotheses | None] = new, None
        if (first := imaging.first) is not None:
            beside = np.linalg.norm(centres - first.centre, axis=1) < first.radius + 2 * model.APART
            new = replace(new, beside=beside)
            kinds = Hypotheses(sources.pop("growth"), drawn["growth"].volumes), new
        references, error = protocol.references, imaging.depth_error
        return cls(deviations, references, rest, basis, sources, drift, *kinds, error, interval)

    @classmethod
    def of_design(cls, linear: WhitenedModel, frames: float, rng: np.random.Generator) -> Self:
        """Return those that a design's model has for the mean of so many `frames`, without events.

        Its hypotheses are drawn from the mean and the deviations of the growth's signal.
        """
        drift, growth = linear.nuisance.processes, linear.blocks["growth"]
        sizes = {name: size for name, (size, _) in drift.items()}
        sizes["growth"] = model.BLEEDS.volumes[1]
        basis = _basis(stacked(linear.blocks, sizes) * frames**0.5, model.MINUTE)
        sources = {name: frames**0.5 * basis.T @ linear.blocks[name] for name in sizes}
        weights = rng.normal(size=(growth.shape[1], model.GROWTHS))
        weights[0] = 1
        volumes = rng.permutation(np.geomspace(*model.BLEEDS.volumes, model.GROWTHS))
        bleeds, ones = Hypotheses(sources.pop("growth") @ weights, volumes), np.ones(len(growth))
        references, rest = np.full(len(growth), -1), linear.blocks["scale"][:, 0]
        return cls(ones, references, rest, basis, sources, drift, bleeds, None, 0.0, model.MINUTE)


def _basis(white: Floats, interval: float) -> Floats:
    """Return the combinations of the readings in which some columns are not lost in the noise."""
    faintest = model.FAINTEST_MODE * min(interval / model.MINUTE, 1.0)
    return low_rank.principal(white, np.sqrt(faintest), model.MOST_MODES)[0]


def _fine(imaging: Imaging, nuisance: Nuisance) -> list[Change]:
    """Return the tissues' drift at `FINE_LENGTH`, if the study's own is smoother."""
    if (nuisance.length or 0) <= model.FINE_LENGTH:
        return []
    tissues = set(RANDOM_FIELDS) & set(imaging.drift)
    return of_drift(imaging.forward.conductor.head, tissues, model.FINE_LENGTH)


def _drawn(imaging: Imaging) -> tuple[dict[str, Bleeds], Floats]:
    """Return the new bleeds and any growth of a first lesion, and where the former lie."""
    conductor, sigma = imaging.forward.conductor, imaging.calibration.conductivity
    weights, drawn = conductor.brain.tissue_volumes, {}
    if (first := imaging.first) is not None:
        drawn["growth"] = bleeds.growths(conductor, first, sigma, model.BLEEDS, model.GROWTHS)
        distance = np.linalg.norm(conductor.brain.nodes - first.centre, axis=1)
        weights = weights * (distance > min(first.radius + model.APART, np.median(distance)))
    probes = imaging.balls.probes(weights, model.PLACES, model.PLACE_SPACING)
    drawn["new"] = bleeds.beginnings(conductor, probes, sigma, model.BLEEDS, model.AT_EACH_PLACE)
    return drawn, np.tile(probes.points, (model.AT_EACH_PLACE, 1))
