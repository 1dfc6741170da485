"""The head that can be turned, as a Plotly figure."""

from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs
from scipy.spatial import Delaunay

from eit_oed.arrays import Floats, Ints
from eit_oed.geometry import chart, discs
from eit_oed.meshing.tetrahedra import Tetrahedra
from eit_oed.report.backdrop import KEEP_OUT, ROI, Backdrop, Layout

library = get_plotlyjs
"""Returns Plotly's JavaScript, which a report carries so that it works offline."""

_RIM = 20


def figure(backdrop: Backdrop, layout: Layout) -> dict[str, Any]:
    """Return the traces and the layout of one view, which looks at the side of the ROI."""
    head = backdrop.head
    points = np.vstack([chart.spiral(1500, 0.02), chart.equator(np.arange(90) * np.pi / 45)])
    scalp, triangles = head.surface(points), Delaunay(points).simplices
    focus = (backdrop.roi * backdrop.brain.node_volumes) @ backdrop.brain.nodes[:, :2]
    eye = 1.25 * chart.equator(np.arctan2(focus[1] - 1e-7, focus[0]))
    far_first = np.argsort(scalp[triangles[:, 0]] @ [*eye, 1.15])  # the order of blending
    traces = [_surface(scalp, triangles[far_first], "#d9c6b8", 0.35), _roi(backdrop)]
    for ball in backdrop.rules.keep_out:
        barred = np.linalg.norm(scalp[triangles].mean(axis=1) - ball[:3], axis=1) < ball[3]
        traces.append(_surface(1.004 * scalp, triangles[barred], KEEP_OUT, 1.0))
    centres, axes = head.surface(layout.points), head.normals(layout.points)
    fan = np.column_stack([np.full(_RIM, _RIM), np.arange(_RIM), (np.arange(_RIM) + 1) % _RIM])
    rims = discs.rims(head, layout.points, backdrop.rules.radius, _RIM)
    for rim, centre, axis, colour in zip(rims, centres, axes, layout.colours, strict=True):
        traces.append(_surface(np.vstack([rim, centre]) + 6e-4 * axis, fan, colour, 1.0))
    sides = 1.2 * head.surface(chart.equator(np.radians([90.0, 180.0, 0.0])))
    labels = [*map(str, range(1, len(centres) + 1)), "nose", "left", "right"]
    text: dict[str, Any] = {
        "type": "scatter3d",
        "mode": "text",
        "text": labels,
        "textposition": "middle center",
    }
    text |= {"textfont": {"color": "black", "size": 14}, "hoverinfo": "skip"}
    traces.append(text | _xyz(np.vstack([centres + 0.013 * axes, sides])))
    hidden = {f"{axis}axis": {"visible": False} for axis in "xyz"}
    camera = {"eye": {"x": float(eye[0]), "y": float(eye[1]), "z": 1.15}}
    return {
        "data": traces,
        "layout": {
            "backdrop": hidden | {"aspectmode": "data", "camera": camera},
            "margin": dict.fromkeys("lrtb", 0),
            "showlegend": False,
        },
    }


def _roi(backdrop: Backdrop) -> dict[str, Any]:
    """Return the surface of the cells in the ROI, smoothed a little."""
    share = backdrop.roi[backdrop.brain.cells].mean(axis=1)
    cells = backdrop.brain.cells[share >= min(0.5, 0.6 * float(share.max()))]
    boundary = Tetrahedra(backdrop.brain.nodes, cells).boundary()
    used, triangles = np.unique(boundary, return_inverse=True)
    nodes, uses = backdrop.brain.nodes[used], np.bincount(triangles.ravel())
    for _ in range(2):
        sums = np.zeros_like(nodes)
        np.add.at(sums, triangles, nodes[triangles].mean(axis=1, keepdims=True))
        nodes = sums / uses[:, None]
    return _surface(nodes, triangles, ROI, 1.0) | {"flatshading": True}


def _surface(nodes: Floats, triangles: Ints, colour: str, opacity: float) -> dict[str, Any]:
    corners = dict(zip("ijk", triangles.T.tolist(), strict=True))
    style = {"color": colour, "opacity": opacity, "lighting": {"ambient": 0.75, "diffuse": 0.4}}
    return {"type": "mesh3d", "hoverinfo": "skip"} | _xyz(nodes) | corners | style


def _xyz(x: Floats) -> dict[str, Any]:
    return dict(zip("xyz", np.round(1e3 * x, 1).T.tolist(), strict=True))
