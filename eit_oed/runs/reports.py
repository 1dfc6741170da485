"""Writing a run's report. The plotting libraries are loaded only here, when one is wanted."""

import html
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eit_oed.arrays import Floats
from eit_oed.formats import files
from eit_oed.report.backdrop import Backdrop, Maps, Picture
from eit_oed.runs.result import Result
from eit_oed.runs.run import Run
from eit_oed.study.experiment import Experiment
from eit_oed.study.setup import Setup

if TYPE_CHECKING:
    from eit_oed.report.preview import Figure


def backdrop(setup: Setup, warnings: list[str]) -> Backdrop:
    """Return what every picture of a study shows."""
    conductor, placement = setup.conductors[0], setup.placement
    numbers = list(placement.numbering.numbers)
    return Backdrop(
        conductor.head,
        conductor.brain,
        setup.roi_fraction,
        placement.constraints,
        numbers,
        setup.study.resolved(),
        warnings,
    )


def load() -> None:
    """Load the plotting libraries ahead, which takes a second."""
    import_module("eit_oed.report.pages")


def layout(run: Run, setup: Setup, result: Result, maps: dict[str, Maps], out: Path) -> None:
    """Write the report of `evaluate` or `design`."""
    from eit_oed.report import pages

    _write(out, pages.layout(backdrop(setup, run.warnings), result, maps))


def plan(run: Run, result: Result, out: Path) -> None:
    """Write the report of `fit-drift`, `power` or `sweep`."""
    from eit_oed.report import pages

    _write(out, pages.plan(run.header | dict(result), run.warnings))


def comparison(runs: list[dict[str, Any]], warnings: list[str], out: Path) -> None:
    """Write the report of `compare`."""
    from eit_oed.report import pages

    _write(out, pages.comparison(runs, warnings))


def imaging(
    run: Run, setup: Setup, title: str, rounds: list[tuple[Result, Picture]], out: Path
) -> None:
    """Write the report of `simulate`, `reconstruct` or `adapt`."""
    from eit_oed.report import pages

    _write(out, {"report.html": pages.imaging(backdrop(setup, run.warnings), title, rounds)})


def stay(
    run: Run,
    experiment: Experiment,
    result: Result | None,
    remarks: list[str],
    live: dict[str, Any] | None,
    out: Path,
) -> None:
    """Write the report of `monitor`, with further warnings. `live` describes a running one."""
    from eit_oed.report import pages

    every = experiment.setup.study.monitor.false_alarm_every
    _write(out, pages.stay(result, run.warnings + remarks, live, every))


def figure(experiment: Experiment, kind: str, values: Floats | None = None) -> "Figure":
    """Draw an experiment's "head", "layout" or "roi", without solving anything."""
    from eit_oed.report import preview

    shown, design = backdrop(experiment.setup, []), experiment.design
    return preview.draw(kind, shown, design.points, design.protocol.currents, values)


def card(title: str, picture: "Figure") -> str:
    """Return a title over a picture, as HTML for a notebook."""
    from eit_oed.report.charts import embedded

    return f'<p><code>{html.escape(title)}</code></p><img src="{embedded(picture)}" alt="The head">'


def _write(out: Path, texts: dict[str, str]) -> None:
    """Write a page with its tables and charts, by their files' names."""
    for name, text in texts.items():
        files.write_text(out / name, text)
