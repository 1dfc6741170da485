"""Measure what designing for a real instrument gains (`gains`), the `power`, and the `tank`."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common.runner import PUTAMEN, row

import eit_oed
from eit_oed.bayes import detection
from eit_oed.models import simulation
from eit_oed.runtime.parallel import SELF
from eit_oed.study import data, loading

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


def power(_: Path, draws: int = 20_000) -> None:
    """Simulate a bleed of the least size on a finer mesh, and count how often it is detected."""
    rng = np.random.default_rng(0)
    for site in ("right putamen", "left thalamus", "right parietal lobe", "left cerebellum"):
        overrides = {
            "roi.site": site,
            "roi.radius": 0.006,
            "electrodes.count": 32,
            "nuisance.contact": 0,
        }
        experiment = data.one_head(loading.load(PUTAMEN, overrides), SELF)
        probes, protocol = experiment.setup.probes[0], experiment.design.protocol
        least = experiment.evaluations[0].whitened.least_volumes()[0]
        jacobian = experiment.forwards[0].healthy.by_nodes(np.arange(probes.changes.shape[0]))
        template = protocol.expansion() @ (jacobian @ probes.changes)[:, 0]
        around = rng.uniform(-0.02, 0.02, (200_000, 3))  # CSF does not count, and does not bleed
        tissue = experiment.body.head.is_brain(probes.points[0] + around)
        radius = np.sort(np.linalg.norm(around[tissue], axis=1))[
            round(least / 0.04**3 * len(around))
        ]
        blood = simulation.Inclusion(tuple(probes.points[0]), float(radius), 0.7, True)
        body = simulation.finer(experiment.body, SELF)
        bled, healthy = simulation.voltages(body, experiment.design, [[blood], []], SELF)
        noise = rng.normal(size=(draws, len(template)))
        scores = ((bled - healthy) / (np.sqrt(2) * experiment.noise.std) + noise) @ template
        found = np.mean(scores > detection.THRESHOLD * np.linalg.norm(template))
        size = (bled - healthy) @ template / (least * template @ template)
        row(site, f"{1e6 * least:.2f} mL", f"signal {size:.2f} of the assumed", f"{found:.0%}")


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
