"""A layer of thin cells for the CSF that lines the skull.

Much of the current that crosses the skull turns aside in this film, and never reaches the brain.
A cell that mixed the two would credit the brain with it, and make √Ψ up to 7 % too low.
"""

from dataclasses import replace

import numpy as np

from eit_oed.arrays import Floats, Ints, unit
from eit_oed.geometry.head import Head
from eit_oed.meshing.surfaces import Surface
from eit_oed.meshing.tetrahedra import Tetrahedra

_THINNEST, _THICKEST, _STEP = 0.001, 0.008, 1e-4
"""The film's bounds along a ray, and the step in which its floor is sought, in metres."""


def floor(head: Head, lining: Surface) -> Surface:
    """Return the skull's inner surface, moved inwards to where the brain begins."""
    rays, depths = unit(lining.nodes), np.arange(_STEP / 2, _THICKEST, _STEP)
    x = lining.nodes[:, None] - depths[:, None] * rays[:, None]
    fluid = ~head.is_brain(x.reshape(-1, 3)).reshape(x.shape[:2])
    depth = _STEP * np.cumprod(fluid, axis=1).sum(axis=1)
    # One ray may run down a sulcus, so each node takes the mean of its triangles.
    corners = lining.triangles.ravel()
    means = np.repeat(depth[lining.triangles].mean(axis=1), 3)
    depth = np.bincount(corners, means) / np.bincount(corners)
    depth = np.clip(depth, _THINNEST, np.linalg.norm(lining.nodes, axis=1) / 4)
    return replace(lining, nodes=lining.nodes - depth[:, None] * rays)


def lined(lining: Surface, inside: Tetrahedra) -> Tetrahedra:
    """Join a surface by prisms to a mesh whose first nodes are those of its `floor`."""
    count, top = len(lining.nodes), np.sort(lining.triangles, axis=1)
    # Sorted corners make neighbouring prisms split their common face alike.
    prisms = np.hstack([top, top + count])[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]]
    nodes: Floats = np.vstack([lining.nodes, inside.nodes])
    cells: Ints = np.vstack([prisms.reshape(-1, 4), inside.cells + count])
    inverted = Tetrahedra(nodes, cells).volumes < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    return Tetrahedra(nodes, cells)
