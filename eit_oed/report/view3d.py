"""The head that can be turned, as a Plotly figure."""

from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from eit_oed.arrays import Floats, Ints, unit
from eit_oed.geometry import chart, discs
from eit_oed.report import shapes
from eit_oed.report.backdrop import Backdrop, Layout
from eit_oed.report.colours import ANOMALY, ROI, SKIN

library = get_plotlyjs
"""Returns Plotly's JavaScript, which a report carries so that it works offline."""

_RIM = 20
_DISTANCE = 1.45
"""Of the camera, in edges of the cube that holds the head."""


def figure(backdrop: Backdrop, layout: Layout, anomaly: Floats | None = None) -> dict[str, Any]:
    """Return the traces and the layout of one view, which looks at the side of the ROI.

    An `anomaly`, as a share of its peak at each node of the brain, is shown in the ROI's place.
    """
    head, skin = backdrop.head, shapes.scalp(backdrop.head)
    inside = shapes.blob(backdrop.brain, backdrop.roi if anomaly is None else anomaly)
    focus = backdrop.focus if anomaly is None else inside.nodes.mean(axis=0)
    azimuth = np.arctan2(focus[1] + 1e-3, focus[0])
    eye = np.append(chart.equator(azimuth), 0.25 if head.closed else 0.7)
    far_first = skin.triangles[np.argsort(skin.nodes[skin.triangles[:, 0]] @ eye)]  # for blending
    traces = [
        _surface(skin.nodes, far_first, SKIN, 0.55),
        _surface(inside.nodes, inside.triangles, ROI if anomaly is None else ANOMALY, 1.0),
    ]
    for values, colour in shapes.barred(backdrop, skin.nodes):
        barred = skin.triangles[values[skin.triangles].mean(axis=1) > 0]
        traces.append(_surface(skin.nodes + 3e-4 * skin.normals, barred, colour, 1.0))
    traces += [_surface(s.nodes, s.triangles, colour, 1.0) for s, colour in shapes.features(head)]
    centres, axes = head.surface(layout.points), head.normals(layout.points)
    fan = np.column_stack([np.full(_RIM, _RIM), np.arange(_RIM), (np.arange(_RIM) + 1) % _RIM])
    rims = discs.rims(head, layout.points, backdrop.constraints.radius, _RIM)
    for rim, centre, axis, colour in zip(rims, centres, axes, layout.colours, strict=True):
        traces.append(_surface(np.vstack([rim, centre]) + 8e-4 * axis, fan, colour, 1.0))
    sides = 1.3 * head.surface(chart.equator(np.radians([90.0, 180.0, 0.0])))
    labels = [*map(str, layout.numbers), "nose", "left", "right"]
    text: dict[str, Any] = {"type": "scatter3d", "mode": "text", "text": labels}
    text["hoverinfo"] = "skip"
    text |= {"textposition": "middle center", "textfont": {"color": "black", "size": 14}}
    traces.append(text | _xyz(np.vstack([centres + 0.013 * axes, sides])))
    # A cube about all that is drawn, which the camera sees whole from any side.
    middle = (skin.nodes.min(axis=0) + skin.nodes.max(axis=0)) / 2
    reach = 1.02 * np.abs(np.vstack([skin.nodes, sides]) - middle).max()
    scene: dict[str, Any] = {
        f"{axis}axis": {"visible": False, "range": [1e3 * (c - reach), 1e3 * (c + reach)]}
        for axis, c in zip("xyz", middle.tolist(), strict=True)
    }
    camera = {"eye": dict(zip("xyz", (_DISTANCE * unit(eye)).tolist(), strict=True))}
    scene |= {"aspectmode": "cube", "camera": camera}
    margin = dict.fromkeys("lrtb", 0)
    return {"data": traces, "layout": {"scene": scene, "margin": margin, "showlegend": False}}


def _surface(nodes: Floats, triangles: Ints, colour: str, opacity: float) -> dict[str, Any]:
    # Plotly shades by the order of the corners, so all triangles must face away from the middle.
    inward = np.linalg.det(nodes[triangles] - nodes.mean(axis=0)) < 0
    triangles = np.where(inward[:, None], triangles[:, ::-1], triangles)
    used, triangles = np.unique(triangles, return_inverse=True)
    corners = dict(zip("ijk", triangles.T.tolist(), strict=True))
    style = {"color": colour, "opacity": opacity, "lighting": {"ambient": 0.75, "diffuse": 0.4}}
    return {"type": "mesh3d", "hoverinfo": "skip"} | _xyz(nodes[used]) | corners | style


def _xyz(x: Floats) -> dict[str, Any]:
    return dict(zip("xyz", np.round(1e3 * x, 1).T.tolist(), strict=True))
