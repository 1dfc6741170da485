"""Measure the monitor: `reference`, `others`, `simulated`, `worn`, `threshold`, `power`, `design`.

A second argument is the number of stays of each kind. Every stay is written as a table, and is
followed by the command `monitor`. The first two need ../reference/bedside beside $EIT_OED_DATA.
"""

import logging
import runpy
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from common import voxel_patient
from common.network import Network
from common.runner import ROOT, row

import eit_oed
from checks.heads import HEADS
from eit_oed.arrays import Floats
from eit_oed.formats import measurement_writer
from eit_oed.models import patient, simulation, stay
from eit_oed.monitoring import course
from eit_oed.monitoring.history import History
from eit_oed.runtime import cores
from eit_oed.runtime.parallel import SELF
from eit_oed.study import data, loading

STAY, GROWTH = ROOT / "examples/stay.toml", ROOT / "examples/growth.toml"
START, WITHIN, VOLUME = 9000.0, 5400.0, 6e-6
SQUEEZES, DRIFTS = (0.0, 0.5, 1.0), (0.5, 0.75, 1.0, 1.25, 1.5)
SEED = 700
"""Of our own patients and their stays. Tune on another."""
BEDSIDE = HEADS.absolute().parents[1] / "reference/bedside"
OTHERS = {
    "subject01": ("30 mL in the right parietal lobe", (32.0, -32.0, 22.0), 30.0),
    "subject07": ("10 mL in the left thalamus", (-13.0, -4.0, -2.0), 10.0),
    "subject09": ("20 mL in the right putamen", (26.0, 18.0, -5.0), 20.0),
    "subject13": ("15 mL in the left frontal lobe", (-25.0, 45.0, 18.0), 15.0),
}
"""A first bleed's name, its offset in mm from the brain's centroid, and its volume in mL."""

type Tables = dict[str, Floats]


@dataclass(frozen=True)
class Outcome:
    """What the monitor made of one stay."""

    growth: float
    alarm: float
    """Its time, or infinity."""
    error: float
    """Of the final growth."""
    covered: float
    """The part of the frames whose interval holds the truth."""
    new_bleed: bool


def followed(study: Path, table: Path, growth: float, start: float = START) -> Outcome:
    """Run the monitor on a table, in which `growth` comes over half an hour."""
    result = eit_oed.monitor(study, data=table, baseline_until="60 min")
    table.unlink()
    times, estimates, ends = (np.array(values) for values in result["course"].values())
    truth = growth * np.clip((times - start) / 1800, 0, 1)
    covered = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
    alarm = result["alarm"]["time"] if result["alarm"] else np.inf
    found = Outcome(growth, alarm, estimates[-1] - growth, covered, bool(result["new_bleed"]))
    print(table.stem, found, [event["kind"] for event in result["events"]], file=sys.stderr)
    return found


def table_row(name: str, outcomes: Sequence[Outcome]) -> None:
    """Print the false alarms, the calls in time, and each kind's error and coverage."""
    quiet, grown = ([o for o in outcomes if bool(o.growth) == kind] for kind in (False, True))
    row(
        name,
        f"{sum(np.isfinite(o.alarm) for o in quiet)} of {len(quiet)}",
        f"{sum(START <= o.alarm <= START + WITHIN for o in grown)} of {len(grown)}",
        *(f"{1e6 * np.sqrt(np.mean([o.error**2 for o in own])):.1f}" for own in (quiet, grown)),
        f"{1e6 * np.mean([o.error for o in grown]):+.1f}",
        *(f"{np.mean([o.covered for o in own]):.0%}" for own in (quiet, grown)),
        sum(o.new_bleed for o in outcomes),
    )


def _voxel_stay(study: Path, tables: Tables, number: int, off: Sequence[int] = ()) -> Outcome:
    """Play and follow a stay of a voxel patient. Odd ones grow, and electrodes may come `off`."""
    player = runpy.run_path(str(BEDSIDE / "stay.py"))
    growth, k = (12e-6 if off else VOLUME) * (number % 2), number // 2
    conditions = {"squeeze": SQUEEZES[k % 3], "living": DRIFTS[k % 5], "fever": k % 2}
    frames = player["stay"](tables, number, 1e6 * growth, START / 60, **conditions)
    for minute, electrode in zip((90, 160, 170), off, strict=False):
        frames[minute:, :, electrode] *= 0
    player["write"](table := study.with_name(f"{number}.csv"), frames)
    return followed(study, table, growth)


