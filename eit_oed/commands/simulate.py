"""`simulate`: noisy data from a head with inclusions."""

from functools import partial
from pathlib import Path

import numpy as np

from eit_oed.formats import paraview
from eit_oed.formats.recordings import writer
from eit_oed.models import patient, remeshed, simulation, stay
from eit_oed.runs import imaging, measurements, reports, scoring
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study import instrument, lesions
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source
from eit_oed.study.schema import Study


def simulate(
    study: Source,
    out: PathLike,
    *,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Write noisy measurements.csv with the study's inclusions, and baseline.csv without.

    A study with a section `stay` gives stay.csv instead: hours of frames from a living head.

    Args:
        study: The path of a study, or its content as a mapping.
        out: The folder for the tables, result.json and the report.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result. For a stay, its `stay` has each frame's time in s and true growth in m³.

    Raises:
        InputError: If the study, a file or an argument cannot be used.
        ComputationError: If meshing, solving or writing fails.

    Examples:
        >>> study = "examples/alarm.toml"
        >>> few = {"electrodes.count": 16, "mesh.resolution": "coarse"}
        >>> result = eit_oed.simulate(study, "runs/stay", overrides=few | {"stay.growth": "20 mL"})
        >>> len(result["stay"]["times"]), round(1e6 * result["stay"]["growth"][-1])
        (360, 20)
    """
    return execute(
        "simulate",
        study,
        out,
        _prepare,
        lambda run, experiment: (_stay if run.study.has_stay else _pair)(run, experiment),
        overrides=overrides,
        force=force,
        comm=comm,
    )


def _prepare(study: Study, comm: Comm) -> Experiment:
    experiment = measurements.one_head(study, comm)
    if study.stay.growth and experiment.conductor.lesion is None:
        raise study.error(
            "stay.growth",
            "there is no first lesion to grow. Give one, or add an inclusion instead.",
        )
    return experiment


def _stay(run: Run, experiment: Experiment) -> Result:
    study, setup, section = run.study, experiment.setup, run.study.stay
    rng, numbering = np.random.default_rng(study.noise.seed), setup.placement.numbering
    keys = section.model_dump(exclude={"tissue_error", "misplacement"})
    scenario = stay.Scenario(interval=study.monitor.interval, **keys)
    with run.timed("simulation"):
        noise, conductor = experiment.noise, simulation.finer(experiment.conductor, run.comm)
        true = measurements.true_design(experiment)
        errors = section.tissue_error, section.misplacement
        new = lesions.inclusions(study, conductor.head)
        head = patient.differing(conductor, true, errors, rng, run.comm)
        simulated = patient.examine(head, new, section.growth, rng)
    result: Result = {
        "electrodes": scoring.electrode_entries(experiment),
        "currents": true.protocol.currents.tolist(),
        "noise_std": noise.std,
        "stay": {
            "times": scenario.times.tolist(),
            "growth": (scenario.growth * scenario.progress(scenario.times)).tolist(),
        },
    }

    def write(out: Path) -> None:
        frames = stay.frames(simulated, scenario, setup.nuisance, noise, rng)
        scaled = ((time, volts / instrument.volts_factor(study)) for time, volts in frames)
        writer.write_frames(out / "stay.csv", numbering.numbers, true.protocol, scaled)
        scoring.write_positions(experiment, out)

    rounds = [(result, imaging.truth(experiment))]
    run.write(partial(reports.imaging, run, setup, "Simulated stay", rounds), write)
    return result


def _pair(run: Run, experiment: Experiment) -> Result:
    design, numbers = experiment.design, experiment.setup.placement.numbering.numbers
    with run.timed("simulation"):
        noise, conductor = experiment.noise, simulation.finer(experiment.conductor, run.comm)
        mesh = remeshed.mesh_for(conductor, design.points, run.comm)
        volts = measurements.simulated(experiment, conductor, run.comm)
        after, before = np.divide(volts, instrument.volts_factor(run.study))
    result: Result = {
        "electrodes": scoring.electrode_entries(experiment),
        "currents": design.protocol.currents.tolist(),
        "noise_std": noise.std,
        "mesh": scoring.mesh_entry(conductor, mesh),
    }
    picture = imaging.truth(experiment)

    def write(out: Path) -> None:
        writer.write_table(out / "measurements.csv", numbers, design.protocol, after)
        writer.write_table(out / "baseline.csv", numbers, design.protocol, before)
        scoring.write_positions(experiment, out)
        fields = {"true_change": picture.truth(mesh.nodes)} if picture.truth else {}
        paraview.write_fields(out / "fields.vtu", conductor, mesh, fields)

    rounds = [(result, picture)]
    run.write(partial(reports.imaging, run, experiment.setup, "Simulated data", rounds), write)
    return result
