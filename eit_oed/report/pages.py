"""The reports. Each is one HTML file that needs no network, with tables and charts beside it."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from eit_oed import __version__
from eit_oed.arrays import Floats
from eit_oed.errors import printable
from eit_oed.geometry import chart, landmarks, tape
from eit_oed.geometry.head import Head
from eit_oed.report import charts, plan_charts, sentences, slices, stay_chart, tables, view3d, views
from eit_oed.report.backdrop import Backdrop, Layout, Maps, Picture
from eit_oed.report.charts import embedded, svg
from eit_oed.report.colours import ELECTRODE
from eit_oed.report.slices import Row
from eit_oed.runtime import cores

type Entries = Mapping[str, Any]
type Texts = dict[str, str]
"""By the names of their files."""

_GROWTH = ("detectable_growth", "growth_std")


def layout(backdrop: Backdrop, result: Entries, maps: Mapping[str, Maps]) -> Texts:
    """Return the report of `evaluate` or `design`."""
    inside = backdrop.roi >= min(float(backdrop.roi.max()), 1.0) / 2
    deviations = 0.0, 1.3 * float(np.percentile([m.deviation[inside] for m in maps.values()], 99))
    volumes = 0.0, 1e6 * float(np.percentile([m.detectable[inside] for m in maps.values()], 99))
    least = [
        Row(title, 1e6 * m.detectable, "viridis_r", volumes, "mL", roi_only=True)
        for title, m in maps.items()
    ]
    uncertain = [Row(title, m.deviation, "magma", deviations, "S/m") for title, m in maps.items()]
    pictures = {
        "detectable": partial(slices.draw, backdrop, least, backdrop.focus),
        "deviation": partial(slices.draw, backdrop, uncertain, backdrop.focus),
    }
    title = "Electrode design" if "history" in result else "Electrode layout"
    page = _render("layout.html", backdrop, title=title, **_parts(backdrop, result, pictures))
    texts = {"report.html": page}
    if "budget" in result:
        without = {"nothing": result["detectable_growth"]} | result["budget"]
        rows = [{"without": key, "detectable_growth": volume} for key, volume in without.items()]
        texts |= {"budget.csv": tables.of(rows), "budget.svg": svg(plan_charts.budget(result))}
    if "lesions" in result:
        rows = [{k: v for k, v in own.items() if k != "budget"} for own in result["lesions"]]
        texts |= {"lesions.csv": tables.of(rows), "lesions.svg": svg(plan_charts.sites(rows))}
    return texts


def plan(result: Entries, warnings: Sequence[str]) -> Texts:
    """Return the report of `fit-drift`, `power` or `sweep`."""
    values: dict[str, Any] = {"r": result, "warnings": warnings, "study": result["study"]}
    if "nuisance" in result:
        name, title, figure = "drift", "Measured drift", plan_charts.drift(result["recordings"])
        rows = {"nuisance": [{"key": key} | entry for key, entry in result["nuisance"].items()]}
    elif "power" in result:
        name, title, figure = "power", "How often the monitor is right", plan_charts.power(result)
        roc, values["sentences"] = result["roc"], sentences.power(result)
        rows = {"power": tables.columns(result["power"]), "roc": []}
        for size, *own in zip(
            result["power"]["growth"], roc["called"], roc["called_interval"], strict=True
        ):
            table = dict(roc) | dict(zip(("called", "called_interval"), own, strict=True))
            rows["roc"] += [{"growth": size} | row for row in tables.columns(table)]
    else:
        name, title, figure = "sweep", "What each choice gives", plan_charts.sweep(result["rows"])
        keys = *_GROWTH, "sqrt_psi", "information", "safe"
        rows = {"sweep": [row["settings"] | tables.picked(row, *keys) for row in result["rows"]]}
    page = _render(f"{name}.html", None, title=title, chart=embedded(figure), **values)
    texts = {f"{table}.csv": tables.of(own) for table, own in rows.items()}
    return texts | {f"{name}.svg": svg(figure), "report.html": page}


def imaging(backdrop: Backdrop, title: str, rounds: Sequence[tuple[Entries, Picture]]) -> str:
    """Return the report of `simulate`, `reconstruct` or `adapt`."""
    parts = []
    for result, picture in rounds:
        rows, anomaly = _imaging_rows(backdrop, picture), None
        centre = backdrop.focus if picture.centre is None else picture.centre
        if result.get("anomaly") and picture.change is not None:
            anomaly = picture.change / result["anomaly"]["peak"]
        pictures = (
            {"slices": partial(slices.draw, backdrop, rows, centre, picture.lesion)} if rows else {}
        )
        parts.append(_parts(backdrop, result, pictures, anomaly))
    return _render("imaging.html", backdrop, title=title, rounds=parts)


def stay(
    result: Entries | None, warnings: Sequence[str], live: Entries | None, false_alarm_every: float
) -> Texts:
    """Return the report of `monitor`.

    While it runs, `live` says when the last frame arrived, and keeps the chart that was `drawn`.
    """
    drawn = {} if live is None else live["drawn"]
    if result and drawn.get("of") != (state := (result["frames"], result["status"])):
        figure = stay_chart.draw(result)
        drawn.update(of=state, chart=embedded(figure), svg=None if live else svg(figure))
    if live is not None:
        now = time.time()
        live = {**live, "written": now, "stale": now - live["arrived"] > live["patience"]}
    days = false_alarm_every / 86400
    page = _render(
        "stay.html",
        None,
        title="Growth of the bleed",
        r=result,
        chart=drawn.get("chart"),
        kinds=sentences.EVENTS,
        banners=result and sentences.banners(result),
        every=f"{days:.3g} days" if days >= 2 else f"{24 * days:.3g} hours",
        live=live,
        warnings=warnings,
    )
    return {"report.html": page} | ({"course.svg": drawn["svg"]} if drawn.get("svg") else {})


def comparison(runs: Sequence[Entries], warnings: Sequence[str]) -> Texts:
    """Return the report of `compare`: of layouts, or of monitored stays."""
    render = partial(_render, backdrop=None, runs=runs, warnings=warnings)
    if runs[0]["command"] == "monitor":
        figure = plan_charts.patients(runs)
        page = render("patients.html", title="Patients", chart=embedded(figure))
        return {
            "report.html": page,
            "comparison.csv": tables.of(runs),
            "comparison.svg": svg(figure),
        }
    figure = charts.scores(runs)
    if all(called := [run["detectable_growth"] for run in runs]):
        names = [f"Run {i}: {run['count']} electrodes" for i, run in enumerate(runs, 1)]
        figure = plan_charts.volume_bars(names, called, [ELECTRODE] * len(runs))
    layouts = []
    for i, run in enumerate(runs, 1):
        points, numbers = _points(run["electrodes"]), _numbers(run["electrodes"])
        layouts.append(Layout(f"Run {i}", points, [ELECTRODE] * run["count"], numbers))
    scores, top = embedded(figure), embedded(views.from_above(layouts, None))
    page = render("comparison.html", title="Runs side by side", scores=scores, top=top)
    rows = [
        {key: value for key, value in run.items() if key not in ("electrodes", "detectable")}
        | {"least_bleed": (run["detectable"] or {}).get("median")}
        for run in runs
    ]
    return {"report.html": page, "comparison.csv": tables.of(rows), "comparison.svg": svg(figure)}


def _layouts_of(backdrop: Backdrop, result: Entries) -> list[Layout]:
    """Return a result's layout, after the one that it started from if there is one."""
    keys = {"electrodes": "Layout"}
    if "electrodes_initial" in result:
        keys = {"electrodes_initial": "Before", "electrodes": "After"}
    currents = np.array(result.get("currents", [[0]]))
    return [backdrop.layout(title, _points(result[key]), currents) for key, title in keys.items()]


