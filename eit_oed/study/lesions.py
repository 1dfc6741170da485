"""From a study to the lesions that it simulates, and to what it assumes of one that is sought."""

import logging

from eit_oed.bayes.error_model import Nuisance
from eit_oed.geometry.head import Head
from eit_oed.imaging.difference import Assumptions
from eit_oed.imaging.lesion_fit import Ball
from eit_oed.models.simulation import Inclusion
from eit_oed.study.bedside_schema import LIVING
from eit_oed.study.heads import centre
from eit_oed.study.schema import Study
from eit_oed.study.setup import Setup, nuisance_of

logger = logging.getLogger(__name__)


def inclusions(study: Study, head: Head) -> list[Inclusion]:
    """Return the study's inclusions, in the head frame."""
    found = []
    for number, ball in enumerate(study.inclusion, 1):
        x = centre(study, f"inclusion[{number}]", ball, head)
        if max(head.height_above(x[None])[0], -head.above_bottom(x)) >= ball.radius:
            raise study.error(
                f"inclusion[{number}].center",
                "it lies outside the head. Give center in the head frame, or scan_center.",
            )
        found.append(Inclusion(tuple(x), ball.radius, ball.conductivity))
    return found


def check_one_lesion(study: Study) -> None:
    """Refuse a study of several sites, where the data of one patient are meant."""
    if study.lesion.sites:
        raise study.error(
            "lesion.sites",
            f'data belong to one lesion. Name it: --set lesion.site="{study.lesion.sites[0]}".',
        )


def assumptions(setup: Setup) -> Assumptions:
    """Return what imaging assumes."""
    study, head, ball = setup.study, setup.conductors[0].head, None
    check_one_lesion(study)
    if study.lesion.volume is not None and not study.lesion_in_background:
        ball = Ball(centre(study, "lesion", study.lesion, head), study.lesion.volume)
    return Assumptions(
        setup.lesion_conductivity, study.robustness.misplacement, setup.nuisance, ball
    )


def living(stated: Nuisance) -> Nuisance:
    """Return the living preset, or what the study states where that is more."""
    logger.warning(
        "Frames with times are taken to come from a living head. Set nuisance.preset = "
        '"living", and any sizes that differ, to silence this.'
    )
    return Nuisance.of(**_living_keys(stated), living=True)


def _living_keys(stated: Nuisance) -> dict[str, float]:
    given = {**stated.sizes, "temperature": stated.temperature, "length": stated.length or 0.0}
    keys = given | {key: max(size, given.get(key, 0.0)) for key, size in LIVING.items()}
    return keys | {"time": stated.time, "slow_time": stated.slow_time}


def alive(study: Study) -> Study:
    """Return a study with the nuisance that a monitor would take for it."""
    if study.nuisance.preset:
        return study
    sizes = _living_keys(living(nuisance_of(study))) | {"preset": "living"}
    return study.model_copy(update={"nuisance": study.nuisance.model_copy(update=sizes)})
