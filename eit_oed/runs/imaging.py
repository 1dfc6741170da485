"""Reconstructing from data, and the keys and files that describe what was found."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.priors import Prior
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, SCALP, SKULL, TISSUES
from eit_oed.imaging import calibration, reconstruction
from eit_oed.imaging.difference import Assumptions, Imaging
from eit_oed.imaging.filters import Volume
from eit_oed.imaging.lesion_fit import Lesion
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models import simulation
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.models.lesions import radius_of
from eit_oed.monitoring.posterior import Amount
from eit_oed.report.backdrop import Picture
from eit_oed.runs import scoring
from eit_oed.runs.measurements import Measured
from eit_oed.runs.result import Result
from eit_oed.runs.run import Run
from eit_oed.runtime import cores, stop
from eit_oed.runtime.journal import Journal, Record
from eit_oed.study import lesions
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

_POOR_FIT = 2.0
"""In noise deviations."""
_ALL_ALIKE = 1.2


@dataclass(frozen=True, eq=False)
class Image:
    """A finished reconstruction."""

    result: Result
    posterior: Prior | None
    picture: Picture
    mesh: HeadMesh
    fields: dict[str, Floats]


def reconstructed(run: Run, journal: Journal, measured: Measured) -> Image:
    """Reconstruct a picture, fit a lesion, and describe both."""
    experiment, tv = measured.experiment, run.study.tv
    conductor, assumed = experiment.conductor, lesions.assumptions(experiment.setup)
    options: Record = tv.model_dump() | {"gamma": None if tv.gamma == "auto" else tv.gamma}
    with run.timed("calibration"):
        imaging = Imaging(experiment.forwards[0], measured.data, assumed, distributed=True)
        detected = imaging.shows_change()
    check_calibration(imaging)

    def pictured() -> tuple[reconstruction.Reconstruction, Prior | None]:
        with run.timed("reconstruction"):
            settings = reconstruction.Tv(**options)
            found = reconstruction.reconstruct(imaging, settings, journal, detected=detected)
        with run.timed("variance"):
            return found, found.posterior(experiment.setup.weights[0], journal)

    both = cores.run_both(pictured, imaging.lesion)
    (found, posterior), lesion = both
    stop.check(run.comm)
    result: Result = {
        "gamma": found.gaussian[0].gamma if found.gaussian else None,
        "misfit": found.misfit,
        "change_detected": detected,
        "anomaly": None,
        "lesion": lesion_entry(conductor.head, lesion, assumed) if lesion else None,
        "conductivity": _fitted(imaging),
        "misplacement": imaging.misplacement.tolist(),
        "contacts": found.contacts.tolist(),
        "functional": found.functional,
        "screening": measured.screening,
        "noise_std": experiment.noise.std,
        "mesh": scoring.mesh_entry(conductor, imaging.forward.mesh),
    }
    if conductor.lesion is not None:
        growth = imaging.growth(imaging.change, imaging.columns_of(lesion))
        result["new_lesion"] = result["lesion"]
        result["lesion"] = grown_entry(
            conductor.head, conductor.lesion, growth, explains=lesion is None
        )
    change = found.change[: len(conductor.brain.nodes)]
    variance = posterior.variance if posterior else None
    picture = replace(truth(experiment), change=change, variance=variance)
    if detected:
        centroid, volume, peak = reconstruction.anomaly(conductor.brain, change)
        place = {"scan_centroid": None} | scoring.located(conductor.head, "centroid", centroid)
        result["anomaly"] = place | {"volume": volume, "peak": peak}
        picture = replace(picture, centre=centroid)
    if lesion is not None:
        picture = replace(picture, lesion=(lesion.ball.centre, radius_of(lesion.ball.volume)))
        picture = replace(picture, centre=lesion.ball.centre) if lesion.explains else picture
    if inclusions := lesions.inclusions(run.study, conductor.head):
        result["true_error"] = simulation.l2_error(conductor, inclusions, change)
    _warn(result, lesion, assumed)
    fields = {"change": found.change} | ({} if variance is None else {"variance": variance})
    return Image(result, posterior, picture, imaging.forward.mesh, fields)


def truth(experiment: Experiment) -> Picture:
    """Return the picture of the study's inclusions, which is empty if it has none."""
    conductor, points = experiment.conductor, experiment.design.points
    if not (inclusions := lesions.inclusions(experiment.setup.study, conductor.head)):
        return Picture(points, None)
    change = partial(simulation.true_change, conductor, inclusions)
    return Picture(points, change, centre=np.array(inclusions[0].center))


