"""Measure the monitor on stays: `reference`, `others`, `unseen`, `ward`, `quiet` and more.

Those are on voxel patients, and need ../reference/bedside beside $EIT_OED_DATA. `simulated` and
`worn` are on our own, and `design` has no stays. A second argument is the number of stays of each
kind. Every stay is written as a table, and is followed by the command `monitor`.
"""

import logging
import runpy
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from common import voxel_patient
from common.network import Network
from common.runner import ROOT, row
from common.shared_start import shared_start

import eit_oed
from checks.heads import HEADS
from eit_oed.arrays import Floats
from eit_oed.formats.recordings import writer
from eit_oed.models import patient, simulation, stay
from eit_oed.runs import measurements
from eit_oed.runtime import cores
from eit_oed.runtime.parallel import SELF
from eit_oed.study import loading

STAY, GROWTH = ROOT / "examples/stay.toml", ROOT / "examples/growth.toml"
START, WITHIN, VOLUME = 9000.0, 5400.0, 6e-6
SQUEEZES, DRIFTS = (0.0, 0.5, 1.0), (0.5, 0.75, 1.0, 1.25, 1.5)
TROUBLES = ("bursts", "hum", "pink", "walk", "sweat", "gel", "pulse", "trip", "halved")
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
UNSEEN = {
    "subject05": ("25 mL in the left putamen", (-26.0, 16.0, -4.0), 25.0),
    "subject11": ("12 mL in the right thalamus", (13.0, -4.0, -2.0), 12.0),
    "subject15": ("20 mL in the left temporal lobe", (-42.0, -5.0, -15.0), 20.0),
}
"""The same for heads on which the monitor has never been tuned. Keep it so."""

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
    new_bleeds: int
    alarms: int
    events: int
    faults: int
    all_clear: bool
    """Whether it ended by ruling out an expansion."""


def followed(
    study: Path, table: Path, growth: float, start: float = START, **overrides: float
) -> Outcome:
    """Run the monitor on a table, in which `growth` comes over half an hour."""
    result = eit_oed.monitor(study, data=table, baseline_until="60 min", overrides=overrides)
    table.unlink()
    course = result["course"]
    times, estimates, ends = (np.array(course[k]) for k in ("times", "growth", "growth_interval"))
    truth = growth * np.clip((times - start) / 1800, 0, 1)
    found = Outcome(
        growth,
        result["alarm"]["time"] if result["alarm"] else np.inf,
        estimates[-1] - growth,
        np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])),
        *(len(result[key]) for key in ("new_bleeds", "alarms", "events", "screening")),  # type: ignore[literal-required, arg-type]
        result["status"] == "watching" and not result["new_bleed"] and ends[-1, 1] < VOLUME,
    )
    print(study.parent.name, table.stem, found, file=sys.stderr)
    return found


def table_row(name: str, outcomes: Sequence[Outcome]) -> None:
    """Print the figures of stays with one growth, or none."""
    errors, count = 1e6 * np.array([o.error for o in outcomes]), len(outcomes)
    growth = 1e6 * outcomes[0].growth
    called = sum(START <= o.alarm <= START + WITHIN if growth else o.alarms > 0 for o in outcomes)
    row(
        name,
        f"{growth:g} mL",
        f"called {called} of {count}",
        f"median {growth + np.median(errors):.1f} mL",
        f"RMS error {np.sqrt(np.mean(errors**2)):.1f} mL",
        f"held {np.mean([o.covered for o in outcomes]):.0%}",
        *(
            f"{key} {sum(getattr(o, key) for o in outcomes)}"
            for key in ("alarms", "new_bleeds", "events", "faults", "all_clear")
        ),
    )


def table_rows(name: str, outcomes: Sequence[Outcome]) -> None:
    """Print a row for each growth."""
    for growth in sorted({o.growth for o in outcomes}):
        table_row(name, [o for o in outcomes if o.growth == growth])


