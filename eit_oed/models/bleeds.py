"""Bleeds drawn from a prior, as changes of the tissues: the monitor's hypotheses.

Each has a volume, a shape and a share of that volume which the CSF gives up. The new blood lies
where it would at that volume, so a large growth is not a small one scaled up: it reaches into
other fields. The draws are quasi-random, and so the same for every patient.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree
from scipy.stats import qmc

from eit_oed.arrays import Floats, transform, unit
from eit_oed.geometry.tissues import BRAIN, CSF
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.models.growth import contrast
from eit_oed.models.lesions import Probes, radius_of
from eit_oed.models.tissue_changes import Change

DRAWS = 9
_STEP = 0.002
"""Of the grid on which new blood is laid out, in metres."""


@dataclass(frozen=True)
class BleedPrior:
    """What is known of a bleed before it is seen. Ranges are uniform in the logarithm."""

    volumes: tuple[float, float]
    """Of one episode of growth, in m³."""
    focus: tuple[float, float]
    """The logarithm of how much farther blood spreads to its own side than to the opposite one."""
    reaches: tuple[float, float]
    """The distance over which the CSF that gives way falls off, in metres."""
    lopsided: float
    """The standard deviation of that CSF's logarithm from the middle to one side."""


@dataclass(frozen=True, eq=False)
class Bleeds:
    """Changes at the brain's nodes for each m³ of new blood, with a column for each bleed."""

    volumes: Floats
    """At which each column holds."""
    blood: sparse.csr_array
    """Of the brain's conductivity, κ."""
    csf: Floats
    """Of the CSF's, relative."""

    def changes(self, name: str) -> list[Change]:
        """Return them as one block of a Jacobian."""
        return [Change(name, "brain", self.blood), Change(name, "csf", self.csf)]


def growths(
    conductor: VolumeConductor, lesion: FirstLesion, sigma: Floats, prior: BleedPrior, count: int
) -> Bleeds:
    """Draw ways in which a first lesion grows, given each tissue's conductivity."""
    draws = qmc.Sobol(DRAWS, seed=0).random(count)
    return grown_by(conductor, lesion, sigma, prior, _between(prior.volumes, draws[:, 0]), draws)


def grown_by(
    conductor: VolumeConductor,
    lesion: FirstLesion,
    sigma: Floats,
    prior: BleedPrior,
    volumes: Floats,
    draws: Floats,
) -> Bleeds:
    """Return growths by some volumes. Each has `DRAWS` uniform numbers, and ignores the first."""
    brain, sides = conductor.brain, _directions(draws[:, 2:4])
    x, depth = _room(conductor, lesion, max(prior.volumes[1], float(volumes.max())))
    nodes = np.flatnonzero(brain.tissue_volumes > 0.2 * brain.node_volumes)
    nearest = nodes[KDTree(brain.nodes[nodes]).query(x)[1]]
    outwards = unit(x - lesion.centre + 1e-9)
    columns = []
    for volume, side, focus in zip(volumes, sides, _between(prior.focus, draws[:, 4]), strict=True):
        if lesion.ischaemia is None:
            order = depth * np.exp(-focus / 2 * (outwards @ side))
        else:  # blood begins in one part of an infarct
            order = np.linalg.norm(x - lesion.centre - lesion.radius / 2 * side, axis=1)
        filled = min(max(round(volume / _STEP**3), 1), len(x))
        taken = nearest[np.argpartition(order, filled - 1)[:filled]]
        columns.append(sparse.csr_array(np.bincount(taken, None, len(brain.nodes))[None] / filled))
    kappa = contrast(lesion, brain.tissue_conductivity(sigma))
    density = sparse.diags_array(kappa / np.maximum(brain.tissue_volumes, 1e-15))
    centres = np.tile(lesion.centre, (len(volumes), 1))
    fluid = _given_way(conductor, centres, lesion.radius, sigma, prior, draws[:, 5:])
    blood = sparse.csr_array(density @ sparse.vstack(columns).T)
    return Bleeds(volumes, blood, fluid * draws[:, 1])


def beginnings(
    conductor: VolumeConductor, probes: Probes, sigma: Floats, prior: BleedPrior, each: int
) -> Bleeds:
    """Draw new bleeds: `each` at every probe's place, in the order of `np.tile`."""
    places = len(probes.points)
    draws = qmc.Halton(5, seed=0).random(each * places)
    shares = (np.repeat(np.arange(each), places) + draws[:, 0]) / each
    volume, centres = float(np.sqrt(np.prod(prior.volumes))), np.tile(probes.points, (each, 1))
    fluid = _given_way(conductor, centres, radius_of(volume), sigma, prior, draws[:, 1:])
    blood = sparse.csr_array(sparse.hstack([probes.changes] * each))
    return Bleeds(np.full(len(shares), volume), blood, fluid * shares)


def _room(conductor: VolumeConductor, lesion: FirstLesion, most: float) -> tuple[Floats, Floats]:
    """Return the points that new blood may fill, and their distances from the old blood."""
    reach = np.abs(lesion.points - lesion.centre).max() + 2 * radius_of(most)
    steps = np.arange(-reach, reach, _STEP)
    x = lesion.centre + np.stack(np.meshgrid(steps, steps, steps, indexing="ij"), axis=-1)
    voxels = transform(np.linalg.inv(lesion.to_head), x)
    inside = ndimage.map_coordinates(lesion.mask, np.moveaxis(voxels, -1, 0), order=0)
    inside[(len(steps) // 2,) * 3] |= not inside.any()  # a lesion between the grid's points
    depth = ndimage.distance_transform_edt(~inside, _STEP) - _STEP / 2
    free = inside if lesion.ischaemia is not None else ~inside & (depth < 2 * radius_of(most))
    x, depth = x[free], depth[free]
    tissues = conductor.head.tissue_at(x)
    tissue = (tissues >= BRAIN) & (tissues != CSF)
    return (x[tissue], depth[tissue]) if tissue.any() else (x, depth)


def _given_way(
    conductor: VolumeConductor,
    centres: Floats,
    radius: float,
    sigma: Floats,
    prior: BleedPrior,
    draws: Floats,
) -> Floats:
    """Return the CSF's relative change, if brain tissue takes a m³ of its place about each ball."""
    brain, volumes = conductor.brain, conductor.csf_volumes
    profiles = np.zeros((len(volumes), len(centres)))
    if not volumes.any():
        return profiles
    tilts = _directions(draws[:, 1:3]) * 2 * prior.lopsided * draws[:, 3:]
    for k, reach in enumerate(_between(prior.reaches, draws[:, 0])):
        offsets = brain.nodes - centres[k]
        distance = np.sqrt(np.vecdot(offsets, offsets)) + 1e-9
        outside = np.maximum(distance - radius, 0)
        profiles[:, k] = np.exp(offsets @ tilts[k] / distance - outside / reach)
    return -conductor.csf_loss(sigma) * profiles / (volumes @ profiles)


def _between(ends: tuple[float, float], draws: Floats) -> Floats:
    return ends[0] * (ends[1] / ends[0]) ** draws


def _directions(draws: Floats) -> Floats:
    """Spread pairs of numbers between 0 and 1 evenly over the sphere."""
    z, angle = 2 * draws[:, 0] - 1, 2 * np.pi * draws[:, 1]
    radius = np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])
