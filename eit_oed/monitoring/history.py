"""The frames so far, as the means of a few blocks: short ones of late, and long ones long ago."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.monitoring import model


@dataclass(frozen=True, eq=False)
class Block:
    """The mean of some frames, each weighted by the inverse of its noise's variance."""

    start: float
    end: float
    time: float
    weight: float
    memory: Floats
    """(3, drift's times): the correlation of the mean's drift with that at its start, with that at
    its end, and with itself."""
    volts: Floats
    """NaN for a reading that any of the frames lacks."""
    values: Floats
    """The same in the modes."""

    @classmethod
    def of(cls, time: float, weight: float, volts: Floats, values: Floats, count: int) -> Self:
        """Return the block of one frame, for drift of `count` times."""
        return cls(time, time, time, weight, np.ones((3, count)), volts, values)

    def joined(self, later: "Block", times: Floats) -> "Block":
        """Return the mean of two blocks, under drift that forgets in some `times`."""
        weight = self.weight + later.weight
        p, q = self.weight / weight, later.weight / weight
        (start, end, inner), (next_start, next_end, next_inner) = self.memory, later.memory
        lags = later.start - self.start, later.end - self.end, later.start - self.end
        starts, ends, between = np.exp(-np.array(lags)[:, None] / times)
        memory = [
            p * start + q * next_start * starts,
            p * end * ends + q * next_end,
            p**2 * inner + q**2 * next_inner + 2 * p * q * end * next_start * between,
        ]
        time, volts = p * self.time + q * later.time, p * self.volts + q * later.volts
        values = p * self.values + q * later.values
        return Block(self.start, later.end, time, weight, np.array(memory), volts, values)


class History:
    """Blocks in the order of time. It is never changed, but replaced."""

    def __init__(self, memories: Floats, blocks: Sequence[Block] = ()) -> None:
        """`memories` are the times in which the drift's processes forget. The last is smooth."""
        self.memories, self.blocks = memories, list(blocks)
        table = np.array([(b.start, b.end, b.time, b.weight) for b in blocks]).reshape(-1, 4)
        self.starts, self.ends, self.times, self.weights = table.T

    def __len__(self) -> int:
        return len(self.blocks)

    def extended(self, frame: Block, kept_apart: Sequence[float] = ()) -> "History":
        """Add a frame. No block is joined to the one before it, if it starts at `kept_apart`."""
        blocks = self.blocks.copy()
        if blocks and frame.time - blocks[-1].start < model.SHORTEST_BLOCK:
            return History(self.memories, [*blocks[:-1], blocks[-1].joined(frame, self.memories)])
        spans = self.ends[1:] - self.starts[:-1] + model.SHORTEST_BLOCK
        short = np.flatnonzero(spans < model.BLOCK_SHARE * (frame.time - self.ends[1:]))
        joined = len(blocks)
        for k in short[::-1].tolist():
            if k + 1 < joined and blocks[k + 1].start not in kept_apart:
                blocks[k : k + 2], joined = [blocks[k].joined(blocks[k + 1], self.memories)], k
        return History(self.memories, [*blocks, frame])

    def only(self, kept: Mask) -> "History":
        """Return some of the blocks."""
        return History(self.memories, [self.blocks[k] for k in np.flatnonzero(kept)])

    def with_values(self, values: Floats) -> "History":
        """Return the same blocks in other modes."""
        pairs = zip(self.blocks, values, strict=True)
        return History(self.memories, [replace(block, values=row) for block, row in pairs])

    @property
    def volts(self) -> Floats:
        """(blocks, readings)."""
        return np.array([block.volts for block in self.blocks])

    @property
    def values(self) -> Floats:
        """(blocks, modes)."""
        return np.array([block.values for block in self.blocks])

    def contrasts(self, mixture: Floats) -> tuple[Floats, Floats]:
        """Return combinations (contrasts, blocks) that are free of the blocks' common level.

        The noise is white in them, and a `mixture` of the processes is uncorrelated. Also return
        the variance (memories, contrasts) that each unit process gives them.
        """
        root = np.sqrt(self.weights)
        level = root / np.linalg.norm(root)
        contrasts = (np.eye(len(root)) - np.outer(level, level)) * root
        kernels = contrasts @ self.correlations() @ contrasts.T
        mixed = np.tensordot(mixture, kernels, 1)
        vectors = np.linalg.eigh(mixed - np.outer(level, level))[1][:, 1:]
        return vectors.T @ contrasts, np.maximum(np.sum(kernels @ vectors * vectors, axis=1), 0)

    def correlations(self) -> Floats:
        """Return the covariance (memories, blocks, blocks) of the means of each unit process."""
        start, end, inner = np.array([block.memory for block in self.blocks]).transpose(1, 2, 0)
        gaps = np.maximum(self.starts - self.ends[:, None], 0)
        upper = np.exp(-gaps / self.memories[:, None, None]) * end[:, :, None] * start[:, None]
        upper = np.triu(upper, 1)
        whole = upper + upper.transpose(0, 2, 1) + inner[:, :, None] * np.eye(len(self))
        whole[-1] = np.exp(-(((self.times - self.times[:, None]) / self.memories[-1]) ** 2) / 2)
        return whole