def _parts(
    backdrop: Backdrop,
    result: Entries,
    pictures: Mapping[str, Callable[[], Figure]],
    anomaly: Floats | None = None,
) -> dict[str, Any]:
    """Return a result with its pictures, which are drawn side by side."""
    layouts = _layouts_of(backdrop, result)
    wanted = dict(pictures) | {
        "sides": partial(views.from_the_sides, layouts[-1], backdrop),
        "top": partial(views.from_above, layouts, backdrop),
    }
    if "history" in result:
        wanted["search"] = partial(charts.search, result)
    if "robustness" in result:
        wanted["robustness"] = partial(charts.robustness, result["robustness"], backdrop.numbers)
    if "budget" in result:
        wanted["budget"] = partial(plan_charts.budget, result)
    if "lesions" in result:
        wanted["sites"] = partial(plan_charts.sites, result["lesions"])
    drawn = cores.parallel_map(lambda draw: embedded(draw()), list(wanted.values()))
    turning = [(shown.title, view3d.figure(backdrop, shown, anomaly)) for shown in layouts]
    absent = dict.fromkeys(("slices", "search", "robustness", "budget", "sites"))
    return absent | dict(zip(wanted, drawn, strict=True)) | {"result": result, "views": turning}


def _imaging_rows(backdrop: Backdrop, picture: Picture) -> list[Row]:
    def signed(title: str, values: Any, at_nodes: Floats) -> Row:
        peak = float(np.abs(at_nodes).max()) or 0.1
        return Row(title, values, "RdBu_r", (-peak, peak), "change, S/m")

    rows = []
    if picture.truth is not None:
        rows.append(signed("Truth", picture.truth, picture.truth(backdrop.brain.nodes)))
    if picture.change is not None:
        rows.append(signed("Reconstruction", picture.change, picture.change))
    if picture.variance is not None:
        limits = 0.0, float(np.percentile(picture.variance, 99.8))
        rows.append(Row("Variance", picture.variance, "magma", limits, "(S/m)²"))
    return rows


