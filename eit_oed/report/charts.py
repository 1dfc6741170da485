"""The charts of a report."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from eit_oed.report.colours import ELECTRODE, FEED

_HISTORIES = {
    "information_history": "information (nats)",
    "loss_history": "criterion",
    "history": "√Ψ",
}
_ROOTS = {
    "detectable": "least bleed (mL)",
    "growth_std": "deviation of the growth (mL)",
    "detectable_growth": "growth called, roughly (mL)",
}
"""What the root of the loss is, by the figure that was optimised."""
ERRORS = {
    "sqrt_psi": "√Ψ",
    "growth_std": "the growth's deviation",
    "detectable_growth": "the growth called",
}


def embedded(figure: Figure) -> str:
    """Return a figure as a data URL."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def svg(figure: Figure) -> str:
    """Return a figure as the text of a file. Its words stay text, so that they can be edited."""
    buffer = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "eit-oed"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()


def search(result: Mapping[str, Any]) -> Figure:
    """Draw the convergence curve and, after a global search, the spread of the local minima."""
    minima, key = result["minima"], next(key for key in _HISTORIES if key in result)
    figure = Figure(figsize=(9.2 if minima else 5.5, 3.2))
    figure.subplots_adjust(0.08 if minima else 0.13, 0.16, 0.98, 0.85, 0.25)
    axes = figure.subplots(1, 1 + bool(minima), squeeze=False)[0]
    values, name = np.array(result[key]), _HISTORIES[key]
    if key == "loss_history" and result["headline"] in _ROOTS:
        values, name = np.sqrt(values), _ROOTS[result["headline"]]
    axes[0].plot(values, "o-", color=ELECTRODE, markersize=4)
    axes[0].set(xlabel="accepted step", title="Convergence, on the remeshed model")
    axes[0].set_ylabel(name)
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


def robustness(found: Mapping[str, Any], numbers: Sequence[int]) -> Figure:
    """Draw the rise of the error under misplacement, and for each electrode that is lost."""
    figure = Figure(figsize=(9.2, 3.0))
    figure.subplots_adjust(0.08, 0.17, 0.98, 0.9, 0.25)
    left, right = figure.subplots(1, 2)
    rise = f"rise of {ERRORS[found['of']]} (%)"
    left.hist(100 * np.array(found["draws"]), 20, color=ELECTRODE)
    left.set(xlabel=rise, ylabel="draws")
    left.set_title(f"All misplaced by {1e3 * found['misplacement']:g} mm")
    lost = 100 * np.array(found["electrode_loss"])
    right.bar(numbers[: len(lost)], lost, color=ELECTRODE)
    right.set(xlabel="electrode", ylabel=rise, title="One electrode lost")
    right.locator_params(axis="x", integer=True)
    return figure


def scores(runs: Sequence[Mapping[str, Any]]) -> Figure:
    """Draw the runs' √Ψ. Those that are not comparable with the first are hatched."""
    figure = Figure(figsize=(9.2, 0.9 + 0.4 * len(runs)), layout="constrained")
    axes = figure.subplots()
    for i, run in enumerate(runs):
        fill, hatch = (ELECTRODE, "") if run["comparable"] else ("white", "//")
        name = f"Run {i + 1}: {run['count']} electrodes"
        axes.barh(name, run["sqrt_psi"], fc=fill, ec=ELECTRODE, hatch=hatch)
    axes.set_xlabel("√Ψ (lower is better)")
    axes.invert_yaxis()
    return figure
