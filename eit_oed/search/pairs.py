"""Injections between two electrodes, which any instrument can drive. They may repeat."""

from collections.abc import Callable

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design


def at_random(count: int, amplitude: float, rng: np.random.Generator) -> Floats:
    """Return M − 1 injections between random electrodes."""
    ends = np.array([rng.choice(count, 2, replace=False) for _ in range(count - 1)])
    return amplitude * (np.eye(count)[ends[:, 0]] - np.eye(count)[ends[:, 1]])


def improve(
    loss: Callable[[Design], float], design: Design, trials: int, rng: np.random.Generator
) -> Design:
    """Move one end of one injection at a time, until no move helps or the `trials` are spent."""
    patterns, count = design.protocol.currents.shape
    moves, best, since = rng.permutation(2 * patterns * count), loss(design), 0
    for move in np.resize(moves, trials):
        pattern, end, electrode = np.unravel_index(move, (patterns, 2, count))
        row, since = design.protocol.currents[pattern], since + 1
        if since > len(moves):
            break
        if row[electrode] == 0:
            currents, old = design.protocol.currents.copy(), (row.argmax(), row.argmin())[end]
            currents[pattern, [old, electrode]] = 0, row[old]
            if (value := loss(trial := design.driven(currents))) < best:
                design, best, since = trial, value, 0
    return design
