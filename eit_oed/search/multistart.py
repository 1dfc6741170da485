"""The global search: many starts on the fast model, and the best finished on the remeshed one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design, Objective, Score
from eit_oed.geometry import chart, layouts
from eit_oed.runtime import progress, stop
from eit_oed.runtime.journal import Journal, Record
from eit_oed.search import currents
from eit_oed.search.descent import Lookahead
from eit_oed.search.local import LocalSearch, slide
from eit_oed.search.space import DesignSpace, Outcome, rounded_gradient

_FREE_SITES = 1000
_LEADERS = 4
"""So many different minima go on to relocation moves."""
_FINALISTS = 3
_PAIR_TRIALS = 600
"""Moves of an injection's end that are tried on each of the best designs."""
_CORRECTIONS = 2
_STIFFNESS = 0.3
_WORTHWHILE = 3e-3
"""A correction that lowers the loss by a smaller fraction is the last."""

type Candidate = tuple[float, Design]
"""The fast model's loss, and the design."""


@dataclass(frozen=True)
class SearchEffort:
    """How hard to search."""

    starts: int
    iterations: int
    """The most that one local search takes."""
    seed: int
    race: bool = False
    """Whether each score costs so much that only the most promising work is finished."""


@dataclass(frozen=True, eq=False)
class Exploration:
    """What the fast model found."""

    candidates: list[Design]
    """Different local minima, best first."""
    minima: list[float]
    """The loss at the end of each start, over the best."""
    power: float
    """The search worked on the loss to this power."""


