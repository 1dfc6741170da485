"""A search from a run's starting layout, with its result, its robustness and its files."""

import logging
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design, Score
from eit_oed.bayes.growth import UNSEEN
from eit_oed.bayes.noise import Noise
from eit_oed.geometry import discs
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models.fast import FastModel, tissues_for
from eit_oed.models.problem import Problem
from eit_oed.models.responses import Responses, tabulate
from eit_oed.report.backdrop import Maps
from eit_oed.runs import lesion_scores, scoring
from eit_oed.runs.optimisation import Models, optimise
from eit_oed.runs.result import Result
from eit_oed.runs.run import Run
from eit_oed.runtime import cores, stop
from eit_oed.runtime.journal import Journal, Record
from eit_oed.search.space import DesignSpace, Outcome
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

_DRAWS_PER_STEP = 25
"""So many disturbed layouts of the test of robustness make one step of the checkpoint."""

type _Start = tuple[Score, Result, Maps]
"""The starting layout's score, its figures of growth, and its maps."""


@dataclass(frozen=True, eq=False)
class Redesign:
    """A finished search."""

    result: Result
    experiment: Experiment
    maps: dict[str, Maps]
    """On the first head, by the titles that they have in the report."""
    mesh: HeadMesh

    def write(self, fields: dict[str, Floats], folder: Path) -> None:
        """Write the new layout, and its mesh with further fields."""
        fields = fields | {"posterior_std_initial": self.maps["Before"].deviation}
        scoring.write_layout(self.experiment, self.mesh, self.maps["After"], fields, folder)


def redesign(run: Run, journal: Journal, start: Experiment) -> Redesign:
    """Search from an experiment's design."""
    study, setup, placement = run.study, start.setup, start.setup.placement
    amplitude = study.currents.amplitude if study.currents.pattern == "optimal" else None
    sites = placement.cap.points if placement.cap else None
    space = DesignSpace(placement.constraints, sites, amplitude, study.currents.pattern == "pairs")
    stop.check(run.comm)
    models, start, (before, growth, initial) = _opening(run, journal, start)
    outcome = optimise(models, space)
    with run.timed("remeshed"):
        end, after = start.at(outcome.design), models.evaluations(outcome.design)
    extras = _extras(models, space, outcome, [evaluation.score for evaluation in after])

    result = scoring.describe(end, after, designed=True)
    for entry, extra in zip(result.get("heads", []), extras.pop("heads", []), strict=True):
        entry |= extra
    history = [score.sqrt_psi for score in outcome.history]
    result |= {
        "electrodes_initial": scoring.electrode_entries(start),
        "detectable_initial": scoring.detectable_entry(setup, before),
        "sqrt_psi_initial": history[0],
        "sqrt_psi": history[-1],
        "reduction": 1 - history[-1] / history[0],
        "history": history,
        "minima": outcome.minima,
        "stop_reason": outcome.stop_reason,
        "resumed_from": run.resumed_from,
    }
    result |= cast(Result, start.problems[0].criterion.history(outcome.history))
    result |= cast(Result, lesion_scores.as_initial(growth))
    for now, then in zip(result.get("lesions", ()), growth.get("lesions", ()), strict=True):
        now |= lesion_scores.as_initial(then)
    maps = {"Before": initial, "After": scoring.maps(setup, after[0])}
    return Redesign(result | extras, end, maps, after[0].mesh)


