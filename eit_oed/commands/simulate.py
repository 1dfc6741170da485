"""`simulate`: noisy data from a head with inclusions."""

from functools import partial
from pathlib import Path

from eit_oed.formats import measurement_writer, paraview
from eit_oed.models import remeshed, simulation
from eit_oed.runs import imaging, reports, scoring
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study import data
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source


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
        data.one_head,
        _simulate,
        overrides=overrides,
        force=force,
        comm=comm,
    )


def _simulate(run: Run, experiment: Experiment) -> Result:
    design, numbers = experiment.design, experiment.setup.placement.numbering.numbers
    with run.timed("simulation"):
        noise, body = experiment.noise, simulation.finer(experiment.body, run.comm)
        mesh = remeshed.mesh_for(body, design.points, run.comm)
        after, before = data.simulated(experiment, body, run.comm)
    result: Result = {
        "electrodes": scoring.electrode_entries(experiment),
        "currents": design.protocol.currents.tolist(),
        "noise_std": noise.std,
        "mesh": scoring.mesh_entry(body, mesh),
    }
    picture = imaging.truth(experiment)

    def write(out: Path) -> None:
        measurement_writer.write_table(out / "measurements.csv", numbers, design.protocol, after)
        measurement_writer.write_table(out / "baseline.csv", numbers, design.protocol, before)
        scoring.write_positions(experiment, out)
        fields = {"true_change": picture.truth(mesh.nodes)} if picture.truth else {}
        paraview.write_fields(out / "fields.vtu", body, mesh, fields)

    run.write(
        partial(reports.imaging, run, experiment.setup, "Simulated data", [(result, picture)]),
        write,
    )
    return result
