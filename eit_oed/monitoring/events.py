"""Jumps that are no bleed: a turn, an electrode put back, a trip off the ward.

A step between two blocks is explained in turn by drift, by a bleed and by an event, and their
Bayes factors decide. A bleed is thus no event, however suddenly it comes.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes import low_rank
from eit_oed.monitoring import model
from eit_oed.monitoring.history import History
from eit_oed.monitoring.likelihood import Jump, Likelihood
from eit_oed.monitoring.modes import LOCAL, Modes

_SIZES = np.append(0, 2.0 ** np.arange(-2, 12.5, 0.5))
"""The sizes that are tried for the jump of a source, in units of its drift."""
_MOST_REFITS, _BLEEDS = 6, 8
"""The most electrodes that one event puts back, and the bleeds that a step is compared with."""
_ODD = 4.5
"""A step is examined if it exceeds the drift by so many standard deviations."""


@dataclass(frozen=True)
class Event:
    """A jump before the block that starts at `time`."""

    time: float
    kind: str
    """"turn", "trip", "electrode", "current", or "step" if it is none of those."""
    electrodes: list[int] = field(default_factory=list)
    """Those that were put back."""
    sizes: Floats | float = 0.0
    """Of each source's jump, in units of the study's drift."""
    hidden: float = 0.0
    """The growth in m³ that it could hide, which is the half width of that growth's interval."""
    factor: float = 1.0
    """By which the current changed."""

    def columns(self, modes: Modes) -> Floats:
        """Return the patterns with weights of their own. Any jump of the head may be a turn."""
        turn = modes.turn if self.kind in ("turn", "trip", "step") else modes.turn[:, :0]
        return np.hstack([turn, *modes.refits[self.electrodes]])

    def jump(self, history: History, modes: Modes) -> Jump:
        """Return it as a term of the model."""
        variances = np.square(self.sizes) * modes.variances.T
        return Jump(1.0 * (history.ends >= self.time), self.columns(modes), variances.sum(axis=1))


