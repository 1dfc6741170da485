"""Measure what designing for a real instrument gains (`gains`), the `power`, and the `tank`."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common.runner import PUTAMEN, row

import eit_oed
from eit_oed.formats.recordings import writer
from eit_oed.models import simulation
from eit_oed.runs import measurements
from eit_oed.runtime.parallel import SELF
from eit_oed.study import loading

TANK = Path(os.environ.get("EIT_OED_DATA", ""), "measured/head_tank")


def gains(folder: Path) -> None:
    """Design examples/putamen.toml in four ways, and score each on its own instrument."""

    def design(name: str, overrides: dict[str, Any]) -> eit_oed.Result:
        return eit_oed.design(PUTAMEN, folder / name, overrides=overrides | {"robustness.draws": 0})

    def show(name: str, result: Any, prefix: str = "") -> None:
        least = (f"{1e6 * result['detectable' + prefix][key]:.1f}" for key in ("median", "worst"))
        row(name, f"{1e6 * result['sqrt_psi' + prefix]:.1f}", *least)

    plain = design("plain", {})
    design("all", {"currents.readings": "all", "nuisance.contact": 0})
    show("start", plain, "_initial")
    layout = {"electrodes.file": folder / "all/electrodes.tsv"}
    show("designed for all readings", eit_oed.evaluate(PUTAMEN, overrides=layout))
    show("undriven", plain)
    show("pairs", design("pairs", {"currents.pattern": "pairs"}))
    show("detect", design("detect", {"search.criterion": "detect"}))


def power(folder: Path, draws: int = 300, runs: int = 15) -> None:
    """Simulate a bleed of the least size on a finer mesh, and count how often users find it."""
    rng = np.random.default_rng(0)
    for site in ("right putamen", "left cerebellum"):
        overrides = {"roi.site": site, "roi.radius": 0.006, "electrodes.count": 20}
        overrides |= {"tv.linearisations": 1, "tv.steps": 1}  # the picture does not decide
        model, study = eit_oed.Model(PUTAMEN, overrides), loading.load(PUTAMEN, overrides)
        experiment, least = measurements.one_head(study, SELF), model.score().detectable[0]
        centre, design = experiment.setup.probes[0].points[0], experiment.design
        around = rng.uniform(-0.02, 0.02, (200_000, 3))  # CSF does not count, and does not bleed
        distances = np.linalg.norm(
            around[experiment.conductor.head.is_brain(centre + around)], axis=1
        )
        radius = np.sort(distances)[round(least / 0.04**3 * len(around))]
        blood = simulation.Inclusion(tuple(centre), float(radius), 0.7, True)
        conductor = simulation.finer(experiment.conductor, SELF)
        clean = simulation.voltages(conductor, design, [[blood], []], SELF)
        pairs = clean + rng.normal(0, experiment.noise.std, (draws, *np.shape(clean)))

        monitor = model.monitor(clean[1])  # each draw brings the noise of its own baseline
        by_monitor = sum(monitor(clean[1] + now - before).alarm for now, before in pairs)
        by_reconstruct, paths = 0, (folder / "now.csv", folder / "before.csv")
        for pair in pairs[:runs]:
            for path, volts in zip(paths, pair, strict=True):
                writer.write_table(path, range(1, 21), design.protocol, volts)
            result = eit_oed.reconstruct(
                PUTAMEN, data=paths[0], baseline=paths[1], overrides=overrides
            )
            by_reconstruct += result["lesion"] is not None
        row(
            site, f"{1e6 * least:.2f} mL", f"{by_monitor} of {draws}", f"{by_reconstruct} of {runs}"
        )


def import_tank(folder: Path) -> Path:
    """Import the measured head tank, and return its study."""
    options = {"labels": "scalp=1 skull=2 brain=3", "bottom": 1, "pitch_deg": 0}
    eit_oed.import_head(TANK / "tank_walled.nii.gz", folder / "tank.npz", **options)
    for name in ("tank.toml", "electrodes.tsv"):
        (folder / name).write_bytes((TANK / name).read_bytes())
    return folder / "tank.toml"


def tank(folder: Path) -> None:
    """Image the object from its frames, and the second half of the baseline against the first."""
    study, frames = import_tank(folder), TANK / "baseline_frames.csv"
    header, *rows = frames.read_text().splitlines()
    for name, half in (("first", rows[: len(rows) // 2]), ("second", rows[len(rows) // 2 :])):
        (folder / f"{name}.csv").write_text("\n".join([header, *half]))
    overrides = {"noise.std": "auto", "lesion.conductivity": 0.001}
    for after, before in (
        (TANK / "target_frames.csv", frames),
        (folder / "second.csv", folder / "first.csv"),
    ):
        found = eit_oed.reconstruct(study, data=after, baseline=before, overrides=overrides)
        row(after.name, *(found[key] for key in ("change_detected", "anomaly", "lesion")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or ["gains"]:
            {"gains": gains, "power": power, "tank": tank}[name](Path(scratch))
