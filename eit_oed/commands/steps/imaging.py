"""The steps of the adaptive algorithm that deal with data: reading, simulating, reconstructing."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design
from eit_oed.bayes.priors import Prior
from eit_oed.commands.steps import scoring
from eit_oed.errors import InputError
from eit_oed.formats import measurements
from eit_oed.geometry.head import Head
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models import reconstruction, simulation
from eit_oed.models.problem import Body
from eit_oed.models.simulation import Inclusion
from eit_oed.report.backdrop import Picture
from eit_oed.runs.result import Result
from eit_oed.runs.run import PathLike, Run
from eit_oed.runtime.journal import Journal, Record
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.study.heads import centre
from eit_oed.study.schema import Study
from eit_oed.study.setup import Setup, contacts_of, prepare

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


def check_truth(study: Study, setup: Setup) -> None:
    """Refuse inclusions and true contacts that cannot be simulated."""
    head = setup.bodies[0].head
    for number, ball in enumerate(_inclusions(study, head), 1):
        x = np.array([ball.center])
        if max(head.height_above(x)[0], -head.above_bottom(x)[0]) >= ball.radius:
            raise study.error(
                f"inclusion[{number}].center",
                "it lies outside the head. Give center in the head frame, or scan_center.",
            )
    _true_contacts(study, setup.start)


def read(study: Study, setup: Setup, data: Path, baseline: Path | None, comm: Comm) -> Measured:
    """Read measured tables. With a baseline, keep the measurements that both have."""
    names, amplitude = setup.placement.given_names, study.currents.amplitude

    def table(path: Path) -> measurements.Table:
        return on_root(comm, lambda: measurements.read_table(path, names, amplitude, measured=True))

    after = table(data)
    if baseline is None:
        return Measured(replace(setup.start, protocol=after.protocol), after.volts)
    if (both := measurements.paired(after, table(baseline))) is None:
        raise InputError(
            f"{data} and {baseline} have no measurement in common. "
            "Record both with the same currents and electrodes."
        )
    return Measured(replace(setup.start, protocol=both[0]), both[1], both[2])


def simulated(
    study: Study,
    body: Body,
    design: Design,
    noise: float,
    comm: Comm,
    round_number: int | None = None,
) -> list[Floats]:
    """Return noisy data with the inclusions, and unless for a round of `adapt`, also without."""
    scenes = (
        [_inclusions(study, body.head)] if round_number else [_inclusions(study, body.head), []]
    )
    true = replace(design, contacts=_true_contacts(study, design))
    rng = np.random.default_rng([study.noise.seed, round_number or 1])
    clean = simulation.voltages(body, true, scenes, comm)
    return [volts + noise * rng.normal(size=len(volts)) for volts in clean]


def simulated_round(
    run: Run, journal: Journal, setup: Setup, noise: float, number: int
) -> Measured:
    """Simulate a round's data on one rank, so that they are the same for any number of ranks."""

    def task(_: int) -> Record:
        body = simulation.finer(setup.bodies[0], SELF)
        return {"volts": simulated(run.study, body, setup.start, noise, SELF, number)[0]}

    with run.timed("simulation"):
        return Measured(setup.start, journal.steps("simulation", task, 1)[0]["volts"])


def truth(study: Study, body: Body, design: Design) -> Picture:
    """Return the picture of the study's inclusions, which is empty if it has none."""
    if not (inclusions := _inclusions(study, body.head)):
        return Picture(design.points, None)
    change = partial(simulation.true_change, body, inclusions)
    return Picture(design.points, change, centre=np.array(inclusions[0].center))


def reconstructed(
    run: Run, journal: Journal, setup: Setup, measured: Measured, noise: float
) -> Image:
    """Reconstruct, and describe what was found."""
    body, tv = setup.bodies[0], run.study.tv
    options: Record = tv.model_dump() | {"gamma": None if tv.gamma == "auto" else tv.gamma}
    data = reconstruction.Data(measured.volts, noise, measured.baseline)
    with run.timed("reconstruction"):
        found = reconstruction.reconstruct(
            body, measured.design, data, reconstruction.Tv(**options), journal
        )
    with run.timed("variance"):
        posterior = found.posterior(setup.weights[0], journal)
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
        result["true_error"] = simulation.l2_error(body, _inclusions(run.study, body.head), change)
    variance = posterior.variance if posterior else None
    picture = replace(truth(run.study, body, measured.design), change=change, variance=variance)
    if found.detected:
        picture = replace(picture, centre=centroid)
    fields = {"change": found.change} | ({} if variance is None else {"variance": variance})
    return Image(result, posterior, picture, found.mesh, fields)


def write_volumes(folder: Path, body: Body, picture: Picture) -> None:
    """Write the brain's reconstruction and variance as NIfTI over the scan."""
    from eit_oed.formats import nifti

    named = {"reconstruction.nii.gz": picture.change, "variance.nii.gz": picture.variance}
    fields = {folder / name: values for name, values in named.items() if values is not None}
    nifti.write_volumes(fields, body.head, body.brain)


def _inclusions(study: Study, head: Head) -> list[Inclusion]:
    return [
        Inclusion(centre(study, f"inclusion[{number}]", ball, head), ball.radius, ball.conductivity)
        for number, ball in enumerate(study.inclusion, 1)
    ]


def _true_contacts(study: Study, design: Design) -> Floats:
    given = study.simulation.contact
    if given is None:
        return design.contacts
    return contacts_of(study, "simulation.contact", given, len(design.contacts))


def prepare_one(study: Study, comm: Comm, *, designing: bool = False) -> Setup:
    """Prepare a study of one head, for data that belong to it."""
    if len(study.head.model) > 1:
        raise study.error("head.model", "data belong to one head. Name only that one.")
    if not designing:  # data belong to the layout as it is given, wherever a search may go
        electrodes = study.electrodes.model_copy(update={"keep_out": []})
        study = study.model_copy(update={"electrodes": electrodes})
    setup = prepare(study, comm, designing=designing)
    check_truth(study, setup)
    return setup


def with_data(
    data: PathLike | None, baseline: PathLike | None, study: Study, comm: Comm, *, designing: bool
) -> tuple[Setup, Measured | None]:
    """Prepare a study, and read the tables that were measured with its layout."""
    if data is None:
        if not study.inclusion:
            raise study.error("inclusion", "there is none to simulate. Add one, or give --data.")
        return prepare_one(study, comm, designing=designing), None
    measured = prepare_one(study, comm)
    table = read(study, measured, Path(data), Path(baseline) if baseline else None, comm)
    return prepare_one(study, comm, designing=True) if designing else measured, table
