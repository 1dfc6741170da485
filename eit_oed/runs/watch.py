"""A baseline, made ready for the frames that follow it: their screen, model and tracker."""

import logging
from dataclasses import replace

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.error_model import Nuisance
from eit_oed.formats.recording import Recording
from eit_oed.imaging.difference import Imaging
from eit_oed.monitoring.patterns import Patterns
from eit_oed.monitoring.tracker import Estimate, Tracker
from eit_oed.runs.imaging import check_calibration
from eit_oed.screening import recordings
from eit_oed.screening.findings import Place
from eit_oed.study import data, lesions
from eit_oed.study.bedside_schema import LIVING
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

_RESTLESS = 1.3
"""Drift that is so many times the assumed one draws a warning."""
_CLEAR = 3.0
"""Growth of so many standard deviations during the baseline is reported."""


class Bedside:
    """What `monitor` and `Model.monitor` share. Without times there is no tracker."""

    def __init__(self, experiment: Experiment, source: str, baseline: Recording) -> None:
        study, timed = experiment.setup.study, baseline.times is not None
        self.screen = screen = data.screen_for(experiment, source, baseline)
        self.findings, self._previous = data.no_findings(experiment), baseline.raw[-1]
        recordings.note_lasting(screen, source, baseline, self.findings)
        sound, changes = recordings.sound_frames(screen, source, baseline, None, self.findings)
        if not timed:
            names = [recordings.name_of(baseline, index) for index in sound]
            changes = recordings.without_steps(
                screen, source, names, changes, self.findings, first=True
            )
        protocol, self.keep, (frames,) = recordings.completed(
            screen, [changes], source, self.findings
        )
        self.baseline: Floats = frames.mean(axis=0)
        self.experiment = experiment.reading(protocol)

        self.assumed = lesions.assumptions(experiment.setup)
        if timed and not self.assumed.nuisance.living:
            self.assumed = replace(self.assumed, nuisance=_living(self.assumed.nuisance))
        white = None
        if self.assumed.nuisance.living and len(frames) > 1:
            white = screen.white_noise(changes)[self.keep]
        measured = data.with_noise(self.experiment, [self.baseline[None], frames], source, white)
        self.imaging = Imaging(self.experiment.forwards[0], measured.data, self.assumed)
        check_calibration(self.imaging)

        self.tracker, self.during_baseline = None, None
        if baseline.times is not None:
            deviations = measured.data.noise.deviations / np.sqrt(1 + 1 / len(frames))
            nuisance, least = self.assumed.nuisance, 0.5 if study.noise.std == "auto" else 1.0
            patterns = Patterns.of(self.imaging, deviations, nuisance)
            self.tracker = Tracker(patterns, nuisance.time, study.monitor.false_alarm_every, least)
            for time, change in zip(baseline.times[sound], changes, strict=True):
                self.tracker.add(float(time), change[self.keep], baseline=True)
            self.during_baseline = self._judged_baseline(self.tracker)

    def screened(self, raw: Floats, place: Place) -> Floats | None:
        """Return a frame's change with NaN for its bad readings, or None if it is of no use."""
        change = recordings.sound_part(self.screen, raw, self._previous, place, self.findings)
        self._previous = raw
        return None if change is None else change[self.keep]

    def drift_warning(self) -> str | None:
        """Say so, if the head is more restless than the study assumes."""
        if self.tracker is None or (ratio := self.tracker.drift_ratio) < _RESTLESS:
            return None
        return (
            f"The readings drift {ratio:.1f} times as much as the study's nuisance allows. The "
            "intervals are widened to match, and growth is called later."
        )

    def _judged_baseline(self, tracker: Tracker) -> Estimate | None:
        if len(tracker.state.history) < 2:
            return None
        found = tracker.estimate()
        if found.alarm or found.growth.value > _CLEAR * found.growth.deviation:
            logger.warning(
                "The bleed grew by about %.1f mL during the baseline. Growth counts from the "
                "baseline's first frame, so it includes that.",
                1e6 * found.growth.value,
            )
        return found


def _living(stated: Nuisance) -> Nuisance:
    """Return the living preset, or what the study states where that is more."""
    logger.warning(
        "Frames with times are taken to come from a living head. Set nuisance.preset = "
        '"living", and any sizes that differ, to silence this.'
    )
    sizes = {key: max(size, getattr(stated, key) or 0) for key, size in LIVING.items()}
    times = {"time": stated.time, "slow_time": stated.slow_time}
    return Nuisance(**sizes | times, living=True)
