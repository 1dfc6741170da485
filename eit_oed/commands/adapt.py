"""`adapt`: the paper's adaptive algorithm, with a TV prior."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from eit_oed.errors import InputError
from eit_oed.formats.recordings import writer
from eit_oed.models import simulation
from eit_oed.report.backdrop import Picture
from eit_oed.runs import imaging, reports, scoring
from eit_oed.runs.measurements import Measured, for_a_search, one_head, read, simulated, with_noise
from eit_oed.runs.redesign import Redesign, redesign
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.journal import Journal, Record
from eit_oed.runtime.parallel import SELF, Comm
from eit_oed.study.experiment import Experiment
from eit_oed.study.instrument import volts_factor
from eit_oed.study.loading import Source
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

MOST_ROUNDS = 100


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

    Args:
        study: The path of a study, or its content as a mapping.
        out: The folder for result.json, the report and the other files. None writes nothing.
        data: Measurements for one round, as for `reconstruct`. None simulates the inclusions.
        baseline: The same from before the change, for difference imaging.
        rounds: How often to simulate, reconstruct and redesign. With `data` it must be 1.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result, with the last `electrodes`. Each of its `rounds` has the keys of `reconstruct`
        and of `design`.

    Raises:
        InputError: If the study, a file or an argument cannot be used.
        ComputationError: If meshing, solving or writing fails.
        StoppedError: If a signal stopped the run. The same call resumes it.

    Examples:
        >>> quick = {"mesh.resolution": "coarse", "search.starts": 1, "tv.linearisations": 1}
        >>> (first,) = eit_oed.adapt("examples/haemorrhage.toml", overrides=quick)["rounds"]
        >>> first["change_detected"], first["sqrt_psi"] < first["sqrt_psi_initial"]
        (True, True)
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
        partial(_prepare, data, baseline),
        partial(_adapt, rounds),
        overrides=overrides,
        force=force,
        comm=comm,
        data={"data": data, "baseline": baseline},
        options={"rounds": rounds},
    )


def _prepare(
    data: PathLike | None, baseline: PathLike | None, study: Study, comm: Comm
) -> tuple[Experiment, Measured | None]:
    if data is None:
        if not study.inclusion:
            raise study.error("inclusion", "there is none to simulate. Add one, or give --data.")
        return one_head(study, comm, designing=True), None
    start = one_head(study, comm, designing=True, data=True)
    measured = read(for_a_search(one_head(study, comm, data=True)), data, baseline)
    if study.currents.pattern == "star" and measured.recorded is not None:
        start = replace(start, design=replace(start.design, protocol=measured.recorded))
    return replace(start, fixed_noise=measured.experiment.noise), measured


def _adapt(count: int, run: Run, prepared: tuple[Experiment, Measured | None]) -> Result:
    start, given = prepared
    experiment = start.at(start.design)
    rounds: list[tuple[Result, Picture]] = []
    for number in range(1, count + 1):
        name = f"round-{number}"
        journal = run.journal.within(name)
        measured = given or _simulated_round(run, journal, experiment, number)
        image = imaging.reconstructed(run, journal, measured)
        if image.posterior is None:
            logger.warning("Round %d is designed with the Gaussian prior instead.", number)
        beliefs = [image.posterior] if image.posterior else None
        found = redesign(run, journal, replace(experiment, beliefs=beliefs))
        run.write(partial(_write_round, name, measured, image, found))
        rounds.append((image.result | found.result, image.picture))
        experiment = found.experiment
    run.write(
        partial(reports.imaging, run, start.setup, "Adaptive design", rounds),
        partial(scoring.write_positions, experiment),
    )
    return {
        "rounds": [result for result, _ in rounds],
        "electrodes": rounds[-1][0]["electrodes"],
        "sqrt_psi": rounds[-1][0]["sqrt_psi"],
        "resumed_from": run.resumed_from,
    }


def _simulated_round(run: Run, journal: Journal, experiment: Experiment, number: int) -> Measured:
    """Simulate a round's data on one rank, so that they are the same for any number of ranks."""

    def task(_: int) -> Record:
        finer = simulation.finer(experiment.conductor, SELF)
        return {"volts": simulated(experiment, finer, SELF, number)[0]}

    with run.timed("simulation"):
        volts = journal.steps("simulation", task, 1)[0]["volts"]
    return with_noise(for_a_search(experiment), [volts[None]], "the simulation")


def _write_round(
    name: str, measured: Measured, image: imaging.Image, found: Redesign, out: Path
) -> None:
    experiment, count = measured.experiment, len(measured.experiment.conductor.brain.nodes)
    found.write({key: field[:count] for key, field in image.fields.items()}, out / name)
    imaging.write_volumes(experiment.conductor, image.picture, out / name)
    numbers = experiment.setup.placement.numbering.numbers
    volts = measured.data.volts / volts_factor(experiment.setup.study)
    writer.write_table(out / name / "measurements.csv", numbers, experiment.design.protocol, volts)
