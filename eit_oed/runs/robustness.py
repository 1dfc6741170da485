"""How a design fares when electrodes are misplaced or come off, by the fast model."""

from typing import Any

import numpy as np

from eit_oed.bayes.design import Design, Score
from eit_oed.bayes.growth import UNSEEN
from eit_oed.geometry import discs
from eit_oed.runs.optimisation import Models
from eit_oed.runtime.journal import Record

_DRAWS_PER_STEP = 25


def assess(models: Models, design: Design) -> dict[str, Any]:
    """Return the relative rise of the expected error for misplaced and for lost electrodes."""
    study, count = models.run.study, len(design.points)
    size, draws = study.robustness.misplacement, study.robustness.draws
    head = models.problems[0].conductor.head
    offsets = np.random.default_rng(study.search.seed).normal(size=(draws, count, 2))
    trials = [
        design.moved(discs.displaced(head, design.points, size * offset)) for offset in offsets
    ]
    trials += [design.without(m) for m in range(count) if count > 2]
    key = models.criterion.error_key
    prior = float(np.mean([p.prior.expected_norm for p in models.problems]))
    blind = Score(prior, prior, growth_std=UNSEEN, detectable_growth=UNSEEN)

    def variance(trial: Design) -> float:
        measures = trial.protocol.currents.any() and len(trial.protocol.rows()[0])
        score = models.fast(trial, False) if measures else blind
        return float(getattr(score, key)) ** 2

    def batch(i: int) -> Record:
        return {
            "psi": [variance(t) for t in trials[i * _DRAWS_PER_STEP : (i + 1) * _DRAWS_PER_STEP]]
        }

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
