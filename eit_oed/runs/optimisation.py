"""A search for the best design on one or several heads, by the study's method."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design, Score
from eit_oed.errors import MeshingError
from eit_oed.models import remeshed
from eit_oed.models.fast import FastModel
from eit_oed.models.problem import Problem
from eit_oed.models.remeshed import Evaluation
from eit_oed.runs import reports
from eit_oed.runs.run import Run
from eit_oed.runtime import cores, stop
from eit_oed.runtime.journal import Journal, Record
from eit_oed.search import descent, multistart
from eit_oed.search.space import DesignSpace, Outcome

logger = logging.getLogger(__name__)

DESCENT_ITERATIONS, LOCAL_ITERATIONS = 40, 100
_FEW_STARTS, _FEW_ELECTRODES = 4, 12
"""So few do not repay the coarse model, nor does a cap, on which a move costs little anyway."""
_MANY_ELECTRODES = 24
"""With more, the starts race each other."""
_PROMISING, _RESCUE_ITERATIONS = 0.8, 10
"""A fast loss this far below the start's, which no remeshed score bears out, shows that the fast
model misleads. It does when contacts act on undriven readings, which it leaves out."""


class Models:
    """The remeshed and the fast model of some heads."""

    def __init__(
        self,
        run: Run,
        journal: Journal,
        problems: Sequence[Problem],
        start: Design,
        fast: Callable[[Problem], FastModel],
    ) -> None:
        self.run, self.journal, self.problems, self.start = run, journal, problems, start
        self._fast, self.criterion = fast, problems[0].criterion
        self._best: tuple[float, str, list[Evaluation]] = np.inf, "", []

    def only(self, index: int) -> "Models":
        """Return the models of one of the heads."""
        journal = self.journal.within(f"head-{index + 1}")
        return Models(self.run, journal, [self.problems[index]], self.start, self._fast)

    def restarted(self, start: Design) -> "Models":
        """Return the same models, for a search from another design."""
        return Models(self.run, self.journal, self.problems, start, self._fast)

    def remember(self, design: Design, score: Score) -> None:
        """Put a score on record that was found elsewhere."""
        self.journal.step(f"score-{_key(design)}", lambda: vars(score))

    def evaluations(self, design: Design) -> list[Evaluation]:
        """Return a design's evaluations, which are at hand if this process found it the best."""
        return self._best[2] if self._best[1] == _key(design) else self._evaluate(design, False)

    def exact(self, design: Design, gradient: bool) -> Score:
        """Score on the remeshed model, or look the score up. A trial that has no mesh loses."""
        task = partial(self._score, design, gradient)
        with self.run.timed("remeshed"):
            record = self.journal.step(self._step(design, gradient), task)
        return Score.of(record)

    def ahead(
        self, designs: Sequence[Design], gradient: bool, chore: Callable[[], None] | None = None
    ) -> None:
        """Work on designs side by side that `exact` is about to be asked for."""
        tasks = {self._step(d, gradient): partial(self._score, d, gradient) for d in designs}
        with self.run.timed("remeshed"):
            if self.run.comm.size == 1:
                self.journal.side_by_side(tasks, chore)
            elif new := [
                d.points for d in designs if not self.journal.has(self._step(d, gradient))
            ]:
                remeshed.mesh_ahead(self.problems[0].conductor, new, self.run.comm)

    def fast(self, design: Design, gradient: bool) -> Score:
        """Score on the fast model, which is built on first use."""
        return self.criterion.combined([self._fast(p)(design, gradient) for p in self.problems])

    def coarse(self, design: Design, gradient: bool) -> Score:
        """Score on its coarse version."""
        scores = [self._fast(problem).coarse(design, gradient) for problem in self.problems]
        return self.criterion.combined(scores)

    def affinity(self, sites: Floats) -> Floats:
        """Return how promising each site is, on the first head."""
        return self._fast(self.problems[0]).affinity(sites)

    def _step(self, design: Design, gradient: bool) -> str:
        key = _key(design)
        return f"{'gradient' if gradient or self.journal.has(f'gradient-{key}') else 'score'}-{key}"

    def _score(self, design: Design, gradient: bool) -> Record:
        try:
            return self._kept(design, self._evaluate(design, gradient))
        except MeshingError as error:
            if design is self.start:
                raise
            logger.warning("A trial layout was skipped: %s", error)
            return vars(Score(np.inf, np.inf))

    def _evaluate(self, design: Design, gradient: bool) -> list[Evaluation]:
        return [
            remeshed.evaluate(p, design, self.run.comm, gradient=gradient) for p in self.problems
        ]

    def _kept(self, design: Design, found: list[Evaluation]) -> Record:
        score = self.criterion.combined([evaluation.score for evaluation in found])
        if score.loss <= self._best[0]:
            self._best = score.loss, _key(design), found
        return vars(score)


def optimise(models: Models, space: DesignSpace, name: str = "search") -> Outcome:
    """Search from the models' starting design. `name` sets its steps apart in the checkpoint."""
    run, start = models.run, models.start
    search = run.study.search
    heads = [problem.conductor.head for problem in models.problems]
    space = replace(space, constraints=replace(space.constraints, heads=heads))
    all_fixed = len(space.constraints.fixed) == len(start.points)
    stuck = all_fixed and not (space.amplitude or space.pairs)
    if search.iterations == 0 or stuck:
        reason = "all electrodes are fixed" if stuck else "iteration limit"
        return Outcome(start, [models.exact(start, False)], reason)
    width, headline = max(run.comm.size, cores.allowed()), models.criterion.headline

    def descend(iterations: int) -> Outcome:
        armijo = descent.Armijo(search.step, search.trials, search.alpha, search.beta)
        ahead = descent.Lookahead(models.ahead, width)
        return descent.descend(models.exact, start, space, iterations, armijo, ahead, headline)

    if search.method == "descent":
        return descend(search.iterations or DESCENT_ITERATIONS)
    starts = search.starts or default_starts(len(start.points))
    large = starts > _FEW_STARTS and len(start.points) > _FEW_ELECTRODES and space.sites is None
    iterations, race = search.iterations or LOCAL_ITERATIONS, len(start.points) > _MANY_ELECTRODES
    effort = multistart.SearchEffort(starts, iterations, search.seed, race and large)
    models.fast(start, False)
    stop.check(run.comm)
    with run.timed("starts"):
        journal = models.journal.within(name)
        coarse = models.coarse if large else None
        found = multistart.explore(
            models.fast, models.affinity, start, space, effort, journal, coarse
        )
    ahead = descent.Lookahead(partial(models.ahead, chore=reports.load if run.out else None), width)
    outcome = multistart.finish(
        models.exact, models.fast, start, found, space, effort, ahead, headline
    )
    if len(outcome.history) > 1 or space.sites is not None:
        return outcome
    if models.fast(found.candidates[0], False).loss > _PROMISING * models.fast(start, False).loss:
        return outcome
    logger.warning(
        "The fast model's layouts are no better than the start on the remeshed model, so the "
        "search goes on by descent there. The result is a local minimum."
    )
    return descend(_RESCUE_ITERATIONS)


def default_starts(electrodes: int) -> int:
    """Return fewer starts for more electrodes, whose minima cost more and differ less."""
    return 16 if electrodes <= 32 else 8 if electrodes <= 64 else 4


def _key(design: Design) -> str:
    content = design.points.tobytes() + design.protocol.currents.tobytes()
    return hashlib.sha256(content).hexdigest()[:20]
