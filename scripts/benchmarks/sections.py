"""Measure speed, memory and the quality of the optima: the table of docs/performance.md.

Usage: scripts/benchmark [SECTION...]. All sections take about 45 minutes. If EIT_OED_DATA names
the public data folder, `descent` also runs on real heads.
"""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median

from common.runner import ROOT, STROKE, measured, row, run

REFERENCE = ("head.model=hemisphere", "currents.amplitude=1", "noise.std=0.5285932")
LARGE = ("mesh.size=0.00195", "mesh.rim_size=0.0004")
BLEED = ROOT / "examples/haemorrhage.toml"
REAL_HEADS = {"subject03": "scatterbrains/subject03.nii.gz", "colin27": "colin27_tri"}


def kernels(mode: str, repeats: int, *settings: str, ranks: int = 1) -> dict[str, float]:
    """Return the timings of `kernels.py`, with its peak memory."""
    script = Path(__file__).with_name("kernels.py")
    output, _, gb = measured([script, mode, repeats, *settings], ranks)
    return json.loads(output) | {"gb": gb}


def cost(result: dict[str, float]) -> str:
    """Return a run's time and memory."""
    return f"{result['seconds']:.1f} s, {result['gb']:.2f} GB"


def ranks(folder: Path) -> None:
    """Two ranks against one."""
    starts = [
        run("design", STROKE, folder / f"ranks-{n}", ranks=n)["timings"]["starts"] for n in (1, 2)
    ]
    row(
        "Two ranks, the starts",
        f"{starts[0]:.1f} s to {starts[1]:.1f} s: {starts[0] / starts[1]:.2f} times",
    )
    one, two = (kernels("solve", 2, *LARGE, ranks=n) for n in (1, 2))
    times = f"{one['solve']:.1f} s to {two['solve']:.1f} s: {one['solve'] / two['solve']:.2f} times"
    row(f"Two ranks, a solve at {one['nodes']:,} nodes", times)


def design(folder: Path) -> None:
    """The whole default design, and its two kernels."""
    runs = [run("design", STROKE, folder / f"default-{i}") for i in range(3)]
    row("Default `design`, median of 3", cost(sorted(runs, key=lambda r: r["seconds"])[1]))
    row(
        "Its stages",
        ", ".join(f"{k} {median(r['timings'][k] for r in runs):.1f} s" for k in runs[0]["timings"]),
    )
    small = kernels("evaluate", 9)
    parts = f"{small['evaluate']:.2f} s, of which meshing {small['mesh']:.2f} s"
    row(f"One remeshed Ψ with gradient, {small['nodes']:,} nodes", parts)
    row("One fast Ψ with gradient", f"{1e3 * kernels('fast', 300)['fast']:.1f} ms")
    large = kernels("evaluate", 1, *LARGE)
    growth = [large[key] / small[key] for key in ("nodes", "evaluate", "gb")]
    row(
        "{:.1f} times the nodes".format(*growth),
        "{1:.1f} times the time, {2:.1f} times the memory".format(*growth),
    )


def adaptive(folder: Path) -> None:
    """A reconstruction with its variance and report, and a whole round."""
    run("simulate", BLEED, folder / "data")
    result = run("reconstruct", BLEED, folder / "image", "--data", folder / "data/measurements.csv")
    stages = {key: result["timings"][key] for key in ("reconstruction", "variance")}
    row(
        "`reconstruct`, 5 × 5",
        cost(result) + "".join(f"; {k} {s:.1f} s" for k, s in stages.items()),
    )
    row("One round of `adapt`, simulation included", cost(run("adapt", BLEED, folder / "round")))


def sizes(folder: Path) -> None:
    """Many electrodes, and a short prior length."""
    for setting in ("electrodes.count=32", "electrodes.count=64", "prior.length=0.01"):
        result = run("design", STROKE, folder / setting.replace("=", "-"), setting)
        row(
            f"`design` with `{setting}`",
            f"{cost(result)}; √Ψ {100 * result['reduction']:.1f} % lower",
        )


def seeds(folder: Path) -> None:
    """The reduction on the reference study, for ten seeds."""
    for name, roi in (("quadrant", []), ("upper", ["roi={z_min=0.02}"])):
        settings = (*REFERENCE, *roi, "robustness.draws=0")
        found = sorted(
            100
            * run("design", STROKE, folder / f"{name}-{s}", *settings, f"search.seed={s}")[
                "reduction"
            ]
            for s in range(10)
        )
        row(
            f"Reduction on the reference study, ROI {name}",
            " ".join(f"{r:.2f}" for r in found) + " %",
        )


def descent(folder: Path) -> None:
    """Global search against the paper's descent."""
    heads = {"adult": "adult"}
    for name, source in REAL_HEADS.items() if "EIT_OED_DATA" in os.environ else ():
        heads[name] = str(folder / f"{name}.npz")
        scan = Path(os.environ["EIT_OED_DATA"], "heads", source)
        measured(["-m", "eit_oed", "import-head", scan, "--out", heads[name]])
    for name, head in heads.items():
        fast, slow = (
            run(
                "design", STROKE, folder / f"{name}-{m}", f"head.model={head}", f"search.method={m}"
            )
            for m in ("global", "descent")
        )
        row(
            f"`global` against `descent` on {name}",
            f"{100 * fast['reduction']:.1f} % in {fast['seconds']:.0f} s against "
            f"{100 * slow['reduction']:.1f} % in {slow['seconds']:.0f} s "
            f"({len(slow['history']) - 1} steps): "
            f"{slow['seconds'] / fast['seconds']:.1f} times faster",
        )


SECTIONS: dict[str, Callable[[Path], None]] = {
    section.__name__: section for section in (ranks, design, adaptive, sizes, seeds, descent)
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
