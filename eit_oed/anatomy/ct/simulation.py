"""A CT of a labelled head, to try the import with."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from eit_oed.anatomy.ct.grid import AIR, Slices
from eit_oed.arrays import Floats, Ints, Mask, transform
from eit_oed.geometry import tissues
from eit_oed.geometry.head import Head

HOUNSFIELD = {"scalp": 35, "skull": 1100, "brain": 33, "csf": 8, "grey": 38, "white": 29}
BLOOD = 65.0
_FIELD = 250.0
"""The side of the field of view."""


def voxels(head: Head) -> tuple[Ints, Floats]:
    """Return a symmetric head's tissues in cubes of 1 mm, and their affine to its frame in mm."""
    to_head, (width, *shape) = tissues.Voxels.grid_about(head.surface(head.spiral(2000)), 1e-3)
    to_head[0, 3] = 0.0005
    index = np.moveaxis(np.indices((width // 2, *shape), dtype=np.float32), 0, -1)
    right = np.array([head.tissue_at(transform(to_head, p.reshape(-1, 3))) for p in index])
    to_head[0, 3] -= 1e-3 * len(right)
    to_head[:3] *= 1e3
    return np.concatenate([right[::-1], right]).reshape(-1, *shape), to_head


def hounsfield(labels: Ints) -> Floats:
    """Return the Hounsfield units of `tissues.TISSUES`, and of air where the label is −1."""
    return np.array([*(HOUNSFIELD[name] for name in tissues.TISSUES), AIR], np.float32)[labels]


def clot(room: Mask, centre: Floats, count: int, rng: np.random.Generator) -> Mask:
    """Return so many voxels of `room` about an index, in an oblong and lumpy shape."""
    index = np.argwhere(room)
    index = index[np.abs(index - centre).max(axis=1) < 2.5 * count ** (1 / 3)]
    x = (index - centre) @ Rotation.random(rng=rng).as_matrix() / [1.3, 1.0, 0.8]
    distance = np.linalg.norm(x, axis=1) + 1e-9
    lumps = np.sin(x / distance[:, None] @ rng.normal(0, 2.5, (3, 4)) + rng.uniform(0, 6, 4))
    mask = np.zeros_like(room)
    mask[tuple(index[np.argsort(distance * (1 + 0.06 * lumps.sum(axis=1)))[:count]].T)] = True
    return mask


def scan(
    values: Floats,
    affine: Floats,
    centre: Floats,
    thicknesses: Sequence[float],
    *,
    tilt_deg: float,
    pixels: int,
    noise: float,
    rng: np.random.Generator,
) -> Slices:
    """Scan a volume in a holder, in slices that adjoin. The table moves along z.

    Args:
        values: Hounsfield units.
        affine: From their index to RAS.
        centre: The middle of the stack.
        thicknesses: Of each slice, from the lowest up.
        tilt_deg: By how much the gantry raises the front of each slice.
        pixels: Along each side of a slice.
        noise: Its deviation in a slice of 5 mm, in Hounsfield units.
        rng: Draws the noise.
    """
    turn = Rotation.from_euler("x", tilt_deg, degrees=True).as_matrix()
    steps = -_FIELD / pixels * turn.T[[1, 0]]  # rows run to the back, and columns to the left
    heights = np.cumsum(thicknesses) - np.array(thicknesses) / 2 - np.sum(thicknesses) / 2
    corner = centre - (pixels - 1) / 2 * steps.sum(axis=0)
    planes = np.array([[corner + np.array([0, 0, h / turn[2, 2]]), *steps] for h in heights])
    flat = np.moveaxis(np.indices((pixels, pixels)), 0, -1) @ steps
    to_index = np.linalg.inv(affine)

    def image(origin: Floats, thickness: float) -> Floats:
        count = int(np.ceil(thickness))
        step = thickness / count * turn[:, 2]
        matrix = to_index[:3, :3] @ np.column_stack([step, *steps])
        start = transform(to_index, origin - (count - 1) / 2 * step)
        shape = count, pixels, pixels
        slab = ndimage.affine_transform(values, matrix, start, shape, order=1, cval=AIR)
        across, back = np.moveaxis(origin + flat - centre, -1, 0)[:2]
        holder = (np.abs(np.hypot(across / 0.82, back) - 112) < 2) & (back < 0) & (slab < -900)
        mean = np.where(holder, 400, slab).mean(axis=0)
        grain = ndimage.gaussian_filter(rng.normal(size=mean.shape), 0.5 * pixels / _FIELD)
        blurred = ndimage.gaussian_filter(mean, 0.5 * pixels / _FIELD)
        return blurred + grain * noise * np.sqrt(5 / thickness) / grain.std()

    images = map(image, planes[:, 0], thicknesses)
    return Slices(images, planes, np.full((len(planes), 2), pixels))
