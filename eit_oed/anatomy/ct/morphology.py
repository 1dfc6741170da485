"""Operations on masks. Those with a ball are meant for the coarse grid of 2 mm."""

import numpy as np
from scipy import ndimage

from eit_oed.arrays import Floats, Ints, Mask

COARSE = 2
BALL = np.linalg.norm(np.mgrid[-2:3, -2:3, -2:3], axis=0) < 2.6
"""On the grid of 1 mm, it fits neither into the falx nor into a sulcus or the skull's rim."""
SMALL_BALL = ndimage.generate_binary_structure(3, 2)
_DEEPEST = 11
"""In coarse voxels. Twice its square fits into a byte."""


def coarse(mask: Mask) -> Floats:
    """Return the part of each coarse voxel that a mask fills."""
    even = np.pad(mask, [(0, n % COARSE) for n in mask.shape], "edge").view(np.uint8)
    parts = (even[i::2, j::2, k::2] for i, j, k in np.ndindex(2, 2, 2))
    return np.divide(sum(parts), COARSE**3, dtype=np.float32)


def fine(mask: Mask, shape: tuple[int, ...]) -> Mask:
    """Return a coarse mask on the grid of 1 mm."""
    for axis in range(3):
        mask = mask.repeat(COARSE, axis)
    return mask[tuple(map(slice, shape))]


def depth(mask: Mask) -> Floats:
    """Return how far each voxel of a coarse mask is from the nearest one outside, up to 22 mm.

    With that limit it is twenty times as fast as SciPy's `distance_transform_edt`.
    """
    square = mask * np.uint8(_DEEPEST**2)
    for axis in range(3):
        before, after = square.copy().swapaxes(0, axis), square.swapaxes(0, axis)
        for step in range(1, _DEEPEST):
            np.minimum(after[step:], before[:-step] + step**2, out=after[step:])
            np.minimum(after[:-step], before[step:] + step**2, out=after[:-step])
    return COARSE * np.sqrt(square, dtype=np.float32)


def grown(mask: Mask, steps: int, within: Mask | None = None) -> Mask:
    """Grow a mask from face to face of its voxels, perhaps only through those of another.

    This is SciPy's `binary_dilation`, at a tenth of its time.
    """
    for _ in range(steps):
        wider = mask.copy()
        for axis in range(3):
            before, after = mask.swapaxes(0, axis), wider.swapaxes(0, axis)
            after[1:] |= before[:-1]
            after[:-1] |= before[1:]
        mask = wider if within is None else mask | (wider & within)
    return mask


def opened(mask: Mask, ball: Mask) -> Mask:
    """Return what a small ball can reach within a mask."""
    return ndimage.binary_dilation(ndimage.binary_erosion(mask, ball, mask=mask), ball, mask=mask)


def parts(mask: Mask) -> tuple[Ints, Ints]:
    """Number a mask's connected parts, and count the voxels of each. Number 0 counts none."""
    numbers, count = ndimage.label(mask)
    return numbers, np.bincount(numbers[mask], minlength=count + 1)


def largest(mask: Mask) -> Mask:
    """Return a mask's largest connected part."""
    numbers, sizes = parts(mask)
    return mask & (numbers == np.argmax(sizes))


def bounds(mask: Mask, margin: int) -> tuple[Ints, Ints]:
    """Return the corners of the box about a mask, with a margin where the grid has room."""
    ends = np.array([np.flatnonzero(mask.any(axis=a))[[0, -1]] for a in ((1, 2), (0, 2), (0, 1))])
    return np.maximum(ends[:, 0] - margin, 0), np.minimum(ends[:, 1] + 1 + margin, mask.shape)


def box(mask: Mask, margin: int) -> tuple[slice, ...]:
    """Return the `bounds` as an index."""
    return tuple(map(slice, *bounds(mask, margin)))
