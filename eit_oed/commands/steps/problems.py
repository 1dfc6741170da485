"""The noise level and the design problems of a run."""

from collections.abc import Sequence

import numpy as np

from eit_oed.arrays import steady
from eit_oed.bayes import priors, protocol
from eit_oed.bayes.design import Design
from eit_oed.bayes.priors import Prior
from eit_oed.bayes.protocol import Protocol
from eit_oed.geometry import layouts
from eit_oed.geometry.clearance import Rules
from eit_oed.models import remeshed
from eit_oed.models.problem import Nuisance, Problem
from eit_oed.runs.run import Run
from eit_oed.runtime.journal import Record
from eit_oed.study.setup import Setup

RELATIVE_NOISE = 1e-3


def noise_std(run: Run, setup: Setup, measured: Design | None = None) -> float:
    """Return η: as given, or a fraction of the potentials' range on the symmetric layout.

    That range is taken with the star patterns whatever the study drives, so that η is the same
    for all layouts and currents that are to be compared. Their amplitude is the largest of the
    study's patterns, or of those that data were `measured` with.
    """
    study, body, contacts = run.study, setup.bodies[0], setup.start.contacts
    if study.noise.std is not None:
        return study.noise.std

    def measure() -> Record:
        points = layouts.symmetric(len(contacts), Rules([body.head], body.radius, body.gap))
        amplitude = (measured or setup.start).protocol.amplitude
        star = Protocol(protocol.star(len(contacts), amplitude))
        design = Design(setup.start.points if points is None else points, contacts, star)
        with remeshed.background(body, design, run.comm) as cem:
            return {"range": steady(float(np.ptp(star.measure(cem.resistance))), 7)}

    with run.timed("noise"):
        span = float(run.journal.step("noise", measure)["range"])
    return (study.noise.relative or RELATIVE_NOISE) * span


def design_problems(
    run: Run, setup: Setup, noise: float, beliefs: Sequence[Prior] | None = None
) -> list[Problem]:
    """Return the design problem on each head, with the study's Gaussian prior unless given one."""
    study = run.study
    with run.timed("prior"):
        beliefs = beliefs or [
            priors.squared_exponential(
                body.brain.nodes, weight, study.prior.std, study.prior.length
            )
            for body, weight in zip(setup.bodies, setup.weights, strict=True)
        ]
    nuisance = Nuisance(**study.nuisance.model_dump())
    return [
        Problem(body, prior, noise, study.search.criterion, nuisance)
        for body, prior in zip(setup.bodies, beliefs, strict=True)
    ]
