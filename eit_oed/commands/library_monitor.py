"""`Monitor`: following a recording from a program, one frame at a time."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from eit_oed.arrays import Floats
from eit_oed.bayes import detection
from eit_oed.bayes.posterior import Posterior
from eit_oed.errors import InputError
from eit_oed.formats.recordings.recording import Recording
from eit_oed.imaging.filters import HALF_WIDTH
from eit_oed.imaging.lesion_fit import LesionFitter
from eit_oed.runs.imaging import grown_entry, lesion_entry
from eit_oed.runs.stay.frame_loop import StayLog
from eit_oed.runs.stay.watch import Watch
from eit_oed.runtime import locking
from eit_oed.runtime.parallel import SELF
from eit_oed.screening import layout_match
from eit_oed.screening.left_out import Place
from eit_oed.screening.screen import MOST_CURRENT
from eit_oed.study import arguments
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

_FREE = 1.0
"""In volts: the standard deviation of a reading that is left out."""


class _Pair(NamedTuple):
    image: Floats
    lesion: dict[str, Any] | None


@dataclass(frozen=True)
class _Verdict:
    """What a `Frame` holds beside its pair."""

    alarm: bool = False
    growth: float = 0.0
    growth_interval: tuple[float, float] = (-np.inf, np.inf)
    new_bleed: dict[str, Any] | None = None
    sound: bool = True
    blind: bool = False
    blind_reason: str | None = None
    blind_since: float | None = None
    evidence: float | None = None


class Frame(_Pair):
    """What a `Monitor` sees at one frame. It unpacks into `image` and `lesion`.

    Attributes:
        image: This frame's change of conductivity at `Model.brain_nodes` in S/m, shape (n,). It is
            the posterior mean (3.3) under the study's prior.
        lesion: As in the result of `reconstruct`, but from the linear model. None if there is none.
        blind: Whether the monitor cannot tell if the bleed grows. Look at this first.
        blind_reason: Why it cannot, in words.
        blind_since: With times: since when, in seconds from the baseline's first frame.
        alarm: Whether the first bleed has grown. Without a first bleed, whether one has begun.
        growth: The growth since the baseline began, in m³.
        growth_interval: Its 90 % interval (low, high), in m³.
        evidence: With times: the alarm's statistic, as in the result of `monitor`.
        new_bleed: With times: a bleed away from the first, as in the result of `monitor`, or None.
        sound: False if the frame was left out. With times, the growth then rests on the earlier
            frames, and its interval opens. Without, the monitor is blind.
    """

    alarm: bool
    growth: float
    growth_interval: tuple[float, float]
    new_bleed: dict[str, Any] | None
    sound: bool
    blind: bool
    blind_reason: str | None
    blind_since: float | None
    evidence: float | None

    def __new__(cls, image: Floats, lesion: dict[str, Any] | None, **verdict: Any) -> Self:
        """Take the other attributes by name."""
        frame = super().__new__(cls, image, lesion)
        vars(frame).update(vars(_Verdict(**verdict)))
        return frame

    def __repr__(self) -> str:
        named = {"blind": self.blind, **vars(self), **self._asdict()}
        return f"Frame({', '.join(f'{name}={value!r}' for name, value in named.items())})"

    @classmethod
    def _make(cls, iterable: Iterable[Any]) -> Self:  # type: ignore[override]
        return cls(*iterable)

    def _asdict(self) -> dict[str, Any]:
        return {"image": self.image, "lesion": self.lesion, **vars(self)}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    __replace__ = _replace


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
        recording = Recording(protocol, frames, times=clock)
        self._watch = watch = Watch(experiment, "baseline", recording)
        self._log = None if clock is None else StayLog(watch, float(clock[0]))
        self._time, self._frames = 0.0 if clock is None else float(clock[-1]), 0
        self._told = self._told_currents = 0
        self._restless = False
        self._tell()
        prior = experiment.setup.priors[0]
        jacobian = prior.on_unknowns(watch.imaging.jacobian.columns.T)
        self._gain = Posterior(prior, jacobian, jacobian[:, :0]).mean(np.eye(len(jacobian)))
        self._last = Frame(np.zeros(len(self._gain)), None)
        self._fitter = lru_cache(2)(self._fitter_without)
        self._fitter(np.zeros(len(watch.baseline), dtype=bool).tobytes())

    def __call__(self, volts: ArrayLike, time: float | None = None) -> Frame:
        """Take in one frame.

        Args:
            volts: Its readings in volts, shape (readings,). NaN marks one that is missing.
            time: In seconds, on the clock of the baseline's times. Give it if those were given.

        Returns:
            The frame's image, and the growth and the alarm so far.

        Raises:
            InputError: If the frame has another shape, unit or gain than the baseline, or if its
                time is missing or goes back. With times, the current may change up to fivefold.

        Examples:
            >>> monitor = model.monitor(model.voltages())
            >>> seen = monitor(model.voltages())
            >>> seen.blind, seen.alarm, seen.lesion
            (False, False, None)
        """
        screen, most = self._watch.screen, 1.0 if self._log is None else MOST_CURRENT
        raw = arguments.numbers("volts", volts, (self._count,), gaps=True)
        layout_match.check_scale("volts", screen.protocol, raw, screen.usual, screen.level, most)
        with locking.exclusive(SELF):
            self._advance(time)
            place = Place("volts", str(self._frames))
            seen = self._alone(raw, place) if self._log is None else self._in_time(raw, place)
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
        return self._log.events() if self._log else []

    @property
    def screening(self) -> list[dict[str, Any]]:
        """What has been left out so far, as in the result of `monitor`."""
        return self._watch.findings.entries()

    def _advance(self, time: float | None) -> None:
        if (time is None) != (self._log is None):
            raise InputError("time: give one for each frame and the baseline's times, or neither.")
        if time is not None:
            if (now := float(arguments.numbers("time", time, ()))) < self._time:
                raise InputError(
                    f"time goes back from {self._time:g} to {now:g} s. Keep the order."
                )
            self._time = now
        self._frames += 1

    def _in_time(self, raw: Floats, place: Place) -> Frame:
        """Judge a frame by all those before it."""
        log = self._log
        assert log is not None
        change, estimate = log.add(self._time, raw, place)
        first = self._watch.imaging.forward.conductor.lesion
        seen = Frame(0 * self._last.image, None)
        if change is not None:
            seen = self._pictured(change, fit=first is None)[0]
            if first is not None:
                explains = estimate.new_bleed is None
                lesion = grown_entry(self._head, first, estimate.growth, explains=explains)
                seen = Frame(seen.image, lesion)
        spell = log.blind or {}
        return seen._replace(
            alarm=estimate.alarm,
            growth=estimate.growth.value,
            growth_interval=estimate.growth.interval,
            evidence=estimate.evidence,
            new_bleed=log.new_bleed,
            sound=change is not None,
            blind=bool(spell),
            blind_reason=spell.get("reason"),
            blind_since=spell.get("time"),
        )

    def _alone(self, raw: Floats, place: Place) -> Frame:
        """Judge a frame by the baseline alone."""
        if (change := self._watch.take(raw, place)) is None:
            reason = f"the frame is {self._watch.findings.last_loss}"
            nothing = {"image": 0 * self._last.image, "lesion": None, "sound": False}
            return self._last._replace(**nothing, blind=True, blind_reason=reason)
        imaging, (seen, cleaned, avoided) = self._watch.imaging, self._pictured(change, fit=True)
        if (first := imaging.forward.conductor.lesion) is not None:
            growth = imaging.growth(cleaned, avoided)
            lesion = grown_entry(self._head, first, growth, explains=seen.lesion is None)
            alarm = growth.value > detection.THRESHOLD * growth.deviation
            value, interval = growth.value, growth.interval
            seen = Frame(seen.image, lesion, alarm=alarm, growth=value, growth_interval=interval)
        elif seen.lesion is not None:
            key = "growth" if "growth" in seen.lesion else "volume"
            value, (low, high) = seen.lesion[key], seen.lesion[f"{key}_interval"]
            clear = bool(value > detection.THRESHOLD * (value - low) / HALF_WIDTH)
            alarm = key == "volume" or clear
            seen = seen._replace(alarm=alarm, growth=value, growth_interval=(low, high))
        self._last = seen
        return seen

    def _pictured(self, change: Floats, *, fit: bool) -> tuple[Frame, Floats, Floats]:
        """Return a frame's image and any new lesion, its cleaned change, and that one's errors."""
        watch, imaging = self._watch, self._watch.imaging
        fitter, lost = self._fitter(np.isnan(change).tobytes())
        difference = change + watch.screen.usual[watch.keep] - watch.baseline
        referred = watch.experiment.design.protocol.referred(difference)
        cleaned = imaging.cleaned(np.nan_to_num(referred))
        found = fitter.fit(cleaned, size_error=imaging.calibration.size_error) if fit else None
        lesion = lesion_entry(self._head, found, watch.assumed) if found else None
        sound = cleaned - lost @ np.linalg.lstsq(lost, cleaned)[0]
        avoided = np.hstack([lost, imaging.columns_of(found)])
        return Frame(self._gain @ sound, lesion), cleaned, avoided

    def _fitter_without(self, marked: bytes) -> tuple[LesionFitter, Floats]:
        """Return the fitter for a frame that lacks some readings, and the columns of those."""
        imaging, missing = self._watch.imaging, np.frombuffer(marked, dtype=bool)
        ones = _FREE * (np.flatnonzero(missing)[:, None] == np.arange(len(missing)))
        lost = imaging.cleaned(imaging.forward.design.protocol.referred(ones).T)
        return imaging.fitter.ignoring(lost) if missing.any() else imaging.fitter, lost

    def _tell(self) -> None:
        """Log each warning once."""
        findings, currents = self._watch.findings, self._log.current_warnings() if self._log else []
        news = findings.sentences()[self._told :] if len(findings.found) > self._told else []
        news += currents[self._told_currents :]
        self._told, self._told_currents = len(findings.found), len(currents)
        if not self._restless and (warning := self._watch.drift_warning()):
            self._restless, news = True, [*news, warning]
        for sentence in news:
            logger.warning("%s", sentence)