def explore(
    fast: Objective,
    affinity: Callable[[Floats], Floats],
    start: Design,
    space: DesignSpace,
    effort: SearchEffort,
    journal: Journal,
    coarse: Objective | None = None,
) -> Exploration:
    """Find many local minima of the fast model, and improve the best by relocations.

    With a `coarse` model, all that is done on it, and only the leaders are polished on the fast.
    Each task draws from a generator of its own, so the ranks may share them in any way.
    """
    sites = space.constraints.sites(_FREE_SITES, 0.05) if space.sites is None else space.sites
    odds = affinity(sites).astype(float)
    explorer = LocalSearch(coarse or fast, space, effort.iterations, sites, odds / odds.max())
    power = _natural_power(start, explorer)

    def on(model: Objective) -> LocalSearch:
        raised = _raised(model, power, model(start, False).loss)
        return replace(explorer, objective=_stoppable(raised))

    explorer = on(coarse or fast)

    def run(stage: str, task: Callable[[int], Design], count: int) -> list[Candidate]:
        def scored(i: int) -> Record:
            design = task(i)
            return _record(design) | {"loss": explorer.loss(design)}

        records = journal.steps(stage, scored, count)
        return [(float(record["loss"]), _restored(start, record)) for record in records]

    def from_start(i: int) -> Design:
        rng = np.random.default_rng([effort.seed, 0, i])
        first = _random_design(start, explorer, rng) if i else start
        return (explorer.sprint if effort.race else explorer.settle)(first, rng)

    found = run("starts", from_start, effort.starts)
    if effort.race:
        order = np.argsort([loss for loss, _ in found])[: 2 * -(-effort.starts // 6)].tolist()

        def finished(i: int) -> Design:
            return explorer.settle(found[order[i]][1], np.random.default_rng([effort.seed, 4, i]))

        for i, candidate in zip(order, run("best starts", finished, len(order)), strict=True):
            found[i] = candidate
    minima = [loss for loss, _ in found]
    for wave in (1, 2):
        leaders = _different(found)[: _LEADERS // wave // (1 + effort.race)]

        def from_leader(i: int, wave: int = wave, leaders: list[Candidate] = leaders) -> Design:
            rng = np.random.default_rng([effort.seed, wave, i])
            return explorer.settle(explorer.relocate(leaders[i % len(leaders)][1], rng), rng)

        moves = 2 * (effort.starts // (8 * wave)) if effort.race else effort.starts // (2 * wave)
        found += run(f"relocations {'I' * wave}", from_leader, moves)
    if space.sites is not None:
        best = _different(found)[:2]
        found += run("exchanges", lambda i: explorer.exchange(best[i][1]), len(best))
    if space.pairs:
        firsts = _different(found)[: _FINALISTS + 1]

        def rewired(i: int) -> Design:
            rng = np.random.default_rng([effort.seed, 3, i])
            paired = currents.improve_pairs(explorer.loss, firsts[i][1], _PAIR_TRIALS, rng)
            return explorer.settle(paired, rng)

        found += run("pairs", rewired, len(firsts))
    ranked = _different(found)
    spread = [(loss / ranked[0][0]) ** (1 / power) for loss in minima]
    if coarse is not None:
        explorer, leading = on(fast), ranked[:_LEADERS]
        ranked = _different(run("polish", lambda i: explorer.slide(leading[i][1]), len(leading)))
    return Exploration([design for _, design in ranked], spread, power)


def finish(
    exact: Objective,
    fast: Objective,
    start: Design,
    found: Exploration,
    space: DesignSpace,
    effort: SearchEffort,
    ahead: Lookahead,
    headline: Callable[[Score], str] = lambda _score: "",
) -> Outcome:
    """Score the best candidates on the remeshed model, and refine the winner there."""
    free = space.sites is None
    design, history = start, [exact(start, False)]
    best = found.candidates[: _FINALISTS - effort.race]
    steps = len(best) + free * (_CORRECTIONS - effort.race)

    @cache
    def refined(centre: Design, stiffness: float) -> Design:
        rough, true = (_raised(f, found.power, f(centre, False).loss) for f in (fast, exact))
        return slide(_corrected(rough, centre, true, stiffness), centre, space, effort.iterations)

    ahead.announce(first := best[: ahead.width] if free and ahead.width > 1 else best, free)
    if len(first) < len(best):  # the last seldom wins, so a core refines the leader meanwhile
        leader = min(first, key=lambda trial: exact(trial, True).loss)
        hopeful = exact(leader, True).loss < history[0].loss
        refinement = [refined(leader, _STIFFNESS)] if hopeful else []
        ahead.announce(refinement + best[len(first) :], True)

    def attempt(trial: Design, step: int) -> bool:
        nonlocal design
        score = exact(trial, step < steps and free)  # a later correction needs the gradient
        if better := score.loss < history[-1].loss:
            design = trial
            history.append(score)
        progress.report("remeshed finish", step, steps, headline(history[-1]))
        return better

    for step, candidate in enumerate(best, 1):
        attempt(candidate, step)
    stiffness = _STIFFNESS
    for step in range(len(best) + 1, steps + 1):
        if not attempt(refined(design, stiffness), step):
            stiffness *= 6
        elif found.power * np.log(history[-2].loss / history[-1].loss) < _WORTHWHILE:
            break
    reason = "all starts finished" if len(history) > 1 else "no start beat the initial layout"
    return Outcome(design, history, reason, found.minima)


def _corrected(fast: Objective, centre: Design, exact: Objective, stiffness: float) -> Objective:
    """Tilt the fast model so that its gradient at `centre` is the remeshed one.

    A spring of the given stiffness keeps the minimum near enough for the tilt to hold.
    """
    rough, remeshed = fast(centre, True), exact(centre, True)
    south = chart.southern(centre.points)
    origin = chart.mirrored(centre.points, south)
    target = rounded_gradient(centre.points, remeshed.by_points / remeshed.loss, 3)
    tilt = np.matvec(chart.mirror_jacobian(origin, south), target - rough.by_points / rough.loss)

    def objective(design: Design, _gradient: bool) -> Score:
        score, step = fast(design, True), chart.mirrored(design.points, south) - origin
        loss = score.loss * np.exp(np.clip(np.vdot(tilt + stiffness / 2 * step, step), -200, 200))
        pull = np.matvec(chart.mirror_jacobian(design.points, south), tilt + stiffness * step)
        by_log = score.by_points / score.loss + pull
        return replace(score, loss=loss, by_points=loss * by_log)

    return objective


def _natural_power(start: Design, explorer: LocalSearch) -> float:
    """Return the power of the loss whose logarithm has slopes of about one, at random layouts.

    Under a TV prior, most of Ψ is fine detail that no layout sees, and the loss varies by a per
    cent. Raising it keeps its minima, and lets one set of steps and tolerances serve all priors.
    """
    rng = np.random.default_rng(0)
    scores = [explorer.objective(_random_design(start, explorer, rng), True) for _ in range(3)]
    slope = np.median([np.linalg.norm(score.by_points) / score.loss for score in scores])
    return float(np.clip(1 / (slope + 1e-12), 1, 1e4))


def _raised(objective: Objective, power: float, typical: float) -> Objective:
    """Return (loss / typical) to a power."""

    def raised(design: Design, gradient: bool) -> Score:
        score = objective(design, gradient)
        loss = np.exp(np.clip(power * np.log(score.loss / typical), -300, 300))
        chain = power * loss / score.loss
        by_points, by_currents = chain * score.by_points, chain * score.by_currents
        return replace(score, loss=loss, by_points=by_points, by_currents=by_currents)

    return raised


def _random_design(start: Design, explorer: LocalSearch, rng: np.random.Generator) -> Design:
    """Scatter the electrodes, anywhere from evenly to tightly over the ROI."""
    odds, space = explorer.odds ** rng.uniform(0.3, 2.0), explorer.space
    points = layouts.scatter(start.points, explorer.sites, odds, space.constraints, rng)
    if points is None:  # too crowded to scatter
        return explorer.relocate(start, rng)
    design = start.moved(points)
    if space.pairs and rng.uniform() < 0.75:
        return design.driven(currents.random_pairs(len(points), start.protocol.amplitude, rng))
    if space.amplitude is None or rng.uniform() < 0.25:  # some start from the study's currents
        return design
    patterns = space.amplitude * rng.normal(size=start.protocol.currents.shape) / 4
    return design.driven(currents.project(patterns, space.amplitude))


def _different(found: list[Candidate]) -> list[Candidate]:
    """Sort candidates, and drop those that only repeat a better one's minimum."""
    kept: list[Candidate] = []
    for loss, design in sorted(found, key=lambda candidate: candidate[0]):
        if not kept or loss > kept[-1][0] * (1 + 3e-4):
            kept.append((loss, design))
    return kept


def _stoppable(objective: Objective) -> Objective:
    def checked(design: Design, gradient: bool) -> Score:
        stop.check()
        return objective(design, gradient)

    return checked


def _record(design: Design) -> Record:
    return {"points": design.points, "currents": design.protocol.currents}


def _restored(template: Design, record: Record) -> Design:
    design = template.moved(record["points"])
    same = np.array_equal(record["currents"], template.protocol.currents)
    return design if same else design.driven(record["currents"])
