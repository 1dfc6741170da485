"""`power`: how often the monitor is right, from many stays with a known growth."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from eit_oed import limits
from eit_oed.arrays import Floats
from eit_oed.errors import InputError
from eit_oed.monitoring import model, trials
from eit_oed.monitoring.forecast import forecast
from eit_oed.monitoring.trials import STAYS_IN_A_DRAW, Outcomes
from eit_oed.runs import lesion_scores, reports
from eit_oed.runs.measurements import one_head
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runs.stay import trial_stays
from eit_oed.runs.stay.frames import paths_of
from eit_oed.runs.stay.trial_stays import Planting
from eit_oed.runtime.journal import Record
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.study import first_lesion, instrument, lesions
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_DRAWS_IN_A_PAIR = 10
"""Of patients. A patient takes as long to set up as two or three draws take to follow."""
_FEW = 5

type _Prepared = tuple[Experiment, list[Planting]]


def power(
    study: Source,
    out: PathLike | None = None,
    *,
    stays: int = 200,
    data: PathLike | Sequence[PathLike] | None = None,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Run the monitor on many stays in which the study's first lesion grows, or does not.

    Args:
        study: The path of a study, or its content as a mapping.
        out: The folder for result.json, the report and its tables. None writes nothing.
        stays: How many. It is rounded up to eights: one quiet stay, and seven sizes of growth.
        data: A quiet recording with times, or several. The growth is planted in their frames, in
            the place of simulated ones.
        overrides: Values by dotted key, as in `{"noise.std": "2 uV"}`.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result. Its `power` has the share that is `called` for each `growth` in m³, and
        `detectable_growth` is where that share is nine in ten.

    Raises:
        InputError: If the study, a recording or an argument cannot be used.
        StoppedError: If a signal stopped the run. The same call resumes it.

    Examples:
        >>> study = "examples/alarm.toml"
        >>> few = {"electrodes.count": 16, "mesh.resolution": "coarse"}
        >>> curve = eit_oed.power(study, stays=16, overrides=few)["power"]
        >>> len(curve["growth"]), curve["called"][0], curve["called"][-1]
        (7, 0.0, 1.0)
    """
    whole = isinstance(stays, int | np.integer) and not isinstance(stays, bool)
    if not (whole and 0 < stays <= limits.STAYS):
        raise InputError(
            f"--stays is {stays!r}. Give a number from 1 to {limits.STAYS:,}, such as 200."
        )
    paths, draws = {} if data is None else paths_of(data), -(-int(stays) // STAYS_IN_A_DRAW)
    return execute(
        "power",
        study,
        out,
        partial(_prepare, [*paths.values()]),
        partial(_power, draws),
        overrides=overrides,
        force=force,
        comm=comm,
        data=paths,
        options={"stays": draws * STAYS_IN_A_DRAW},
    )


def _prepare(paths: list[Path], study: Study, comm: Comm) -> _Prepared:
    """Each rank works alone from here on, so each has its own monitor for a recording."""
    if not (study.lesion.mask or study.lesion.volume):
        raise study.error("lesion", f"`power` {first_lesion.NEEDED}")
    experiment = replace(one_head(lesions.alive(study), comm, data=bool(paths)), comm=SELF)
    if experiment.setup.monitor.within < experiment.setup.monitor.step:
        raise study.error(
            "monitor.within", "no frame comes in that time. Raise it, or lower monitor.interval."
        )
    if not paths:
        instrument.check_chosen(study)
    plantings: list[Planting] = []

    def read() -> None:
        plantings.extend(Planting.of(experiment, path) for path in paths[len(plantings) :])

    on_root(comm, read)  # first, so that all ranks raise its error
    read()
    return experiment, plantings


def _power(draws: int, run: Run, prepared: _Prepared) -> Result:
    experiment, plantings = prepared
    lesion_scores.check_mesh(experiment)
    for planting in plantings:
        if unrest := planting.pilot.told():
            logger.warning("%s is not quiet: %s. It is used as it is.", planting.pilot.path, unrest)

    def foretold() -> Record:
        if plantings:
            return {"growth": max(planting.expected() for planting in plantings)}
        linear = experiment.evaluations[0].whitened
        return {"growth": forecast(linear, experiment.setup.monitor, budget=False)[0]}

    expected = float(run.journal.step("expected", partial(on_root, run.comm, foretold))["growth"])
    groups = np.array_split(np.arange(draws), min(2 * -(-draws // _DRAWS_IN_A_PAIR), draws))

    def followed(sizes: Floats, number: int) -> Record:
        batch = groups[number].tolist()
        if plantings:
            found = _planted(plantings, batch, draws, sizes)
        else:
            found = trial_stays.simulated(experiment, number, batch, sizes)
        return vars(Outcomes.joined([vars(outcome) for outcome in found]))

    def tried(stage: str, sizes: Floats) -> Outcomes:
        logger.info("Following %d stays, in %d batches.", draws * STAYS_IN_A_DRAW, len(groups))
        with run.timed("stays"):
            return Outcomes.joined(run.journal.steps(stage, partial(followed, sizes), len(groups)))

    outcomes = tried("batches of stays", sizes := trials.sizes_about(expected))
    if (better := trials.other_sizes(outcomes, sizes)) is not None:
        logger.info("Those sizes missed the growth that is called, so others are tried.")
        outcomes = tried("further batches", sizes := better)
    count = trials.effective_count(outcomes, np.repeat(np.arange(len(groups)), [*map(len, groups)]))
    alarms, duration = int(outcomes.false_alarms.sum()), float(outcomes.durations.sum())
    if plantings:  # cuts overlap, so a recording counts once
        count = min(count, sum(planting.stays for planting in plantings))
        alarms = sum(len(planting.pilot.course["alarms"]) for planting in plantings)
        duration = sum(planting.watched for planting in plantings)
    threshold = model.threshold(run.study.monitor.false_alarm_every)
    least, interval = trials.nine_in_ten(outcomes, sizes, count)
    result: Result = {
        "power": trials.curve(outcomes, sizes, count),
        "detectable_growth": least,
        "detectable_growth_interval": interval,
        "detectable_growth_predicted": expected,
        "false_alarms": {
            "count": alarms,
            "duration": duration,
            "rate_interval": trials.rate_interval(alarms, duration),
        },
        "roc": trials.roc(outcomes, threshold, count),
        "alarm_threshold": threshold,
        "stays": draws * STAYS_IN_A_DRAW,
        "independent_stays": float(count),
        "recordings": [planting.pilot.entry() for planting in plantings],
    }
    _doubts(result)
    run.write(partial(reports.plan, run, result))
    return result


def _planted(
    plantings: list[Planting], batch: list[int], draws: int, sizes: Floats
) -> list[Outcomes]:
    """Follow some of all draws, which are spread evenly over the recordings."""
    edges = np.cumsum([0, *(planting.stays for planting in plantings)])
    places = np.interp((np.array(batch) + 0.5) / draws * edges[-1], edges, np.arange(len(edges)))
    return [
        outcome
        for k, planting in enumerate(plantings)
        if (here := places // 1 == k).any()
        for outcome in planting.follow(np.array(batch)[here].tolist(), places[here] % 1, sizes)
    ]


def _doubts(result: Result) -> None:
    sizes, count = result["power"]["growth"], result["independent_stays"]
    if (least := result["detectable_growth"]) and not sizes[0] <= least <= sizes[-1]:
        logger.warning(
            "The growth that is called nine times in ten lies beyond the %.2g to %.2g mL that were "
            "tried, so that figure is extrapolated.",
            *(1e6 * sizes[0], 1e6 * sizes[-1]),
        )
    if count < _FEW:
        remedy = "Record for longer, or more people." if result["recordings"] else "Raise --stays."
        logger.warning(
            "Each size has only %.0f independent stays, so the intervals are wide. %s",
            count,
            remedy,
        )
