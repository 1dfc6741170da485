"""A search from a run's starting layout, with its result and its files."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design, average
from eit_oed.commands.steps import robustness, scoring
from eit_oed.commands.steps.optimisation import Models, optimise
from eit_oed.models.problem import Problem
from eit_oed.runs.result import Result
from eit_oed.runs.run import Run
from eit_oed.runtime.journal import Journal
from eit_oed.search.space import DesignSpace, Outcome
from eit_oed.study.setup import Setup

logger = logging.getLogger(__name__)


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
    setup: Setup,
    problems: Sequence[Problem],
    folder: str = "",
    fields: dict[str, Floats] | None = None,
) -> Redesign:
    """Search from the setup's start, and write the new layout into a subfolder of the run's."""
    study, start, placement = run.study, setup.start, setup.placement
    amplitude = study.currents.amplitude if study.currents.pattern == "optimal" else None
    space = DesignSpace(placement.rules, placement.cap.points if placement.cap else None, amplitude)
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
        "electrodes_initial": scoring.electrode_entries(problems[0].body.head, *initial),
        "roi": scoring.roi_entry(study, setup),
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
        "roi": scoring.roi_fraction(setup),
        "posterior_std_initial": deviations["Before"],
        "posterior_std": deviations["After"],
    }
    layout = problems[0], names, outcome.design, after[0], fields
    run.write(lambda out: scoring.write_layout(out / folder, *layout))
    return Redesign(result | extras, outcome.design, deviations)


def _extras(models: Models, space: DesignSpace, outcome: Outcome) -> Result:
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
