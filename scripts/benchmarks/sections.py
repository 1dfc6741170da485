"""Measure speed, memory and the quality of the optima: the tables of docs/performance.md.

Usage: scripts/benchmark [SECTION...]. Where there is a ratio, the commit `BASELINE` runs beside the
checkout. `tank` needs EIT_OED_DATA to name the public data folder.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from checks.instruments import TANK, import_tank
from common.runner import PUTAMEN, ROOT, STROKE, measured, row, run

import eit_oed
from benchmarks import thin_ct
from eit_oed.geometry import chart
from eit_oed.meshing import partition

BASELINE = "dd0c14c"
REFERENCE = ("head.model=hemisphere", "currents.amplitude=1", "noise.std=0.5285932")
LARGE = ("mesh.size=0.00195", "mesh.rim_size=0.0004")
WHOLE = ("head.model=adult-whole", "head.conductivity=literature")
BLEED = ROOT / "examples/haemorrhage.toml"


def baseline(folder: Path) -> Path:
    """Return a copy of the commit `BASELINE`, with its forms compiled."""
    if not (root := folder / BASELINE).exists():
        subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, root], check=True)
        subprocess.run(["git", "-C", root, "checkout", "-q", BASELINE], check=True)
        measured(["-m", "eit_oed", "doctor", "--precompile"], root=root)
    return root


def kernels(*arguments: object, ranks: int = 1, root: Path = ROOT) -> dict[str, float]:
    """Return the figures of a checkout's kernel script, with its peak memory."""
    script = "benchmarks/kernels.py" if root == ROOT else "benchmark_kernels.py"
    output, _, gb = measured([root / "scripts" / script, *arguments], ranks, root)
    return json.loads(output.splitlines()[-1]) | {"gb": gb}


def cost(result: dict[str, Any]) -> str:
    """Return a run's time and memory, and the seconds of its stages."""
    stages = ", ".join(f"{k} {s:.1f}" for k, s in result["timings"].items())
    return f"{result['seconds']:.1f} s, {result['gb']:.2f} GB ({stages})"


