"""`Monitor`: following a recording from a program, one frame at a time."""

import logging
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from eit_oed.arrays import Floats
from eit_oed.bayes import detection
from eit_oed.bayes.posterior import Posterior
from eit_oed.errors import InputError
from eit_oed.formats.recording import Recording
from eit_oed.imaging.filters import HALF_WIDTH, Volume
from eit_oed.imaging.lesion_fit import LesionFitter
from eit_oed.runs import stay_log
from eit_oed.runs.imaging import grown_entry, lesion_entry
from eit_oed.runs.watch import Bedside
from eit_oed.runtime import locking
from eit_oed.runtime.parallel import SELF
from eit_oed.screening import plausibility
from eit_oed.screening.findings import Place
from eit_oed.study import arguments
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

_FREE = 1.0
"""In volts: the standard deviation of a reading that is left out."""


class _Pair(NamedTuple):
    image: Floats
    lesion: dict[str, Any] | None


class Frame(_Pair):
    """What a `Monitor` sees at one frame. It unpacks into `image` and `lesion`.

    Attributes:
        image: This frame's change of conductivity at `Model.brain_nodes` in S/m, shape (n,). It is
            the posterior mean (3.3) under the study's prior.
        lesion: As in the result of `reconstruct`, but from the linear model. None if there is none.
        alarm: Whether the first bleed has grown. Without a first bleed, whether one has begun.
        growth: The growth since the baseline began, in m³.
        growth_interval: Its 90 % interval (low, high), in m³.
        new_bleed: With times: a bleed away from the first, as in the result of `monitor`, or None.
        sound: False if the frame was left out. The growth and the alarm are then as they were.
    """

    alarm: bool = False
    growth: float = 0.0
    growth_interval: tuple[float, float] = (-np.inf, np.inf)
    new_bleed: dict[str, Any] | None = None
    sound: bool = True


