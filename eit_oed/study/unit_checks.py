"""Warnings for amounts that are allowed, but likelier to be meant in another unit, or unsafe."""

import logging

import numpy as np

from eit_oed.bayes.drift_sources import SOURCES
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_MOST_CURRENT, _MOST_CONDUCTIVITY = 0.02, 5.0
"""No instrument drives more amperes through a head, and no tissue has more S/m."""
_LOUD, _LEAST_OHMS = 20.0, 10.0
"""Noise of so many volts for each ampere drowns any reading. A contact has more ohms."""


def check(study: Study) -> None:
    """Warn of conductivities, contacts and noise that look like other units than SI."""
    given = {f"head.conductivity.{k}": v for k, v in study.head.conductivity.model_dump().items()}
    given |= {
        f"inclusion[{n}].conductivity": b.conductivity for n, b in enumerate(study.inclusion, 1)
    }
    given |= {"prior.std": study.prior.std, "lesion.conductivity": study.lesion.conductivity}
    for key, value in given.items():
        if value is not None and value > _MOST_CONDUCTIVITY:
            logger.warning(
                "%s is %g S/m, which no tissue has. For mS/m, write %g.", key, value, value / 1e3
            )
    if isinstance(std := study.noise.std, float) and std > _LOUD * min(study.currents.amplitude, 1):
        logger.warning(
            'noise.std is %g volts, which drowns the readings. For µV, write "%g uV".', std, std
        )
    if (ohms := min(study.electrodes.impedance or [np.inf])) < _LEAST_OHMS:
        logger.warning(
            'electrodes.impedance is %g ohms. For kilo-ohms, write "%g kohm".', ohms, ohms
        )
    for key, source in SOURCES.items():
        if source.shown[1] == "%" and (value := getattr(study.nuisance, key) or 0) > 1:
            logger.warning(
                "nuisance.%s is %.0f %%. For %g %%, write %g.", key, 100 * value, value, value / 100
            )


def safe_current(frequency: float) -> float:
    """Return the peak of IEC 60601-1's limit on the patient auxiliary current.

    For an applied part of type BF, it is 100 µA rms up to 1 kHz, and then rises to 10 mA.
    """
    return float(np.sqrt(2) * np.clip(1e-7 * frequency, 1e-4, 1e-2))


def check_current(study: Study, source: str, amplitude: float) -> None:
    """Warn of a current that is too large to be meant in amperes, or to be safe."""
    if amplitude > _MOST_CURRENT:
        logger.warning(
            "%s: the current is read as %g amperes, and instruments drive about 0.001. "
            'If another unit is meant, write it, as in "%g uA" or current (uA).',
            *(source, amplitude, amplitude),
        )
    if (frequency := study.currents.frequency) and amplitude > safe_current(frequency):
        logger.warning(
            "%s: a peak of %.0f µA is above the safe limit of %.0f µA at %g Hz (IEC 60601-1, for "
            "an applied part of type BF; type CF allows a tenth of it). "
            "Lower the current, or raise the frequency.",
            *(source, 1e6 * amplitude, 1e6 * safe_current(frequency), frequency),
        )
