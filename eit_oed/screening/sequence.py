"""Screening frame after frame. In a stay, the screen follows the head and the instrument."""

from collections.abc import Sequence

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.screening import layout_match
from eit_oed.screening.faults import Fault, marked
from eit_oed.screening.left_out import Findings, Place
from eit_oed.screening.screen import Screen

OTHER_CURRENT, MOST_CURRENT = 0.1, 5.0
"""From one frame to the next, no head changes all readings by this part: the current has changed.
Beyond that factor, a wrong unit is likelier."""
_MOST_MISSING = 0.3
"""A frame that lacks more of its values, and not for whole electrodes, was cut short."""
_SLOW_FAULTS_EVERY = 20
"""Once in so many frames, every electrode is also compared with the usual frame."""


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
        """That of the last frame to this one, if it was on another scale."""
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
