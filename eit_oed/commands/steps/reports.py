"""Writing a run's report. The plotting libraries are loaded only here, when one is wanted."""

from pathlib import Path

from eit_oed.arrays import Floats
from eit_oed.commands.steps import scoring
from eit_oed.formats import files
from eit_oed.report.backdrop import Picture
from eit_oed.runs.result import Result
from eit_oed.runs.run import Run
from eit_oed.study.setup import Setup


def layout(
    run: Run, setup: Setup, result: Result, deviations: dict[str, Floats], out: Path
) -> None:
    """Write the report of `evaluate` or `design`."""
    from eit_oed.report import pages

    page = pages.layout(scoring.backdrop(run, setup), dict(result), deviations)
    files.write_text(out / "report.html", page)


def imaging(
    run: Run, setup: Setup, title: str, rounds: list[tuple[Result, Picture]], out: Path
) -> None:
    """Write the report of `simulate`, `reconstruct` or `adapt`."""
    from eit_oed.report import pages

    page = pages.imaging(scoring.backdrop(run, setup), title, rounds)
    files.write_text(out / "report.html", page)