def _imported(folder: Path, subject: str) -> Path:
    """Write a public head beside a copy of the reference's study, and return its scan."""
    folder.mkdir(exist_ok=True)
    shutil.copyfile(BEDSIDE / "study.toml", folder / "study.toml")
    scan = HEADS / f"scatterbrains/{subject}.nii.gz"
    eit_oed.import_head(
        scan, folder / "patient_head.npz", labels="scalp=1 skull=2 csf=3 grey=4 white=5"
    )
    return scan


def _with_prediction(name: str, folder: Path) -> str:
    """Return a row's name, with the detectable growth that the folder's study predicts."""
    return f"{name} | {1e6 * eit_oed.evaluate(folder / 'study.toml')['detectable_growth']:.0f} mL"


def reference(folder: Path, count: int) -> None:
    """Follow stays of a voxel model that shares no code with ours."""
    _imported(folder, "subject03")
    for name in ("electrodes.tsv", "bleed.nii.gz"):
        shutil.copyfile(BEDSIDE / name, folder / name)
    one = partial(_voxel_stay, folder / "study.toml", dict(np.load(BEDSIDE / "patient.npz")))
    table_row(
        "Three electrodes come off, 12 mL",
        cores.parallel_map(partial(one, off=(4, 12, 20)), range(4)),
    )
    table_row(_with_prediction("subject03", folder), cores.parallel_map(one, range(2 * count)))


def _other_patient(folder: Path, subject: str) -> Tables:
    """Write the study of another head and bleed into a folder, and return the patient."""
    network, rng = Network(_imported(folder, subject)), np.random.default_rng(int(subject[-2:]))
    _, offset, volume = OTHERS[subject]
    first = voxel_patient.bleed(network, np.array(offset), volume, rng)
    nibabel.save(nibabel.Nifti1Image(np.uint8(first), network.affine), folder / "bleed.nii.gz")
    study = folder / "study.toml"
    (even := folder / "even.toml").write_text(
        study.read_text().replace('file = "electrodes.tsv"', "count = 32")
    )
    layout = eit_oed.evaluate(even, folder / "even")["electrodes"]
    shutil.copyfile(folder / "even/electrodes.tsv", folder / "electrodes.tsv")
    return voxel_patient.tables(network, np.array([e["scan_position"] for e in layout]), first, rng)


def others(folder: Path, count: int) -> None:
    """Follow the same kind of stays on voxel models of other heads, with other bleeds."""
    patients = cores.parallel_map(lambda name: _other_patient(folder / name, name), list(OTHERS))
    for index, (name, tables) in enumerate(zip(OTHERS, patients, strict=True), 1):
        one = partial(_voxel_stay, folder / name / "study.toml", tables)
        numbers = range(1000 * index, 1000 * index + 2 * count)
        title = _with_prediction(f"{name}, {OTHERS[name][0]}", folder / name)
        table_row(title, cores.parallel_map(one, numbers))


