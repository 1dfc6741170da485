"""The screen that every frame passes: against the model, a usual frame and the frame before."""

import warnings
from collections.abc import Sequence

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes import noise as noises
from eit_oed.bayes.drift_sources import IN_INSTRUMENT, RANDOM_FIELDS
from eit_oed.bayes.error_model import Nuisance, Sizes, stacked
from eit_oed.bayes.noise import Noise
from eit_oed.bayes.protocol import Protocol
from eit_oed.models.drift import drift_jacobians
from eit_oed.models.forward import Forward
from eit_oed.screening import faults, layout_match
from eit_oed.screening.faults import Fault, marked
from eit_oed.screening.left_out import Findings, Place
from eit_oed.screening.outliers import Harm, OutlierTest, Suspect

# For a `Screen`.
_TISSUES = {"scalp": 0.1, "skull": 0.1, "csf": 0.1, "brain": 0.1}
_ANY_CHANGE = _TISSUES | {"shift": 1e-3, "contact": 1.0, "scale": 0.1, "gain": 3e-4}
"""What any head may do between two frames, generously, whatever a study says."""
_MODEL_ERRORS = {name: 3 * size for name, size in _ANY_CHANGE.items()} | {"gain": 0.01}
"""By how much the model may differ from any head."""
_CORRELATION_LENGTH = 0.03
"""Of the tissues' changes in both, in metres."""
_MISFIT, _TOLERATED_MISFIT = 0.005, 0.2
"""Of one reading against the model, relative: its usual error, and the least that is a fault."""
_TOLERATED_CHANGE = 0.1
"""An error below this part of the real change does no harm."""
_TOLERATED_DRIFT = 0.003
"""Nor does one below this part of its reading, unless it is all of an electrode's."""
_USUAL_NOISE, _TOLERATED_NOISE = 2.0, 12.0
"""A frame with over `_USUAL_NOISE` times the usual noise is noisy as a whole, as in a burst of hum.
Some channels always get more of that, so errors up to `_TOLERATED_NOISE` times the excess pass."""
_NULL = 0.03
"""A reading below this part of the usual size is near a null. Instruments that demodulate to a
magnitude and a sign err there by as much as the reading, when it crosses zero."""
_MOST_FRAMES = 120
"""So many frames are enough to tell the usual one."""

# For a `FrameSequence`.
OTHER_CURRENT, MOST_CURRENT = 0.1, 5.0
"""From one frame to the next, no head changes all readings by this part: the current has changed.
Beyond that factor, a wrong unit is likelier."""
_MOST_MISSING = 0.3
"""A frame that lacks more of its values, and not for whole electrodes, was cut short."""
_SLOW_FAULTS_EVERY = 20
"""Once in so many frames, every electrode is also compared with the usual frame."""


