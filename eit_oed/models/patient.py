"""A simulated patient: a head that differs from the study's, lives, and may bleed.

Nothing here is taken from the monitor's error model but the sizes. Tissues wander in plane waves,
the bleed grows by the nonlinear model, and turning over has a pattern of its own.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from eit_oed.arrays import Floats, transform, unit
from eit_oed.bayes.design import Design
from eit_oed.bayes.drift_sources import IN_INSTRUMENT, RANDOM_FIELDS, SOURCES
from eit_oed.bayes.error_model import Jacobians
from eit_oed.bayes.protocol import Protocol
from eit_oed.geometry import discs
from eit_oed.geometry.tissues import BRAIN, CSF, TISSUES
from eit_oed.models import simulation
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.drift import by_instrument
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.models.forward import Forward, Solution
from eit_oed.models.simulation import Inclusion
from eit_oed.models.tissue_changes import Change, of_drift
from eit_oed.runtime.parallel import Comm

_WAVES, _WAVELENGTH = 40, 0.06
_SQUEEZE_REACH = 0.025
"""The CSF that gives way falls off over this distance from the bleed, in metres."""
LYING = np.array([[0.0, -1, 0], [-1, 0, 0], [0, -1, 0], [1, 0, 0]])
"""Where gravity points as the patient turns: on the back, the left, the back and the right."""
_THINNING, _SWELLING, _PILLOW = 0.3, 0.02, 3e-4
"""On the lower side: the CSF's relative loss, the scalp's gain, and the electrodes' shift in m."""


@dataclass(frozen=True, eq=False)
class Patient:
    """Readings in volts, and how they change."""

    protocol: Protocol
    volts: Floats
    drift: Jacobians
    """By each source of nuisance, with columns that add up to a variance of one."""
    lying: Floats
    """(readings, 4): the change in each of the postures `LYING`."""
    grown: Floats
    """(readings, 2): the terms of the blood's change that are linear and quadratic in m³."""
    squeezed: Floats
    """For each m³ that the CSF gives up."""
    new_bleeds: Floats
    """The change by the study's inclusions."""


def differing(
    conductor: VolumeConductor,
    design: Design,
    errors: tuple[float, float],
    rng: np.random.Generator,
    comm: Comm,
) -> Forward:
    """Return a head whose tissues and electrodes are off by the standard deviations `errors`."""
    logs = errors[0] * np.clip(rng.normal(size=len(TISSUES)), -1.5, 1.5)
    sigma = conductor.conductivity * np.exp(logs)
    offsets = errors[1] * np.clip(rng.normal(size=design.points.shape), -2, 2)
    points = _misplaced(conductor, design.points, offsets)
    return Forward(replace(conductor, conductivity=sigma), design.moved(points), comm)


def examine(
    forward: Forward, inclusions: list[Inclusion], growth: float, rng: np.random.Generator
) -> Patient:
    """Solve a head for all that may happen to it."""
    conductor, protocol, points = forward.conductor, forward.design.protocol, forward.design.points
    healthy, expansion = forward.healthy, protocol.expansion()

    changes = [Change(tissue, tissue, _waves(rng)) for tissue in RANDOM_FIELDS]
    changes += of_drift(conductor.head, SOURCES.keys() - {*RANDOM_FIELDS, "posture"}, None)
    changes += [
        Change("lying", "csf", partial(_lower_side, -_THINNING)),
        Change("lying", "scalp", partial(_lower_side, _SWELLING)),
    ]
    grown: Floats = np.zeros((len(healthy.products), 2))
    if conductor.lesion is not None and growth:
        grown = _grown(forward, conductor.lesion, growth, unit(rng.normal(size=3)))
        changes.append(Change("squeezed", "csf", _squeezed(conductor, conductor.lesion)))
    blocks = healthy.by_changes(changes, conductor.conductivity)
    blocks |= {"shift": healthy.by_shifts, "contact": healthy.by_contacts}
    drift = {name: expansion @ block for name, block in blocks.items()}
    drift |= by_instrument(protocol, healthy, IN_INSTRUMENT)

    pressed = np.tile(_lower_side(_PILLOW, conductor.head.surface(points)), (2, 1))
    lying = drift.pop("lying") + drift["shift"] @ (pressed * rng.normal(size=(len(pressed), 1)))
    volts = protocol.measure(healthy.resistance)
    after = healthy
    if inclusions:
        after = forward.solve(simulation.with_inclusions(conductor, forward.mesh, inclusions))
    squeezed = drift.pop("squeezed", np.zeros((len(volts), 1)))[:, 0]
    new = protocol.measure(after.resistance) - volts
    return Patient(protocol, volts, drift, lying - lying[:, :1], expansion @ grown, squeezed, new)


