"""Mesh 200 hard layouts, or [COUNT] on [HEAD] at [RESOLUTION], and check each mesh."""

import sys

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import MeshingError
from eit_oed.geometry import chart, clearance
from eit_oed.geometry.clearance import Constraints
from eit_oed.meshing.layers import BrainMesh, mesh_brain, mesh_head
from eit_oed.meshing.node_placement import Footprint
from eit_oed.meshing.sizes import PRESETS, Resolution
from eit_oed.study import loading
from eit_oed.study.heads import load_heads

KINDS = ("anywhere", "cluster", "rim", "cluster at the rim", "cluster at the pole")


def random_layout(constraints: Constraints, seed: int) -> Floats:
    """Return an admissible layout, in which many clearances are the least allowed."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    while True:
        count = rng.integers(4, 25)
        theta, phi = (
            np.arccos(rng.uniform(constraints.lowest, 1, count)),
            rng.uniform(0, 2 * np.pi, count),
        )
        points = chart.from_angles(theta, phi)
        if "rim" in kind:  # just beyond the wearable region, so that they are pushed to its edge
            sites = constraints.sites(3000)
            room = constraints.site_room(sites)[:, 0]
            points = rng.choice(sites[(room < 0) & (room > -0.005)], count)
        if "cluster" in kind:
            points = ("pole" not in kind) * points[0] + 0.04 * rng.normal(size=(count, 2))
        if "pole" in kind:
            points[0] = 0
        points = points if constraints.lowest else np.clip(points, -0.99, 0.99)
        held = Constraints(
            constraints.heads, constraints.radius, constraints.gap, fixed=(0,) * ("pole" in kind)
        )
        if (admissible := clearance.project(points, held)) is not None:
            return admissible


def faults(
    constraints: Constraints, brain: BrainMesh, points: Floats, resolution: Resolution
) -> list[str]:
    """Mesh a layout, and return what is wrong with the mesh."""
    head = constraints.heads[0]
    try:
        mesh = mesh_head(
            head, brain, Footprint(points, constraints.radius, constraints.gap), resolution
        )
    except MeshingError as error:
        return [str(error)]
    outside = mesh.nodes[mesh.boundary()]
    on_scalp = np.abs(head.height_above(outside.reshape(-1, 3))).reshape(-1, 3).max(axis=1) < 1e-9
    a, b, c = mesh.nodes[mesh.contact_triangles().T]
    owner = mesh.contacts[:, 2]
    shadows = np.abs(np.vecdot(np.cross(b - a, c - a), head.normals(points)[owner])) / 2
    discs = np.bincount(owner, shadows, len(points)) / (np.pi * constraints.radius**2)
    volumes = np.cumsum(np.bincount(mesh.layers, mesh.volumes)[::-1])[::-1]
    checks = {
        "a cell is flat or inverted": mesh.volumes.min() > 0,
        "a face inside has one cell": np.all(on_scalp | np.all(outside[..., 2] == 0, axis=1)),
        "a layer's volume is off": np.allclose(
            volumes, [head.volume(k) for k in range(3)], 0.012, 0
        ),
        "an electrode is not its disc": np.allclose(discs, 1, atol=0.03),
        "the brain changed": np.array_equal(mesh.nodes[: len(brain.nodes)], brain.nodes)
        and np.array_equal(mesh.cells[: len(brain.cells)], brain.cells),
    }
    return [fault for fault, passed in checks.items() if not passed]


def main(count: str = "200", model: str = "adult-whole", preset: str = "standard") -> int:
    """Print each failure, and return whether there was one."""
    (head,) = load_heads(loading.load({"head": {"model": model}}))
    constraints, resolution = Constraints([head], 0.0075, 0.002), PRESETS[preset]
    brain, failed = mesh_brain(head, resolution), 0
    for seed in range(int(count)):
        if found := faults(constraints, brain, random_layout(constraints, seed), resolution):
            print(f"seed {seed} ({KINDS[seed % len(KINDS)]}): {'; '.join(found)}")
            failed += 1
    print(f"{int(count) - failed} of {count} layouts meshed validly on {head.name}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
