"""Searching the currents: free patterns within an amplitude, or injections between pairs."""

from collections.abc import Callable

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design, Objective


def project(currents: Floats, amplitude: float) -> Floats:
    """Return the nearest admissible patterns: rows with sum 0 and half 1-norm ≤ `amplitude`."""
    centred = currents - currents.mean(axis=1, keepdims=True)
    limited = _onto_simplex(centred, amplitude) - _onto_simplex(-centred, amplitude)
    too_strong = np.abs(centred).sum(axis=1, keepdims=True) > 2 * amplitude
    return np.where(too_strong, limited, centred)


def improve_free(objective: Objective, design: Design, amplitude: float, iterations: int) -> Design:
    """Run projected gradient descent on the currents, with the electrodes held still."""
    score, step = objective(design, True), 0.3 * amplitude
    for _ in range(iterations):
        slope = score.by_currents / np.abs(score.by_currents).max()
        trial = design.driven(project(design.protocol.currents - step * slope, amplitude))
        if np.allclose(trial.protocol.currents, design.protocol.currents, 0, 1e-3 * amplitude):
            break
        trial_score = objective(trial, True)
        if trial_score.loss < score.loss:
            design, score, step = trial, trial_score, min(1.6 * step, 10 * amplitude)
        else:
            step /= 3
    return design


def random_pairs(count: int, amplitude: float, rng: np.random.Generator) -> Floats:
    """Return M − 1 injections between random electrodes."""
    ends = np.array([rng.choice(count, 2, replace=False) for _ in range(count - 1)])
    return amplitude * (np.eye(count)[ends[:, 0]] - np.eye(count)[ends[:, 1]])


def improve_pairs(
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


def _onto_simplex(rows: Floats, total: float) -> Floats:
    """Return the nearest non-negative rows that sum to `total`."""
    descending = -np.sort(-rows, axis=1)
    levels = (np.cumsum(descending, axis=1) - total) / np.arange(1, rows.shape[1] + 1)
    return np.maximum(rows - levels.max(axis=1, keepdims=True), 0)
