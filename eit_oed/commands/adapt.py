"""`adapt`: the paper's adaptive algorithm, with a TV prior."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from eit_oed.commands.steps import imaging, reports
from eit_oed.commands.steps.imaging import Measured
from eit_oed.commands.steps.problems import design_problems, noise_std
from eit_oed.commands.steps.redesign import redesign
from eit_oed.errors import InputError
from eit_oed.formats import measurements, positions
from eit_oed.report.backdrop import Picture
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runtime.parallel import Comm
from eit_oed.study.loading import Source
from eit_oed.study.setup import Setup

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
        partial(imaging.with_data, data, baseline, designing=True),
        partial(_adapt, rounds),
        overrides=overrides,
        force=force,
        comm=comm,
        data={"data": data, "baseline": baseline},
        options={"rounds": rounds},
    )


def _adapt(count: int, run: Run, prepared: tuple[Setup, Measured | None]) -> Result:
    setup, given = prepared
    measured_with = given.design if given else None
    noise, body = noise_std(run, setup, measured_with), setup.bodies[0]
    if given is not None and run.study.currents.pattern == "star":
        setup = replace(setup, start=replace(setup.start, protocol=given.design.protocol))
    rounds: list[tuple[Result, Picture]] = []
    for number in range(1, count + 1):
        folder = f"round-{number}"
        journal = run.journal.within(folder)
        measured = given or imaging.simulated_round(run, journal, setup, noise, number)
        image = imaging.reconstructed(run, journal, setup, measured, noise)
        if image.posterior is None:
            logger.warning("Round %d is designed with the Gaussian prior instead.", number)
        beliefs = [image.posterior] if image.posterior else None
        problems = design_problems(run, setup, noise, beliefs)
        brain_fields = {name: f[: len(body.brain.nodes)] for name, f in image.fields.items()}
        found = redesign(run, journal, setup, problems, folder, brain_fields)
        run.write(partial(_write_round, folder, setup, measured, image))
        rounds.append((image.result | found.result, image.picture))
        setup = replace(setup, start=found.design)
    last = rounds[-1][0]
    names = [entry["name"] for entry in last["electrodes"]]
    run.write(lambda out: positions.write_positions(out, body.head, names, setup.start.points))
    run.write(partial(reports.imaging, run, setup, "Adaptive design", rounds))
    return {
        "rounds": [result for result, _ in rounds],
        "electrodes": last["electrodes"],
        "sqrt_psi": last["sqrt_psi"],
        "resumed_from": run.resumed_from,
    }


def _write_round(
    folder: str, setup: Setup, measured: Measured, image: imaging.Image, out: Path
) -> None:
    imaging.write_volumes(out / folder, setup.bodies[0], image.picture)
    path = out / folder / "measurements.csv"
    measurements.write_table(path, measured.design.protocol, measured.volts)
