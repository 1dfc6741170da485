"""The least growth that the monitor calls nine times in ten, by running its own filters."""

from dataclasses import dataclass

import numpy as np

from eit_oed.bayes.criteria import WhitenedModel
from eit_oed.bayes.detection import POWER
from eit_oed.bayes.growth import UNSEEN
from eit_oed.imaging.calibration import DEPTH_ERROR, LINEAR_ERROR
from eit_oed.imaging.filters import growth_filter
from eit_oed.monitoring.channels import Channels
from eit_oed.monitoring.course import TemporalFilter, threshold
from eit_oed.monitoring.history import History

_RAMP = 1800.0
"""The growth begins as the baseline ends, and takes so many seconds."""
_DRAWS, _LOOKS, _MOST_FRAMES = 400, 4, 400


@dataclass(frozen=True)
class MonitorSettings:
    """The `monitor` section of a study, in seconds."""

    false_alarm_every: float
    baseline: float
    interval: float
    """From one frame to the next."""
    within: float
    """The time after its start by which growth must be called."""


def detectable_growth(model: WhitenedModel, settings: MonitorSettings) -> float:
    """Return that growth in m³, for a layout whose readings are whitened by one frame's noise."""
    blocks = {k: model.blocks[k] for k in ("growth", *model.nuisance.between_recordings)}
    ends = np.cumsum([block.shape[1] for block in blocks.values()])
    compact = np.linalg.qr(np.hstack([*blocks.values()]), "r")  # no more rows than columns
    blocks = dict(zip(blocks, np.hsplit(compact, ends), strict=False))
    channels, memory = Channels.of(blocks, model.nuisance), model.nuisance.time
    precision = channels.posture_free / (channels.drift + settings.interval / memory)
    spatial = growth_filter(channels.rows @ blocks["growth"], precision)
    if not spatial.weights.any():
        return UNSEEN
    step = max(settings.interval, (settings.baseline + settings.within) / _MOST_FRAMES)
    squares = (1e6 * spatial.weights) ** 2
    noise, drift = (
        np.array([squares.sum() * settings.interval / step]),
        squares @ channels.drift[:, None],
    )

    rng, times = (
        np.random.default_rng(0),
        np.arange(0, settings.baseline + settings.within + 1e-6, step),
    )
    wander, keep = rng.normal(size=_DRAWS), np.exp(-step / memory)
    # A patient's signal differs from the model's by as much as the monitor's intervals allow for.
    gains = 1 + spatial.shape_error * rng.normal(size=_DRAWS)
    gains *= rng.lognormal(0, np.hypot(LINEAR_ERROR, DEPTH_ERROR), _DRAWS)
    looks = (
        np.searchsorted(
            times, settings.baseline + settings.within * np.linspace(0.4, 1, _LOOKS), "right"
        )
        - 1
    )
    history, stages = History.empty(_DRAWS + 1), []
    for index, time in enumerate(times):
        wander = keep * wander + np.sqrt(1 - keep**2) * rng.normal(size=_DRAWS)
        errors = np.sqrt(drift) * wander + np.sqrt(noise) * rng.normal(size=_DRAWS)
        grown = np.clip((time - settings.baseline) / min(_RAMP, settings.within), 0, 1)
        history = history.extended(time, np.append(errors, grown), times[:0])
        if index in looks and len(history) > 1:
            stages.append((TemporalFilter(history, history.correlation(memory)), history.means))

    low, high = np.log([0.1, 1e6 * UNSEEN])
    for _ in range(11):
        middle, called = (low + high) / 2, np.zeros(_DRAWS, dtype=bool)
        for temporal, means in stages:
            series = means[:, :-1] + np.exp(middle) * means[:, -1:] * gains
            called |= temporal.evidence(series, noise, drift)[0] > threshold(
                settings.false_alarm_every
            )
        low, high = (low, middle) if called.mean() >= POWER else (middle, high)
    return float(np.exp(high) / 1e6)
