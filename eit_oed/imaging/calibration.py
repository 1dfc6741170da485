"""A few tissues' conductivities and the electrodes' places, fitted to the baseline."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats, round_significant
from eit_oed.bayes.low_rank import Whitener, weights_of
from eit_oed.errors import MeshingError
from eit_oed.fem.medium import Medium
from eit_oed.geometry import clearance, discs
from eit_oed.geometry.tissues import BRAIN_TISSUES, CSF, SCALP, SKULL, TISSUES
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.forward import Forward, Solution
from eit_oed.runtime import stop

logger = logging.getLogger(__name__)

PRIOR = 0.35
"""The standard deviation of each tissue's log σ about the study's value."""
GAIN = 0.03
"""That of the instrument's gain, which a common factor on all conductivities would mimic."""
_MODEL_ERROR, _HOPELESS = 0.005, 12.0
"""The model's relative error on each reading, and the multiple of it that no conductivity mends."""
LINEAR_ERROR = 0.15
"""The deviation of a bleed's log signal, which is not quite proportional to its volume."""
DEPTH_ERROR = 0.15
"""A further one for a deep bleed. Models of one head that fit the same baseline differ
by so much in the current that reaches the depth of the brain."""
_SETTLED, _LONGEST_STEP, _MOST_STEPS = 0.12, 0.7, 4
_FARTHEST, _NEGLIGIBLE = 2.0, 5e-4
"""The most that an electrode is moved, in deviations of its misplacement, and the least in m."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """What is known of the conductivities."""

    conductivity: Floats
    """Of each of the `TISSUES`."""
    root: Floats
    """L, where LLᵀ is the covariance of the logarithms of the `tissue_groups`."""
    fitted: bool = False
    refusal: str = ""
    """Why a baseline was not fitted."""
    offsets: Floats | None = None
    """(M, 2): how far each electrode seems to lie from the model's, in m along its tangents."""

    @property
    def size_error(self) -> float:
        """A rough deviation of a lesion's log volume, for a fit that does not work it out."""
        return float(np.hypot(LINEAR_ERROR, np.linalg.norm(self.root[2])))


def tissue_groups(conductor: VolumeConductor) -> Floats:
    """Return a row (tissues,) for each of scalp, skull, brain tissue and, if there is any, CSF."""
    members = [(SCALP,), (SKULL,), BRAIN_TISSUES]
    if conductor.brain.mixture.fractions[:, CSF].any():
        members.append((CSF,))
    return np.array([np.isin(range(len(TISSUES)), tissues) for tissues in members], float)


def unfitted(conductor: VolumeConductor) -> Calibration:
    """Return the study's conductivities, with their prior."""
    return Calibration(conductor.conductivity, PRIOR * np.eye(len(tissue_groups(conductor))))


def calibrate(
    forward: Forward,
    medium: Callable[[Floats], Medium],
    start: Solution,
    baseline: Floats,
    deviations: Floats,
    misplacement: float,
    conductivity: Floats,
) -> Calibration:
    """Fit by Gauss–Newton steps, if the model fits well enough to tell.

    They begin at `conductivity`, whose solution is `start`. Contacts, the electrodes' misplacement
    and the gain are marginalised. The model's errors are not independent, so a misfit counts as if
    there were only one reading for each electrode.
    """
    conductor, groups, solution = forward.conductor, tissue_groups(forward.conductor), start
    size = np.abs(baseline) + np.median(np.abs(baseline))
    protocol, weights = forward.design.protocol, 1 / np.hypot(deviations, _MODEL_ERROR * size)
    white = sparse.diags_array(weights) @ protocol.expansion()
    # Each set of potentials has one reading too many, and reciprocity may repeat the others.
    independent = min(len(size) - protocol.references.max() - 1, white.shape[1])
    logs = groups @ np.log(conductivity / conductor.conductivity) / groups.sum(axis=1)
    for _ in range(_MOST_STEPS):
        stop.check(forward.comm)
        predicted = white @ solution.products
        shifts = misplacement * white @ solution.by_shifts
        gain, contacts = GAIN * predicted[:, None], white @ solution.by_contacts
        clean = Whitener.of(np.hstack([shifts, gain]), contacts)
        freedom = independent - clean.free.shape[1]
        sigma = conductor.conductivity * np.exp(logs @ groups)
        by_logs = white @ solution.by_tissues(medium, sigma, groups)
        data = weights * baseline - predicted + by_logs @ logs
        a, b = clean(by_logs), clean(data)
        misfit = np.sum((b - a @ np.linalg.lstsq(a, b)[0]) ** 2) / max(freedom - len(groups), 1)
        if freedom < 3 * len(groups):
            return replace(unfitted(conductor), refusal="it has too few readings")
        if misfit > _HOPELESS**2:
            return replace(unfitted(conductor), refusal="no conductivities make the model fit it")
        variance = max(1.0, misfit * freedom / len(forward.design.points))
        covariance = np.linalg.inv(a.T @ a / variance + np.eye(len(groups)) / PRIOR**2)
        step = np.clip(covariance @ a.T @ b / variance - logs, -_LONGEST_STEP, _LONGEST_STEP)
        logs = logs + step
        if np.abs(step).max() < _SETTLED:
            break
        solution = forward.solve(medium(conductor.conductivity * np.exp(logs @ groups)))
    clean, precision = Whitener.of(gain, contacts), np.full(len(data), 1 / variance)
    offsets = weights_of(clean(data - by_logs @ logs), clean(shifts), precision).reshape(2, -1).T
    offsets /= np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True) / _FARTHEST, 1)
    return Calibration(
        conductor.conductivity * np.exp(logs @ groups),
        np.linalg.cholesky(covariance),
        fitted=True,
        offsets=misplacement * round_significant(offsets, 2),
    )


def as_worn(forward: Forward, offsets: Floats | None) -> Forward:
    """Return the model with its electrodes moved by a calibration's offsets, if they matter.

    A detector is blind to the electrodes' creep only as far as it knows that creep's pattern.
    Between close neighbours, the pattern changes by a tenth with a millimetre or two.
    """
    if offsets is None or np.abs(offsets).max() < _NEGLIGIBLE:
        return forward
    conductor, design = forward.conductor, forward.design
    room = clearance.Constraints([conductor.head], conductor.radius, conductor.gap / 2, worn=False)
    points = clearance.project(discs.displaced(conductor.head, design.points, offsets), room)
    if points is not None:
        with suppress(MeshingError):
            return Forward(conductor, design.moved(points), forward.comm)
    logger.warning(
        "The baseline puts the electrodes where they cannot be meshed, so the study's places are "
        "used. Electrodes that creep may then pass for a bleed. Check electrodes.file."
    )
    return forward
