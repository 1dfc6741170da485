"""Each frame's own level of noise, from the combinations of its readings that no drift reaches."""

from collections import deque

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.monitoring import model

_RECENT, _USUAL = 12, 60
"""A frame is compared with the calmest of so many, and the usual level is that of so many."""
_CLEAR = 3.0
"""A frame has a level of its own if that is so many standard errors above the usual one."""
_FEWEST = 8


class NoiseLevel:
    """Variances, in units of the stated one."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Floats]] = deque(maxlen=_RECENT)
        self._measured: deque[float] = deque(maxlen=_USUAL)

    def others(self) -> list[tuple[float, Floats]]:
        """Return the level and the readings of the last frame, and of the calmest recent one."""
        if not self._recent:
            return []
        calmest = min(reversed(self._recent), key=lambda frame: frame[0])
        return [self._recent[-1], *[calmest] * (calmest[0] < self._recent[-1][0] / 1.5)]

    def add(
        self, volts: Floats, squares: list[tuple[float, float]], count: int, least: float
    ) -> float:
        """Return a frame's level, which is `least` or more.

        `squares` has the level of each of the `others`, and the mean square of the frame's
        difference from it, over `count` combinations. After a jump, only the last frame is alike.
        """
        level = usual = least
        if squares and count >= _FEWEST:
            own = min(max(square - other, square / 2) for other, square in squares)
            self._measured.append(own)
            usual = max(sorted(self._measured)[len(self._measured) // 3], least)
            level = own if own > usual * (1 + 2 * _CLEAR * np.sqrt(2 / count)) else usual
        self._recent.append((level, volts))
        return usual + model.BURST * (level - usual)
