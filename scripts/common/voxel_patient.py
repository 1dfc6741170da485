"""A patient with a bleed on a network of resistors, as tables of resistances for a stay's player.

The tables are those of patient.npz in the reference's folder `bedside`. Lengths are in millimetres.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from common.network import SIGMA, Network
from eit_oed.arrays import Floats, Mask, unit
from eit_oed.fem.solver import Solver

BLOOD, RADIUS, MISPLACEMENT, TISSUE_ERROR = 0.7, 5.0, 1.4, 0.25
WAVES, WAVELENGTH, SQUEEZE_REACH = 24, 60.0, 25.0


def bleed(network: Network, offset: Floats, volume: float, rng: np.random.Generator) -> Mask:
    """Return so many mL of brain tissue in an ellipsoid, at an offset from the brain's centroid."""
    tissue = np.argwhere(network.labels > 3)
    x = network.places(tissue)
    distance = np.linalg.norm((x - x.mean(axis=0) - offset) * rng.uniform(0.8, 1.25, 3), axis=1)
    mask = np.zeros(network.labels.shape, dtype=bool)
    mask[*tissue[np.argsort(distance)[: round(1e3 * volume)]].T] = True
    return mask


def tables(
    network: Network, electrodes: Floats, first: Mask, rng: np.random.Generator
) -> dict[str, Floats]:
    """Solve a head whose tissues and electrodes are off, with no growth, with 6 mL and with 12."""
    labels, skin = network.labels, network.centres[network.skin]
    tissues = SIGMA * (1 + TISSUE_ERROR * rng.uniform(-1, 1, len(SIGMA)))
    sigma, brain = np.where(first, BLOOD, tissues[labels]), (labels > 3) & ~first
    worn = electrodes + MISPLACEMENT * rng.normal(size=electrodes.shape)
    worn = skin[KDTree(skin).query(worn)[1]]
    loads = unit_currents(network, worn)
    potentials = solve(network, sigma, loads)
    drops = np.float32(network.difference @ potentials)

    def by(change: Floats, modes: Callable[[Floats], Floats]) -> Floats:
        slope = network.slope(sigma, change)
        on = np.flatnonzero(slope)
        weights = np.float32(slope[on] * modes(network.centres[network.ends[:, on]].mean(axis=0)).T)
        own = drops[on]
        return np.stack([-(own.T * weight) @ own for weight in weights], axis=2).astype(float)

    found = {"R": loads.T @ potentials}
    parts = {"scalp": labels == 1, "skull": labels == 2, "csf": labels == 3, "brain": brain}
    found |= {name: by(sigma * part, _waves(rng)) for name, part in parts.items()}
    across = unit(np.cross(outward := worn - electrodes.mean(axis=0), [0.3, 0.2, 1]))
    found["creep"] = np.stack(
        [
            (unit_currents(network, worn + step) - unit_currents(network, worn - step)).T
            @ potentials
            / 4
            for step in (2 * across, 2 * unit(np.cross(outward, across)))
        ],
        axis=1,
    )
    centre, fluid = np.argwhere(first).mean(axis=0), np.zeros(labels.shape)
    fluid[labels == 3] = np.exp(
        -np.linalg.norm(np.argwhere(labels == 3) - centre, axis=1) / SQUEEZE_REACH
    )
    lost = 1e3 * fluid / fluid.sum() * (tissues[4] - tissues[3])
    found["squeezed"] = by(lost, lambda x: np.ones((len(x), 1)))[:, :, 0]

    free = np.argwhere(brain)
    facing = np.maximum(unit(free - centre) @ unit(rng.normal(size=3)), 0)
    order = free[np.argsort(ndimage.distance_transform_edt(~first)[brain] / (0.05 + facing**2))]
    grown = []
    for count in (6000, 12000):
        sigma[*order[:count].T] = BLOOD
        grown.append(loads.T @ solve(network, sigma, loads) - found["R"])
    return found | {"grown": np.array(grown)}


def unit_currents(network: Network, electrodes: Floats) -> Floats:
    """Return a unit current into each electrode, with a soft rim, so that it can move smoothly."""
    distance = np.linalg.norm(network.centres[network.skin, None] - electrodes, axis=2)
    loads = np.zeros((len(network.centres), len(electrodes)), order="F")
    loads[network.skin] = np.exp(-((distance / RADIUS) ** 4))
    return loads / loads.sum(axis=0)


def solve(network: Network, sigma: Floats, loads: Floats) -> Floats:
    """Each current leaves through all electrodes alike."""
    solver = Solver.serial(network.matrix(sigma), "krylov")
    return solver.solve(loads - loads.mean(axis=1, keepdims=True))


def _waves(rng: np.random.Generator) -> Callable[[Floats], Floats]:
    """Return the modes of a field of variance one, half of which is the same everywhere."""
    numbers = 2 * np.pi / WAVELENGTH * rng.normal(size=(3, WAVES)) / np.sqrt(3)
    phases = rng.uniform(0, 2 * np.pi, WAVES)
    return lambda x: np.column_stack(
        [np.full(len(x), 0.5**0.5), np.cos(x @ numbers + phases) / WAVES**0.5]
    )