def _voxel_stay(
    study: Path,
    tables: Tables,
    growths: Sequence[float],
    number: int,
    off: Sequence[int] = (),
    *,
    shared: bool = False,
) -> Outcome:
    """Play and follow a stay of a voxel patient, with each of some growths in turn.

    Some electrodes may come `off`.
    """
    player = runpy.run_path(str(BEDSIDE / "stay.py"))
    k, growth = number // len(growths), growths[number % len(growths)]
    conditions = {"squeeze": SQUEEZES[k % 3], "living": DRIFTS[k % 5], "fever": k % 2}
    frames = player["stay"](tables, number, 1e6 * growth, START / 60, **conditions)
    for minute, electrode in zip((90, 160, 170), off, strict=False):
        frames[minute:, :, electrode] *= 0
    player["write"](table := study.with_name(f"{number}.csv"), frames)
    with shared_start(study) if shared else nullcontext():
        return followed(study, table, growth)


def _ward_stay(
    study: Path, tables: Tables, number: int, growth: float = 0.0, **conditions: Any
) -> Outcome:
    """Play and follow a stay with a ward's trouble, or on another instrument."""
    player, amps = runpy.run_path(str(BEDSIDE / "ward.py")), conditions.get("amps", 280e-6)
    squeeze, table = SQUEEZES[number % 3], study.with_name(f"{number}.csv")
    frames = player["stay"](tables, number, growth=1e6 * growth, squeeze=squeeze, **conditions)
    player["write"](table, *frames, amps)
    instrument = {"currents.amplitude": amps, "noise.std": conditions.get("noise", 4e-6)}
    with shared_start((study, *instrument.values())):
        return followed(study, table, growth, **instrument, **{"currents.frequency": 2e4})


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


def reference_patient(folder: Path) -> Tables:
    """Write the study of a voxel model that shares no code with ours, and return the patient."""
    _imported(folder, "subject03")
    for name in ("electrodes.tsv", "bleed.nii.gz"):
        shutil.copyfile(BEDSIDE / name, folder / name)
    return dict(np.load(BEDSIDE / "patient.npz"))


def reference(folder: Path, count: int) -> None:
    """Follow stays of the reference patient."""
    one = partial(_voxel_stay, folder / "study.toml", reference_patient(folder))
    lossy = partial(one, (0.0, 12e-6), off=(4, 12, 20))
    table_rows("Three electrodes come off", cores.parallel_map(lossy, range(4)))
    outcomes = cores.parallel_map(partial(one, (0.0, 4.5e-6, VOLUME, 12e-6)), range(4 * count))
    table_rows(_with_prediction("subject03", folder), outcomes)


def ward(folder: Path, count: int) -> None:
    """Follow stays of the reference patient with each of a ward's troubles."""
    one = partial(_ward_stay, folder / "study.toml", reference_patient(folder))
    one(0, minutes=61)
    for index, trouble in enumerate(TROUBLES):
        for first, growth in ((0, 0.0), (count, 12e-6)):
            numbers = 1000 * (index + 1) + first + np.arange(count)
            own = partial(one, growth=growth, trouble=trouble)
            table_row(trouble, cores.parallel_map(own, numbers.tolist()))


def instruments(folder: Path, count: int) -> None:
    """Follow quiet stays on the weakest and the best instruments."""
    one = partial(_ward_stay, folder / "study.toml", reference_patient(folder))
    for index, (amps, noise) in enumerate(product((1e-4, 2e-3), (5e-7, 4e-5))):
        numbers = range(100 * (index + 1), 100 * (index + 1) + count)
        one(0, minutes=61, amps=amps, noise=noise)
        outcomes = cores.parallel_map(partial(one, amps=amps, noise=noise), numbers)
        table_row(f"{1e6 * amps:g} µA, {1e6 * noise:g} µV", outcomes)


def quiet(folder: Path, count: int) -> None:
    """Follow quiet weeks of the reference patient and of another, each as one recording.

    A frame comes every five minutes, and is the mean of five usual ones.
    """
    patients = {
        "subject03": reference_patient,
        "subject09": partial(other_patient, subject="subject09"),
    }
    for index, (name, patient_in) in enumerate(patients.items()):
        one = partial(_ward_stay, folder / name / "study.toml", patient_in(folder / name))
        one = partial(one, interval=5.0, noise=4e-6 / 5**0.5)
        one(0, minutes=61)
        numbers = range(500 + 100 * index, 500 + 100 * index + count)
        table_row(name, cores.parallel_map(partial(one, minutes=7 * 1440), numbers))


