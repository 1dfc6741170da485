"""The picture of a fitted head over slices of its source."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from eit_oed.anatomy.fitting import Fit
from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import Floats, transform
from eit_oed.geometry import chart
from eit_oed.geometry.tissues import LAYERS
from eit_oed.report.colours import tissue_colours

_LINES = ("#d55e00", "#0072b2", "#009e73")
_RANGES = ((-0.11, 0.11), (-0.13, 0.13), (-0.135, 0.12))
# Title, the axis that is held, its value, and the marks at the left and right of the slice.
_SLICES = (
    ("From the right, x = 0", 0, 0.0, ("back", "nose")),
    ("From behind, y = 0", 1, 0.0, ("left", "right")),
    ("From above, z = 20 mm", 2, 0.02, ("left", "right")),
)


def draw(fit: Fit, source: Segmentation, labels: Labelling) -> Figure:
    """Draw three slices, and maps of the scalp's misfit and of the thickening."""
    figure = Figure(figsize=(13, 8.6), layout="constrained")
    above, below = figure.subplots(2, 3, height_ratios=(1.25, 1))
    for axes, (title, held, value, marks) in zip(above, _SLICES, strict=True):
        _slice(axes, fit, source, labels, held, value)
        axes.set(title=title, xlabel=f"← {marks[0]}        mm        {marks[1]} →", aspect="equal")
    for name, colour in zip(LAYERS, _LINES, strict=True):
        above[0].plot([], [], color=colour, label=f"fitted {name}")
    above[0].legend(loc="lower left", fontsize=8)
    rms = 1e3 * np.sqrt(np.nanmean(fit.distances[0] ** 2))
    maps = (
        (f"Scalp above its fit, {rms:.2f} mm RMS", fit.distances[0], "RdBu_r", -3),
        ("Added to the scalp's thickness", fit.thickened[0], "Oranges", 0),
        ("Added to the skull's thickness", fit.thickened[1], "Oranges", 0),
    )
    theta, phi = chart.to_angles(fit.points)
    flat = theta[:, None] * chart.equator(phi)
    for axes, (title, values, colours, least) in zip(below, maps, strict=True):
        dots = axes.scatter(
            *flat.T, s=22 - 8 * fit.head.closed, c=1e3 * values, cmap=colours, vmin=least, vmax=3
        )
        axes.set(title=title, xticks=[], yticks=[], aspect="equal", frame_on=False)
        axes.set_xlabel("← left        nose up        right →")
        figure.colorbar(dots, label="mm", shrink=0.8)
    return figure


def _slice(
    axes: Axes, fit: Fit, source: Segmentation, labels: Labelling, held: int, value: float
) -> None:
    assert fit.head.scan is not None
    to_scan, shown = fit.head.scan.matrix, [axis for axis in range(3) if axis != held]
    u, v = np.meshgrid(*(np.arange(*_RANGES[axis], 7e-4) for axis in shown))
    x = np.insert(np.column_stack([u.ravel(), v.ravel()]), held, value, axis=1)
    if source.surfaces is None:
        found = source.section(transform(to_scan, x), to_scan[:3, 3])
        image = np.select([found == n for n in labels.tissues], list(labels.tissues.values()), -1)
    else:
        image = fit.head.tissue_at(x)
    extent = 1e3 * np.array([u.min(), u.max(), v.min(), v.max()])
    axes.imshow(tissue_colours(image.reshape(u.shape)), origin="lower", extent=tuple(extent))
    for triangles in (source.surfaces or {}).values():
        cut = _cut(transform(np.linalg.inv(to_scan), triangles), held, value)
        axes.add_collection(LineCollection(list(1e3 * cut[:, :, shown]), colors="0.6", lw=2.5))
    for layer, colour in enumerate(_LINES):
        height = np.where(fit.head.above_bottom(x) >= 0, fit.head.height_above(x, layer), np.nan)
        axes.contour(1e3 * u, 1e3 * v, height.reshape(u.shape), [0], colors=colour, linewidths=1.1)
    if held != 2:
        axes.axhline(0, color="black", linestyle="--", linewidth=0.8)
    axes.set(xlim=(1e3 * u.min(), 1e3 * u.max()), ylim=(1e3 * v.min(), 1e3 * v.max()))


def _cut(triangles: Floats, axis: int, value: float) -> Floats:
    """Return the segments (n, 2, 3) in which a plane cuts triangles."""
    start, end = triangles, np.roll(triangles, 1, axis=1)
    crosses = (start[..., axis] > value) != (end[..., axis] > value)
    start, end = start[crosses], end[crosses]
    along = (value - start[:, axis]) / (end - start)[:, axis]
    return (start + along[:, None] * (end - start)).reshape(-1, 2, 3)