def check_calibration(imaging: Imaging) -> None:
    """Warn if the baseline told nothing, or moves all tissues alike, as a wrong gain would."""
    if imaging.calibration.refusal:
        logger.warning(
            "The conductivities were not fitted to the baseline, since %s. The study's are used, "
            "and a lesion's volume is only as right as they are.",
            imaging.calibration.refusal,
        )
    ratios = imaging.calibration.conductivity / imaging.forward.conductor.conductivity
    ratios = ratios[[SCALP, SKULL, BRAIN]]
    if ratios.min() > _ALL_ALIKE or ratios.max() < 1 / _ALL_ALIKE:
        factor, blood = float(np.exp(np.log(ratios).mean())), imaging.balls.conductivity
        fitted = imaging.forward.conductor.mean_brain_conductivity(imaging.calibration.conductivity)
        # A ball's signal is in proportion to its volume times (b − σ) / (b + 2σ).
        true, assumed = ((blood - s) / (blood + 2 * s) for s in (fitted / factor, fitted))
        logger.warning(
            "The baseline makes all tissues about %.2g times as conductive as the study says. If "
            "the cause is rather currents.amplitude, the gain, or rms values taken for peaks (see "
            "currents.volts_as), then %s, and its interval does not hold.",
            factor,
            f"a lesion's volume is about {true / assumed:.2g} times the true one"
            if true * assumed > 0
            else "a lesion's contrast has the wrong sign",
        )


def lesion_entry(head: Head, lesion: Lesion, assumed: Assumptions) -> dict[str, Any]:
    """Return the `lesion` of a result."""
    entry = {
        "scan_center": None,
        **scoring.located(head, "center", lesion.ball.centre),
        "center_interval": lesion.centre_interval.T.tolist(),
        "volume": lesion.volume,
        "volume_interval": list(lesion.volume_interval),
        "conductivity": assumed.conductivity,
        "explains": lesion.explains,
    }
    if assumed.first is not None:
        before = assumed.first.inside(head)
        entry["growth"] = lesion.volume - before
        entry["growth_interval"] = [end - before for end in lesion.volume_interval]
    return entry


def grown_entry(
    head: Head, first: FirstLesion, growth: Volume | Amount, *, explains: bool
) -> dict[str, Any]:
    """Return the `lesion` of a result, for a first lesion that is part of the background."""
    before = first.volume if first.ischaemia is None else 0.0
    return {
        "scan_center": None,
        **scoring.located(head, "center", first.centre),
        "center_interval": np.column_stack([first.centre, first.centre]).tolist(),
        "volume": before + growth.value,
        "volume_interval": [before + end for end in growth.interval],
        "conductivity": first.blood,
        "explains": explains,
        "growth": growth.value,
        "growth_interval": list(growth.interval),
    }


def write_volumes(conductor: VolumeConductor, picture: Picture, folder: Path) -> None:
    """Write the brain's reconstruction and variance as NIfTI over the scan."""
    from eit_oed.formats.scans import nifti

    named = {"reconstruction.nii.gz": picture.change, "variance.nii.gz": picture.variance}
    fields = {folder / name: values for name, values in named.items() if values is not None}
    nifti.write_volumes(fields, conductor.head, conductor.brain)


def _fitted(imaging: Imaging) -> dict[str, float] | None:
    """Return the conductivities of the head's tissues, if the baseline told them."""
    if not imaging.calibration.fitted:
        return None
    present = calibration.tissue_groups(imaging.forward.conductor)[:2].any(axis=0)
    present |= imaging.forward.conductor.brain.mixture.fractions.any(axis=0)
    return {TISSUES[t]: float(imaging.calibration.conductivity[t]) for t in np.flatnonzero(present)}


def _warn(result: Result, lesion: Lesion | None, assumed: Assumptions) -> None:
    if not result["change_detected"]:
        logger.warning("The data show no change above the noise.")
    elif "new_lesion" in result and lesion is None:
        pass
    elif lesion is None or not lesion.explains:
        logger.warning(
            "One lesion of %g S/m does not explain the data%s. There may be several, or one of "
            "another lesion.conductivity, or a change outside the brain.",
            assumed.conductivity,
            f": it leaves {lesion.unexplained:.0%} of the change" if lesion else "",
        )
    elif (anomaly := result["anomaly"]) is not None:
        distance = float(np.linalg.norm(anomaly["centroid"] - lesion.ball.centre))
        if distance > radius_of(lesion.ball.volume):
            logger.warning(
                "The picture's anomaly lies %.0f mm from the fitted lesion, and outside it. Trust "
                "the lesion, whose fit knows its conductivity and shape. The picture may have put "
                "the change into the skull, or there may be several changes.",
                1e3 * distance,
            )
    if result["misfit"] > _POOR_FIT:
        logger.warning(
            "The model misses the data by %.1f noise deviations, so do not trust the picture. "
            "Check the noise level, the currents' amplitude and the order of the electrodes; "
            "--baseline removes most errors of the model.",
            result["misfit"],
        )