def _misplaced(conductor: VolumeConductor, points: Floats, offsets: Floats) -> Floats:
    """Move electrodes, but no two so far that they would touch."""
    x = conductor.head.surface(points)
    apart = cdist(x, x) + np.eye(len(x))
    room = np.maximum(apart.min(axis=1) - 2 * conductor.radius - conductor.gap / 2, 0) / 2
    shorter = np.minimum(room / (np.linalg.norm(offsets, axis=1) + 1e-12), 1)
    return discs.displaced(conductor.head, points, offsets * shorter[:, None])


def _waves(rng: np.random.Generator) -> partial[Floats]:
    """Return the modes of a field of variance one, half of which is the same everywhere."""
    numbers = 2 * np.pi / _WAVELENGTH * rng.normal(size=(3, _WAVES)) / np.sqrt(3)
    return partial(_wave_modes, numbers, rng.uniform(0, 2 * np.pi, _WAVES))


def _wave_modes(numbers: Floats, phases: Floats, x: Floats) -> Floats:
    return np.column_stack([np.full(len(x), 0.5**0.5), np.cos(x @ numbers + phases) / _WAVES**0.5])


def _lower_side(size: float, x: Floats) -> Floats:
    """Return a change for each posture, which is `size` where the head is lowest."""
    down = unit(x + 1e-9) @ LYING.T
    return size * (down + 0.3 * down**2) / 1.3


def _squeezed(conductor: VolumeConductor, lesion: FirstLesion) -> Floats:
    """Return the CSF's relative change at the brain's nodes, for each m³ that it gives up."""
    brain, volumes = conductor.brain, conductor.csf_volumes
    profile = np.exp(-np.linalg.norm(brain.nodes - lesion.centre, axis=1) / _SQUEEZE_REACH)
    loss = conductor.csf_loss(conductor.conductivity)
    return -loss * profile[:, None] / (volumes @ profile or np.inf)


def _grown(forward: Forward, lesion: FirstLesion, growth: float, side: Floats) -> Floats:
    """Return the products' terms in the volume, from solutions with half of it and with all."""
    bled = [_bled(forward, lesion, part * growth, side) for part in (0.5, 1.0)]
    volumes, solutions = zip(*bled, strict=True)
    changes = [solution.products - forward.healthy.products for solution in solutions]
    return np.linalg.solve(np.vander(volumes, 3, increasing=True)[:, 1:], changes).T


def _bled(
    forward: Forward, lesion: FirstLesion, volume: float, side: Floats
) -> tuple[float, Solution]:
    """Solve with more blood to one side, and return the volume of it that the mesh holds."""
    conductor, brain = forward.conductor, forward.conductor.brain
    spacing = np.linalg.norm(lesion.to_head[:3, :3], axis=0)
    margin = np.ceil(np.cbrt(volume) / spacing).astype(int)
    mask, to_head = np.pad(lesion.mask, np.column_stack([margin, margin])), lesion.to_head.copy()
    to_head[:3, 3] = transform(to_head, -margin.astype(float))
    x = transform(to_head, np.argwhere(np.ones_like(mask)).astype(float))
    if lesion.ischaemia is None:
        facing = np.maximum(unit(x - lesion.centre + 1e-9) @ side, 0)
        order = ndimage.distance_transform_edt(~mask, spacing).ravel() / (0.05 + facing**2)
        order[mask.ravel()] = np.inf
    else:
        order = np.linalg.norm(x - lesion.centre - 0.4 * lesion.radius * side, axis=1)
    count = max(round(volume / abs(np.linalg.det(to_head[:3, :3]))), 1)
    near = np.argsort(order)[: 4 * count]
    tissues = conductor.head.tissue_at(x[near])
    new = np.zeros(mask.size, dtype=bool)
    new[near[(tissues >= BRAIN) & (tissues != CSF)][:count]] = True
    blood = FirstLesion(new.reshape(mask.shape), to_head, lesion.blood, None)
    parts, before = blood.parts(brain), conductor.medium(forward.mesh)
    healthy = replace(conductor, lesion=None)
    full = healthy.medium(forward.mesh, blood.tissues(conductor.conductivity))
    # The new blood takes its part of each cell from the tissue, and none from the old blood.
    free = 1 - conductor.lesion_parts * (lesion.ischaemia is None)
    share = np.minimum(parts / np.maximum(free, 1e-9), 1)
    medium = before.blended(full, np.pad(share, (0, len(forward.mesh.cells) - len(parts))))
    return float(brain.volumes * brain.mixture.brain @ (share * free)), forward.solve(medium)
