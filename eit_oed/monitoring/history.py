"""A recording of any length in bounded memory, and how drift correlates its parts.

Frames are averaged in blocks, which are short near the present and grow with their age. All drift
shares one correlation in time, so one change of basis makes the blocks independent.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eit_oed.arrays import Floats, Mask

_SHORTEST = 45.0
"""Frames within so many seconds share a block."""
_GROWTH = 0.25
"""A block spans at most this part of its age."""
_OPENING = 300.0
"""Growth counts from the first frames, so blocks there span at most this, plus their distance."""


@dataclass(frozen=True, eq=False)
class History:
    """Blocks of frames, oldest first. Times are in seconds."""

    starts: Floats
    ends: Floats
    counts: Floats
    means: Floats
    """(blocks, channels)."""

    @classmethod
    def empty(cls, channels: int) -> Self:
        """Return a history without frames."""
        return cls(np.empty(0), np.empty(0), np.empty(0), np.empty((0, channels)))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def times(self) -> Floats:
        """The middle of each block."""
        return (self.starts + self.ends) / 2

    @property
    def interval(self) -> float:
        """The usual time from one frame to the next, of late."""
        steps = np.diff(self.starts)[-12:] / self.counts[:-1][-12:]
        return max(float(np.median(steps)), 1e-3) if steps.size else _SHORTEST

    def extended(self, time: float, frame: Floats, barriers: Floats) -> Self:
        """Add a frame. No two blocks merge across one of the `barriers` in time."""
        history = replace(
            self,
            starts=np.append(self.starts, time),
            ends=np.append(self.ends, time),
            counts=np.append(self.counts, 1),
            means=np.vstack([self.means, frame]),
        )
        while len(history) > 1:
            starts, ends = history.starts[:-1], history.ends[1:]
            allowed = np.minimum(_GROWTH * (time - ends), _OPENING + starts - starts[0])
            fullness = (ends - starts) / np.maximum(allowed, _SHORTEST)
            fullness[((starts[:, None] < barriers) & (barriers <= ends[:, None])).any(axis=1)] = (
                np.inf
            )
            if fullness.min() > 1:
                break
            history = history._merged(int(np.argmin(fullness)))
        return history

    def only(self, keep: Mask) -> Self:
        """Return some of the blocks."""
        return type(self)(self.starts[keep], self.ends[keep], self.counts[keep], self.means[keep])

    def correlation(self, memory: float) -> Floats:
        """Return the covariance of the blocks' means of an Ornstein–Uhlenbeck process."""
        widths = np.maximum((self.ends - self.starts) / memory, 1e-4)
        share = -np.expm1(-widths) / widths
        gaps = np.maximum(self.starts[:, None] - self.ends, self.starts - self.ends[:, None])
        matrix = np.exp(-np.maximum(gaps, 0) / memory) * share * share[:, None]
        np.fill_diagonal(matrix, 2 * (1 - share) / widths)
        return matrix

    def random_walk(self) -> Floats:
        """Return the covariance of a random walk from the first block, which gains 1 a second."""
        return np.minimum.outer(self.times, self.times) - self.times[0]

    def steps(self, moments: Floats) -> Floats:
        """Return a column (blocks,) for each moment: the part of each block from then on."""
        return np.clip(
            (self.ends[:, None] - moments + 1e-6) / (self.ends - self.starts + 1e-6)[:, None], 0, 1
        )

    def contrasts(
        self, correlation: Floats, ignored: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return rows that ignore a constant, and the drift's variance in each.

        The rows are independent, and a frame's noise has the variance one in each. They ignore
        the columns `ignored` too.
        """
        root = 1 / np.sqrt(self.counts)
        blind = np.column_stack([np.ones(len(self)), *([] if ignored is None else ignored.T)])
        vectors, sizes, _ = np.linalg.svd(blind / root[:, None])
        rows = vectors[:, np.sum(sizes > 1e-9) :].T / root
        variances, vectors = np.linalg.eigh(rows @ correlation @ rows.T)
        return vectors.T @ rows, np.maximum(variances, 0)

    def _merged(self, first: int) -> Self:
        pair = slice(first, first + 2)
        merged = self.only(np.arange(len(self)) != first)
        merged.starts[first], merged.counts[first] = self.starts[first], self.counts[pair].sum()
        merged.means[first] = self.counts[pair] @ self.means[pair] / merged.counts[first]
        return merged
