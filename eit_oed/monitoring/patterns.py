"""The patterns in space by which the monitor tells a bleed from all else that changes a head."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.error_model import ChannelGains, Nuisance, stacked
from eit_oed.imaging.difference import Imaging
from eit_oed.imaging.observation import Whitening
from eit_oed.models import growth, random_fields
from eit_oed.models.tissue_changes import Change
from eit_oed.monitoring.channels import Channels

_PLACES, _SPACING = 150, 0.016
_APART = 0.02
"""A bleed that begins farther than this from the first one's edge is a new one. In metres."""
_REFIT = {"shift": 0.003, "contact": 1.0, "gain": 0.01}
"""What may happen to an electrode that is put back, as standard deviations."""
_TURN = {
    "posture": 0.3,
    "pooling": 0.1,
    "swelling": 0.03,
    "pressure": 0.01,
    "shift": 3e-4,
    "contact": 0.3,
}
"""The same when the patient turns over: CSF and scalp fluid sink, and the pillow drags.

The lower side does not change as the upper one does. That even part is the CSF's "pooling" and the
scalp's "pressure". It resembles a bleed, so without it a turn leaves several mL behind."""


@dataclass(frozen=True, eq=False)
class Patterns:
    """Changes of the readings, as columns, and the channels in which they are sought."""

    channels: Channels
    rows: Floats
    """(channels, readings): from volts to channels."""
    growth: Floats
    """(channels, p): the first lesion's mean and deviations, for each m³. Without one, p is 0."""
    places: Floats
    """(n, 3): where a new bleed is sought."""
    blood: Floats
    """(channels, n): a new bleed at each place, for each m³."""
    csf: Floats
    """(channels, n): the same volume of CSF giving way."""
    refits: Floats
    """(M, readings, 4), in volts: putting back each electrode."""
    turn: Floats
    """(readings, k), in volts: turning over. The first three columns are the CSF's."""
    size_error: float
    """The standard deviation of a volume's logarithm that comes from the model."""

    @classmethod
    def of(cls, imaging: Imaging, deviations: Floats, nuisance: Nuisance) -> Self:
        """Return those of a calibrated head. `deviations` are of one frame's noise."""
        conductor, protocol = imaging.forward.conductor, imaging.forward.design.protocol
        solution, sigma = imaging.observation.reference, imaging.calibration.conductivity
        white, expansion = (
            Whitening(protocol, deviations, imaging.drift.get("gain")),
            protocol.expansion(),
        )
        channels = Channels.of({k: white(block) for k, block in imaging.drift.items()}, nuisance)
        rows = protocol.referred(white.on_readings(channels.rows))

        weights = conductor.brain.tissue_volumes
        if (first := imaging.first) is not None:
            distance = np.linalg.norm(conductor.brain.nodes - first.centre, axis=1)
            weights = weights * (distance > min(first.radius + _APART, np.median(distance)))
        probes = imaging.balls.probes(weights, _PLACES, _SPACING)
        fluid = [2 * growth.displaced_csf(conductor, x, 0.01, sigma)[:, 0] for x in probes.points]
        changes = [
            Change("blood", "brain", probes.changes.tocsr()),
            Change("csf", "csf", np.column_stack(fluid)),
            Change("swelling", "scalp", random_fields.side_to_side),
            Change("pooling", "csf", random_fields.second_harmonics),
            Change("pressure", "scalp", random_fields.second_harmonics),
        ]
        blocks = solution.by_changes(changes, sigma)

        shift, contact = expansion @ solution.by_shifts, expansion @ solution.by_contacts
        gain = ChannelGains(protocol, solution.products).matrix
        refits = [
            *np.hsplit(_REFIT["shift"] * shift, 2),
            _REFIT["contact"] * contact,
            _REFIT["gain"] * gain,
        ]
        turn = {name: expansion @ blocks[name] for name in ("swelling", "pooling", "pressure")}
        turn["posture"] = imaging.drift.get("posture", 0 * turn["swelling"])
        seen = rows @ expansion
        return cls(
            channels,
            rows,
            seen @ imaging.by_growth,
            probes.points,
            seen @ blocks["blood"],
            seen @ blocks["csf"],
            np.transpose(refits),
            stacked(turn | {"shift": shift, "contact": contact}, _TURN),
            imaging.growth_size_error,
        )

    def new_bleed(self, place: int) -> Floats:
        """Return columns for each m³ of a new bleed about one place, whatever its shape."""
        near = np.argsort(np.linalg.norm(self.places - self.places[place], axis=1))[1:7]
        own = self.blood[:, [place]]
        return np.hstack([own, self.csf[:, [place]], 0.2 * (self.blood[:, near] - own)])
