"""Hours of frames from a simulated patient."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.drift_sources import SLOW
from eit_oed.bayes.error_model import PER_KELVIN, Nuisance
from eit_oed.bayes.noise import Noise
from eit_oed.models.patient import Patient

_OFF_FOR, _PUT_BACK = 300.0, {"shift": 0.002, "contact": 0.5}
"""An electrode is off for so many seconds, and is then put back with these standard deviations."""


@dataclass(frozen=True)
class Scenario:
    """What happens in a stay: the `stay` section of a study, in SI units."""

    duration: float
    interval: float
    growth: float
    start: float
    over: float
    squeeze: float
    drift: float
    tails: float | None
    fever: float
    turns: Sequence[float]
    refits: Sequence[float]

    @property
    def times(self) -> Floats:
        """Of the frames."""
        return np.arange(0, self.duration, self.interval)

    def progress(self, times: Floats) -> Floats:
        """Return the part of the growth that has happened at some times."""
        return np.clip((times - self.start) / max(self.over, 1e-6), 0, 1)


def frames(
    patient: Patient, scenario: Scenario, nuisance: Nuisance, noise: Noise, rng: np.random.Generator
) -> Iterator[tuple[float, Floats]]:
    """Yield each frame with its time. An electrode that is off reads NaN."""
    protocol, sources = patient.protocol, patient.drift | {"scale": patient.volts[:, None]}
    sizes = {name: size for name, size in nuisance.stated.items() if name in sources}
    slow = (*SLOW, "scale")
    states: dict[str, Floats] = {
        name: rng.standard_normal((sources[name].shape[1],)) for name in sizes
    }
    count, refitted = protocol.currents.shape[1], np.zeros(len(patient.volts))
    used = protocol.drives | protocol.reads
    # An electrode that most readings need would leave none.
    dispensable = np.flatnonzero(used.mean(axis=0) <= np.median(used.mean(axis=0)))
    refits = dict(zip(scenario.refits, rng.choice(dispensable, len(scenario.refits)), strict=True))
    for time, done in zip(scenario.times.tolist(), scenario.progress(scenario.times), strict=True):
        grown = done * scenario.growth
        volts = patient.volts + patient.grown @ [grown, grown**2] + done * patient.new_bleeds
        volts += scenario.squeeze * grown * patient.squeezed
        volts += patient.lying[:, sum(turn <= time for turn in scenario.turns) % 4]
        for name, size in sizes.items():
            memory = nuisance.slow_time if name in slow else nuisance.time
            keep = np.exp(-scenario.interval / memory)
            steps = _steps(rng, len(states[name]), scenario.tails)
            states[name] = keep * states[name] + np.sqrt(1 - keep**2) * steps
            volts += scenario.drift * size / np.sqrt(2) * (sources[name] @ states[name])
        off = np.zeros(len(volts), dtype=bool)
        for moment, electrode in list(refits.items()):
            if moment <= time:
                del refits[moment]
                for name, size in _PUT_BACK.items():
                    columns = sources[name][:, electrode::count]
                    refitted += size * columns @ rng.normal(size=columns.shape[1])
            elif moment - _OFF_FOR <= time:
                off |= used[:, electrode]
        volts = (volts + refitted) / (1 + PER_KELVIN * scenario.fever * time / scenario.duration)
        volts += noise.deviations(volts) * rng.normal(size=len(volts))
        yield time, np.where(off, np.nan, volts)


def _steps(rng: np.random.Generator, count: int, tails: float | None) -> Floats:
    """Return numbers of variance one: normal, or Student's with one scale for all of them."""
    scale = 1.0 if tails is None else np.sqrt((tails - 2) / rng.chisquare(tails))
    return scale * rng.normal(size=count)
