"""Pictures of a study that need no solution: its head, its layout and its ROI."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as Figure
from matplotlib.image import imsave

from eit_oed.arrays import Floats
from eit_oed.report import slices, views
from eit_oed.report.backdrop import Backdrop
from eit_oed.report.slices import Row


def draw(
    kind: str, backdrop: Backdrop, points: Floats, currents: Floats, values: Floats | None = None
) -> Figure:
    """Draw the "head", the "layout" or the "roi", the last with `values` at the brain's nodes."""
    layout = backdrop.layout("From above", points, currents)
    if kind == "head":
        return views.from_the_sides(layout, backdrop)
    if kind == "layout":
        return views.from_above([layout], backdrop)
    if values is None:
        return slices.draw(backdrop, [Row("Tissues and ROI", None)], backdrop.focus)
    peak = float(np.abs(values).max()) or 1.0
    colours, least = ("RdBu_r", -peak) if values.min() < 0 else ("magma", 0)
    return slices.draw(backdrop, [Row("", values, colours, (least, peak))], backdrop.focus)


def save_stacked(figures: Sequence[Figure], path: Path) -> None:
    """Save figures one above the other, as one PNG."""
    images = [FigureCanvasAgg(figure).print_to_buffer() for figure in figures]
    width = max(size[0] for _, size in images)
    rows = []
    for pixels, (own, height) in images:
        margins = (0, 0), ((width - own) // 2, (width - own + 1) // 2), (0, 0)
        image = np.frombuffer(pixels, np.uint8).reshape(height, own, 4)
        rows.append(np.pad(image, margins, constant_values=255))
    imsave(path, np.vstack(rows), format="png")