def _opening(run: Run, journal: Journal, start: Experiment) -> tuple[Models, Experiment, _Start]:
    """Score the start, which also sets the noise, while the fast model's tables are made."""
    setup, study = start.setup, run.study
    wanted = study.search.method == "global" or study.robustness.draws > 0

    def tables() -> list[Responses]:
        tissues = tissues_for(start.objective, setup.nuisance)
        return [tabulate(conductor, tissues) for conductor in setup.conductors if wanted]

    def scored() -> tuple[Noise, _Start]:
        found = start.evaluations
        score = start.objective.combined([evaluation.score for evaluation in found])
        growth = lesion_scores.of(start, found, budget=False)[0]
        return start.noise, (score, growth, scoring.maps(setup, found[0]))

    with run.timed("fast model"):
        both = cores.run_both(scored, tables)
    (noise, before), responses = both

    @cache
    def fast(problem: Problem) -> FastModel:
        index = setup.conductors.index(problem.conductor)
        with run.timed("fast model"):
            return FastModel(problem, start.design, responses[index])

    start = replace(start, fixed_noise=noise)
    models = Models(run, journal, start.problems, start.design, fast)
    models.remember(start.design, before[0])
    return models, start, before


def _extras(models: Models, space: DesignSpace, outcome: Outcome, scores: list[Score]) -> Result:
    """Return what the design costs against other choices, and how robust it is.

    `scores` are its own on each head.
    """
    extras: Result = {}
    if space.sites is not None:
        logger.info("Searching without the cap, to find what it costs.")
        free = optimise(models.restarted(outcome.design), replace(space, sites=None), "free")
        cost = models.criterion.excess(outcome.history[-1], free.history[-1])
        extras["cap"] = {"sites": len(space.sites), **_optimum(models, free, "free"), "cost": cost}
    if len(models.problems) > 1:
        logger.info("Searching on each head alone, to find its loss.")
        alone = [models.only(i).restarted(outcome.design) for i in range(len(models.problems))]
        extras["heads"] = []
        for single, score in zip(alone, scores, strict=True):
            best = optimise(single, space)
            loss = models.criterion.excess(score, best.history[-1])
            extras["heads"].append(_optimum(single, best, "own") | {"loss": loss})
    if models.run.study.robustness.draws:
        with models.run.timed("robustness"):
            extras["robustness"] = _robustness(models, outcome.design)
    return extras


def _optimum(models: Models, outcome: Outcome, suffix: str) -> dict[str, float]:
    """Return the scores that a search ended with, under keys that end in `suffix`."""
    best = outcome.history[-1]
    figures = {"sqrt_psi": best.sqrt_psi} | models.criterion.figures(best)
    return {f"{key}_{suffix}": value for key, value in figures.items()}


def _robustness(models: Models, design: Design) -> dict[str, Any]:
    """Return the relative rise of the expected error for misplaced and for lost electrodes."""
    study, count = models.run.study, len(design.points)
    size, draws = study.robustness.misplacement, study.robustness.draws
    head = models.problems[0].conductor.head
    offsets = size * np.random.default_rng(study.search.seed).normal(size=(draws, count, 2))
    trials = [design.moved(discs.displaced(head, design.points, offset)) for offset in offsets]
    trials += [design.without(m) for m in range(count) if count > 2]
    key = models.criterion.error_key
    prior = float(np.mean([p.prior.expected_norm for p in models.problems]))
    blind = Score(prior, prior, growth_std=UNSEEN, detectable_growth=UNSEEN)

    def variance(trial: Design) -> float:
        measures = trial.protocol.currents.any() and len(trial.protocol.rows()[0])
        score = models.fast(trial, False) if measures else blind
        return float(getattr(score, key)) ** 2

    def batch(i: int) -> Record:
        some = trials[i * _DRAWS_PER_STEP : (i + 1) * _DRAWS_PER_STEP]
        return {"psi": [variance(trial) for trial in some]}

    nominal = variance(design)
    records = models.journal.steps("robustness", batch, -(-len(trials) // _DRAWS_PER_STEP))
    rise = np.sqrt(np.concatenate([record["psi"] for record in records]) / nominal) - 1
    low, median, high = np.percentile(rise[:draws], [5, 50, 95])
    return {
        "of": key,
        "misplacement": size,
        "rise": {"p05": low, "median": median, "p95": high},
        "draws": rise[:draws].tolist(),
        "electrode_loss": rise[draws:].tolist(),
    }
