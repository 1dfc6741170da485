"""The stays on which `power` tries the monitor: simulated ones, or cuts of a pilot recording."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from eit_oed.arrays import Floats
from eit_oed.bayes import noise
from eit_oed.bayes.noise import Noise
from eit_oed.errors import InputError
from eit_oed.imaging.calibration import LINEAR_ERROR
from eit_oed.imaging.difference import Imaging
from eit_oed.imaging.observation import Data
from eit_oed.models import bleeds, patient, stay
from eit_oed.models.forward import Forward, Solution
from eit_oed.monitoring import forecast, model, trials
from eit_oed.monitoring.patterns import Patterns
from eit_oed.monitoring.tracker import Tracker
from eit_oed.monitoring.trials import Outcomes, Stay
from eit_oed.runs.measurements import true_design
from eit_oed.runs.stay.pilot import Pilot
from eit_oed.runtime.parallel import SELF
from eit_oed.study import lesions
from eit_oed.study.experiment import Experiment
from eit_oed.study.setup import Setup

_COVERED = 0.85
"""A cut of a recording is used if it has frames for this part of its time."""


def simulated(
    experiment: Experiment, number: int, draws: Sequence[int], sizes: Floats
) -> list[Outcomes]:
    """Follow some draws of one patient, to whom a monitor is fitted as at the bedside.

    Patients come in pairs, whose tissues and electrodes are off to opposite sides.
    """
    setup, study, settings = experiment.setup, experiment.setup.study, experiment.setup.monitor
    section, sign, seed = study.stay, (-1) ** number, study.noise.seed
    true = true_design(experiment)
    errors = sign * section.tissue_error, sign * section.misplacement
    rng = np.random.default_rng([seed, 0, number // 2])
    head = patient.differing(experiment.conductor, true, errors, rng, SELF)
    person = patient.examine(head, [], 0.0, np.random.default_rng([seed, 1, number]))
    sigma = head.conductor.conductivity
    signals = _signals(setup, head, head.healthy, sigma, draws, sizes, LINEAR_ERROR)

    # A faster instrument's frames are averaged at once, as the monitor would average them.
    root, ramp = np.sqrt(settings.step / settings.interval), min(section.over, settings.within)
    onset = max(section.start, settings.baseline) if study.has_stay else settings.baseline
    end = onset + settings.within
    averaged = Noise(experiment.noise.std / root, experiment.noise.proportion / root)
    keys = section.model_dump(include={"drift", "tails", "turns", "refits"})
    fever = section.fever * end / section.duration
    scenario = stay.Scenario(end + 1e-6, settings.step, 0.0, onset, ramp, 0.0, fever=fever, **keys)
    stays = []
    for draw in draws:
        rng = np.random.default_rng([seed, 2, draw])
        frames = stay.frames(person, scenario, setup.nuisance, averaged, rng)
        changes = np.array([volts for _, volts in frames]) - person.volts
        levels = np.ones(len(changes))
        stays.append(Stay(scenario.times, changes, levels, settings.baseline, onset, ramp))

    first = stays[0].changes[scenario.times <= settings.baseline]
    rest = person.volts + np.nan_to_num(first).mean(axis=0)
    data = Data(rest, noise.stated(averaged, [rest[None]]), rest)
    imaging = Imaging(experiment.forwards[0], data, lesions.assumptions(setup))
    patterns = Patterns.of(imaging, rest, averaged.deviations(rest), setup.nuisance, settings.step)
    fresh = Tracker(patterns, settings.false_alarm_every)
    return [trials.follow(fresh, *both) for both in zip(stays, signals, strict=True)]


@dataclass(frozen=True, eq=False)
class Planting:
    """A pilot recording that has been screened, with the monitor that was fitted to it."""

    pilot: Pilot
    setup: Setup
    starts: Floats
    """The times from which a whole stay can be cut."""

    @classmethod
    def of(cls, experiment: Experiment, path: Path) -> Self:
        """Read a recording, which must hold at least one stay."""
        span = experiment.setup.monitor.span
        remedy = f"A stay needs {span / 60:.0f} min on end. Give more, or lower monitor.baseline."
        pilot = Pilot(experiment, path, remedy)
        times, covered = np.array([block.time for block in pilot.blocks]), pilot.covered
        last = np.searchsorted(times, times + span, "right") - 1
        whole = times[last] - times >= span - 2 * max(pilot.interval, model.MINUTE)
        if not (starts := times[whole & (covered[last] - covered >= _COVERED * span)]).size:
            raise InputError(f"{path} has frames for {covered[-1] / 60:.0f} min. {remedy}")
        return cls(pilot, experiment.setup, starts)

    @property
    def stays(self) -> int:
        """How many it holds that do not overlap."""
        count, free = 0, -np.inf
        for start in self.starts:
            if start >= free:
                count, free = count + 1, start + self.setup.monitor.span - self.pilot.interval
        return count

    @property
    def watched(self) -> float:
        """For how long the monitor had frames after its baseline, and could raise a false alarm."""
        times, covered = [block.time for block in self.pilot.blocks], self.pilot.covered
        first = self.pilot.start + self.pilot.course["course"]["times"][0]
        return float(max(covered[-1] - np.interp(first, times, covered), self.pilot.interval))

    def expected(self) -> float:
        """Return the growth that the monitor should call, by the drift that it has learned here."""
        tracker = self.pilot.watch.tracker
        assert tracker is not None
        settings = replace(self.setup.monitor, interval=self.pilot.interval)
        frames = self.pilot.usual_weight * settings.step / settings.interval
        rng = np.random.default_rng(0)
        return forecast.least_called(tracker.modes, tracker.drift, settings, frames, rng)

    def follow(self, draws: Sequence[int], places: Floats, sizes: Floats) -> list[Outcomes]:
        """Follow some draws, each in the cut that begins at a part of the way through."""
        watch, blocks, settings = self.pilot.watch, self.pilot.blocks, self.setup.monitor
        assert watch.tracker is not None
        imaging, patterns = watch.imaging, watch.tracker.patterns
        timing = settings.baseline, settings.baseline, min(forecast.RAMP, settings.within)
        error = float(np.hypot(LINEAR_ERROR, patterns.size_error))
        head, sigma = imaging.forward, imaging.calibration.conductivity
        signals = _signals(self.setup, head, imaging.reference, sigma, draws, sizes, error)
        fresh = Tracker(patterns, settings.false_alarm_every)
        times = np.array([block.time for block in blocks])
        changes = np.array([block.volts for block in blocks])
        levels = 1 / np.array([block.weight for block in blocks])
        outcomes = []
        for place, signal in zip(places, signals, strict=True):
            since = times - self.starts[int(place * len(self.starts))]
            cut = (since >= 0) & (since <= settings.span)
            quiet = Stay(since[cut], changes[cut], levels[cut], *timing)
            outcomes.append(trials.follow(fresh, quiet, signal))
        return outcomes


def _signals(
    setup: Setup,
    head: Forward,
    solution: Solution,
    sigma: Floats,
    draws: Sequence[int],
    sizes: Floats,
    error: float,
) -> Floats:
    """Return the readings' change (draws, sizes, readings) by each draw's own way of growing.

    The ways are spread evenly, and are not the monitor's hypotheses. Each signal is off by a factor
    whose logarithm has the deviation `error`.
    """
    with warnings.catch_warnings(action="ignore"):  # Sobol's points are best in powers of two
        sobol = qmc.Sobol(bleeds.DRAWS, seed=setup.study.noise.seed + 1)
        numbers = sobol.random(max(draws) + 1)[list(draws)]
    volumes, each = np.tile(sizes, len(draws)), np.repeat(numbers, len(sizes), axis=0)
    grown = bleeds.grown_by(head.conductor, setup.lesions[0][0], sigma, model.BLEEDS, volumes, each)
    products = solution.by_changes(grown.changes("growth"), sigma)["growth"]
    signals = head.design.protocol.expansion() @ products * volumes
    return (signals * np.exp(error * ndtri(each[:, 0]))).T.reshape(len(draws), len(sizes), -1)
