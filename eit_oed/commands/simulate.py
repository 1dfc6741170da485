"""`simulate`: noisy data from a head with inclusions."""

from functools import partial
from pathlib import Path

from eit_oed.commands.steps import imaging, reports, scoring
from eit_oed.commands.steps.problems import noise_std
from eit_oed.formats import measurements, paraview, positions
from eit_oed.models import remeshed, simulation
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study.loading import Source
from eit_oed.study.setup import Setup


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
        "simulate",
        study,
        out,
        imaging.prepare_one,
        _simulate,
        overrides=overrides,
        force=force,
        comm=comm,
    )


def _simulate(run: Run, setup: Setup) -> Result:
    noise, design = noise_std(run, setup), setup.start
    body, names = simulation.finer(setup.bodies[0], run.comm), setup.placement.start.names
    with run.timed("simulation"):
        after, before = imaging.simulated(run.study, body, design, noise, run.comm)
    mesh = remeshed.mesh_for(body, design.points, run.comm)
    result: Result = {
        "electrodes": scoring.electrode_entries(body.head, names, design.points),
        "currents": design.protocol.currents.tolist(),
        "noise_std": noise,
        "mesh": scoring.mesh_entry(body, mesh),
    }
    picture = imaging.truth(run.study, body, design)

    def write(out: Path) -> None:
        measurements.write_table(out / "measurements.csv", design.protocol, after)
        measurements.write_table(out / "baseline.csv", design.protocol, before)
        positions.write_positions(out, body.head, names, design.points)
        fields = {"true_change": picture.truth(mesh.nodes)} if picture.truth else {}
        paraview.write_fields(out / "fields.vtu", body, mesh, fields)

    run.write(write)
    run.write(partial(reports.imaging, run, setup, "Simulated data", [(result, picture)]))
    return result