def _own_stays(folder: Path, path: Path, growth: float, count: int = 4) -> Callable[..., Outcome]:
    """Return what follows a stay of one of `count` patients, as `simulate` would make it."""
    study = loading.load(path)
    experiment, section = data.one_head(study, SELF), study.stay
    conductor, errors = (
        simulation.finer(experiment.conductor, SELF),
        (section.tissue_error, section.misplacement),
    )
    patients = cores.parallel_map(
        lambda seed: patient.examine(
            conductor, experiment.design, [], growth, errors, np.random.default_rng(seed), SELF
        ),
        range(SEED, SEED + count),
    )
    keys = section.model_dump(exclude={"tissue_error", "misplacement"})

    def one(number: int, **changes: Any) -> Outcome:
        scenario = replace(stay.Scenario(interval=60.0, **keys), **changes)
        rng, own = np.random.default_rng([SEED, number]), patients[number // 2 % count]
        frames = stay.frames(own, scenario, experiment.setup.nuisance, experiment.noise, rng)
        numbers = experiment.setup.placement.numbering.numbers
        measurement_writer.write_frames(folder / f"{number}.csv", numbers, own.protocol, frames)
        return followed(path, folder / f"{number}.csv", scenario.growth, scenario.start)

    return one


def _eventful(one: Callable[..., Outcome], changes: dict[str, Any], number: int) -> Outcome:
    k = number // 2
    usual = {"squeeze": SQUEEZES[k % 3], "drift": DRIFTS[k % 5], "fever": k % 2, "tails": 4.0}
    scenario = usual | changes
    return one(number, **scenario | {"growth": scenario["growth"] * (number % 2)})


def simulated(folder: Path, count: int) -> None:
    """Follow our own stays, with turns, a refitted electrode and heavy tails, at several drifts."""
    one, large = _own_stays(folder, STAY, 20e-6), {"growth": 20e-6}
    during = {"turns": [4200.0, START + 900, 18000.0]}
    kinds = {
        "6 mL": {"growth": VOLUME},
        "20 mL": large,
        "20 mL, with a turn during the growth": large | during,
        "20 mL, at twice the drift": large | {"drift": 2.0},
        "20 mL, at four times the drift": large | {"drift": 4.0},
    }
    for index, (name, changes) in enumerate(kinds.items()):
        numbers = range(2 * count * index, 2 * count * (index + 1))
        table_row(name, cores.parallel_map(partial(_eventful, one, changes), numbers))


def worn(folder: Path, count: int) -> None:
    """Follow the same kind of stays on the 16 electrodes of a design for growth."""
    eit_oed.design(GROWTH, folder / "design")
    study = folder / "worn.toml"
    study.write_text(STAY.read_text().replace("count = 32", 'file = "design/electrodes.tsv"'))
    one = partial(_eventful, _own_stays(folder, study, 20e-6), {"growth": 20e-6})
    table_row("20 mL, on a design", cores.parallel_map(one, range(200, 200 + 2 * count)))


def power(folder: Path, count: int) -> None:
    """Count the calls of a growth of `detectable_growth`, which begins as the baseline ends."""
    least = eit_oed.evaluate(STAY)["detectable_growth"]
    plain = {"growth": least, "start": 3600.0, "turns": [], "refits": [], "duration": 9060.0}

    def calls(study: Path) -> int:
        one = _own_stays(folder, study, least, count)  # each bleed grows to another side
        outcomes = cores.parallel_map(
            lambda k: one(2 * k, squeeze=SQUEEZES[k % 3], **plain), range(count)
        )
        return sum(np.isfinite(outcome.alarm) for outcome in outcomes)

    (known := folder / "known.toml").write_text(STAY.read_text() + "tissue_error = 0\n")
    for name, study in (("The study's tissues", known), ("Tissues 20 % off", STAY)):
        row(name, f"{1e6 * least:.1f} mL", f"{calls(study)} of {count}")


def threshold(_folder: Path, count: int) -> None:
    """Count false alarms of the temporal filter, in days of noise and drift of several ratios."""
    rng, draws, keep = np.random.default_rng(0), 40 * count, np.exp(-1 / 30)
    noise = np.repeat([1.0, 30.0, 1000.0], draws)
    levels = np.array([course.threshold(days * 86400) for days in (1, 7, 30)])[:, None]
    history, drift = History.empty(len(noise)), rng.normal(size=len(noise))
    raised, alarms = np.zeros((3, len(noise)), dtype=bool), np.zeros((1440, 3, 3))
    for minute in range(1440):
        drift = keep * drift + np.sqrt(1 - keep**2) * rng.normal(size=len(noise))
        frame: Floats = drift + np.sqrt(noise) * rng.normal(size=len(noise))
        history = history.extended(60.0 * minute, frame, np.empty(0))
        if minute >= 60:
            temporal = course.TemporalFilter(history, history.correlation(1800.0))
            evidence = temporal.evidence(history.means, noise, np.ones(len(noise)))[0]
            before, raised = raised, evidence > levels - course.RELEASE * raised
            alarms[minute] = (raised & ~before).reshape(3, 3, draws).mean(axis=2)
    for name, part in (("Hours 1 to 6", alarms[60:360]), ("Hours 6 to 24", alarms[360:])):
        rates = 1440 * part.mean(axis=0) * [[1], [7], [30]]
        row(name, *(" / ".join(f"{rate:.2f}" for rate in own) for own in rates))


def design(_folder: Path, _count: int) -> None:
    """Design 16 electrodes for a deep and a lobar bleed."""
    for name, centre in (("Putamen", [0.026, 0.012, 0.001]), ("Lobar", [0.038, -0.035, 0.035])):
        even = eit_oed.evaluate(GROWTH, overrides={"lesion.center": centre})
        best = eit_oed.design(GROWTH, overrides={"lesion.center": centre})
        figures = [
            1e6 * r[key] for key in ("growth_std", "detectable_growth") for r in (even, best)
        ]  # type: ignore[literal-required]
        row(name, *(f"{figure:.2f}" for figure in figures), f"{1 - figures[1] / figures[0]:.0%}")


if __name__ == "__main__":
    checks = {f.__name__: f for f in (reference, others, simulated, worn, threshold, power, design)}
    if len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    logging.getLogger("eit_oed").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        checks[sys.argv[1]](Path(scratch), int(sys.argv[2]) if sys.argv[2:] else 40)