def oddness(scores: Floats, information: Floats, modes: Modes) -> Floats:
    """Return a quick measure of some steps (steps, modes). Above one, a step is worth examining."""
    count, (columns, squared) = scores.shape[1], modes.telltales
    squares = np.mean(scores**2 / information, axis=1)
    along = (scores.astype(np.float32) @ columns) ** 2
    along /= information.astype(np.float32) @ squared + 1e-30
    overall = (squares - 1) * np.sqrt(count / 2) / (2 * _ODD)
    return np.maximum(overall, along.max(axis=1) / np.maximum(squares, 1) / _ODD**2)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A step's log-likelihood under some columns, at the likeliest sizes of the sources' jumps."""

    evidence: float
    sizes: Floats
    precision: Floats
    residual: Floats
    """What the columns do not explain."""


class Step:
    """The estimate of a step in each mode, with its variance under noise and drift."""

    def __init__(self, likelihood: Likelihood, modes: Modes, drift: Floats) -> None:
        """`likelihood` is of that one course, and `drift` has `Drift.weights`."""
        self._variances, self._modes = 1 / likelihood.information[0], modes
        self._values = likelihood.scores[0] * self._variances
        names = [*modes.readings.covariances, "error"]
        self._shift = names.index("shift")
        # The tissues jump together. A jump of the posture is a turn, and has columns instead.
        groups = [{name} for name in (*LOCAL, "error")]
        groups.append(set(names) - {*LOCAL, "error", "posture"})
        self._groups = np.array([[name in group for name in names] for group in groups]) * drift
        self._shapes = self._groups @ modes.variances
        stated = modes.readings.patterns.drift
        self._most = np.full(len(groups), np.inf)
        for k, name in enumerate(LOCAL):
            size = stated[name][0]
            self._most[k] = _ODD * model.REFIT[name] / size / self._groups[k].max() ** 0.5

    def event(self, time: float) -> Event | None:
        """Return the event that the step is, or None if drift or a bleed explains it as well."""
        modes, usual = self._modes, _SIZES[_SIZES <= model.LURCH]
        drift = self._fitted(modes.turn[:, :0], usual)
        if drift.sizes.max() < usual[-1] and self._hint(drift) < 0:
            return None
        plain = self._with_refits(Event(time, "electrode"))
        turned = self._with_refits(Event(time, "turn"))
        # Anything that moves all electrodes is most likely a turn.
        moved = plain[0].sizes[0] > model.LURCH
        odds = -model.EVENT_ODDS if moved else model.TURN_ODDS
        fit, event = turned if turned[0].evidence > plain[0].evidence + odds else plain
        if event.kind == "electrode" and not event.electrodes:
            event = replace(event, kind="step")
        odds = model.TURN_ODDS if event.kind == "turn" else model.EVENT_ODDS
        if fit.evidence < drift.evidence + odds:
            return None
        bleeds = self._bleeds(drift)
        bled = self._fitted(bleeds, usual, any_error=True).evidence - np.log(_BLEEDS)
        both = self._fitted(np.hstack([event.columns(modes), bleeds]), _SIZES).evidence
        return self._sized(event, fit) if max(fit.evidence, both - odds) > bled else None

    def refitted(self, event: Event) -> Event:
        """Return an event with the sizes that the step has, now that more frames show it."""
        return self._sized(event, self._fitted(event.columns(self._modes), _SIZES))

    def _sized(self, event: Event, fit: _Fit) -> Event:
        sizes = np.sqrt(fit.sizes**2 @ self._groups)
        # The patterns of the electrodes' jumps err as much as those of their creep do.
        sizes[-1] = np.hypot(sizes[-1], fit.sizes[0] * self._groups[len(LOCAL), -1] ** 0.5)
        shift = sizes[self._shift] * self._modes.readings.patterns.drift["shift"][0]
        trip = shift > model.TRIP and fit.sizes[0] > model.LURCH
        sizes[-1] *= 1.0 if trip else model.LIKE_A_BLEED
        return replace(event, kind="trip" if trip else event.kind, sizes=sizes)

    def _hint(self, drift: _Fit) -> float:
        """Return the greatest evidence for an event's columns, on top of a fit of the drift."""
        kinds = self._modes.turn, self._modes.refits
        each = [low_rank.evidence_for(self._values, kind, drift.precision) for kind in kinds]
        return max(float(evidence.max()) for evidence in each)

    def _with_refits(self, event: Event) -> tuple[_Fit, Event]:
        """Fit an event, and add the electrodes that were put back, as long as any stands out."""
        fit = self._fitted(event.columns(self._modes), _SIZES)
        while len(event.electrodes) < _MOST_REFITS:
            gains = low_rank.evidence_for(fit.residual, self._modes.refits, fit.precision)
            gains[event.electrodes] = -np.inf
            more = replace(event, electrodes=sorted([*event.electrodes, int(np.argmax(gains))]))
            better = self._fitted(more.columns(self._modes), _SIZES)
            if better.evidence < fit.evidence + model.EVENT_ODDS:
                break
            fit, event = better, more
        return fit, event

    def _fitted(self, columns: Floats, sizes: Floats, *, any_error: bool = False) -> _Fit:
        """Fit one group's size after the other, under a prior that halves as the size doubles."""
        fitted, total = np.zeros(len(self._shapes)), self._variances
        for _ in range(3):
            residual = low_rank.residual(self._values, columns, 1 / total)
            for k, shape in enumerate(self._shapes):
                tried = _SIZES if any_error and k == len(LOCAL) else sizes[sizes <= self._most[k]]
                others = np.maximum(total - fitted[k] ** 2 * shape, self._variances)
                totals = others + tried[:, None] ** 2 * shape
                best = np.argmax(_log_density(residual, totals) - np.log1p(tried))
                fitted[k], total = tried[best], totals[best]
        evidence = _log_density(self._values, total) - np.log1p(fitted).sum()
        evidence += low_rank.evidence_for(self._values, columns, 1 / total)
        return _Fit(float(evidence), fitted, 1 / total, residual)

    def _bleeds(self, drift: _Fit) -> Floats:
        """Return the signals of the bleeds that are most like the step, at their own volumes."""
        kinds = [kind for kind in (self._modes.growth, self._modes.new) if kind is not None]
        signals = np.hstack([kind.signals * kind.volumes for kind in kinds])
        precision = drift.precision
        alike = (precision * self._values) @ signals / np.sqrt(precision @ signals**2 + 1e-30)
        return signals[:, np.argsort(-alike)[:_BLEEDS]]


def _log_density(values: Floats, variances: Floats) -> Floats:
    return -np.sum(values**2 / variances + np.log(variances), axis=-1) / 2