def compared(name: str, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Print the same run of `BASELINE` and of the checkout."""
    row(name, cost(old), cost(new), f"{old['seconds'] / new['seconds']:.2f} times faster")


def design(folder: Path) -> None:
    """The default design, as the median of three, and on a whole head."""
    roots = baseline(folder), ROOT
    pairs = [
        [run("design", STROKE, folder / f"{r.name}-{i}", root=r) for r in roots] for i in range(3)
    ]
    medians = (sorted(runs, key=lambda r: r["seconds"])[1] for runs in zip(*pairs, strict=True))
    compared("Default `design`", *medians)
    row("On `adult-whole`", cost(run("design", STROKE, folder / "whole", *WHOLE)))
    row("examples/putamen.toml", cost(run("design", PUTAMEN, folder / "putamen")))


def kernel(folder: Path) -> None:
    """One remeshed Ψ with its gradient on two meshes, and the library's quick calls."""
    row("Ψ", BASELINE, kernels("evaluate", 7, root=baseline(folder)))
    row("Ψ", kernels("evaluate", 7))
    row("Ψ on ten times the nodes", kernels("evaluate", 1, *LARGE))
    row("The library", kernels("library", 5, *WHOLE, "noise.std=2e-6"))
    row(
        "With 32 electrodes", kernels("library", 3, *WHOLE, "noise.std=2e-6", "electrodes.count=32")
    )


def tank(folder: Path) -> None:
    """A reconstruction of the measured head tank, with its variances and report."""
    options = (
        import_tank(folder),
        "--data",
        TANK / "target.csv",
        "--baseline",
        TANK / "baseline.csv",
    )
    old, new = (
        run("reconstruct", options[0], folder / f"tank-{r.name}", *options[1:], root=r)
        for r in (baseline(folder), ROOT)
    )
    compared("`reconstruct` on the tank", old, new)


def sizes(folder: Path) -> None:
    """Many readings, and many candidate sites."""
    pairs = [(m + 1, (m + 1) % 128 + 1) for m in range(128)]
    rows = [(*a, *b) for a in pairs for b in pairs if not set(a) & set(b)]
    np.savetxt(folder / "adjacent.csv", rows, "%d", ",", header="source,sink,plus,minus")
    many = (
        "electrodes.count=128",
        "electrodes.radius=0.004",
        f"currents.pattern={folder}/adjacent.csv",
    )
    row(f"`evaluate` of {len(rows)} rows", cost(run("evaluate", STROKE, folder / "many", *many)))
    angles = np.degrees(chart.to_angles(chart.spiral(2000, 0.13))).T
    np.savetxt(folder / "cap.csv", angles, "%.4f", ",", header="theta_deg,phi_deg")
    cap = f"electrodes.candidates={folder}/cap.csv"
    row("A cap of 2,000 sites", cost(run("design", STROKE, folder / "cap", cap)))


def ranks(folder: Path) -> None:
    """One linearisation of `reconstruct` on a large mesh, with its variances and lesion."""
    run("simulate", BLEED, folder / "data")
    options = "--data", folder / "data/measurements.csv", *LARGE, "tv.linearisations=1"
    os.environ["EIT_OED_CORES"] = "1"
    for count in (1, 2):
        result = run("reconstruct", BLEED, folder / f"large-{count}", *options, ranks=count)
        row(f"{result['mesh']['nodes']:,} nodes on {count} rank(s)", cost(result))
    del os.environ["EIT_OED_CORES"]


def million(_: Path) -> None:
    """One Ψ with its gradient on quadratic elements."""
    row(
        "Two ranks",
        kernels("evaluate", 1, "mesh.size=0.002", "mesh.rim_size=0.0005", "mesh.degree=2", ranks=2),
    )


def parts(_: Path) -> None:
    """The ghosts' share of all ranks' nodes, and the largest rank's nodes over the mean."""
    mesh = eit_oed.Model({"head": {"model": "adult-whole"}, "mesh": {"size": 0.0035}}).mesh
    centres = mesh.nodes[mesh.cells].mean(axis=1)
    for count in (16, 64):
        held = [len(np.unique(mesh.cells[partition.part(centres, count, i)])) for i in range(count)]
        ghosts, balance = 1 - len(mesh.nodes) / sum(held), max(held) / np.mean(held)
        row(f"{count} parts of {len(mesh.nodes):,} nodes", f"{ghosts:.0%}", f"{balance:.2f}")


def seeds(folder: Path) -> None:
    """The reduction on the reference study, for ten seeds."""
    settings = *REFERENCE, "robustness.draws=0"
    runs = (
        run("design", STROKE, folder / f"seed-{s}", *settings, f"search.seed={s}")
        for s in range(10)
    )
    row("The reference study", *sorted(f"{100 * result['reduction']:.2f} %" for result in runs))


def ct(folder: Path) -> None:
    """From a CT of 512 × 512 × 300 to a head, and on to a placement sheet."""
    scan = thin_ct.write(folder / "dicom")
    _, seconds, gb = measured(["-m", "eit_oed", "import-head", scan, "--out", folder / "ct.npz"])
    row("`import-head` of 512 × 512 × 300", f"{seconds:.1f} s, {gb:.2f} GB")
    row("`design` of its study", cost(run("design", folder / "ct.toml", folder / "sheet")))


SECTIONS: dict[str, Callable[[Path], None]] = {
    section.__name__: section
    for section in (design, kernel, tank, sizes, ranks, million, parts, seeds, ct)
}


def main(names: list[str]) -> None:
    """Run the named sections, or all, with the forms already compiled."""
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. Choose from {', '.join(SECTIONS)}.")
    measured(["-m", "eit_oed", "doctor", "--precompile"])
    with tempfile.TemporaryDirectory() as folder:
        for name in names or SECTIONS:
            SECTIONS[name](Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
