"""Whether measured readings can have come from a layout at all.

The model may be a third off for a real head. Wrong signs, units, layouts or wiring are more.
"""

import logging
from collections.abc import Callable
from itertools import combinations

import numpy as np

from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError, listing

logger = logging.getLogger(__name__)

_DOUBTED, _REFUSED = 0.3, 0.5
"""Relative misfits, after the best overall scale."""
_ODD_SCALE, _WRONG_SCALE = 5.0, 50.0
_SWAP_GAIN, _LEAST_SWAP = 0.75, 0.05
"""A swap is named if it leaves less than this part of a misfit that is above `_LEAST_SWAP`."""
_OTHER_GAIN = 0.25
"""Between two recordings, relative."""
_SUSPECTS, _FEWEST = 6, 6


def check(
    source: str,
    protocol: Protocol,
    volts: Floats,
    noise: float,
    resistance: Floats,
    labels: list[str],
) -> None:
    """Refuse readings that contradict the model's `resistance`, and warn of doubtful ones.

    Only readings of undriven electrodes are compared, since the others depend on the contacts.
    """
    pattern, sense = protocol.rows()
    used = protocol.drives | protocol.reads
    keep, referred = _undriven(protocol)
    if keep.sum() < _FEWEST:
        return
    currents, sense, used = protocol.currents[pattern[keep]], sense[keep], used[keep]
    measured = referred(volts[keep])

    def compare(order: Ints) -> tuple[float, float, Floats]:
        model = referred(np.vecdot(currents @ resistance[order][:, order], sense))
        scale = float(model @ measured / (model @ model))
        residual = measured - scale * model
        beyond_noise = max(float(residual @ residual) - 2 * len(residual) * noise**2, 0.0)
        return float(np.sqrt(beyond_noise / (measured @ measured + 1e-300))), scale, residual

    order = np.arange(len(labels))
    misfit, scale, residual = compare(order)
    if misfit > _LEAST_SWAP:
        suspects = np.argsort(-(residual**2 @ used) / np.maximum(used.sum(axis=0), 1))[:_SUSPECTS]
        swaps = {
            (a, b): compare(np.where(order == a, b, np.where(order == b, a, order)))[0]
            for a, b in combinations(sorted(suspects), 2)
        }
        (a, b), best = min(swaps.items(), key=lambda swap: swap[1])
        if best < _SWAP_GAIN * misfit and best < _DOUBTED:
            raise InputError(
                f"{source} fits the model far better with {labels[a]} and {labels[b]} swapped "
                f"({best:.0%} off, against {misfit:.0%}). "
                "Check their leads, and their order in the study."
            )
    _judge(source, misfit, scale, partial=not used.any(axis=0).all())


def tell_unused(source: str, protocol: Protocol, labels: list[str]) -> None:
    """Warn of electrodes that a recording never touches."""
    used = np.any(protocol.drives | protocol.reads, axis=0)
    if unused := [labels[m] for m in np.flatnonzero(~used)]:
        logger.warning("%s never drives or reads %s of the study.", source, listing(unused))


def check_signs(source: str, protocol: Protocol, raw: Floats, resistance: Floats) -> None:
    """Refuse magnitudes. Potentials that are all positive against some ground are no such thing."""
    if np.any(raw < 0) or (known := np.isfinite(raw)).sum() < _FEWEST:
        return
    model = protocol.measure(resistance)
    measured, signed, unsigned = (
        np.nan_to_num(protocol.referred(np.where(known, values, np.nan)))
        for values in (raw, model, np.abs(model))
    )
    as_signed, as_unsigned = (abs(measured @ v) / np.linalg.norm(v) for v in (signed, unsigned))
    if as_unsigned > 1.1 * as_signed:
        raise InputError(
            f"{source}: no value is negative, so these are magnitudes, and their signs are needed. "
            "Export real parts, or add a column phase."
        )


def check_scale(
    source: str, protocol: Protocol, volts: Floats, baseline: Floats, noise: float, most: float = 1
) -> None:
    """Refuse readings on another scale than their baseline, if by more than the factor `most`."""
    scale = other_scale(protocol, volts, baseline, noise)
    if scale and not 1 / most < scale < most:
        raise InputError(
            f"{source} is {scale:.3g} times its baseline, and a lesion's volume would be off by as "
            "much. Give both the same unit and gain, and state each one's current."
        )


def other_scale(
    protocol: Protocol,
    volts: Floats,
    baseline: Floats,
    noise: float,
    tolerance: float = _OTHER_GAIN,
) -> float | None:
    """Return the ratio of readings to their baseline, if it is far from one."""
    known = np.isfinite(volts + baseline) & ~protocol.two_point
    now, before = (protocol.referred(np.where(known, v, np.nan)) for v in (volts, baseline))
    now, before = now[np.isfinite(before)], before[np.isfinite(before)]
    if len(before) < _FEWEST or before @ before < 50 * len(before) * noise**2:  # too noisy to tell
        return None
    if np.mean(np.abs(now - before) < tolerance * np.abs(before)) > 0.8:
        return None
    large = np.abs(before) >= np.median(np.abs(before))
    ratios = np.percentile(now[large] / before[large], [25, 50, 75])
    alike = np.ptp(ratios) < 0.5 * abs(ratios[1])  # or else single channels are at fault
    return float(ratios[1]) if alike and abs(ratios[1] - 1) > tolerance else None


def _undriven(protocol: Protocol) -> tuple[Mask, Callable[[Floats], Floats]]:
    """Return the undriven readings, and what refers those potentials to their pattern's mean."""
    keep = ~protocol.two_point
    group = protocol.references[keep] + 1

    def referred(values: Floats) -> Floats:
        means = np.bincount(group, values) / np.maximum(np.bincount(group), 1)
        return values - (group > 0) * means[group]

    return keep, referred


def _judge(source: str, misfit: float, scale: float, partial: bool) -> None:
    if misfit > (_DOUBTED if partial else _REFUSED):
        raise InputError(
            f"{source} does not fit the study's layout: the model misses it by {misfit:.0%}. Give "
            "the study the electrodes that it was measured with, in the order of their numbers."
        )
    if scale < 0:
        raise InputError(
            f"{source} has the opposite sign of the model, so a bleed would look like ischaemia. "
            "The current enters at source, and volts is plus less minus: swap one of the two pairs."
        )
    if not 1 / _WRONG_SCALE < scale < _WRONG_SCALE:
        raise InputError(
            f"{source} is {scale:.3g} times the model's readings. Check the units of its volts and "
            "of the current. A heading may state one, as in volts (mV)."
        )
    if misfit > _DOUBTED or not 1 / _ODD_SCALE < scale < _ODD_SCALE:
        logger.warning(
            "%s is %.2g times the model's readings, and then %.0f %% off. Check the layout, "
            "head.conductivity and the current.",
            *(source, scale, 100 * misfit),
        )
