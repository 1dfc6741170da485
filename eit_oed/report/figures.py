"""The flat pictures of a report."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eit_oed.arrays import Floats, Operator
from eit_oed.geometry import chart, discs
from eit_oed.geometry.head import BRAIN
from eit_oed.report.backdrop import ELECTRODE, FEED, KEEP_OUT, ROI, Backdrop, Layout

_CIRCLE = chart.equator(np.linspace(0, 2 * np.pi, 181))
_SCALP = np.vstack([chart.spiral(2500), _CIRCLE[1:]])
_PIXEL = 0.0015


@dataclass(frozen=True, eq=False)
class Row:
    """A field to slice."""

    title: str
    values: Floats | Operator
    """At the brain's nodes, or as a function of points (n, 3)."""
    colours: str
    limits: tuple[float, float]
    unit: str


def embedded(figure: Figure) -> str:
    """Return a figure as a data URL."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def top_views(layouts: Sequence[Layout], backdrop: Backdrop | None) -> Figure:
    """Draw layouts from above, with the distance from the middle in proportion to θ."""
    columns = min(len(layouts), 2 if len(layouts) == 4 else 3)
    rows = -(-len(layouts) // columns)
    figure = Figure(figsize=(4.6 * columns, 4.8 * rows))
    figure.subplots_adjust(0.01, 0.01, 0.99, 1 - 0.07 / rows, 0.02, 0.1)
    shades = _shades(backdrop) if backdrop else []
    for index, layout in enumerate(layouts, 1):
        axes = figure.add_subplot(rows, columns, index)
        _outline(axes, layout.title)
        centres = _flat(layout.points)
        if backdrop is None:
            axes.scatter(centres[:, 0], centres[:, 1], s=190, c=layout.colours)
        else:
            for values, colour, alpha in shades:
                x, y = _flat(_SCALP).T
                axes.tricontourf(x, y, values, levels=[0, 1], colors=colour, alpha=alpha)
            rims = discs.rims(backdrop.head, layout.points, backdrop.rules.radius)
            for rim, colour in zip(_flat(chart.from_vectors(rims)), layout.colours, strict=True):
                axes.fill(*rim.T, color=colour, linewidth=0)
        small = backdrop is not None and backdrop.rules.radius < 0.006
        for number, (x, y) in enumerate(centres, 1):
            label = axes.text(x, y + 0.07 * small, str(number), ha="center", va="center_baseline")
            label.set(color="black" if small else "white", fontsize=7 if number > 99 else 8)
    return figure


def slices(backdrop: Backdrop, rows: Sequence[Row], heights: Sequence[float]) -> Figure:
    """Draw horizontal slices of the brain, seen from above, with the ROI's outline."""
    reach = np.abs(backdrop.head.surface(_CIRCLE)[:, :2]).max(axis=0) + 0.002
    x, y = np.meshgrid(*(np.arange(-r, r, _PIXEL) for r in reach))
    points = np.concatenate(
        [np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel() + z]) for z in heights]
    )
    layer = backdrop.head.layer_at(points)
    inside = layer == BRAIN
    sample = backdrop.brain.interpolation(points[inside])

    def images(values: Floats, outside: float) -> Floats:
        full = np.full(len(points), outside)
        full[inside] = values
        return full.reshape(len(heights), *x.shape)

    shell = np.where(layer < 0, np.nan, layer).reshape(len(heights), *x.shape)
    roi = images(sample @ backdrop.roi, 0.0)
    figure = Figure(figsize=(2.2 * len(heights) + 1.4, 2.7 * len(rows) + 0.2))
    widths = [1.0] * len(heights) + [0.07]
    grid = figure.subplots(len(rows), len(widths), squeeze=False, width_ratios=widths)
    figure.subplots_adjust(0.04, 0.02, 0.91, 1 - 0.11 / len(rows), 0.04, 0.1)
    extent = (x.min(), x.max(), y.min(), y.max())
    for row, line in zip(rows, grid, strict=True):
        values = row.values(points[inside]) if callable(row.values) else sample @ row.values
        for k, image in enumerate(images(values, np.nan)):
            show: dict[str, Any] = {"origin": "lower", "extent": extent}
            line[k].imshow(shell[k], cmap="Greys", vmin=-0.6, vmax=3, **show)
            drawn = line[k].imshow(
                image, row.colours, vmin=row.limits[0], vmax=row.limits[1], **show
            )
            if backdrop.roi.min() < 0.5 < roi[k].max():
                line[k].contour(x, y, roi[k], [0.5], colors=ROI, linewidths=1.4)
            line[k].set(xticks=[], yticks=[], frame_on=False)
            for side, letter in ((0.02, "L"), (0.93, "R")):
                line[k].text(side, 0.02, letter, transform=line[k].transAxes, fontsize=9)
            if row is rows[0]:
                line[k].set_title(f"z = {100 * heights[k]:.2g} cm", fontsize=10)
        line[0].set_ylabel(row.title)
        figure.colorbar(drawn, cax=line[-1], label=row.unit)
    return figure


