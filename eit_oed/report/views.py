"""Flat views of a head with its electrodes: unfolded from above, and from its sides."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from eit_oed.arrays import Floats, Mask
from eit_oed.geometry import chart, discs
from eit_oed.geometry.tissues import BRAIN
from eit_oed.report import shapes
from eit_oed.report.backdrop import Backdrop, Layout
from eit_oed.report.colours import ROI, SKIN
from eit_oed.report.shapes import Shape

_CIRCLE = chart.equator(np.linspace(0, 2 * np.pi, 181))
# Each view's title, and the directions that point right on the page and out of it.
_SIDES = (
    ("From the left", (0, -1, 0), (-1, 0, 0)),
    ("From behind", (1, 0, 0), (0, -1, 0)),
    ("From the right", (0, 1, 0), (1, 0, 0)),
    ("From the front", (-1, 0, 0), (0, 1, 0)),
)
_LIGHT = np.array([-0.3, 0.45, 0.84])


def from_above(layouts: Sequence[Layout], backdrop: Backdrop | None) -> Figure:
    """Draw layouts from above, with the distance from the middle in proportion to θ."""
    columns = min(len(layouts), 2 if len(layouts) == 4 else 3)
    rows = -(-len(layouts) // columns)
    figure = Figure(figsize=(4.6 * columns, 4.8 * rows))
    figure.subplots_adjust(0.01, 0.01, 0.99, 1 - 0.07 / rows, 0.02, 0.1)
    lowest = max(chart.to_angles(layout.points)[0].max() for layout in layouts)
    whole = lowest > np.pi / 2 or (backdrop is not None and backdrop.head.closed)
    edge = float(np.clip(lowest + 0.15, np.radians(140), np.pi)) if whole else np.pi / 2
    grid = np.vstack([chart.spiral(2500, np.cos(edge)), np.tan(0.499 * edge) * _CIRCLE[1:]])
    shades = _shades(backdrop, grid) if backdrop else []
    disc = Triangulation(*_flat(grid, edge).T)
    for index, layout in enumerate(layouts, 1):
        axes = figure.add_subplot(rows, columns, index)
        _outline(axes, layout.title, edge)
        centres = _flat(layout.points, edge)
        for values, colour, alpha in shades:
            axes.tricontourf(disc, values, levels=[0, 2], colors=colour, alpha=alpha)
        if backdrop is None:
            axes.scatter(centres[:, 0], centres[:, 1], s=190, c=layout.colours)
        else:
            rims = discs.rims(backdrop.head, layout.points, backdrop.constraints.radius)
            outlines = list(_flat(chart.from_vectors(rims), edge))
            axes.add_collection(PolyCollection(outlines, color=layout.colours, zorder=2))
        small = backdrop is not None and backdrop.constraints.radius / edge < 0.0028
        _number(axes, layout, centres, np.ones(len(centres), dtype=bool), 0.06 * small)
    return figure


def from_the_sides(layout: Layout, backdrop: Backdrop) -> Figure:
    """Draw the head from four sides, with the ROI shining through."""
    head, radius = backdrop.head, backdrop.constraints.radius
    skin = shapes.scalp(head)
    centres, normals = head.surface(layout.points), head.normals(layout.points)
    rims, barred = discs.rims(head, layout.points, radius), shapes.barred(backdrop, skin.nodes)
    roi = shapes.blob(backdrop.brain, backdrop.roi) if backdrop.partial_roi else None
    reach = np.abs(skin.nodes[:, :2]).max() + 0.018 * head.closed + 0.004
    heights = skin.nodes[:, 2].min() - 0.003, skin.nodes[:, 2].max() + 0.008
    figure = Figure(figsize=(11.2, 0.35 + 1.4 * np.ptp(heights) / reach))
    figure.subplots_adjust(0, 0, 1, 1 - 0.3 / figure.get_figheight(), 0)
    for axes, (title, right, out) in zip(figure.subplots(1, 4), _SIDES, strict=True):
        view = np.array([right, (0, 0, 1), out], dtype=float).T
        seen = _shaded(axes, skin, view, SKIN, 1)
        for values, colour in barred:
            axes.tricontourf(seen, values, levels=[0, 2], colors=colour, alpha=0.7, zorder=1.5)
        for shape, colour in shapes.features(head):
            outward = shape.nodes.mean(axis=0) * [1, 1, 0]
            in_front = outward @ out > 0.3 * np.linalg.norm(outward)
            _shaded(axes, shape, view, colour, 2 if in_front else 0)
        if roi is not None:
            shadow = list((roi.nodes @ view[:, :2])[roi.triangles])
            axes.add_collection(PolyCollection(shadow, color=ROI, alpha=0.25, lw=0, zorder=3))
        facing = normals @ out > 0.12
        colours = np.array(layout.colours)[facing].tolist()
        axes.add_collection(PolyCollection(list(rims[facing] @ view[:, :2]), fc=colours, zorder=4))
        _number(axes, layout, centres @ view[:, :2], normals @ out > 0.45, 0.009 * (radius < 0.006))
        axes.set(xlim=(-reach, reach), ylim=heights, aspect="equal")
        axes.set_title(title, fontsize=10, pad=2)
        axes.set_axis_off()
    return figure


def _shaded(axes: Axes, shape: Shape, view: Floats, colour: str, order: float) -> Triangulation:
    """Draw the side of a shape that faces the viewer, and return its triangles on the page."""
    x, normals = shape.nodes @ view, shape.normals @ view
    triangles = shape.triangles[normals[shape.triangles, 2].mean(axis=1) > -0.03]
    seen = Triangulation(x[:, 0], x[:, 1], triangles[np.argsort(x[triangles, 2].sum(axis=1))])
    tones = LinearSegmentedColormap.from_list("", [0.6 * np.array(to_rgb(colour)), colour])
    axes.tripcolor(seen, normals @ _LIGHT, cmap=tones, clim=(0, 1), shading="gouraud", zorder=order)
    return seen


def _number(axes: Axes, layout: Layout, centres: Floats, shown: Mask, beside: float) -> None:
    """Write the numbers on the electrodes, or `beside` them if they are small."""
    for m in np.flatnonzero(shown).tolist():
        x, y = centres[m]
        label = axes.text(
            x, y + beside, str(layout.numbers[m]), ha="center", va="center_baseline", zorder=5
        )
        label.set(color="black" if beside else "white", fontsize=6 if m >= 99 else 7.5)


def _flat(points: Floats, edge: float) -> Floats:
    theta, phi = chart.to_angles(points)
    return (theta / edge)[..., None] * chart.equator(phi)


def _outline(axes: Axes, title: str, edge: float) -> None:
    axes.plot(*_CIRCLE.T, color="black", linewidth=1.2)
    axes.plot([-0.1, 0, 0.1], [0.995, 1.11, 0.995], color="black", linewidth=1.2)
    for ring in np.arange(np.pi / 6, edge - 0.01, np.pi / 6):
        axes.plot(*(ring / edge * _CIRCLE).T, color="0.85", linewidth=0.7, zorder=0)
    axes.text(0.13, 1.06, "nose")
    axes.text(-1.04, 0, "left", ha="right", va="center")
    axes.text(1.04, 0, "right", ha="left", va="center")
    axes.set(xlim=(-1.27, 1.27), ylim=(-1.08, 1.16), aspect="equal", title=title)
    axes.set_axis_off()


def _shades(backdrop: Backdrop, points: Floats) -> list[tuple[Floats, str, float]]:
    """Return values that are positive over the ROI and where no electrode goes, with colours."""
    shades = [(*part, 0.7) for part in shapes.barred(backdrop, backdrop.head.surface(points))]
    if backdrop.partial_roi:
        depths = np.linspace(0.3, 0.95, 8)[:, None, None]
        beneath = (depths * backdrop.head.surface(points, BRAIN)).reshape(-1, 3)
        share = (backdrop.brain.interpolation(beneath) @ backdrop.roi).reshape(len(depths), -1)
        shades.append((share.max(axis=0) - 0.5, ROI, 0.25))
    return [shade for shade in shades if shade[0].max() > 0]
