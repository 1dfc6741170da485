"""`simulate`, `reconstruct` and `adapt`: the paper's adaptive algorithm, with a TV prior."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from eit_oed.errors import InputError
from eit_oed.io import exports, files, measurements
from eit_oed.io.schema import Study
from eit_oed.io.study import Source
from eit_oed.models import remeshed, simulation
from eit_oed.report.scene import Picture
from eit_oed.runtime.parallel import Comm
from eit_oed.workflows import imaging, scoring
from eit_oed.workflows import setting as settings
from eit_oed.workflows.imaging import Measured
from eit_oed.workflows.offline import redesign
from eit_oed.workflows.result import Result
from eit_oed.workflows.session import Overrides, PathLike, Run, execute
from eit_oed.workflows.setting import Setting

logger = logging.getLogger(__name__)

MOST_ROUNDS = 100


def simulate(
    study: Source,
    out: PathLike,
    *,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Write noisy measurements.csv with the study's inclusions, and baseline.csv without.

    See `evaluate` for the arguments.
    """
    return execute(
        "simulate", study, out, _prepare, _simulate, overrides=overrides, force=force, comm=comm
    )


def reconstruct(
    study: Source,
    out: PathLike | None = None,
    *,
    data: PathLike,
    baseline: PathLike | None = None,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Reconstruct the conductivity change, and its posterior variance, from a table of `data`.

    With a `baseline`, only the difference between the two tables is used. See `evaluate` for the
    other arguments.
    """
    return execute(
        "reconstruct",
        study,
        out,
        partial(_with_data, data, baseline, designing=False),
        _reconstruct,
        overrides=overrides,
        force=force,
        comm=comm,
        data={"data": data, "baseline": baseline},
    )


def adapt(
    study: Source,
    out: PathLike | None = None,
    *,
    data: PathLike | None = None,
    baseline: PathLike | None = None,
    rounds: int = 1,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Reconstruct, then redesign with the posterior as the prior.

    That is done once from measured `data`, or for several `rounds` on data simulated from the
    study's inclusions. See `reconstruct` and `evaluate` for the other arguments.
    """
    if not 1 <= rounds <= MOST_ROUNDS:
        raise InputError(f"--rounds {rounds} is not allowed. Give 1 to {MOST_ROUNDS}.")
    if data is not None and rounds > 1:
        raise InputError(
            "--data serves one round: the next needs data from the new layout. Remove --rounds."
        )
    if data is None and baseline is not None:
        raise InputError("--baseline belongs to --data. Give both, or neither.")
    return execute(
        "adapt",
        study,
        out,
        partial(_with_data, data, baseline, designing=True),
        partial(_adapt, rounds),
        overrides=overrides,
        force=force,
        comm=comm,
        data={"data": data, "baseline": baseline},
        options={"rounds": rounds},
    )


def _prepare(study: Study, comm: Comm, *, designing: bool = False) -> Setting:
    if len(study.head.model) > 1:
        raise study.error("head.model", "data belong to one head. Name only that one.")
    if not designing:  # data belong to the layout as it is given, wherever a search may go
        electrodes = study.electrodes.model_copy(update={"keep_out": []})
        study = study.model_copy(update={"electrodes": electrodes})
    setting = settings.prepare(study, comm, designing=designing)
    imaging.check_truth(study, setting)
    return setting


def _with_data(
    data: PathLike | None, baseline: PathLike | None, study: Study, comm: Comm, *, designing: bool
) -> tuple[Setting, Measured | None]:
    if data is None:
        if not study.inclusion:
            raise study.error("inclusion", "there is none to simulate. Add one, or give --data.")
        return _prepare(study, comm, designing=designing), None
    measured = _prepare(study, comm)
    table = imaging.read(study, measured, Path(data), Path(baseline) if baseline else None, comm)
    return _prepare(study, comm, designing=True) if designing else measured, table


def _simulate(run: Run, setting: Setting) -> Result:
    noise, design = settings.noise_std(run, setting), setting.start
    body, names = simulation.finer(setting.bodies[0], run.comm), setting.placement.start.names
    with run.timed("simulation"):
        after, before = imaging.simulated(run.study, body, design, noise, run.comm)
    mesh = remeshed.mesh_for(body, design.points, run.comm)
    result: Result = {
        "electrodes": exports.electrode_entries(body.head, names, design.points),
        "currents": design.protocol.currents.tolist(),
        "noise_std": noise,
        "mesh": scoring.mesh_entry(body, mesh),
    }
    picture = Picture(design.points, imaging.truth(run.study, body))

    def write(out: Path) -> None:
        measurements.write_table(out / "measurements.csv", design.protocol, after)
        measurements.write_table(out / "baseline.csv", design.protocol, before)
        exports.write_positions(out, body.head, names, design.points)
        fields = {"true_change": picture.truth(mesh.nodes)} if picture.truth else {}
        exports.write_fields(out / "fields.vtu", mesh, fields)

    run.write(write)
    run.write(partial(_report, run, setting, "Simulated data", [(result, picture)]))
    return result


def _reconstruct(run: Run, prepared: tuple[Setting, Measured | None]) -> Result:
    setting, measured = prepared
    assert measured is not None
    noise, body = settings.noise_std(run, setting, measured.design), setting.bodies[0]
    image = imaging.reconstructed(run, run.journal, setting, measured, noise)
    names, points = setting.placement.start.names, measured.design.points
    result = image.result | {"electrodes": exports.electrode_entries(body.head, names, points)}

    def write(out: Path) -> None:
        imaging.write_volumes(out, body, image.picture)
        exports.write_positions(out, body.head, names, points)
        exports.write_fields(out / "fields.vtu", image.mesh, image.fields)

    run.write(write)
    run.write(partial(_report, run, setting, "Reconstruction", [(result, image.picture)]))
    return result


def _adapt(count: int, run: Run, prepared: tuple[Setting, Measured | None]) -> Result:
    setting, given = prepared
    measured_with = given.design if given else None
    noise, body = settings.noise_std(run, setting, measured_with), setting.bodies[0]
    if given is not None and run.study.currents.pattern == "star":
        setting = replace(setting, start=replace(setting.start, protocol=given.design.protocol))
    rounds: list[tuple[Result, Picture]] = []
    for number in range(1, count + 1):
        folder = f"round-{number}"
        journal = run.journal.within(folder)
        measured = given or imaging.simulated_round(run, journal, setting, noise, number)
        image = imaging.reconstructed(run, journal, setting, measured, noise)
        if image.posterior is None:
            logger.warning("Round %d is designed with the Gaussian prior instead.", number)
        beliefs = [image.posterior] if image.posterior else None
        problems = settings.problems(run, setting, noise, beliefs)
        brain_fields = {name: f[: len(body.brain.nodes)] for name, f in image.fields.items()}
        found = redesign(run, journal, setting, problems, folder, brain_fields)
        run.write(partial(_write_round, folder, setting, measured, image))
        rounds.append((image.result | found.result, image.picture))
        setting = replace(setting, start=found.design)
    last = rounds[-1][0]
    names = [entry["name"] for entry in last["electrodes"]]
    run.write(lambda out: exports.write_positions(out, body.head, names, setting.start.points))
    run.write(partial(_report, run, setting, "Adaptive design", rounds))
    return {
        "rounds": [result for result, _ in rounds],
        "electrodes": last["electrodes"],
        "sqrt_psi": last["sqrt_psi"],
        "resumed_from": run.resumed_from,
    }


def _write_round(
    folder: str, setting: Setting, measured: Measured, image: imaging.Image, out: Path
) -> None:
    imaging.write_volumes(out / folder, setting.bodies[0], image.picture)
    path = out / folder / "measurements.csv"
    measurements.write_table(path, measured.design.protocol, measured.volts)


def _report(
    run: Run, setting: Setting, title: str, rounds: list[tuple[Result, Picture]], out: Path
) -> None:
    from eit_oed.report import pages

    page = pages.imaging(scoring.scene(run, setting), title, rounds)
    files.write_text(out / "report.html", page)
