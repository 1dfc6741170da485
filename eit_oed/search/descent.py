"""The paper's Algorithms 1 and 2: normalised gradient descent with Armijo's rule."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import batched

import numpy as np

from eit_oed.arrays import Floats, round_significant
from eit_oed.bayes.design import Design, Objective, Score
from eit_oed.geometry import chart, clearance
from eit_oed.runtime import progress
from eit_oed.search import currents
from eit_oed.search.space import DesignSpace, Outcome, rounded_gradient

POLAR_CAP = np.radians(15)
"""Electrodes nearer a pole move in straight lines on its tangent plane (the paper's remark)."""


@dataclass(frozen=True)
class Armijo:
    """The line search's parameters, with the paper's values."""

    step: float = 0.5
    trials: int = 30
    alpha: float = 1 / 2
    beta: float = 5 / 6


@dataclass(frozen=True)
class Lookahead:
    """A way to announce the next few trials, so that they are worked on side by side."""

    announce: Callable[[Sequence[Design], bool], None] = lambda _designs, _gradient: None
    width: int = 1


_ONE_BY_ONE = Lookahead()


def descend(
    objective: Objective,
    start: Design,
    space: DesignSpace,
    iterations: int,
    armijo: Armijo,
    ahead: Lookahead = _ONE_BY_ONE,
    headline: Callable[[Score], str] = lambda _score: "",
) -> Outcome:
    """Algorithm 1. Each trial is projected onto the admissible designs, and remeshed."""
    design, history = start, [objective(start, True)]
    for iteration in range(iterations):
        found = _line_search(objective, design, objective(design, True), space, armijo, ahead)
        if found is None:
            return Outcome(design, history, "no trial step lowered the criterion")
        design, score = found
        history.append(score)
        progress.report("descent", iteration + 1, iterations, headline(score))
    return Outcome(design, history, "iteration limit")


def _line_search(
    objective: Objective,
    design: Design,
    score: Score,
    space: DesignSpace,
    armijo: Armijo,
    ahead: Lookahead,
) -> tuple[Design, Score] | None:
    """Algorithm 2: the first trial that meets Armijo's rule, or else the best that gains."""
    best: tuple[Design, Score] | None = None
    for batch in batched(_trials(design, score, space, armijo), ahead.width):
        ahead.announce([trial for trial, _ in batch], False)
        for trial, slope in batch:
            value = objective(trial, False)
            if value.loss - score.loss < armijo.alpha * slope:
                return trial, value
            if value.loss < (best[1] if best else score).loss:
                best = trial, value
    return best


def _trials(
    design: Design, score: Score, space: DesignSpace, armijo: Armijo
) -> Iterator[tuple[Design, float]]:
    """Yield ever shorter admissible steps downhill, each with its fall by the gradient."""
    gradient = rounded_gradient(design.points, score.by_points, 4)
    gradient[list(space.constraints.fixed)] = 0
    by_currents = round_significant(score.by_currents, 4) * (space.amplitude or 0.0)
    south = chart.southern(design.points)
    mirrored = chart.mirrored(design.points, south)
    by_mirrored = np.matvec(chart.mirror_jacobian(mirrored, south), gradient)
    for length in armijo.step * armijo.beta ** np.arange(armijo.trials):
        stepped = _step(design.points, by_mirrored, length, space.constraints.lowest)
        points = clearance.project(stepped, space.constraints)
        if points is None:
            continue
        trial = design.moved(points)
        slope = np.vdot(by_mirrored, chart.mirrored(points, south) - mirrored)
        if space.amplitude is not None:
            change = -length * space.amplitude * _normalised(by_currents)
            patterns = currents.project(design.protocol.currents + change, space.amplitude)
            slope += np.vdot(by_currents, patterns - design.protocol.currents) / space.amplitude
            trial = trial.driven(patterns)
        if slope < 0:
            yield trial, float(slope)


def _step(points: Floats, gradient: Floats, length: float, lowest: float) -> Floats:
    """Move by `length` radians, in all, against the gradient by θ and φ.

    Below the equator, `gradient` and the angles are those of the mirrored chart.
    """
    south = chart.southern(points)
    mirrored = chart.mirrored(points, south)
    theta, phi = chart.to_angles(mirrored)
    by_theta, by_phi = chart.angle_gradient(mirrored, phi, gradient)
    # Near the pole, φ gives way to the distance across the meridian.
    outward, sideways = chart.equator(phi), chart.equator(phi + np.pi / 2)
    polar = theta < POLAR_CAP
    by_phi = np.where(polar, np.vecdot(gradient, sideways) / 2, by_phi)
    d_theta, d_phi = -length * _normalised(np.stack([by_theta, by_phi]))
    straight = mirrored + (d_theta[:, None] * outward + d_phi[:, None] * sideways) / 2
    curved = chart.from_angles(np.minimum(theta + d_theta, np.arccos(lowest)), phi + d_phi)
    moved = chart.mirrored(np.where(polar[:, None], straight, curved), south)
    return np.where(gradient.any(axis=1, keepdims=True), moved, points)


def _normalised(direction: Floats) -> Floats:
    return direction / (np.linalg.norm(direction) or 1.0)
