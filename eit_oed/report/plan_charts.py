"""The charts for planning a study: the error budget, the fitted drift, power and sweeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from eit_oed.bayes.detection import POWER
from eit_oed.bayes.growth import EXPANSION
from eit_oed.report import sentences
from eit_oed.report.colours import ANOMALY, ELECTRODE, FEED, FIXED, KEEP_OUT, ROI, UNWEARABLE

type Entries = Mapping[str, Any]

_CALLED = "growth called 9 times in 10 (mL)"
_LINES = (ELECTRODE, FEED, ROI, KEEP_OUT, FIXED, "#56b4e9", "#e69f00")
_MOST_NAMED = 21


def budget(result: Entries) -> Figure:
    """Draw what would be called without each source of error."""
    ranked = sorted(result["budget"].items(), key=lambda item: item[1])
    names = ["with all errors", *(f"without {sentences.ERRORS[key]}" for key, _ in ranked)]
    volumes = [result["detectable_growth"], *(volume for _, volume in ranked)]
    return volume_bars(names, volumes, [FIXED, FEED, *[ELECTRODE] * (len(ranked) - 1)])


def sites(lesions: Sequence[Entries]) -> Figure:
    """Draw what is called at each site, and what was before any search."""
    names, volumes = ([own[key] for own in lesions] for key in ("site", "detectable_growth"))
    before = [
        own["detectable_growth_initial"] for own in lesions if "detectable_growth_initial" in own
    ]
    return volume_bars(names, volumes, [ELECTRODE] * len(names), before)


def volume_bars(
    names: Sequence[str],
    volumes: Sequence[float],
    colours: Sequence[str],
    before: Sequence[float] = (),
) -> Figure:
    """Draw growths that are called, against the 6 mL that matter."""
    figure = Figure(figsize=(9.2, 1.2 + 0.3 * len(names)), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(names))
    if before:
        axes.barh(rows, 1e6 * np.array(before), color=UNWEARABLE, label="before the search")
    bars = axes.barh(rows, 1e6 * np.array(volumes), 0.6, color=colours)
    axes.bar_label(bars, [sentences.ml(volume) for volume in volumes], padding=3)
    axes.axvline(1e6 * EXPANSION, color=ANOMALY, linestyle=":", label="6 mL")
    axes.set_yticks(rows, names)
    axes.set(xlabel=_CALLED, ylim=(len(names) - 0.4, -0.6))
    axes.margins(x=0.08)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def drift(recordings: Sequence[Entries]) -> Figure:
    """Draw each recording's measured drift against the fitted one, in time and by mode."""
    figure = Figure(figsize=(9.2, 0.5 + 3.2 * len(recordings)), layout="constrained")
    styles: dict[str, Any] = {
        "measured": {"color": ELECTRODE, "marker": "o", "linestyle": "", "markersize": 3},
        "fitted": {"color": FEED},
        "assumed": {"color": UNWEARABLE, "zorder": 1},
    }
    panels = figure.subplots(len(recordings), 2, squeeze=False)
    for number, (own, (left, right)) in enumerate(zip(recordings, panels, strict=True), 1):
        in_time, by_mode = own["in_time"], own["by_mode"]
        for name, style in styles.items():
            left.plot(
                np.divide(in_time["lag"], 60), 1e6 * np.array(in_time[name]), label=name, **style
            )
            right.plot(1 + np.arange(len(by_mode[name])), 1e6 * np.array(by_mode[name]), **style)
        prefix = f"Recording {number}: " * (len(recordings) > 1)
        left.set(xlabel="time between two frames (min)", ylabel="their difference (µV rms)")
        left.set_title(f"{prefix}In time, for the typical mode")
        right.set(
            xlabel="mode, the largest first", title=f"By mode, over {by_mode['lag'] / 60:.0f} min"
        )
        for axes in (left, right):
            _logarithmic(axes, "xy")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    return figure


