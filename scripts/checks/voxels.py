"""Score designs on a voxel model of the same scan, against the best layout found on that model.

The voxel model shares no mesh, form or prior with eit-oed. It is a resistor network on 2 mm cells,
down to the end of the scan, with the skull as it was segmented. Usage: voxels [SUBJECT...].
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from common.runner import row
from scipy import ndimage, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import eit_oed
from checks.heads import HEADS, SITES, study
from eit_oed.arrays import Floats, Ints, transform
from eit_oed.fem.solver import Solver
from eit_oed.formats.head_file import read_head
from eit_oed.geometry.clearance import Constraints
from eit_oed.models.lesions import radius_of

SIGMA = np.array([1e-9, 0.41, 0.02, 1.71, 0.47, 0.22])
"""Of air, scalp, skull, CSF, grey and white matter, by their labels."""
CELL, RADIUS, SPACING = 2, 7.5, 17.0
"""In the scan's millimetres: a cell's edge, an electrode's radius, and the least between two."""
CURRENT, NOISE, STD, LENGTH, MODES = 1e-3, 2e-5, 0.2, 50.0, 120


class Network:
    """A resistor between each two cells: four lines of two voxels in series, side by side."""

    def __init__(self, source: Path) -> None:
        image = nibabel.load(source)
        labels = np.pad(np.asarray(image.dataobj), CELL)
        n = len(labels) // CELL
        solid = ndimage.label(np.mean(labels.reshape((n, CELL) * 3) > 0, axis=(1, 3, 5)) > 0.5)[0]
        solid = solid == np.argmax(np.bincount(solid[solid > 0]))
        number = np.cumsum(solid).reshape(solid.shape) - 1
        self.centres = transform(image.affine, CELL * np.argwhere(solid) + 0.5 - CELL)
        self.skin = np.flatnonzero(~ndimage.binary_erosion(solid)[solid])
        ends, conductance, slope = [], [], []
        for axis in range(3):
            lines, cells, inside = (np.moveaxis(a, axis, 0) for a in (labels, number, solid))
            joined = inside[:-1] & inside[1:]
            voxels = lines[1:-1].reshape(n - 1, CELL, n, CELL, n, CELL)
            voxels = voxels.transpose(0, 2, 4, 3, 5, 1)[joined].reshape(-1, CELL**2, CELL)
            series = 1 / np.sum(1 / SIGMA[voxels], axis=2)
            conductance.append(1e-3 * series.sum(axis=1))
            slope.append(1e-3 * np.vecdot(series**2, np.sum((voxels > 3) / SIGMA[voxels] ** 2, 2)))
            ends.append([cells[:-1][joined], cells[1:][joined]])
        self.ends, self.conductance, self.slope = map(np.hstack, (ends, conductance, slope))
        self.brain = transform(image.affine, np.argwhere(labels > 3)[::7] - float(CELL))

    def drops(self, electrodes: Floats) -> Floats:
        """Return the voltage over each resistor of the brain, for a current into each electrode."""
        pick = sparse.eye_array(len(self.centres), format="csr")
        difference = pick[self.ends[0]] - pick[self.ends[1]]
        matrix = (difference.T @ sparse.diags_array(self.conductance) @ difference).tocsr()
        ground = np.argmin(cdist([self.brain.mean(axis=0)], self.centres))
        matrix[ground, ground] *= 2
        skin, solver, parts = KDTree(self.centres[self.skin]), Solver.serial(matrix), []
        for block in np.array_split(electrodes, len(electrodes) // 64):
            loads = np.zeros((len(self.centres), len(block)), order="F")
            discs = skin.query_ball_point(skin.data[skin.query(block)[1]], RADIUS)
            for m, near in enumerate(discs):
                loads[self.skin[near], m] = 1 / len(near)
            parts.append(np.float32(difference[self.slope > 0] @ solver.solve(loads)).T)
        return np.vstack(parts)


class Search:
    """The A-criterion for the star, whose feed is a layout's first electrode."""

    def __init__(self, network: Network, electrodes: Floats) -> None:
        self.network, self.apart = network, cdist(electrodes, electrodes) >= SPACING - 0.1
        self.drops = network.drops(electrodes)
        self.drops -= self.drops.mean(axis=0)
        self.knots = network.brain[:: len(network.brain) // 1200]
        values, vectors = np.linalg.eigh(correlation(self.knots, self.knots))
        self.mixing = STD * vectors[:, -MODES:] / np.sqrt(values[-MODES:])
        slope, ends = network.slope[network.slope > 0], network.ends[:, network.slope > 0]
        middles = np.array_split(network.centres[ends].mean(axis=0), 20)
        modes = np.vstack([correlation(x, self.knots) @ self.mixing for x in middles])
        self.modes = np.float32(CURRENT / NOISE * slope[:, None] * modes)
        self.own = self.drops**2 @ self.modes
        self.tables: dict[int, Floats] = {}

    def aim(self, centre: Floats, radius: float) -> None:
        """Take the brain tissue in a ball as the ROI."""
        inside = self.network.brain[cdist([centre], self.network.brain)[0] < radius]
        modes = correlation(inside, self.knots) @ self.mixing
        self.weight = modes.T @ modes / len(inside)

    def sqrt_psi(self, layout: Ints, *, last_is_new: bool = False) -> float:
        """Return the root of the mean posterior variance over the ROI."""
        products = np.empty((len(layout), len(layout), MODES))
        for m, electrode in enumerate(layout[: len(layout) - last_is_new]):
            if electrode not in self.tables:
                self.tables[electrode] = self.drops @ (self.drops[electrode, :, None] * self.modes)
            products[m] = products[:, m] = self.tables[electrode][layout]
        products[-1, -1] = self.own[layout[-1]]
        star = products[:1] - products[1:]
        rows = (star - star.mean(axis=1, keepdims=True)).reshape(-1, MODES)
        return np.sqrt(np.trace(np.linalg.solve(np.eye(MODES) + rows.T @ rows, self.weight)))

    def improved(self, layout: Ints) -> float:
        """Choose the feed, and move each other electrode to its best site, until nothing helps."""
        before = np.inf
        while (now := self.sqrt_psi(layout)) < before * (1 - 1e-4):
            before = now
            for _ in layout[1:]:
                rest = np.delete(layout, 1)
                vacant = np.union1d(np.flatnonzero(self.apart[rest].all(axis=0)), layout[1])
                trials = (np.append(rest, site) for site in vacant)
                layout = min(trials, key=partial(self.sqrt_psi, last_is_new=True))
            turns = [np.roll(layout, m) for m in range(len(layout))]
            near = np.flatnonzero(self.apart[layout[1:]].all(axis=0) & ~self.apart[layout[0]])
            layout = min(turns + [np.append(s, layout[1:]) for s in near], key=self.sqrt_psi)
        return now


def correlation(x: Floats, y: Floats) -> Floats:
    """Return the prior's correlation between two sets of points."""
    return np.exp(-cdist(x, y, "sqeuclidean") / (2 * LENGTH**2))


def excesses(source: Path, folder: Path) -> list[str]:
    """For each site, return how far the design is above the best that a search from it finds."""
    eit_oed.import_head(source, path := folder / "head.npz", force=True)
    head, designs = read_head(path), [eit_oed.design(study(path, site)) for site in SITES]
    constraints = Constraints([head], RADIUS / 1e3, 0.002)
    sites = constraints.sites(300)
    sites = transform(
        head.scan.matrix, head.surface(sites[constraints.vacant(sites, np.empty((0, 2)))])
    )
    ours = [entry["scan_position"] for design in designs for entry in design["electrodes"]]
    search, cells = Search(Network(source), np.vstack([ours, sites])), []
    for design, layout in zip(designs, np.split(np.arange(len(ours)), len(SITES)), strict=True):
        centre = transform(head.scan.matrix, np.array(design["roi"]["centroid"]))
        search.aim(centre, 1e3 * radius_of(design["roi"]["volume"]))
        layout = np.roll(layout, -np.argmax(np.all(design["currents"], axis=0)))
        cells.append(f"{100 * (search.sqrt_psi(layout) / search.improved(layout) - 1):.1f} %")
    return cells


if __name__ == "__main__":
    row("Head", *SITES)
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or ("subject03", "subject09"):
            row(name, *excesses(HEADS / f"scatterbrains/{name}.nii.gz", Path(scratch)))