class Screen:
    """Finds the faults of frames that are like those of one recording."""

    def __init__(
        self,
        forward: Forward,
        protocol: Protocol,
        recording: Floats,
        noise: Noise | None,
        changes: Sizes,
    ) -> None:
        """`recording` (frames, readings) is as in its file. It gives the noise if that is None.

        Drift of the sizes `changes` is never taken for a fault.
        """
        self.protocol, self._resistance = protocol, forward.healthy.resistance
        self._model = protocol.measure(self._resistance)
        self._rails = np.empty((0, len(self._model)))
        self.learn_rails(recording)
        some = recording[:: 1 + len(recording) // _MOST_FRAMES]
        evident = [self.evident(raw) for raw in some]
        frames = np.array([self.without(*both) for both in zip(some, evident, strict=True)])
        usual = usual_frame(protocol, frames)
        self.deviations = (
            noises.between_frames(protocol.referred(frames - usual), usual)
            if noise is None
            else noise.deviations(np.where(np.isnan(usual), self._model, usual))
        )
        """Of one frame's white noise."""
        self._least = 1.0 if noise else 0.01
        scale = _scale(protocol, usual, self._model)
        self._model, self._resistance = scale * self._model, scale * self._resistance
        unit_sizes = dict.fromkeys(["shift", *RANDOM_FIELDS, *IN_INSTRUMENT], 1.0)
        sources = Nuisance(unit_sizes, length=_CORRELATION_LENGTH)
        sigma, volts = forward.conductor.conductivity, self._model / scale
        blocks = drift_jacobians(forward, forward.healthy, sigma, sources, protocol, volts)
        blocks = {name: scale * block for name, block in blocks.items()}

        sizes = np.abs(self._model) + np.median(np.abs(self._model))
        deviations = np.hypot(self.deviations, _MISFIT * sizes)
        test = OutlierTest(
            protocol, sizes, deviations, stacked(blocks, _MODEL_ERRORS), blocks["gain"]
        )
        misfit = protocol.referred(usual - self._model)

        def harms(suspect: Suspect, errors: Floats) -> bool:
            return _exceeds(errors, _TOLERATED_MISFIT * sizes, suspect)

        fullest = evident[np.argmax(np.isfinite(frames).sum(axis=1))]
        always = [fault for fault in fullest if np.isnan(usual[fault.readings]).all()]
        self.lasting = always + self._named(test, misfit, self._model, harms, 1.0)
        """The faults of the usual frame."""
        self.usual = self._model + protocol.referred(self.without(misfit, self.lasting))
        """That frame, with NaN for its bad readings."""
        blocks["scale"] = np.where(np.isnan(self.usual), self._model, self.usual)[:, None]
        self._sizes = np.abs(blocks["scale"][:, 0])
        null = (self._sizes < _NULL * np.median(self._sizes)) & (protocol.references < 0)
        deviations = np.hypot(2**0.5 * self.deviations, null * self._sizes / 3)
        allowed = {name: changes[name] for name in IN_INSTRUMENT if name in changes}
        allowed |= {name: max(size, changes.get(name, 0.0)) for name, size in _ANY_CHANGE.items()}
        self._test = OutlierTest(
            protocol, sizes, deviations, stacked(blocks, allowed), blocks["gain"]
        )

    @property
    def level(self) -> float:
        """The usual deviation of a reading."""
        return float(np.median(self.deviations))

    def evident(self, raw: Floats, previous: Floats | None = None) -> list[Fault]:
        """Return the faults that a frame's digits give away."""
        return faults.evident(self.protocol, raw, self._model, previous, self._rails)

    def learn_rails(self, recording: Floats) -> None:
        """Note where a recording is clipped, for its frames and for all later ones."""
        some = recording[:: 1 + len(recording) // _MOST_FRAMES]
        self._rails = np.vstack([self._rails, faults.rails(self.protocol, some)])

    def between(self, change: Floats, averaging: float = 1.0) -> list[Fault]:
        """Return the faults in the difference of two frames, or of two means of so many."""

        def harms(suspect: Suspect, errors: Floats) -> bool:
            real = np.abs(self.protocol.referred(change - errors))
            drift = _TOLERATED_DRIFT * self._sizes * (suspect.part in ("value", "pair", "pattern"))
            excess = max(self._test.variance(change - errors) - _USUAL_NOISE**2, 0.0)
            noise = _TOLERATED_NOISE * np.sqrt(2 * excess) * self.deviations
            tolerated = _TOLERATED_CHANGE * (real + np.nanmedian(real)) + drift + noise
            return _exceeds(errors, tolerated, suspect)

        return self._named(self._test, change, self.usual, harms, self._least / averaging)

    def white_noise(self, frames: Floats) -> Floats:
        """Return the deviations of what no change of the head explains, from frame to frame."""
        changes = np.diff(frames[:_MOST_FRAMES], axis=0)
        return self.deviations * np.sqrt(np.mean([self._test.variance(c) for c in changes]))

    @staticmethod
    def without(values: Floats, found: Sequence[Fault]) -> Floats:
        """Return readings with NaN for those that have a fault."""
        return np.where(marked(found, len(values)), np.nan, values)

    def _named(
        self, test: OutlierTest, change: Floats, expected: Floats, harms: Harm, least: float
    ) -> list[Fault]:
        if not (suspects := test(change, harms, least)):
            return []
        errors = test.errors(change, suspects)
        named = [faults.diagnosed(self.protocol, one, expected, errors) for one in suspects]
        return faults.with_swaps(named, self.protocol, self._resistance, np.nan_to_num(errors))


class FrameSequence:
    """Takes the frames of one recording in their order, and notes what it leaves out.

    Without `follows`, each is compared with the screen's usual frame. With it, each is compared
    with the last sound one. Hours of drift then pass for no fault, however quiet the instrument.
    """

    def __init__(
        self, screen: Screen, findings: Findings, previous: Floats | None, *, follows: bool
    ) -> None:
        """`previous` is the frame before the first, as in its file."""
        self._screen, self._findings, self._follows = screen, findings, follows
        self._previous, self._count = previous, 0
        self._recent: Floats = 0 * screen.usual
        """The last sound frame's change from the usual one."""
        self._ratio: float | None = None
        """The last frame's ratio to what was expected, if it was on another scale."""
        self.gain = 1.0
        """The current that flows, over the one that the recording states."""

    def __call__(self, raw: Floats, place: Place) -> Floats | None:
        """Return a frame's change from the usual one, with NaN for what is bad, or None if most is.

        It is scaled to the stated current.
        """
        screen, protocol = self._screen, self._screen.protocol
        found, self._previous = screen.evident(raw, self._previous), raw
        found = [fault for fault in found if np.isfinite(screen.usual[fault.readings]).any()]
        values = screen.without(raw, found)
        whole = self._incomplete(raw, found) or self._other_scale(values)
        change = protocol.referred(values / self.gain - screen.usual)
        if whole is None:
            found += self._outliers(change) if np.isnan(change).mean() < 0.5 else []
            for fault in found:
                self._findings.add(fault, place)
            if marked(found, len(raw))[np.isfinite(screen.usual)].mean() <= 0.5:
                change = protocol.referred(screen.without(change, found))
                self._recent = change if self._follows else self._recent
                return change
        self._findings.add(whole or "mostly bad", place._replace(frame=place.frame or "1"))
        return None

    def _incomplete(self, raw: Floats, found: Sequence[Fault]) -> str | None:
        if not np.nan_to_num(raw).any():
            return "empty"
        gaps = [fault for fault in found if fault.kind == "missing" and not fault.electrodes]
        share = marked(gaps, len(raw))[np.isfinite(self._screen.usual)].mean()
        return "cut short" if share > _MOST_MISSING else None

    def _other_scale(self, values: Floats) -> str | None:
        """Say so, if a frame is on another scale. In a stay, a second such frame sets the gain."""
        screen, tolerance = self._screen, [OTHER_CURRENT] * self._follows
        now, expected = values / self.gain, screen.usual + self._recent
        ratio = layout_match.other_scale(screen.protocol, now, expected, screen.level, *tolerance)
        if self._follows and ratio and self._ratio:
            again = abs(ratio / self._ratio - 1) < OTHER_CURRENT
            if again and 1 / MOST_CURRENT < self.gain * ratio < MOST_CURRENT:
                self.gain, ratio = self.gain * ratio, None
        self._ratio = ratio
        return None if ratio is None else "on another scale"

    def _outliers(self, change: Floats) -> list[Fault]:
        """Test a change against the recent one, and what that lacks against the usual frame."""
        screen, self._count = self._screen, self._count + 1
        found = screen.between(screen.protocol.referred(change - self._recent))
        untested = np.isnan(self._recent) & np.isfinite(change)
        slow = self._follows and self._count % _SLOW_FAULTS_EVERY == 0
        if slow or untested.any():
            others = screen.between(screen.protocol.referred(screen.without(change, found)))
            found += [
                fault
                for fault in others
                if untested[fault.readings].mean() > 0.5 or (slow and len(fault.electrodes) == 1)
            ]
        return found


def usual_frame(protocol: Protocol, frames: Floats) -> Floats:
    """Return each reading's median over frames with gaps, whatever their potentials' references."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        usual = np.nanmedian(protocol.referred(frames), axis=0)
        for _ in range(3 * (len(frames) > 1)):
            usual = usual + np.nanmedian(protocol.referred(frames - usual), axis=0)
    return usual


def _exceeds(errors: Floats, tolerated: Floats, suspect: Suspect) -> bool:
    """Tell whether a suspect's errors are beyond what is tolerated, in the 2-norm."""
    readings = suspect.readings[np.isfinite((errors + tolerated)[suspect.readings])]
    return bool(np.linalg.norm(errors[readings]) > np.linalg.norm(tolerated[readings]))


def _scale(protocol: Protocol, measured: Floats, model: Floats) -> float:
    """Return the usual ratio of the larger undriven readings to the model's."""
    undriven = ~protocol.two_point
    known = np.isfinite(measured) & (undriven | (undriven.sum() < 6))
    measured, model = (protocol.referred(np.where(known, v, np.nan)) for v in (measured, model))
    if not np.isfinite(model).any():
        return 1.0
    large = np.abs(model) >= np.nanmedian(np.abs(model))
    return float(np.median(measured[large] / model[large])) or 1.0
