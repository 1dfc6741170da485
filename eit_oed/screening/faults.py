"""Faults of an instrument in one frame: what is wrong, and with which readings."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import bdtrc

from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.bayes.protocol import Protocol
from eit_oed.screening.outliers import Suspect

_OVER_RANGE = 50.0
"""A value so many times beyond the largest that the model expects is a mark, and no voltage."""
_BY_CHANCE = 1e-5
"""A reading counts as clipped if a sound one has less chance to repeat its digits as often."""


@dataclass(frozen=True, eq=False)
class Fault:
    """Bad readings of one frame."""

    kind: str
    """missing, over range, clipped, stuck, dead, sign, swapped, gain, spike or erratic."""
    readings: Ints
    electrodes: tuple[int, ...] = ()
    """Those to blame, if any."""
    pattern: int | None = None
    """The current pattern to blame, if any."""


def marked(faults: Sequence[Fault], count: int) -> Mask:
    """Tell which of `count` readings have a fault."""
    bad = np.zeros(count, dtype=bool)
    for fault in faults:
        bad[fault.readings] = True
    return bad


def rails(protocol: Protocol, frames: Floats) -> Floats:
    """Return the limit at which each reading is clipped throughout a recording, or else NaN.

    Such a reading is the extreme of its channel, and repeats its digits more than large ones do.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        usual = np.nanmedian(frames, axis=0)
    none, counts = np.full(len(usual), np.nan), np.isfinite(frames).sum(axis=0)
    channels = np.append(usual, np.nan)[protocol.by_channel]
    extreme = np.isin(usual, _extremes(channels)[1:]) & (usual != 0)
    others = np.flatnonzero(~extreme & (counts > 0))
    like = frames[:, others[np.argsort(-np.abs(usual[others]))[: len(others) // 4]]]
    if len(frames) < 3 or not like.size:
        return none
    # Rounding to significant digits may leave the largest readings ten times coarser.
    tie = min(10 * (np.sum(like[1:] == like[:-1]) + 1) / like[1:].size, 1.0)
    repeats = np.sum(frames == usual, axis=0)
    constant = bdtrc(repeats - 2, np.maximum(counts - 1, 0), tie) < _BY_CHANCE
    return np.where(extreme & constant, usual, none)


def evident(
    protocol: Protocol, raw: Floats, model: Floats, previous: Floats | None, limits: Floats
) -> list[Fault]:
    """Return the faults that the digits of a frame give away, with those of the frame before.

    `limits` (k, readings) are the `rails` of some recordings.
    """
    sizes = np.abs(raw[np.isfinite(raw) & (raw != 0)])
    if not sizes.size:
        return [Fault("missing", np.arange(len(raw)))]
    largest = np.median(sizes) * np.abs(model).max() / np.median(np.abs(model))
    faults = _by_electrode("missing", np.isnan(raw), protocol)
    faults += _by_electrode("over range", np.abs(raw) > _OVER_RANGE * largest, protocol)
    values = np.where(marked(faults, len(raw)), np.nan, raw)
    index = protocol.by_channel
    channels = np.append(values, np.nan)[index]
    counts, lowest, highest = _extremes(channels)
    flat = (counts > 2) & (lowest == highest)
    stuck = flat & (flat.sum() > 1)  # one alone may be the reference of the others
    if previous is not None and np.mean(values == previous) < 0.5:
        repeated = channels == np.append(previous, np.nan)[index]
        stuck |= ~flat & (counts > 4) & (repeated.sum(axis=1) == counts)
    for m in np.flatnonzero(stuck).tolist():
        readings = index[m, np.isfinite(channels[m])]
        faults.append(Fault("stuck" if values[readings].any() else "dead", readings, (m,)))
    values[protocol.reads[:, flat | stuck].any(axis=1)] = np.nan
    clipped = (values == limits).any(axis=0)
    for groups in (index, np.arange(len(values))[None]):
        clipped |= _clipped(values, groups, model)
    return faults + _by_electrode("clipped", clipped, protocol)


def diagnosed(protocol: Protocol, suspect: Suspect, expected: Floats, errors: Floats) -> Fault:
    """Name an outlier's fault, from how its readings miss those that were expected."""
    readings = suspect.readings[np.isfinite(errors[suspect.readings])]
    if suspect.part == "value":
        return Fault("spike", readings)
    expected, errors = expected[readings], errors[readings]
    slope = float(errors @ expected / (expected @ expected))
    kind = "erratic"
    if suspect.part == "gain" or np.sum((errors - slope * expected) ** 2) < 0.3 * errors @ errors:
        kind = "sign" if slope < -1.5 else "dead" if slope < -0.7 else "gain"
    if suspect.part == "pattern":
        return Fault(kind, readings, pattern=suspect.index)
    pair = tuple(np.flatnonzero(protocol.reads[suspect.index]).tolist())
    return Fault(kind, readings, pair if suspect.part == "pair" else (suspect.index,))


def with_swaps(
    faults: list[Fault], protocol: Protocol, resistance: Floats, errors: Floats
) -> list[Fault]:
    """Join the faults of two electrodes whose `errors` are those of a swap in the model."""
    pattern, sense = protocol.rows()
    currents, healthy = protocol.currents[pattern], protocol.measure(resistance)
    for first, second in combinations([f for f in faults if len(f.electrodes) == 1], 2):
        pair, order = [*first.electrodes, *second.electrodes], np.arange(len(resistance))
        order[pair] = pair[::-1]
        both = np.union1d(first.readings, second.readings)
        swaps = [
            np.vecdot(drive @ resistance, sense[:, order]) - healthy
            for drive in (currents, currents[:, order])
        ]
        misfit = min(np.sum((errors - swap)[both] ** 2) for swap in swaps)
        if misfit < 0.2 * np.sum(errors[both] ** 2):
            others = [fault for fault in faults if fault not in (first, second)]
            swap = replace(first, kind="swapped", readings=both, electrodes=tuple(sorted(pair)))
            return [swap, *with_swaps(others, protocol, resistance, errors)]
    return faults


def _extremes(rows: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the number of values in each row, the least and the greatest."""
    return np.isfinite(rows).sum(axis=1), np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)


def _clipped(values: Floats, groups: Ints, model: Floats) -> Mask:
    """Find values that sit on an extreme of some group, although the model tells them apart."""
    clipped, rows = np.zeros(len(model), dtype=bool), np.append(values, np.nan)[groups]
    for extremes in _extremes(rows)[1:]:
        same = (rows == extremes[:, None]) & (extremes != 0)[:, None]
        for group in np.flatnonzero(same.sum(axis=1) > 2):
            on = groups[group, same[group]]
            clipped[on] |= np.ptp(model[on]) > 0.05 * np.abs(model[on]).max()
    return clipped


def _by_electrode(kind: str, bad: Mask, protocol: Protocol) -> list[Fault]:
    """Return the faults of bad readings, blaming each electrode that has no others."""
    if not bad.any():
        return []
    reads = protocol.reads
    whole = [m for m, read in enumerate(reads.T) if read.sum() > 1 and bad[read].all()]
    touched = (reads | protocol.drives) & bad[:, None]
    faults = [Fault(kind, np.flatnonzero(touched[:, m]), (m,)) for m in whole]
    rest = bad & ~touched[:, whole].any(axis=1)
    shared = np.flatnonzero(reads[rest].all(axis=0)).tolist() if rest.sum() > 2 else []
    return faults + [Fault(kind, np.flatnonzero(rest), tuple(shared))] * bool(rest.any())
