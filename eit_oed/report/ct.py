"""The page on which a person checks what was found in a CT."""

from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from eit_oed import __version__
from eit_oed.anatomy.ct.tissues import AIR, BLOOD, BONE, BRAIN, CSF, Segmented
from eit_oed.arrays import Floats, transform
from eit_oed.geometry import tissues
from eit_oed.geometry.head import Head
from eit_oed.report.charts import embedded

_OUTLINES = (
    ("Scalp", "#e69f00", None),
    ("Air", "#cc79a7", (AIR,)),
    ("CSF", "#f0e442", (CSF,)),
    ("Skull", "#0072b2", (BONE,)),
    ("Inside of the skull", "#00c896", (BRAIN, CSF, BLOOD)),
    ("Bleed", "#ff2020", (BLOOD,)),
)
_INFARCT = "Infarct", "#56d4ff"
_WINDOW = (-1000, -120, 0, 80, 1500), (0, 0.1, 0.16, 0.8, 1)
"""From Hounsfield units to grey: the brain's window, with room left for skin and bone."""
_GUESSED = 0.16, 0.2, 0.36
_RANGES = (-0.105, 0.105), (-0.125, 0.125), (-0.1, 0.11)
_PLANES = (
    ("From above", 2, ("L", "R")),
    ("From behind", 1, ("L", "R")),
    ("From the right", 0, ("back", "nose")),
)


def page(found: Segmented, head: Head, summary: Mapping[str, Any], warnings: Sequence[str]) -> str:
    """Return the page. It names no file of the scan."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("eit_oed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    lesion = summary["bleed"] or summary["infarct"]
    centre = np.array(lesion["parts"][0]["center"] if lesion else [0.008, 0.0, 0.015])
    return environment.get_template("ct.html").render(
        title="Check the head",
        version=__version__,
        warnings=warnings,
        found=summary,
        legend=[(name, colour) for name, colour, _ in _OUTLINES] + [_INFARCT],
        planes=embedded(_three_planes(found, head, centre)),
        stack=embedded(_stack(found, head)),
    )


def _three_planes(found: Segmented, head: Head, centre: Floats) -> Figure:
    figure = Figure(figsize=(12, 4.6), facecolor="black")
    row = figure.subplots(1, 3, width_ratios=(0.176, 0.21, 0.25))
    figure.subplots_adjust(0, 0, 1, 0.93, 0.01)
    for axes, (title, held, sides) in zip(row, _PLANES, strict=True):
        _slice(axes, found, head, held, float(centre[held]), 5e-4)
        axes.set_title(title, color="white")
        _mark(axes, sides, 13)
    return figure


def _stack(found: Segmented, head: Head) -> Figure:
    """Draw axial slices through all of the brain, so that a bleed which was missed shows."""
    figure = Figure(figsize=(12, 7.1), facecolor="black")
    grid = figure.subplots(3, 6)
    figure.subplots_adjust(0, 0, 1, 1, 0, 0)
    heights = head.surface(head.spiral(500), tissues.BRAIN)[:, 2]
    for axes, z in zip(grid.flat, np.linspace(heights.min(), heights.max(), 20)[1:-1], strict=True):
        _slice(axes, found, head, 2, float(z), 1e-3, plain=True)
    _mark(grid[0, 0], ("L", "R"), 11)
    return figure


def _mark(axes: Axes, sides: tuple[str, str], size: int) -> None:
    for x, side, align in zip((0.01, 0.99), sides, ("left", "right"), strict=True):
        axes.text(
            x, 0.98, side, color="white", size=size, ha=align, va="top", transform=axes.transAxes
        )


def _slice(
    axes: Axes,
    found: Segmented,
    head: Head,
    held: int,
    value: float,
    step: float,
    *,
    plain: bool = False,
) -> None:
    """Draw a plane of the head frame. A `plain` one has no outlines of air and CSF."""
    assert head.scan is not None
    u, v = np.meshgrid(*(np.arange(*_RANGES[axis], step) for axis in range(3) if axis != held))
    x = transform(head.scan.matrix, np.insert(np.stack([u, v], axis=-1), held, value, axis=-1))
    grid, labels = found.grid, found.grid.at(found.labels, x)
    values = ndimage.map_coordinates(
        grid.values, np.moveaxis(grid.index(x), -1, 0), order=1, cval=-1000
    )
    image = np.interp(values, *_WINDOW)[..., None].repeat(3, axis=-1)
    image[(labels > 0) & ~grid.at(grid.seen, x)] = _GUESSED
    axes.imshow(image, origin="lower")
    outlines = [(n, c, labels > 0 if m is None else np.isin(labels, m)) for n, c, m in _OUTLINES]
    for name, colour, mask in (*outlines, (*_INFARCT, grid.at(found.infarct, x))):
        if mask.any() and not (plain and name in ("Air", "CSF")):
            smooth = ndimage.gaussian_filter(mask.astype(np.float32), 5e-4 / step)
            thin = plain or name == "CSF"
            width = 1.4 if name in ("Bleed", "Infarct") else 0.5 if thin else 0.9
            axes.contour(smooth, [0.5], colors=colour, linewidths=width)
    axes.set_axis_off()
