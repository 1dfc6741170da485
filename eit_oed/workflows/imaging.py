"""The steps of the adaptive algorithm that deal with data: reading, simulating, reconstructing."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.priors import Prior
from eit_oed.errors import InputError
from eit_oed.io import measurements
from eit_oed.io.schema import Study
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models import reconstruction, simulation
from eit_oed.models.problem import Body, Design
from eit_oed.models.simulation import Inclusion
from eit_oed.report.scene import Picture
from eit_oed.runtime.journal import Journal, Record
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.workflows import scoring
from eit_oed.workflows.result import Result
from eit_oed.workflows.session import Run
from eit_oed.workflows.setting import Setting, contacts_of

logger = logging.getLogger(__name__)

_POOR_FIT = 2.0


@dataclass(frozen=True, eq=False)
class Measured:
    """Data, and the design that they were measured with."""

    design: Design
    volts: Floats
    baseline: Floats | None = None


@dataclass(frozen=True, eq=False)
class Image:
    """A finished reconstruction."""

    result: Result
    posterior: Prior | None
    picture: Picture
    mesh: HeadMesh
    fields: dict[str, Floats]


def check_truth(study: Study, setting: Setting) -> None:
    """Refuse inclusions and true contacts that cannot be simulated."""
    for number, ball in enumerate(study.inclusion, 1):
        centre = np.array([ball.center])
        outside = max(setting.bodies[0].head.height_above(centre)[0], -ball.center[2])
        if outside >= ball.radius:
            raise study.error(
                f"inclusion[{number}].center",
                "it lies outside the head. Give it in the head frame.",
            )
    _true_contacts(study, setting.start)


def read(study: Study, setting: Setting, data: Path, baseline: Path | None, comm: Comm) -> Measured:
    """Read measured tables. With a baseline, keep the measurements that both have."""
    names, amplitude = setting.placement.given_names, study.currents.amplitude

    def table(path: Path) -> measurements.Table:
        return on_root(comm, lambda: measurements.read_table(path, names, amplitude, measured=True))

    after = table(data)
    if baseline is None:
        return Measured(replace(setting.start, protocol=after.protocol), after.volts)
    if (both := measurements.paired(after, table(baseline))) is None:
        raise InputError(
            f"{data} and {baseline} have no measurement in common. "
            "Record both with the same currents and electrodes."
        )
    return Measured(replace(setting.start, protocol=both[0]), both[1], both[2])


def simulated(
    study: Study,
    body: Body,
    design: Design,
    noise: float,
    comm: Comm,
    round_number: int | None = None,
) -> list[Floats]:
    """Return noisy data with the inclusions, and unless for a round of `adapt`, also without."""
    scenes = [_inclusions(study)] if round_number else [_inclusions(study), []]
    true = replace(design, contacts=_true_contacts(study, design))
    rng = np.random.default_rng([study.noise.seed, round_number or 1])
    clean = simulation.voltages(body, true, scenes, comm)
    return [volts + noise * rng.normal(size=len(volts)) for volts in clean]


def simulated_round(
    run: Run, journal: Journal, setting: Setting, noise: float, number: int
) -> Measured:
    """Simulate a round's data on one rank, so that they are the same for any number of ranks."""

    def task(_: int) -> Record:
        body = simulation.finer(setting.bodies[0], SELF)
        return {"volts": simulated(run.study, body, setting.start, noise, SELF, number)[0]}

    with run.timed("simulation"):
        return Measured(setting.start, journal.steps("simulation", task, 1)[0]["volts"])


def truth(study: Study, body: Body) -> Callable[[Floats], Floats] | None:
    """Return the true change of conductivity as a function of position, if the study has one."""
    return partial(simulation.true_change, body, _inclusions(study)) if study.inclusion else None


def reconstructed(
    run: Run, journal: Journal, setting: Setting, measured: Measured, noise: float
) -> Image:
    """Reconstruct, and describe what was found."""
    body, tv = setting.bodies[0], run.study.tv
    options: Record = tv.model_dump() | {"gamma": None if tv.gamma == "auto" else tv.gamma}
    data = reconstruction.Data(measured.volts, noise, measured.baseline)
    with run.timed("reconstruction"):
        found = reconstruction.reconstruct(
            body, measured.design, data, reconstruction.Tv(**options), journal
        )
    with run.timed("variance"):
        posterior = found.posterior(setting.weights[0], journal)
    result: Result = {
        "gamma": found.step.gamma if found.step else None,
        "misfit": found.misfit,
        "change_detected": found.detected,
        "anomaly": None,
        "contacts": found.contacts.tolist(),
        "functional": found.functional,
        "noise_std": noise,
        "mesh": scoring.mesh_entry(body, found.mesh),
    }
    if found.detected:
        centroid, volume, peak = reconstruction.anomaly(body.brain, found.change)
        result["anomaly"] = {"centroid": centroid.tolist(), "volume": volume, "peak": peak}
    else:
        logger.warning("The data show no change above the noise.")
    if found.misfit > _POOR_FIT:
        logger.warning(
            "The model misses the data by %.1f noise deviations, so do not trust the picture. "
            "Check the noise level, the currents' amplitude and the order of the electrodes; "
            "--baseline removes most errors of the model.",
            found.misfit,
        )
    change = found.change[: len(body.brain.nodes)]
    if run.study.inclusion:
        result["true_error"] = simulation.l2_error(body, _inclusions(run.study), change)
    variance = posterior.variance if posterior else None
    picture = Picture(measured.design.points, truth(run.study, body), change, variance)
    fields = {"change": found.change} | ({} if variance is None else {"variance": variance})
    return Image(result, posterior, picture, found.mesh, fields)


def write_volumes(folder: Path, body: Body, picture: Picture) -> None:
    """Write the brain's reconstruction and variance as NIfTI over the scan."""
    from eit_oed.io import nifti

    named = {"reconstruction.nii.gz": picture.change, "variance.nii.gz": picture.variance}
    fields = {folder / name: values for name, values in named.items() if values is not None}
    nifti.write_volumes(fields, body.head, body.brain)


def _inclusions(study: Study) -> list[Inclusion]:
    return [Inclusion(**ball.model_dump()) for ball in study.inclusion]


def _true_contacts(study: Study, design: Design) -> Floats:
    given = study.simulation.contact
    if given is None:
        return design.contacts
    return contacts_of(study, "simulation.contact", given, len(design.contacts))
