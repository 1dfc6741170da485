"""Fields of the brain on three orthogonal slices through one point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from eit_oed.arrays import Floats, Operator
from eit_oed.geometry.tissues import BRAIN_TISSUES
from eit_oed.report import shapes
from eit_oed.report.backdrop import Backdrop
from eit_oed.report.colours import ROI, tissue_colours

_PIXEL = 0.0014
# Each plane's name, the axis that it holds, and the letters at its left and right edge.
_PLANES = (("Sagittal", 0, "PA"), ("Coronal", 1, "LR"), ("Axial", 2, "LR"))


@dataclass(frozen=True, eq=False)
class Row:
    """A field to slice."""

    title: str
    values: Floats | Operator | None
    """At the brain's nodes, or as a function of points (n, 3). None shows the tissues alone."""
    colours: str = ""
    limits: tuple[float, float] = (0, 1)
    unit: str = ""
    roi_only: bool = False


def draw(
    backdrop: Backdrop,
    rows: Sequence[Row],
    centre: Floats,
    ball: tuple[Floats, float] | None = None,
) -> Figure:
    """Draw a row of slices for each field, over the tissues, with outlines of ROI and ball."""
    skin = shapes.scalp(backdrop.head).nodes
    lower, upper = skin.min(axis=0) - 0.003, skin.max(axis=0) + 0.003
    lower[2] = max(lower[2], backdrop.brain.nodes[:, 2].min() - 0.03)
    size = upper - lower
    widths = [size[1] / size[2], size[0] / size[2], size[0] / size[1]]
    height = min(8.4 / sum(widths), 3.0)
    figure = Figure(figsize=(height * sum(widths) + 1.5, height * len(rows) + 0.4))
    grid = figure.subplots(len(rows), 4, squeeze=False, width_ratios=[*widths, 0.06])
    figure.subplots_adjust(0.035, 0.01, 0.91, 1 - 0.3 / figure.get_figheight(), 0.04, 0.05)
    for column, (name, held, letters) in zip(grid.T, _PLANES, strict=False):
        u, v = np.meshgrid(*(np.arange(lower[k], upper[k], _PIXEL) for k in range(3) if k != held))
        x = np.insert(np.column_stack([u.ravel(), v.ravel()]), held, centre[held], axis=1)
        tissues = backdrop.head.tissue_at(x).reshape(u.shape)
        inside = np.isin(tissues, BRAIN_TISSUES)
        x = x[inside.ravel()]
        sample, roi = backdrop.brain.interpolation(x), np.zeros(u.shape)
        roi[inside] = sample @ backdrop.roi
        show: dict[str, Any] = {"origin": "lower", "extent": (u.min(), u.max(), v.min(), v.max())}
        column[0].set_title(f"{name}, {'xyz'[held]} = {1e3 * centre[held]:.0f} mm", fontsize=10)
        for row, axes, bar in zip(rows, column, grid[:, -1], strict=True):
            axes.imshow(tissue_colours(tissues), **show)
            if row.values is not None:
                image = np.full(u.shape, np.nan)
                image[inside] = row.values(x) if callable(row.values) else sample @ row.values
                image[row.roi_only & (roi <= min(0.5, roi.max() / 2))] = np.nan
                drawn = axes.imshow(image, row.colours, clim=row.limits, **show)
                if held == 0:
                    figure.colorbar(drawn, cax=bar, label=row.unit)
            bar.set_visible(row.values is not None)
            if backdrop.partial_roi and roi.max() > 0.5:
                axes.contour(u, v, roi, [0.5], colors=ROI, linewidths=1.4)
            if ball is not None and (square := ball[1] ** 2 - (ball[0] - centre)[held] ** 2) > 0:
                x0, y0 = np.delete(ball[0], held).tolist()
                axes.add_patch(
                    Circle((x0, y0), np.sqrt(square), fill=False, color="black", ls="--")
                )
            axes.set(xticks=[], yticks=[], frame_on=False, ylabel=row.title if held == 0 else "")
            for side, letter in zip((0.01, 0.95), letters, strict=True):
                axes.text(side, 0.02, letter, transform=axes.transAxes, fontsize=9)
    return figure