class Monitor:
    """A baseline, made ready by `Model.monitor`. Calling it with a frame solves nothing.

    With times it filters the frames in time, as the command `monitor` does. Without, it judges
    each frame alone. Bad readings are left out, and each fault is logged once as a warning.
    """

    def __init__(
        self, experiment: Experiment, baseline: ArrayLike, times: ArrayLike | None = None
    ) -> None:
        protocol = experiment.design.protocol
        self._count, self._head = len(protocol.references), experiment.conductor.head
        given = arguments.numbers("baseline", baseline, None, gaps=True)
        shape = (*(max(length, 1) for length in given.shape[:-1][:1]), self._count)
        frames = np.atleast_2d(arguments.numbers("baseline", given, shape, gaps=True))
        clock = None
        if times is not None:
            clock = arguments.numbers("times", np.atleast_1d(times), (len(frames),))
            if np.any(np.diff(clock) < 0):
                raise InputError("times go back. Give the frames in the order of time.")
        self._bedside = bedside = Bedside(
            experiment, "baseline", Recording(protocol, frames, times=clock)
        )
        self._start, self._time = (0.0, 0.0) if clock is None else map(float, clock[[0, -1]])
        self._frames = self._told = 0
        self._restless = False
        self._tell()
        prior = experiment.setup.priors[0]
        jacobian = prior.on_unknowns(bedside.imaging.jacobian.columns.T)
        self._gain = Posterior(prior, jacobian, jacobian[:, :0]).mean(np.eye(len(jacobian)))
        self._last = Frame(np.zeros(len(self._gain)), None)
        self._fitter = lru_cache(2)(self._fitter_without)
        self._fitter(np.zeros(len(bedside.baseline), dtype=bool).tobytes())

    def __call__(self, volts: ArrayLike, time: float | None = None) -> Frame:
        """Take in one frame.

        Args:
            volts: Its readings in volts, shape (readings,). NaN marks one that is missing.
            time: In seconds, on the clock of the baseline's times. Give it if those were given.

        Returns:
            The frame's image, and the growth and the alarm so far.

        Raises:
            InputError: If the frame has another shape, unit or gain than the baseline, or if its
                time is missing or goes back.

        Example:
            ```python
            seen = monitor(frames[60], time=times[60])
            ```
        """
        bedside, screen = self._bedside, self._bedside.screen
        raw = arguments.numbers("volts", volts, (self._count,), gaps=True)
        plausibility.check_scale("volts", screen.protocol, raw, screen.usual, screen.level)
        with locking.exclusive(SELF):
            self._advance(time)
            change = bedside.screened(raw, Place("volts", str(self._frames)))
            if change is None:
                seen = Frame(np.zeros(len(self._gain)), None)
                vars(seen).update(vars(self._last) | {"sound": False})
            else:
                self._last = seen = self._seen(change)
            self._tell()
        return seen

    def __reduce__(self) -> NoReturn:
        raise InputError(
            "A monitor cannot be copied or sent to another process: it judges each frame by those "
            "before, and a copy would miss the frames that others take. Send the Model, and call "
            "its monitor() there, once for each recording."
        )

    @property
    def events(self) -> list[dict[str, Any]]:
        """The steps so far that were no bleed, as in the result of `monitor`."""
        return stay_log.event_entries(self._bedside, self._start)

    @property
    def screening(self) -> list[dict[str, Any]]:
        """What has been left out so far, as in the result of `monitor`."""
        return self._bedside.findings.entries()

    def _advance(self, time: float | None) -> None:
        if (time is None) != (self._bedside.tracker is None):
            raise InputError("time: give one for each frame and the baseline's times, or neither.")
        if time is not None:
            if (now := float(arguments.numbers("time", time, ()))) < self._time:
                raise InputError(
                    f"time goes back from {self._time:g} to {now:g} s. Keep the order."
                )
            self._time = now
        self._frames += 1

    def _seen(self, change: Floats) -> Frame:
        bedside, imaging = self._bedside, self._bedside.imaging
        fitter, lost = self._fitter(np.isnan(change).tobytes())
        protocol = bedside.experiment.design.protocol
        difference = protocol.referred(
            change + bedside.screen.usual[bedside.keep] - bedside.baseline
        )
        cleaned = imaging.cleaned(np.nan_to_num(difference))
        found = fitter.fit(cleaned, size_error=imaging.calibration.size_error)
        lesion = lesion_entry(self._head, found, bedside.assumed) if found else None
        first, estimate, growth = imaging.forward.conductor.lesion, None, None
        if bedside.tracker is not None:
            bedside.tracker.add(self._time, change)
            estimate = bedside.tracker.estimate()
            growth = estimate.growth
        elif first is not None:
            growth = imaging.growth(cleaned, np.hstack([lost, imaging.columns_of(found)]))
        if first is not None and growth is not None:
            lesion = grown_entry(self._head, first, growth, explains=found is None)
        sound = cleaned - lost @ np.linalg.lstsq(lost, cleaned)[0]
        seen = Frame(self._gain @ sound, lesion)
        self._judge(seen, growth)
        if estimate is not None:
            seen.alarm = estimate.alarm
            seen.new_bleed = stay_log.new_bleed_entry(self._head, estimate, self._start)
        return seen

    @staticmethod
    def _judge(seen: Frame, growth: Volume | None) -> None:
        """Fill in the growth, and the alarm as one frame alone would raise it."""
        if growth is not None:
            seen.growth, seen.growth_interval = growth.value, growth.interval
            seen.alarm = growth.value > detection.THRESHOLD * growth.deviation
        elif seen.lesion is not None:
            key = "growth" if "growth" in seen.lesion else "volume"
            seen.growth, (low, high) = seen.lesion[key], seen.lesion[f"{key}_interval"]
            deviation = (seen.growth - low) / HALF_WIDTH
            seen.growth_interval = low, high
            seen.alarm = key == "volume" or bool(seen.growth > detection.THRESHOLD * deviation)

    def _fitter_without(self, marked: bytes) -> tuple[LesionFitter, Floats]:
        """Return the fitter for a frame that lacks some readings, and the columns of those."""
        imaging, missing = self._bedside.imaging, np.frombuffer(marked, dtype=bool)
        ones = _FREE * (np.flatnonzero(missing)[:, None] == np.arange(len(missing)))
        lost = imaging.cleaned(imaging.forward.design.protocol.referred(ones).T)
        return imaging.fitter.ignoring(lost) if missing.any() else imaging.fitter, lost

    def _tell(self) -> None:
        if len(self._bedside.findings.found) > self._told:
            for sentence in self._bedside.findings.sentences()[self._told :]:
                logger.warning("%s", sentence)
            self._told = len(self._bedside.findings.found)
        if not self._restless and (warning := self._bedside.drift_warning()):
            self._restless = True
            logger.warning("%s", warning)
