"""A labelled scan as a network of resistors, which shares no mesh and no form with eit-oed.

It goes down to the end of the scan, with the skull as it was segmented. Lengths are in millimetres.
"""

from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage, sparse

from eit_oed.arrays import Floats, Ints, transform

SIGMA = np.array([1e-9, 0.41, 0.02, 1.71, 0.47, 0.22])
"""Of air, scalp, skull, CSF, grey and white matter, by their labels."""
CELL = 2
"""A cell's edge, in voxels of 1 mm."""


class Network:
    """A resistor between each two cells: four lines of two voxels in series, side by side."""

    def __init__(self, source: Path) -> None:
        image = nibabel.load(source)
        self.labels = labels = np.pad(np.asarray(image.dataobj), CELL).astype(np.uint8)
        self.affine = image.affine.copy()
        self.affine[:3, 3] = transform(image.affine, np.full(3, -float(CELL)))
        n = len(labels) // CELL
        solid = ndimage.label(np.mean(labels.reshape((n, CELL) * 3) > 0, axis=(1, 3, 5)) > 0.5)[0]
        solid = solid == np.argmax(np.bincount(solid[solid > 0]))
        cells = np.cumsum(solid).reshape(solid.shape) - 1
        self.centres = transform(self.affine, CELL * np.argwhere(solid) + 0.5)
        self.skin = np.flatnonzero(~ndimage.binary_erosion(solid)[solid])
        ends, voxels = [], []
        numbers = np.arange(labels.size, dtype=np.int32).reshape(labels.shape)
        for axis in range(3):
            lines, own, inside = (np.moveaxis(a, axis, 0) for a in (numbers, cells, solid))
            joined = inside[:-1] & inside[1:]
            lines = lines[1:-1].reshape(n - 1, CELL, n, CELL, n, CELL).transpose(0, 2, 4, 3, 5, 1)
            voxels.append(lines[joined].reshape(-1, CELL**2, CELL))
            ends.append([own[:-1][joined], own[1:][joined]])
        self.ends, self._voxels = np.hstack(ends), np.vstack(voxels)
        pick = sparse.eye_array(len(self.centres), format="csr")
        self.difference = pick[self.ends[0]] - pick[self.ends[1]]
        """From the cells' potentials to the resistors' voltages."""

    def places(self, voxels: Ints) -> Floats:
        """Return the centres of voxels (n, 3) of `labels`."""
        return transform(self.affine, voxels.astype(float))

    def matrix(self, sigma: Floats) -> sparse.csr_array:
        """Return the conductance matrix for each voxel's conductivity, grounded in the brain."""
        conductance = 1e-3 * np.sum(1 / np.sum(1 / sigma.ravel()[self._voxels], axis=2), axis=1)
        matrix = (self.difference.T @ sparse.diags_array(conductance) @ self.difference).tocsr()
        middle = self.places(np.argwhere(self.labels > 3)).mean(axis=0)
        ground = np.argmin(np.linalg.norm(self.centres - middle, axis=1))
        matrix[ground, ground] *= 2
        return matrix

    def slope(self, sigma: Floats, change: Floats) -> Floats:
        """Return the derivative of each resistor's conductance along a change of the voxels."""
        own, step = (values.ravel()[self._voxels] for values in (sigma, change))
        return 1e-3 * np.vecdot(np.sum(1 / own, axis=2) ** -2, np.sum(step / own**2, axis=2))
