"""Sharing a mesh's cells among the ranks."""

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.meshing.tetrahedra import Tetrahedra

_BLOCK = 0.008
"""In metres."""


def ordered_part(mesh: Tetrahedra, parts: int, index: int) -> Ints:
    """Return a `part`, block by block, so that neighbouring cells lie close in memory."""
    centres = mesh.centres
    cells = part(centres, parts, index)
    blocks = np.floor(centres.take(cells, axis=0) / _BLOCK).astype(np.int16)
    return cells[np.lexsort(blocks.T)]


def part(centres: Floats, parts: int, index: int) -> Ints:
    """Return the cells of one of some equal parts, by halving across the longest direction.

    Every rank holds the whole mesh, and so finds its own part without a message.
    """
    cells = np.arange(len(centres))
    while parts > 1:
        x = centres[cells] - centres[cells].mean(axis=0)
        # Rounding gives all ranks the same direction, whatever their processors.
        longest, lower = np.linalg.eigh(x.T @ x)[1][:, -1], parts // 2
        along = np.sum(centres[cells] * np.round(longest * np.sign(longest.sum()), 2), axis=1)
        first, second = np.split(
            cells[np.argsort(along, kind="stable")], [len(cells) * lower // parts]
        )
        if index < lower:
            cells, parts = first, lower
        else:
            cells, parts, index = second, parts - lower, index - lower
    return cells
