"""From a study to the lesions that it simulates, and to what it assumes of one that is sought."""

from eit_oed.geometry.head import Head
from eit_oed.imaging.difference import Assumptions
from eit_oed.imaging.lesion_fit import Ball
from eit_oed.models.simulation import Inclusion
from eit_oed.monitoring.power import MonitorSettings
from eit_oed.study.heads import centre
from eit_oed.study.schema import Study
from eit_oed.study.setup import Setup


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


def assumptions(setup: Setup) -> Assumptions:
    """Return what imaging assumes."""
    study, head, ball = setup.study, setup.conductors[0].head, None
    if study.lesion.volume is not None and not study.lesion_in_background:
        ball = Ball(centre(study, "lesion", study.lesion, head), study.lesion.volume)
    return Assumptions(
        setup.lesion_conductivity, study.robustness.misplacement, setup.nuisance, ball
    )


def monitor_settings(study: Study) -> MonitorSettings:
    """Return the study's settings for the monitor."""
    return MonitorSettings(**study.monitor.model_dump())