def search(result: Mapping[str, Any]) -> Figure:
    """Draw the convergence curve and, after a global search, the spread of the local minima."""
    minima, by_information = result["minima"], "information_history" in result
    figure = Figure(figsize=(9.2 if minima else 5.5, 3.2))
    figure.subplots_adjust(0.08 if minima else 0.13, 0.16, 0.98, 0.85, 0.25)
    axes = figure.subplots(1, 1 + bool(minima), squeeze=False)[0]
    history = result["information_history" if by_information else "history"]
    axes[0].plot(history, "o-", color=ELECTRODE, markersize=4)
    axes[0].set(xlabel="accepted step", title="Convergence, on the remeshed model")
    axes[0].set_ylabel("information (nats)" if by_information else "√Ψ")
    axes[0].ticklabel_format(axis="y", scilimits=(-2, 3), useOffset=False)
    if minima:
        excess = 100 * (np.sqrt(np.sort(minima)) - 1)
        axes[1].plot(np.arange(1, len(excess) + 1), excess, "o", color=ELECTRODE)
        axes[1].axhline(0, color=FEED, linewidth=1)
        axes[1].set(xlabel="start, best first", ylabel="% above the best found")
        axes[1].set_title("Local minima, on the fast model")
    for panel in axes:
        panel.locator_params(axis="x", integer=True)
    return figure


def robustness(found: Mapping[str, Any]) -> Figure:
    """Draw the rise of √Ψ under misplacement, and for each electrode that is lost."""
    figure = Figure(figsize=(9.2, 3.0))
    figure.subplots_adjust(0.08, 0.17, 0.98, 0.9, 0.25)
    left, right = figure.subplots(1, 2)
    left.hist(100 * np.array(found["draws"]), 20, color=ELECTRODE)
    left.set(xlabel="rise of √Ψ (%)", ylabel="draws")
    left.set_title(f"All misplaced by {1e3 * found['misplacement']:g} mm")
    lost = 100 * np.array(found["electrode_loss"])
    right.bar(np.arange(1, len(lost) + 1), lost, color=ELECTRODE)
    right.set(xlabel="electrode", ylabel="rise of √Ψ (%)", title="One electrode lost")
    right.locator_params(axis="x", integer=True)
    return figure


def scores(runs: Sequence[Mapping[str, Any]]) -> Figure:
    """Draw the runs' √Ψ. Those that are not comparable with the first are hatched."""
    figure = Figure(figsize=(9.2, 0.9 + 0.4 * len(runs)), layout="constrained")
    axes = figure.subplots()
    for i, run in enumerate(runs):
        fill, hatch = (ELECTRODE, "") if run["comparable"] else ("white", "//")
        axes.barh(
            f"Run {i + 1}: {run['count']} electrodes",
            run["sqrt_psi"],
            fc=fill,
            ec=ELECTRODE,
            hatch=hatch,
        )
    axes.set_xlabel("√Ψ (lower is better)")
    axes.invert_yaxis()
    return figure


def _flat(points: Floats) -> Floats:
    theta, phi = chart.to_angles(points)
    return (theta / (np.pi / 2))[..., None] * chart.equator(phi)


def _outline(axes: Axes, title: str) -> None:
    axes.plot(*_CIRCLE.T, color="black", linewidth=1.2)
    axes.plot([-0.1, 0, 0.1], [0.995, 1.11, 0.995], color="black", linewidth=1.2)
    for ring in (1 / 3, 2 / 3):
        axes.plot(*(ring * _CIRCLE).T, color="0.85", linewidth=0.7, zorder=0)
    axes.text(0.13, 1.06, "nose")
    axes.text(-1.04, 0, "left", ha="right", va="center")
    axes.text(1.04, 0, "right", ha="left", va="center")
    axes.set(xlim=(-1.27, 1.27), ylim=(-1.08, 1.16), aspect="equal", title=title)
    axes.set_axis_off()


def _shades(backdrop: Backdrop) -> list[tuple[Floats, str, float]]:
    """Return values that are positive over the ROI, and in each keep-out ball, with colours."""
    depths = np.linspace(0.45, 0.97, 6)[:, None, None]
    beneath = (depths * backdrop.head.surface(_SCALP, BRAIN)).reshape(-1, 3)
    share = (
        (backdrop.brain.interpolation(beneath) @ backdrop.roi).reshape(len(depths), -1).max(axis=0)
    )
    shades = [(share - 0.5, ROI, 0.25)] if backdrop.roi.min() < 0.5 else []
    for ball in backdrop.rules.keep_out:
        distance = np.linalg.norm(backdrop.head.surface(_SCALP) - ball[:3], axis=1)
        shades.append((ball[3] - distance, KEEP_OUT, 0.8))
    return [shade for shade in shades if shade[0].max() > 0]
