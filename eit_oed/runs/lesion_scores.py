"""What a layout tells of the growth of a study's first lesions, as keys of a result."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import batched, product
from typing import Any, cast

import numpy as np

from eit_oed.bayes.criteria import AOptimality, WhitenedModel
from eit_oed.meshing.sizes import PRESETS
from eit_oed.models import growth, remeshed
from eit_oed.models.remeshed import Evaluation
from eit_oed.monitoring import forecast
from eit_oed.runs.result import Result
from eit_oed.runtime import progress, stop
from eit_oed.runtime.parallel import SELF, share
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

KEYS = ("growth_std", "detectable_growth")

type Entry = dict[str, Any]


def of(
    experiment: Experiment, found: Sequence[Evaluation], *, budget: bool = True
) -> tuple[Result, list[Entry]]:
    """Return the keys over all heads, and those of each. They are empty without a first lesion.

    Heads count equally, unless the study has several sites. Then the worst counts.
    """
    setup, sites = experiment.setup, experiment.setup.study.lesion.sites
    if not setup.lesions[0]:
        return {}, [{}] * len(found)

    def entry(linear: WhitenedModel) -> Entry:
        least, without = forecast.forecast(linear, setup.monitor, budget=budget)
        return {"growth_std": linear.growth_std(), "detectable_growth": least, "budget": without}

    if budget:
        check_mesh(experiment)
    if not sites:
        heads = [entry(evaluation.whitened) for evaluation in found]
        return cast(Result, _combined(heads, lambda values: float(np.mean(values)))), heads
    cases = list(product(range(len(found)), range(len(sites))))

    def at_site(index: int) -> Entry:
        """A search shares one healthy head among the sites. Here each has its own lesion."""
        stop.check()
        head, site = cases[index]
        problem, lesion = experiment.problems[head], setup.lesions[head][site]
        conductor = replace(problem.conductor, lesion=lesion)
        ways = growth.patterns(conductor, lesion, conductor.conductivity)
        problem = replace(
            problem, conductor=conductor, growth=ways, probes=None, criterion=AOptimality()
        )
        evaluation = remeshed.evaluate(
            problem, experiment.design, SELF, gradient=False, mesh=found[head].mesh
        )
        progress.report("sites", index + 1, len(cases))
        return entry(evaluation.whitened)

    by_head = list(batched(share(experiment.comm, at_site, range(len(cases))), len(sites)))
    by_site = [_combined(entries, max) for entries in zip(*by_head, strict=True)]

    def over_sites(entries: Sequence[Entry]) -> Entry:
        each = [{"site": site} | e for site, e in zip(sites, entries, strict=True)]
        return _combined(entries, max) | {"lesions": each}

    return cast(Result, over_sites(by_site)), [over_sites(entries) for entries in by_head]


def as_initial(entry: Mapping[str, Any]) -> Entry:
    """Return a starting layout's figures under the keys that they have in a design's result."""
    return {f"{key}_initial": entry[key] for key in KEYS if key in entry}


def check_mesh(experiment: Experiment) -> None:
    """Warn if the mesh is too coarse for a figure of growth to be promised."""
    resolution = experiment.conductor.resolution
    if resolution.size / resolution.degree > 1.2 * PRESETS["standard"].size:
        logger.warning(
            "This mesh is too coarse for the figures of growth, which may be off by a third. It "
            'will do for ranking layouts. Before you rely on one, set mesh.resolution = "standard".'
        )


def _combined(entries: Sequence[Entry], how: Callable[[list[float]], float]) -> Entry:
    budget = {key: how([e["budget"][key] for e in entries]) for key in entries[0]["budget"]}
    return {key: how([e[key] for e in entries]) for key in KEYS} | {"budget": budget}
