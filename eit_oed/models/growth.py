"""What a first lesion's growth does to the conductivity, for each m³ of new blood.

Blood spreads to one side of a bleed, or begins in one part of an infarct. The skull is closed, so
CSF gives up some share of the new volume (mass effect). It conducts better than blood, and its
signal is the larger one, with the opposite sign.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats, unit
from eit_oed.geometry import chart
from eit_oed.meshing.layers import BrainMesh
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.first_lesion import FirstLesion

_SIDES = 12
_REACHES = (0.015, 0.04, np.inf)
"""The CSF that gives way falls off over one of these distances from the lesion, in metres."""
_LOPSIDED = 0.5
"""How unevenly it does so from one side of the lesion to the other."""
_DIPOLE_LEFT = 1 / 3
"""The mean of (radius / distance)⁶ over a shell outside a bleed that is half its radius thick."""


@dataclass(frozen=True, eq=False)
class GrowthPatterns:
    """Changes at the brain's nodes. The first column is the mean, the others its deviations."""

    blood: sparse.csr_array
    """Of the brain's conductivity, κ."""
    csf: Floats
    """Of the CSF's, relative."""
    lesions: int = 1
    """So many lesions have as many columns each, side by side."""


def patterns(
    conductor: VolumeConductor, lesion: FirstLesion, conductivity: Floats
) -> GrowthPatterns:
    """Return the ways in which a lesion may grow, given each tissue's conductivity."""
    brain, healthy = conductor.brain, conductor.brain.tissue_conductivity(conductivity)
    parts = lesion.parts(brain) * brain.mixture.brain
    inside = brain.at_nodes(brain.volumes * parts)
    places = inside
    if lesion.ischaemia is None:
        places = _surface(brain, inside / np.maximum(brain.tissue_volumes, 1e-15))
    blood = _to_each_side(brain, places, lesion.centre) * contrast(lesion, healthy)[:, None]
    fluid = displaced_csf(conductor, lesion.centre, lesion.radius, conductivity)
    return GrowthPatterns(
        sparse.csr_array(np.hstack([blood, np.zeros_like(fluid[:, 1:])])),
        np.hstack([fluid[:, :1], np.zeros_like(blood[:, 1:]), fluid[:, 1:]]),
    )


def of_any(conductor: VolumeConductor, lesions: Sequence[FirstLesion]) -> GrowthPatterns:
    """Return the ways in which each of some lesions grows, as a head without them sees it.

    That lets one solution serve them all. A ball of blood acts on the healthy head's field with
    Maxwell's factor, in the place of the shell's.
    """
    sigma, parts = conductor.conductivity, []
    for lesion in lesions:
        ways = patterns(conductor, lesion, sigma)
        ratio = lesion.blood / conductor.brain.tissue_conductivity(sigma)
        factor = np.where(lesion.ischaemia is None, 3 / (2 + ratio) / _shell_factor(ratio), 1.0)
        parts.append((sparse.diags_array(factor) @ ways.blood, ways.csf))
    blood, fluid = zip(*parts, strict=True)
    return GrowthPatterns(sparse.csr_array(sparse.hstack(blood)), np.hstack(fluid), len(parts))


def contrast(lesion: FirstLesion, healthy: Floats) -> Floats:
    """Return the linear change κ that acts as new blood does, in tissue that was `healthy`.

    Blood distorts the field in which it lies, and so shows less than its own contrast.
    """
    if lesion.ischaemia is None:
        return (lesion.blood - healthy) * _shell_factor(lesion.blood / healthy)
    infarct = lesion.ischaemia * healthy
    return 3 * infarct * (lesion.blood - infarct) / (lesion.blood + 2 * infarct)


def displaced_csf(
    conductor: VolumeConductor, centre: Floats, radius: float, conductivity: Floats
) -> Floats:
    """Return the CSF's relative change for each m³ that a ball grows: its mean, and deviations.

    The share that CSF gives up is uniform between none and all. Brain tissue takes its place.
    """
    brain, volumes = conductor.brain, conductor.csf_volumes
    if not volumes.any():
        return np.zeros((len(volumes), 1))
    offsets = brain.nodes - centre + 1e-9
    distance = np.maximum(np.linalg.norm(offsets, axis=1) - radius, 0)
    profiles = np.exp(-distance[:, None] / _REACHES)
    profiles /= volumes @ profiles
    mean = profiles.mean(axis=1, keepdims=True)
    sides = unit(offsets) - volumes @ (mean * unit(offsets))
    # The share has the mean 1/2, the variance 1/12 and the mean square 1/3.
    spread = np.hstack([(profiles - mean) / np.sqrt(len(_REACHES)), _LOPSIDED * mean * sides])
    loss = conductor.csf_loss(conductivity)
    return -loss * np.hstack([mean / 2, mean / np.sqrt(12), spread / np.sqrt(3)])


def _shell_factor(ratio: Floats) -> Floats:
    """Return what makes a blurred shell of blood act as a thin one, on a ball of that contrast.

    In a field E, the ball holds the field f·E, and the thin shell meets f·E² in the mean. The mesh
    spreads it over some cells to either side. Inside it meets f²·E². Outside it meets E² and the
    ball's own dipole field, which adds 2(1 − f)²·E² at the surface and falls off quickly.
    """
    f = 3 / (2 + ratio)
    return 2 * f / (f**2 + 1 + 2 * _DIPOLE_LEFT * (1 - f) ** 2)


def _surface(brain: BrainMesh, share: Floats) -> Floats:
    """Return each node's part of a lesion's surface, from the gradient of the lesion's share."""
    cells = np.flatnonzero(np.ptp(share[brain.cells], axis=1) > 0)
    corners, values = brain.nodes[brain.cells[cells]], share[brain.cells[cells]]
    edges, rises = corners[:, 1:] - corners[:, :1], values[:, 1:] - values[:, :1]
    slopes = np.linalg.solve(edges, rises[..., None])
    areas = np.zeros(len(brain.cells))
    areas[cells] = np.linalg.norm(slopes[..., 0], axis=1)
    return brain.at_nodes(areas * brain.volumes * brain.mixture.brain)


def _to_each_side(brain: BrainMesh, places: Floats, centre: Floats) -> Floats:
    """Return the density of a unit volume on some `places`: its mean over sides, and deviations."""
    sides = chart.directions(chart.spiral(_SIDES, -1.0))
    lobes = places[:, None] * np.maximum(unit(brain.nodes - centre + 1e-9) @ sides.T, 0) ** 2
    odds = lobes.sum(axis=0) / lobes.sum()  # a bleed against the skull cannot grow into it
    lobes /= np.maximum(lobes.sum(axis=0), 1e-30)
    mean = lobes @ odds[:, None]
    columns = np.hstack([mean, (lobes - mean) * np.sqrt(odds)])
    return columns / np.maximum(brain.tissue_volumes, 1e-15)[:, None]
