"""The chart of a stay: growth against time, with alarms, events and each channel's state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eit_oed.arrays import Floats
from eit_oed.report.colours import ANOMALY, ELECTRODE, FEED, FIXED, KEEP_OUT, ROI
from eit_oed.report.sentences import EVENTS

_MARKERS = {"turn": "o", "electrode": "s", "trip": "^", "current": "v", "step": "d"}
_POINTS, _GAP = 3000, 5.0
"""The most points that are drawn, and the multiple of the usual interval that is a gap."""


def draw(result: Mapping[str, Any]) -> Figure:
    """Draw the result of `monitor`."""
    numbers = [entry["number"] for entry in result["electrodes"]]
    height = 0.5 + 0.045 * len(numbers)
    figure = Figure(figsize=(9.2, 5.2 + height), layout="constrained")
    top, middle, bottom = figure.subplots(3, 1, sharex=True, height_ratios=[3.4, 1, height])
    end = max(result["course"]["times"][-1], 60) / 3600
    _growth(top, result, end)
    _evidence(middle, result)
    _channels(bottom, result, numbers, end)
    for spell in result["blind"]:
        span = _hours(spell, end)
        for axes in (top, middle):
            axes.axvspan(*span, fc="none", ec="0.6", hatch="///", linewidth=0, label="blind")
    bottom.set(
        xlabel="hours from the first frame", xlim=(min(result["baseline"][0] / 3600, end), end)
    )
    names = dict(zip(*top.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(names.values(), names, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _hours(spell: Mapping[str, Any], end: float) -> tuple[float, float]:
    """Return when a spell begins and ends. One that still runs goes on to the chart's `end`."""
    return spell["time"] / 3600, end if spell["end"] is None else spell["end"] / 3600


def _lines(course: Mapping[str, Any]) -> Floats:
    """Return the hours, the growth and its interval in mL, and the evidence, with NaN in gaps."""
    rows = np.column_stack([course[k] for k in ("times", "growth", "growth_interval", "evidence")])
    rows[np.equal(course["status"], "blind"), 1] = np.nan
    rows = rows[::-1][:: 1 + len(rows) // _POINTS][::-1] * [1 / 3600, 1e6, 1e6, 1e6, 1]
    steps = np.diff(rows[:, 0])
    gaps = np.flatnonzero(steps > _GAP * np.median(np.append(steps, steps.max(initial=0)))) + 1
    return np.insert(rows, gaps, np.nan, axis=0).T


def _evidence(axes: Axes, result: Mapping[str, Any]) -> None:
    hours, *_, evidence = _lines(result["course"])
    level = result["alarm_threshold"]
    axes.plot(hours, evidence, color=FIXED, linewidth=1)
    axes.axhline(level, color=ANOMALY, linestyle=":", linewidth=1)
    axes.set(ylabel="evidence", ylim=(-level, 3 * level), yticks=[0, round(level, 1)])


def _growth(axes: Axes, result: Mapping[str, Any], end: float) -> None:
    hours, growth, low, high, _ = _lines(result["course"])
    axes.axvspan(*np.divide(result["baseline"], 3600), color="0.92", label="baseline")
    axes.fill_between(hours, low, high, color=ELECTRODE, alpha=0.25, lw=0, label="90 % interval")
    axes.plot(hours, growth, color=ELECTRODE, label="growth", marker="." * (len(hours) < 30))
    axes.axhline(0, color=FIXED, linewidth=0.6)
    limit = 1e6 * result["expansion_limit"]
    axes.axhline(limit, color=FEED, linestyle="--", linewidth=1, label=f"expansion, {limit:.2g} mL")
    for key, colour, label in (("alarms", ANOMALY, "alarm"), ("new_bleeds", KEEP_OUT, "new bleed")):
        for spell in result[key]:
            span, lower = _hours(spell, end), 0.04 * (key != "alarms")
            axes.axvspan(*span, ymin=0.96 - lower, ymax=1 - lower, color=colour, label=label)
            axes.axvline(span[0], color=colour, linewidth=1)
    for event in result["events"]:
        style: dict[str, Any] = {
            "marker": _MARKERS[event["kind"]],
            "label": EVENTS[event["kind"]],
            "color": FIXED,
        }
        axes.scatter(event["time"] / 3600, 0.04, transform=axes.get_xaxis_transform(), **style)
    axes.set_ylabel("growth (mL)")
    axes.margins(y=0.15)


def _channels(axes: Axes, result: Mapping[str, Any], numbers: list[int], end: float) -> None:
    start = result["baseline"][0] / 3600
    axes.barh(numbers, end - start, 0.6, start, color=ROI, alpha=0.3)
    for outage in result["outages"]:
        since, until = _hours(outage, end)
        since = max(since, start)
        rows = numbers if outage["electrode"] is None else [outage["electrode"]]
        axes.barh(rows, max(until - since, (end - start) / 400), 1.0, since, color=FEED)
    axes.set(ylabel="electrode", ylim=(max(numbers) + 0.8, 0.2))
    axes.locator_params(axis="y", integer=True)