def power(result: Entries) -> Figure:
    """Draw the share that is called and the delay against the growth, and the ROC."""
    figure = Figure(figsize=(9.2, 6.6), layout="constrained")
    panels, curve, roc = figure.subplot_mosaic("AA;BC"), result["power"], result["roc"]
    called, delay, both = panels["A"], panels["B"], panels["C"]
    sizes = 1e6 * np.array(curve["growth"])
    bars: dict[str, Any] = {"color": ELECTRODE, "marker": "o", "capsize": 3}
    called.errorbar(
        sizes, curve["called"], _arms(curve["called"], curve["called_interval"]), **bars
    )
    if least := result["detectable_growth"]:
        arms = 1e6 * _arms([least], np.maximum(result["detectable_growth_interval"], least / 10))
        called.errorbar(
            1e6 * least, POWER, xerr=arms, color=FEED, marker="D", label="9 times in 10"
        )
    called.set(ylabel="share that is called", ylim=(-0.03, 1.03), title="Power")
    seen = [k for k, own in enumerate(curve["delay"]) if own is not None]
    middles = np.array([curve["delay"][k] for k in seen]) / 60
    spans = np.array([curve["delay_interval"][k] or [np.nan] * 2 for k in seen]) / 60
    delay.errorbar(sizes[seen], middles, _arms(middles, spans), **bars)
    delay.set(ylabel="from its onset to the alarm (min)", title="Median delay", ylim=(0, None))
    for axes in (called, delay):
        axes.axvline(1e6 * EXPANSION, color=ANOMALY, linestyle=":", label="6 mL")
        axes.set_xlabel("growth (mL)")
        _logarithmic(axes, "x")
    called.legend(frameon=False, loc="lower right")

    at = int(np.argmin(np.abs(np.subtract(roc["threshold"], result["alarm_threshold"]))))
    x, wide = roc["false_alarm"], _arms([roc["false_alarm"][at]], [roc["false_alarm_interval"][at]])
    for k in range(0, len(sizes), 2):
        y, colour = roc["called"][k], colormaps["viridis"](k / len(sizes))
        both.plot([1, *x], [1, *y], color=colour, label=f"{sizes[k]:g} mL")
        tall = _arms([y[at]], [roc["called_interval"][k][at]])
        both.errorbar(x[at], y[at], tall, wide, "o", color=colour, elinewidth=0.8)
    both.set(xlabel="share of quiet stays with an alarm", ylabel="share that is called")
    both.set(title="ROC, with the monitor's own threshold", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    both.legend(frameon=False, loc="lower right")
    return figure


def sweep(rows: Sequence[Entries]) -> Figure:
    """Draw what is called, or else √Ψ, against each varied key, with a line for the others."""
    keys = [k for k in rows[0]["settings"] if len({str(r["settings"][k]) for r in rows}) > 1]
    keys = keys or [*rows[0]["settings"]][:1]
    growth = all("detectable_growth" in row for row in rows)
    figure = Figure(figsize=(9.2, 3.6 * len(keys)), layout="constrained")
    for key, (axes,) in zip(keys, figure.subplots(len(keys), squeeze=False), strict=True):
        values = {
            sentences.setting(key, row["settings"][key]): row["settings"][key] for row in rows
        }
        numeric = all(type(value) in (int, float) for value in values.values())
        places = values if numeric else {name: k for k, name in enumerate(values)}
        lines: dict[str, list[tuple[float, float, bool]]] = {}
        for row in rows:
            x = places[sentences.setting(key, row["settings"][key])]
            y = 1e6 * row["detectable_growth"] if growth else row["sqrt_psi"]
            line = lines.setdefault(sentences.settings(row, without=key), [])
            line.append((x, y, row["safe"] is False))
        for k, (name, points) in enumerate(lines.items()):
            x, y, _ = np.transpose(sorted(points))
            colour, dashes = _LINES[k % len(_LINES)], ("-", "--", "-.")[k // len(_LINES) % 3]
            label = name * (len(lines) <= _MOST_NAMED)
            axes.plot(x, y, f"o{dashes * numeric}", color=colour, label=label)
        if unsafe := [point[:2] for points in lines.values() for point in points if point[2]]:
            axes.plot(*np.transpose(unsafe), "kx", markersize=11, label="above the safe current")
        ticks = list(places.values())
        if numeric and min(ticks) > 0 and max(ticks) >= 4 * min(ticks):
            _logarithmic(axes, "x")
        axes.set_xticks(ticks, [*places])
        axes.set(xlabel=key, ylabel=_CALLED if growth else "√Ψ")
        if growth:
            axes.axhline(1e6 * EXPANSION, color=ANOMALY, linestyle=":", label="6 mL")
            _logarithmic(axes, "y")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return figure


def patients(runs: Sequence[Entries]) -> Figure:
    """Draw each stay's growth at its last frame. One that is blind has only an interval."""
    figure = Figure(figsize=(9.2, 1.2 + 0.35 * len(runs)), layout="constrained")
    axes = figure.subplots()
    for k, run in enumerate(runs):
        colour = {"alarm": ANOMALY, "blind": UNWEARABLE}.get(run["status"], ELECTRODE)
        axes.plot(1e6 * np.array(run["growth_interval"]), [k, k], "|-", color=colour)
        if run["growth"] is not None:
            axes.plot(1e6 * run["growth"], k, "o", color=colour)
    axes.axvline(1e6 * EXPANSION, color=ANOMALY, linestyle=":")
    axes.set_yticks(
        range(len(runs)), [f"Patient {k}: {run['status']}" for k, run in enumerate(runs, 1)]
    )
    axes.set(
        xlabel="growth at the last frame, with its 90 % interval (mL)", ylim=(len(runs) - 0.5, -0.5)
    )
    return figure


def _arms(middles: Any, intervals: Any) -> Any:
    """Return error bars as Matplotlib takes them."""
    return np.abs(np.reshape(intervals, (-1, 2)).T - middles)


def _logarithmic(axes: Axes, which: str) -> None:
    """Give axes a logarithmic scale with plain numbers."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis, (low, high) = getattr(axes, f"{name}axis"), getattr(axes, f"get_{name}lim")()
        steps = (
            (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 6, 8)
        )
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
