"""Score designs on a voxel model of the same scan, against the best layout found on that model.

The voxel model shares no mesh, form or prior with eit-oed. Usage: voxels [SUBJECT...].
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common.network import SIGMA, Network
from common.runner import row
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import eit_oed
from checks.heads import HEADS, SITES, study
from eit_oed.arrays import Floats, Ints, transform
from eit_oed.fem.solver import Solver
from eit_oed.formats.heads.head_file import read_head
from eit_oed.geometry.clearance import Constraints
from eit_oed.models.lesions import radius_of

RADIUS, SPACING = 7.5, 17.0
"""In the scan's millimetres: an electrode's radius, and the least distance between two."""
CURRENT, NOISE, STD, LENGTH, MODES = 1e-3, 2e-5, 0.2, 50.0, 120


def voltage_drops(network: Network, resistors: Ints, electrodes: Floats) -> Floats:
    """Return the voltage over some resistors, for a current into each electrode."""
    solver = Solver.serial(network.matrix(SIGMA[network.labels]))
    skin, parts = KDTree(network.centres[network.skin]), []
    for block in np.array_split(electrodes, len(electrodes) // 64):
        loads = np.zeros((len(network.centres), len(block)), order="F")
        discs = skin.query_ball_point(skin.data[skin.query(block)[1]], RADIUS)
        for m, near in enumerate(discs):
            loads[network.skin[near], m] = 1 / len(near)
        parts.append(np.float32(network.difference[resistors] @ solver.solve(loads)).T)
    return np.vstack(parts)


class Search:
    """The A-criterion for the star, whose feed is a layout's first electrode."""

    def __init__(self, network: Network, electrodes: Floats) -> None:
        self.apart = cdist(electrodes, electrodes) >= SPACING - 0.1
        slope = network.slope(SIGMA[network.labels], network.labels > 3)
        resistors = np.flatnonzero(slope)
        self.drops = voltage_drops(network, resistors, electrodes)
        self.drops -= self.drops.mean(axis=0)
        self.brain = network.places(np.argwhere(network.labels > 3)[::7])
        self.knots = self.brain[:: len(self.brain) // 1200]
        values, vectors = np.linalg.eigh(correlation(self.knots, self.knots))
        self.mixing = STD * vectors[:, -MODES:] / np.sqrt(values[-MODES:])
        slope, ends = slope[resistors], network.ends[:, resistors]
        middles = np.array_split(network.centres[ends].mean(axis=0), 20)
        modes = np.vstack([correlation(x, self.knots) @ self.mixing for x in middles])
        self.modes = np.float32(CURRENT / NOISE * slope[:, None] * modes)
        self.own = self.drops**2 @ self.modes
        self.tables: dict[int, Floats] = {}

    def aim(self, centre: Floats, radius: float) -> None:
        """Take the brain tissue in a ball as the ROI."""
        inside = self.brain[cdist([centre], self.brain)[0] < radius]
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
