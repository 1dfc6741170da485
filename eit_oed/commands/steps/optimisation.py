"""A search for the best design on one or several heads, by the study's method."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design, Score, average
from eit_oed.errors import MeshingError
from eit_oed.models import remeshed
from eit_oed.models.fast import FastModel
from eit_oed.models.problem import Problem
from eit_oed.runs.run import Run
from eit_oed.runtime import stop
from eit_oed.runtime.journal import Journal, Record
from eit_oed.search import descent, multistart
from eit_oed.search.space import DesignSpace, Outcome

logger = logging.getLogger(__name__)

DESCENT_ITERATIONS, LOCAL_ITERATIONS = 40, 100


class Models:
    """The remeshed and the fast model of some heads, which count equally."""

    def __init__(
        self,
        run: Run,
        journal: Journal,
        problems: Sequence[Problem],
        start: Design,
        fast: Callable[[Problem], FastModel] | None = None,
    ) -> None:
        self.run, self.journal, self.problems, self.start = run, journal, problems, start
        self._fast = fast or cache(self._build)

    def only(self, index: int) -> "Models":
        """Return the models of one of the heads."""
        journal = self.journal.within(f"head-{index + 1}")
        return Models(self.run, journal, [self.problems[index]], self.start, self._fast)

    def restarted(self, start: Design) -> "Models":
        """Return the same models, for a search from another design."""
        return Models(self.run, self.journal, self.problems, start, self._fast)

    def remember(self, design: Design, score: Score) -> None:
        """Put a remeshed score on record that was computed elsewhere."""
        self.journal.step(f"score-{_key(design)}", lambda: vars(score))

    def exact(self, design: Design, gradient: bool) -> Score:
        """Score on the remeshed model, or look the score up. A trial that has no mesh loses."""

        def compute() -> Record:
            try:
                with self.run.timed("remeshed"):
                    evaluations = [
                        remeshed.evaluate(problem, design, self.run.comm, gradient=gradient)
                        for problem in self.problems
                    ]
            except MeshingError as error:
                if design is self.start:
                    raise
                logger.warning("A trial layout was skipped: %s", error)
                return vars(Score(np.inf, np.inf))
            return vars(average([evaluation.score for evaluation in evaluations]))

        key = _key(design)
        known = self.journal.has(f"gradient-{key}")
        record = self.journal.step(f"{'gradient' if gradient or known else 'score'}-{key}", compute)
        values: Record = {name: np.asarray(value)[()] for name, value in record.items()}
        return Score(**values)

    def fast(self, design: Design, gradient: bool) -> Score:
        """Score on the fast model, which is built on first use."""
        return average([self._fast(problem)(design, gradient) for problem in self.problems])

    def affinity(self, sites: Floats) -> Floats:
        """Return how promising each site is, on the first head."""
        return self._fast(self.problems[0]).affinity(sites)

    def _build(self, problem: Problem) -> FastModel:
        with self.run.timed("fast model"):
            return FastModel(problem, self.start)


def optimise(models: Models, space: DesignSpace, name: str = "search") -> Outcome:
    """Search from the models' starting design. `name` sets its steps apart in the checkpoint."""
    run, start = models.run, models.start
    search = run.study.search
    space = replace(space, rules=replace(space.rules, heads=[p.body.head for p in models.problems]))
    stuck = len(space.rules.fixed) == len(start.points) and space.amplitude is None
    if search.iterations == 0 or stuck:
        reason = "all electrodes are fixed" if stuck else "iteration limit"
        return Outcome(start, [models.exact(start, False)], reason)
    if search.method == "descent":
        armijo = descent.Armijo(search.step, search.trials, search.alpha, search.beta)
        iterations = search.iterations or DESCENT_ITERATIONS
        return descent.descend(models.exact, start, space, iterations, armijo)
    starts = search.starts or default_starts(len(start.points))
    effort = multistart.Effort(starts, search.iterations or LOCAL_ITERATIONS, search.seed)
    models.fast(start, False)
    stop.check(run.comm)
    with run.timed("starts"):
        journal = models.journal.within(name)
        found = multistart.explore(models.fast, models.affinity, start, space, effort, journal)
    return multistart.finish(models.exact, models.fast, start, found, space, effort)


def default_starts(electrodes: int) -> int:
    """Return fewer starts for more electrodes, whose minima cost more and differ less."""
    return 16 if electrodes <= 32 else 8 if electrodes <= 64 else 4


def _key(design: Design) -> str:
    content = design.points.tobytes() + design.protocol.currents.tobytes()
    return hashlib.sha256(content).hexdigest()[:20]