def other_patient(folder: Path, subject: str, cap: Sequence[dict[str, Any]] = ()) -> Tables:
    """Write the study of another head and bleed into a folder, and return the patient.

    Its electrodes are evenly spread, or lie at the angles of a `cap`.
    """
    network, rng = Network(_imported(folder, subject)), np.random.default_rng(int(subject[-2:]))
    _, offset, volume = (OTHERS | UNSEEN)[subject]
    first = voxel_patient.bleed(network, np.array(offset), volume, rng)
    nibabel.save(nibabel.Nifti1Image(np.uint8(first), network.affine), folder / "bleed.nii.gz")
    study = folder / "study.toml"
    if cap:  # it was made for a larger head, so its closest neighbours need smaller pads
        study.write_text(study.read_text().replace('"5 mm"', '"4.5 mm"\ngap = "0.5 mm"'))
    (even := folder / "even.toml").write_text(
        study.read_text().replace('file = "electrodes.tsv"', "count = 32")
    )
    angles = {f"electrodes.{key}": [e[key] for e in cap] for key in ("theta_deg", "phi_deg") if cap}
    layout = eit_oed.evaluate(even, folder / "even", overrides=angles)["electrodes"]
    shutil.copyfile(folder / "even/electrodes.tsv", folder / "electrodes.tsv")
    return voxel_patient.tables(network, np.array([e["scan_position"] for e in layout]), first, rng)


def others(folder: Path, count: int, heads: dict[str, Any] = OTHERS) -> None:
    """Follow the same kind of stays on voxel models of other heads, with other bleeds."""
    patients = cores.parallel_map(lambda name: other_patient(folder / name, name), list(heads))
    for index, (name, tables) in enumerate(zip(heads, patients, strict=True), 1):
        one = partial(
            _voxel_stay, folder / name / "study.toml", tables, (0.0, VOLUME, 12e-6), shared=True
        )
        numbers = range(3000 * index, 3000 * index + 3 * count)
        title = _with_prediction(f"{name}, {heads[name][0]}", folder / name)
        table_rows(title, [one(numbers[0]), *cores.parallel_map(one, numbers[1:])])


def _own_stays(folder: Path, path: Path, growth: float, count: int = 4) -> Callable[..., Outcome]:
    """Return what follows a stay of one of `count` patients, as `simulate` would make it."""
    study = loading.load(path)
    experiment, section = measurements.one_head(study, SELF), study.stay
    conductor, errors = (
        simulation.finer(experiment.conductor, SELF),
        (section.tissue_error, section.misplacement),
    )

    def examined(seed: int) -> patient.Patient:
        rng = np.random.default_rng(seed)
        head = patient.differing(conductor, experiment.design, errors, rng, SELF)
        return patient.examine(head, [], growth, rng)

    patients = cores.parallel_map(examined, range(SEED, SEED + count))
    keys = section.model_dump(exclude={"tissue_error", "misplacement"})

    def one(number: int, **changes: Any) -> Outcome:
        scenario = replace(stay.Scenario(interval=60.0, **keys), **changes)
        rng, own = np.random.default_rng([SEED, number]), patients[number // 2 % count]
        frames = stay.frames(own, scenario, experiment.setup.nuisance, experiment.noise, rng)
        numbers = experiment.setup.placement.numbering.numbers
        writer.write_frames(folder / f"{number}.csv", numbers, own.protocol, frames)
        with shared_start(number // 2 % count):
            return followed(path, folder / f"{number}.csv", scenario.growth, scenario.start)

    for number in range(0, 2 * count, 2):
        one(number, duration=3700.0, growth=0.0)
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
        table_rows(name, cores.parallel_map(partial(_eventful, one, changes), numbers))


def worn(folder: Path, count: int) -> None:
    """Follow the same kind of stays on the 16 electrodes of a design for growth."""
    eit_oed.design(GROWTH, folder / "design")
    study = folder / "worn.toml"
    study.write_text(STAY.read_text().replace("count = 32", 'file = "design/electrodes.tsv"'))
    one = partial(_eventful, _own_stays(folder, study, 20e-6), {"growth": 20e-6})
    table_rows("20 mL, on a design", cores.parallel_map(one, range(200, 200 + 2 * count)))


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
    checks = {f.__name__: f for f in (reference, others, ward, instruments, quiet)}
    checks |= {f.__name__: f for f in (simulated, worn, design)}
    checks["unseen"] = partial(others, heads=UNSEEN)
    if len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    logging.getLogger("eit_oed").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        checks[sys.argv[1]](Path(scratch), int(sys.argv[2]) if sys.argv[2:] else 40)