def _points(electrodes: Sequence[Entries]) -> Floats:
    return chart.from_angles(*np.radians([[e["theta_deg"], e["phi_deg"]] for e in electrodes]).T)


def _numbers(electrodes: Sequence[Entries]) -> list[int]:
    return [entry.get("number", m) for m, entry in enumerate(electrodes, 1)]


def _render(template: str, backdrop: Backdrop | None, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("eit_oed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "mm": lambda metres, digits=1: f"{round(1e3 * metres, digits) + 0:.{digits}f}",
        "percent": lambda fraction: f"{100 * fraction:.{1 if abs(fraction) >= 0.01 else 2}f} %",
        "ml": sentences.ml,
        "short": lambda value: f"{value:.4g}",
        "nats": lambda value: f"{value:.2f} nats",
        "clock": sentences.clock,
        "norm": np.linalg.norm,
        "directions": _directions,
    }
    environment.globals |= {"figures": sentences.scores, "errors": charts.ERRORS}
    environment.globals |= {
        f.__name__: f
        for f in (sentences.limit, sentences.amount, sentences.state, sentences.setting)
    }
    if backdrop is not None:
        environment.globals |= {
            "head": backdrop.head,
            "study": backdrop.study,
            "warnings": backdrop.warnings,
            "plotly": view3d.library(),
            **_sheet_values(backdrop.head),
        }
    return printable(environment.get_template(template).render(version=__version__, **values))


def _sheet_values(head: Head) -> dict[str, Any]:
    """Return the template's values that depend on the head alone."""
    known, vertex = head.fiducials, landmarks.ten_ten(head)["Cz"][None]
    return {
        "measured_landmarks": 0 if known is None else int(np.isfinite(known[:, 0]).sum()),
        "to_vertex": [tape.lengths(head, mark, vertex)[0] for mark in landmarks.landmarks(head)],
        "openings": landmarks.openings_in_words(head),
    }


def _directions(offset: Sequence[float]) -> str:
    """Put steps to the patient's right, forward and up into words."""
    words = (("left", "right"), ("back", "forward"), ("down", "up"))
    steps = [(round(1e3 * d), pair[d > 0]) for d, pair in zip(offset, words, strict=True)]
    return ", ".join(f"{abs(mm)} {word}" for mm, word in steps if mm) or "on the site"
