"""Finding places on a real head: by a tape over the scalp, and from the nearest 10-10 site."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, unit
from eit_oed.geometry import chart, landmarks, wearable
from eit_oed.geometry.head import LANDMARKS, Head

_NODES, _NEIGHBOURS = 1200, 40
"""To a hemisphere. With so many neighbours, a path is within 0.5 % of the straight one."""
_BEADS = 17
_FACE = 1.1
"""A way over face or throat counts so much longer, since its chords cut through nose and chin."""


def lengths(head: Head, start: Floats, ends: Floats) -> Floats:
    """Return the lengths of the shortest paths over the scalp, from a landmark to each of `ends`.

    A graph of the scalp gives the route, since a tape that is only pulled taut may stay on a
    longer one. It is then tightened with a few beads, and again with twice as many.
    """
    start = landmarks.onto_scalp(head, start * [0, 0, 1], unit(start * [1, 1, 0])[None])[0]
    tree, graph = _graph(head)
    (first, *last) = tree.query(np.vstack([start, ends]))[1]
    previous = dijkstra(graph, directed=False, indices=first, return_predecessors=True)[1]
    routes = []
    for end, node in zip(ends, last, strict=True):
        route = [end]
        while (node := previous[node]) not in (first, -9999):
            route.append(tree.data[node])
        routes.append(landmarks.divided(np.array([*route, start]), _BEADS - 1))
    path = np.stack(routes, axis=1)
    for doubling, pulls in enumerate((20, 4)):
        if doubling:
            path = np.insert(path, np.arange(1, len(path)), (path[:-1] + path[1:]) / 2, axis=0)
        for _ in range(pulls):
            path[1:-1] = _pulled(head, path)
    return np.linalg.norm(np.diff(path, axis=0), axis=2).sum(axis=0)


def placement(head: Head, points: Floats) -> list[dict[str, Any]]:
    """Return, for each electrode, the nearest 10-10 site and tape distances, in metres.

    `offset` leads from the site to the electrode, in the head frame. `steps` is the same towards
    the patient's right, forward and up.
    """
    sites, x = landmarks.cap_sites(head), head.surface(points)
    offsets = x[:, None] - np.array(list(sites.values()))
    nearest = np.argmin(np.linalg.norm(offsets, axis=2), axis=1)
    tapes = np.column_stack([lengths(head, mark, x) for mark in landmarks.landmarks(head)])
    return [
        {
            "site": list(sites)[site],
            "offset": offset[site].tolist(),
            "steps": (landmarks.patient_axes(head) @ offset[site]).tolist(),
            "tape": dict(zip(LANDMARKS, tape.tolist(), strict=True)),
        }
        for site, offset, tape in zip(nearest, offsets, tapes, strict=True)
    ]


def _pulled(head: Head, path: Floats) -> Floats:
    """Slide the inner beads along the scalp, most of the way to where a string would have them."""
    beads, count = path[1:-1].reshape(-1, 3), len(path) - 2
    normals = head.normals(chart.from_vectors(head.from_core(beads)))
    normals[head.above_bottom(beads) < 0, 2] = 0
    normals = unit(normals)

    def along_scalp(vectors: Floats) -> Floats:
        flat = vectors.reshape(-1, 3)
        return flat - np.vecdot(flat, normals)[:, None] * normals

    stiffness = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    pull = along_scalp(np.diff(path, 2, axis=0)).reshape(count, -1)
    moved = beads + 0.7 * along_scalp(np.linalg.solve(stiffness, pull))
    lift = head.height_above(moved)[:, None] * unit(head.from_core(moved))
    return (moved - lift).reshape(path[1:-1].shape)


@lru_cache(maxsize=8)
def _graph(head: Head) -> tuple[KDTree, sparse.csr_array]:
    """Return points all over the scalp, and the distances between neighbours."""
    x = head.surface(head.spiral(_NODES))
    if not head.closed:  # its scalp goes straight down
        count = np.arange(_NODES * 3 // 4)
        wall = head.surface(chart.equator(count * chart.GOLDEN_ANGLE))
        wall[:, 2] = -(count + 0.5) / _NODES * x[:, 2].max()
        x = np.vstack([x, wall])
    tree = KDTree(x)
    distances, others = tree.query(x, _NEIGHBOURS)
    if head.closed:
        distances *= np.where(wearable.anatomical(head).least_distance(x) < 0, _FACE, 1)[others]
    starts = np.arange(0, distances.size + 1, _NEIGHBOURS)
    return tree, sparse.csr_array((distances.ravel(), others.ravel(), starts), (len(x),) * 2)
