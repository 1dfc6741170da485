"""A baseline, made ready for the frames that follow it: their screen, model and tracker."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.formats.recordings.recording import Recording
from eit_oed.imaging.difference import Imaging
from eit_oed.monitoring import model
from eit_oed.monitoring.events import Event
from eit_oed.monitoring.history import Block
from eit_oed.monitoring.patterns import Patterns
from eit_oed.monitoring.tracker import Estimate, Tracker
from eit_oed.runs import measurements
from eit_oed.runs.imaging import check_calibration
from eit_oed.runtime import stop
from eit_oed.screening import whole_recordings
from eit_oed.screening.left_out import Place
from eit_oed.screening.screen import OTHER_CURRENT, FrameSequence
from eit_oed.study import lesions
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

_RESTLESS = 1.3
"""Drift that is so many times the assumed one draws a warning."""
_QUIETEST = 0.5
"""A noise that was measured on the baseline may have this part of that variance."""


class Watch:
    """What `monitor` and `Model.monitor` share. Without times there is no tracker."""

    def __init__(
        self,
        experiment: Experiment,
        source: str,
        baseline: Recording,
        listener: Callable[[Block], None] = lambda _frame: None,
    ) -> None:
        """The `listener` is given each frame as the tracker counts it."""
        self._listener = listener
        study, timed = experiment.setup.study, baseline.times is not None
        self.assumed = lesions.assumptions(experiment.setup)
        if timed and not self.assumed.nuisance.living:
            self.assumed = replace(self.assumed, nuisance=lesions.living(self.assumed.nuisance))
        allowed = self.assumed.nuisance.stated
        if timed:  # an electrode that is put back is an event, and no fault
            allowed |= {k: max(size, allowed.get(k, 0.0)) for k, size in model.REFIT.items()}
        self.screen = screen = measurements.screen_for(experiment, source, baseline, allowed)
        self.findings = findings = measurements.no_findings(experiment)
        self._sequence = FrameSequence(screen, findings, None, follows=timed)
        whole_recordings.note_lasting(screen, source, baseline, findings)
        sound, changes, gains = whole_recordings.sound_frames(
            self._sequence, source, baseline, findings
        )
        if not timed:
            names = [whole_recordings.name_of(baseline, index) for index in sound]
            changes = whole_recordings.without_steps(
                screen, source, names, changes, findings, first=True
            )
        protocol, self.keep, (frames,) = whole_recordings.completed(
            screen, [changes], source, findings
        )
        self.baseline: Floats = frames.mean(axis=0)
        self.experiment = experiment.reading(protocol)

        white = None
        if self.assumed.nuisance.living and len(frames) > 1:
            white = screen.white_noise(changes)[self.keep]
        measured = measurements.with_noise(
            self.experiment, [self.baseline[None], frames], source, white
        )
        stop.check(experiment.comm)
        self.imaging = Imaging(self.experiment.forwards[0], measured.data, self.assumed)
        check_calibration(self.imaging)

        self.tracker: Tracker | None = None
        self.during_baseline: Estimate | None = None
        self._current, self._least = gains[0], _QUIETEST if study.noise.std == "auto" else 1.0
        if baseline.times is not None:
            times = baseline.times[sound].tolist()
            deviations = measured.data.noise.deviations / np.sqrt(1 + 1 / len(frames))
            interval = float(np.median(np.diff(times))) if sound[1:] else 0.0
            interval = interval or study.monitor.interval
            nuisance = self.assumed.nuisance
            patterns = Patterns.of(self.imaging, self.baseline, deviations, nuisance, interval)
            self.tracker = Tracker(patterns, study.monitor.false_alarm_every)
            for time, change, gain in zip(times, changes, gains, strict=True):
                stop.check(experiment.comm)
                self._track(time, change[self.keep], gain)
                estimate = self.tracker.estimate(time)
            self.during_baseline = _judged(estimate) if len(self.tracker.history) > 1 else None

    def take(
        self, raw: Floats, place: Place, time: float | None = None, stated: float = 1.0
    ) -> Floats | None:
        """Screen a frame, and give it to any tracker. Its `stated` current is over the baseline's.

        Return its change with NaN for its bad readings, or None if it is of no use.
        """
        if (change := self._sequence(raw, place)) is None:
            return None
        if time is not None:
            self._track(time, change[self.keep], stated * self._sequence.gain)
        return change[self.keep]

    def drift_warning(self) -> str | None:
        """Say so, if the head is more restless than the study assumes."""
        if self.tracker is None or (ratio := self.tracker.drift_ratio) < _RESTLESS:
            return None
        return (
            f"The readings drift {ratio:.1f} times as much as the study's nuisance allows. The "
            "intervals are widened to match, and growth is called later."
        )

    def _track(self, time: float, change: Floats, current: float) -> None:
        assert self.tracker is not None
        factor, self._current = current / self._current, current
        if abs(factor - 1) > OTHER_CURRENT:
            self.tracker.note(Event(time, "current", factor=factor))
        self._listener(self.tracker.add(time, change, self._least / current**2))


def _judged(estimate: Estimate) -> Estimate:
    """Return the estimate at the baseline's end, and warn of any growth in it."""
    if estimate.alarm:
        logger.warning(
            "The bleed grew by about %.1f mL during the baseline. Growth counts from the "
            "baseline's first frame, so it includes that.",
            1e6 * estimate.growth.value,
        )
    return estimate
