"""`evaluate` and `design`: the paper's offline algorithm, with a Gaussian prior."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.geometry import chart
from eit_oed.io import exports, files
from eit_oed.io.study import Source
from eit_oed.models.problem import Design, Problem, average
from eit_oed.runtime.journal import Journal
from eit_oed.runtime.parallel import Comm
from eit_oed.search.space import Outcome, Space
from eit_oed.workflows import robustness, scoring
from eit_oed.workflows import setting as settings
from eit_oed.workflows.optimisation import Models, optimise
from eit_oed.workflows.result import Result
from eit_oed.workflows.session import Overrides, PathLike, Run, execute
from eit_oed.workflows.setting import Setting

logger = logging.getLogger(__name__)


def evaluate(
    study: Source,
    out: PathLike | None = None,
    *,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Score the study's layout as it stands.

    Args:
        study: The path of a study, or its content as a mapping.
        out: The folder for result.json, the report and the other files. None writes nothing.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        force: Overwrite whatever results `out` holds.
        comm: The MPI ranks that all make this call. The default is all of them.
    """
    return execute(
        "evaluate",
        study,
        out,
        settings.prepare,
        _evaluate,
        overrides=overrides,
        force=force,
        comm=comm,
    )


def design(
    study: Source,
    out: PathLike | None = None,
    *,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Optimise the layout. An interrupted run in `out` is resumed. See `evaluate` for arguments."""
    prepare = partial(settings.prepare, designing=True)
    return execute(
        "design", study, out, prepare, _design, overrides=overrides, force=force, comm=comm
    )


@dataclass(frozen=True, eq=False)
class Redesign:
    """A finished search."""

    result: Result
    design: Design
    deviations: dict[str, Floats]
    """The posterior deviation on the first head, by the title that it has in the report."""


def redesign(
    run: Run,
    journal: Journal,
    setting: Setting,
    problems: Sequence[Problem],
    folder: str = "",
    fields: dict[str, Floats] | None = None,
) -> Redesign:
    """Search from the setting's start, and write the new layout into a subfolder of the run's."""
    study, start, placement = run.study, setting.start, setting.placement
    amplitude = study.currents.amplitude if study.currents.pattern == "optimal" else None
    space = Space(placement.rules, placement.cap.points if placement.cap else None, amplitude)
    models = Models(run, journal, problems, start)
    before = scoring.evaluations(run, problems, start)
    models.remember(start, average([e.score for e in before]))
    outcome = optimise(models, space)
    extras = _extras(models, space, outcome)
    after = scoring.evaluations(run, problems, outcome.design)

    names = placement.names(outcome.design.points)
    result = scoring.describe(problems, names, outcome.design, after)
    for entry, own in zip(result.get("heads", []), extras.pop("heads", []), strict=True):
        entry |= own | {"loss": entry["sqrt_psi"] / own["sqrt_psi_own"] - 1}
    history = [float(np.sqrt(score.psi)) for score in outcome.history]
    initial = placement.names(start.points), start.points
    result |= {
        "electrodes_initial": exports.electrode_entries(problems[0].body.head, *initial),
        "sqrt_psi_initial": history[0],
        "sqrt_psi": history[-1],
        "reduction": 1 - history[-1] / history[0],
        "history": history,
        "minima": outcome.minima,
        "stop_reason": outcome.stop_reason,
        "resumed_from": run.resumed_from,
    }
    if study.search.criterion == "D":
        result["information_history"] = [float(score.information) for score in outcome.history]
    deviations = {"Before": scoring.deviation(before[0]), "After": scoring.deviation(after[0])}
    fields = (fields or {}) | {
        "roi": scoring.roi_fraction(setting),
        "posterior_std_initial": deviations["Before"],
        "posterior_std": deviations["After"],
    }
    layout = problems[0], names, outcome.design, after[0], fields
    run.write(lambda out: scoring.write_layout(out / folder, *layout))
    return Redesign(result | extras, outcome.design, deviations)


def _evaluate(run: Run, setting: Setting) -> Result:
    start, names = setting.start, setting.placement.start.names
    problems = settings.problems(run, setting, settings.noise_std(run, setting))
    # The gradient is that of Ψ, whichever criterion a search would use.
    found = scoring.evaluations(
        run, [replace(p, criterion="A") for p in problems], start, gradient=True
    )
    result = scoring.describe(problems, names, start, found) | setting.placement.alignment()
    given = run.study.electrodes.phi_deg
    phi = np.radians(given) if given else chart.to_angles(start.points)[1]
    gradient = average([e.score for e in found]).by_points
    by_theta, by_phi = chart.angle_gradient(start.points, phi, gradient)
    result["potentials"] = (start.protocol.currents @ found[0].resistance).tolist()
    result["dpsi_dtheta"], result["dpsi_dphi"] = by_theta.tolist(), by_phi.tolist()
    posterior = scoring.deviation(found[0])
    fields = {"roi": scoring.roi_fraction(setting), "posterior_std": posterior}
    run.write(lambda out: scoring.write_layout(out, problems[0], names, start, found[0], fields))
    run.write(partial(_report, run, setting, result, {"This layout": posterior}))
    return result


def _design(run: Run, setting: Setting) -> Result:
    problems = settings.problems(run, setting, settings.noise_std(run, setting))
    found = redesign(run, run.journal, setting, problems)
    result = found.result | setting.placement.alignment()
    run.write(partial(_report, run, setting, result, found.deviations))
    return result


def _extras(models: Models, space: Space, outcome: Outcome) -> Result:
    """Return what the design costs against other choices, and how robust it is."""
    extras: Result = {}
    if space.sites is not None:
        logger.info("Searching without the cap, to find what it costs.")
        free = optimise(models.restarted(outcome.design), replace(space, sites=None), "free")
        cost = float(np.sqrt(outcome.history[-1].psi / free.history[-1].psi) - 1)
        extras["cap"] = {"sites": len(space.sites), **_optimum(models, free, "free"), "cost": cost}
    if len(models.problems) > 1:
        logger.info("Searching on each head alone, to find its loss.")
        alone = [models.only(i).restarted(outcome.design) for i in range(len(models.problems))]
        extras["heads"] = [_optimum(single, optimise(single, space), "own") for single in alone]
    if models.run.study.robustness.draws:
        with models.run.timed("robustness"):
            extras["robustness"] = robustness.assess(models, outcome.design)
    return extras


def _optimum(models: Models, outcome: Outcome, suffix: str) -> dict[str, float]:
    """Return the scores that a search ended with, under keys that end in `suffix`."""
    best = outcome.history[-1]
    scores = {f"sqrt_psi_{suffix}": float(np.sqrt(best.psi))}
    if models.run.study.search.criterion == "D":
        scores[f"information_{suffix}"] = float(best.information)
    return scores


def _report(
    run: Run, setting: Setting, result: Result, deviations: dict[str, Floats], out: Path
) -> None:
    from eit_oed.report import pages

    page = pages.layout(scoring.scene(run, setting), dict(result), deviations)
    files.write_text(out / "report.html", page)
