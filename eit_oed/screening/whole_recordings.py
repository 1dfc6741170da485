"""Screening whole recordings: bad values, channels and frames are named, and left out."""

import logging
import typing
from collections.abc import Mapping, Sequence

import numpy as np

from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError
from eit_oed.screening.left_out import Findings, Place
from eit_oed.screening.screen import FrameSequence, Screen

logger = logging.getLogger(__name__)

_SHARP = 0.25
"""A step leaves less than this part of what a steady trend leaves unexplained."""


class Recording(typing.Protocol):
    """What screening needs of a recording."""

    @property
    def raw(self) -> Floats:
        """(frames, readings), with NaN for gaps."""

    @property
    def names(self) -> Sequence[str]:
        """Of the frames, if they have any."""

    @property
    def lines(self) -> Ints | None:
        """Of each value, in a table."""


def screened(
    screen: Screen, recordings: Mapping[str, Recording], findings: Findings
) -> tuple[Protocol, Mask, list[Floats]]:
    """Screen some data, and then any baseline, each under its name.

    Return the protocol that is left, which readings those are, and each recording's sound frames.
    """
    sources, changes = list(recordings), []
    note_lasting(screen, sources[-1], recordings[sources[-1]], findings)
    for number, (source, recording) in enumerate(recordings.items()):
        before = recordings[sources[-1]].raw[-1] if number < len(sources) - 1 else None
        screen.learn_rails(recording.raw)
        sequence = FrameSequence(screen, findings, before, follows=False)
        sound, frames, _ = sound_frames(sequence, source, recording, findings)
        names = [name_of(recording, index) for index in sound]
        changes.append(without_steps(screen, source, names, frames, findings, first=number > 0))
    return completed(screen, changes, sources[0], findings)


def note_lasting(screen: Screen, source: str, recording: Recording, findings: Findings) -> None:
    """Note the faults that last throughout the recording from which a screen was made."""
    lines = recording.lines[0] if recording.lines is not None and len(recording.raw) == 1 else None
    for fault in screen.lasting:
        findings.add(fault, Place(source, None, lines))


def completed(
    screen: Screen, changes: list[Floats], source: str, findings: Findings
) -> tuple[Protocol, Mask, list[Floats]]:
    """Keep the readings that most frames of each recording have, and fill their gaps with means."""
    means = [_means(frames) for frames in changes]
    keep = np.all(np.isfinite(means), axis=0)
    if len(changes) > 1 and max(map(len, changes)) > 1 and keep.mean() > 0.5:
        averaging = 2 / sum(1 / len(frames) for frames in changes)
        for fault in screen.between(screen.protocol.referred(means[0] - means[1]), averaging):
            findings.add(fault, Place(source))
            keep[fault.readings] = False
    if keep.mean() < 0.5:
        raise too_little(source, findings)
    protocol, keep = screen.protocol.restricted(keep)
    filled = [
        mean + np.nan_to_num(screen.protocol.referred(frames - mean))
        for frames, mean in zip(changes, means, strict=True)
    ]
    volts = [protocol.referred((screen.usual + frames)[:, keep]) for frames in filled]
    return protocol, keep, volts


def name_of(recording: Recording, index: int) -> str:
    """Return what to call a frame."""
    return recording.names[index] if recording.names else str(index + 1)


def too_little(source: str, findings: Findings) -> InputError:
    """Return the refusal of a recording that is mostly bad."""
    causes = " ".join(findings.causes()[:12])
    return InputError(
        f"{source} has too few sound readings. {causes} Check the leads, and record again."
    )


def sound_frames(
    sequence: FrameSequence, source: str, recording: Recording, findings: Findings
) -> tuple[list[int], Floats, list[float]]:
    """Return the sound frames' indices, their changes from the usual one, and the gain in each."""
    sound, changes, gains = [], [], []
    for index, raw in enumerate(recording.raw):
        lines = None if recording.lines is None else recording.lines[index]
        frame = name_of(recording, index) if len(recording.raw) > 1 else None
        if (change := sequence(raw, Place(source, frame, lines))) is not None:
            sound.append(index)
            changes.append(change)
            gains.append(sequence.gain)
    if not changes:
        raise too_little(source, findings)
    return sound, np.array(changes), gains


def _means(changes: Floats) -> Floats:
    """Return the mean of each reading that at least half of the frames have, and else NaN."""
    counts = np.isfinite(changes).sum(axis=0)
    return np.nansum(changes, axis=0) / np.where(2 * counts >= len(changes), counts, np.nan)


def without_steps(
    screen: Screen,
    source: str,
    names: list[str],
    changes: Floats,
    findings: Findings,
    *,
    first: bool,
) -> Floats:
    """Return the frames before the `first` step in time, or else those after the last."""
    means, count = _means(changes), len(changes)
    undriven = ~screen.protocol.two_point
    known = np.isfinite(means) & (undriven | ~undriven.any())
    if count < 3 or not known.any():
        return changes
    if (always := known & np.isfinite(changes).all(axis=0)).sum() > known.sum() / 3:
        known = always  # a filled gap would blur a step
    white = screen.protocol.referred(np.where(known, changes - means, np.nan))[:, known]
    white = np.nan_to_num(white) / screen.deviations[known]
    scale = np.nan_to_num(screen.usual[known]) / screen.deviations[known]
    white -= np.outer(white @ scale, scale) / (scale @ scale)
    before, time = np.arange(1, count), np.arange(count) - (count - 1) / 2
    sums = np.cumsum(white, axis=0)[:-1]
    by_steps = np.sum(sums**2, axis=1) * count / before / (count - before)
    step, total = int(np.argmax(by_steps)) + 1, np.sum(white**2)
    by_step, by_trend = by_steps[step - 1], np.sum((time @ white) ** 2) / (time @ time)
    # The noise is what the calmer half of the differences between neighbours shows.
    jumps = np.sort(np.sum(np.diff(white, axis=0) ** 2, axis=1))
    noise = jumps[: len(jumps) // 2 + (len(jumps) > 2)].mean() / 2
    margin = 6 * np.sqrt(2 / known.sum())
    sharp = total - by_step - (count - 2) * noise * (1 + margin / 3) < _SHARP * (by_step - by_trend)
    if by_step < by_trend + margin * noise / 2 or by_step < noise * (1 + 2 * margin) or not sharp:
        return changes
    used = slice(None, step) if first else slice(step, None)
    side = "before" if first else "from"
    logger.warning(
        "%s changes at frame %s, so only its frames %s there are used. The command monitor "
        "follows a recording that changes.",
        *(source, names[step], side),
    )
    for name in names[step:] if first else names[:step]:
        findings.add(f"{'after' if first else 'before'} a step", Place(source, name))
    return without_steps(screen, source, names[used], changes[used], findings, first=first)
