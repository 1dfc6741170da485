"""Measure speed, memory and the quality of the optima: the tables of docs/performance.md.

Usage: scripts/benchmark [SECTION...]. Without any, it runs the `TARGETS` in about a quarter of an
hour. Where there is a ratio, the commit `BASELINE` runs beside the checkout. `tank` needs
EIT_OED_DATA to name the public data folder.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from checks.instruments import TANK, import_tank
from common.runner import ROOT, STROKE, measured, row, run

import eit_oed
from benchmarks import thin_ct
from eit_oed.geometry import chart
from eit_oed.meshing import tetrahedra

BASELINE, FIRST_MONITOR = "4284d84", "4e2cb2b"
REFERENCE = ("head.model=hemisphere", "currents.amplitude=1", "noise.std=0.5285932")
LARGE = ("mesh.size=0.00195", "mesh.rim_size=0.0004")
WHOLE = ("head.model=adult-whole", "head.conductivity=literature")
BLEED, STAY = ROOT / "examples/haemorrhage.toml", ROOT / "examples/stay.toml"
GROWTH = ROOT / "examples/growth.toml"


def baseline(folder: Path, commit: str = BASELINE) -> Path:
    """Return a copy of a commit, with its forms compiled."""
    if not (root := folder / commit).exists():
        subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, root], check=True)
        subprocess.run(["git", "-C", root, "checkout", "-q", commit], check=True)
        measured(["-m", "eit_oed", "doctor", "--precompile"], root=root)
    return root


def kernels(*arguments: object, ranks: int = 1, root: Path = ROOT) -> dict[str, float]:
    """Return the figures of a checkout's own kernel script, with its peak memory."""
    output, _, gb = measured([root / "scripts/benchmarks/kernels.py", *arguments], ranks, root)
    return json.loads(output.splitlines()[-1]) | {"gb": gb}


def probe(*arguments: object, ranks: int = 1, root: Path = ROOT) -> dict[str, Any]:
    """Return the figures of probes.py on a checkout."""
    output = measured([ROOT / "scripts/benchmarks/probes.py", *arguments], ranks, root)[0]
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


@contextmanager
def one_core() -> Iterator[None]:
    """Keep each process that starts in the block to one core."""
    with patch.dict(os.environ, EIT_OED_CORES="1"):
        yield


def cost(result: dict[str, Any]) -> str:
    """Return a run's time and memory."""
    return f"{result['seconds']:.1f} s, {result['gb']:.2f} GB"


def stages(result: dict[str, Any]) -> str:
    """Return the seconds of a run's stages."""
    return ", ".join(f"{k} {s:.1f}" for k, s in result["timings"].items() if k != "total")


def compared(name: str, old: dict[str, Any], new: dict[str, Any], target: float, same: str) -> None:
    """Print the same run of `BASELINE` and of the checkout. `same` compares their answers."""
    ratio = f"{old['seconds'] / new['seconds']:.2f} times faster"
    row(name, cost(old), cost(new), ratio, f"{target} times", f"{same}; {stages(new)}")


@cache
def old_design(folder: Path, study: str) -> dict[str, Any]:
    """Return the design of an example by `BASELINE`."""
    root = baseline(folder)
    return run("design", root / "examples" / study, folder / f"old-{study}", root=root)


def designs(folder: Path, name: str, study: str, target: float) -> None:
    """Compare the designs of an example, as it is at `BASELINE`."""
    old = old_design(folder, study)
    new = run("design", baseline(folder) / "examples" / study, folder / f"new-{study}")
    compared(name, old, new, target, f"√Ψ {new['sqrt_psi']:.5g} against {old['sqrt_psi']:.5g}")


def putamen(folder: Path) -> None:
    """Sixteen electrodes on a whole head."""
    designs(folder, "`examples/putamen.toml`", "putamen.toml", 1.7)


def design(folder: Path) -> None:
    """The default design."""
    designs(folder, "The default `design`", "stroke.toml", 1.3)


def ct(folder: Path) -> None:
    """From a CT of 512 × 512 × 300 to a head, and on to a placement sheet for its bleed."""
    scan = thin_ct.write(folder / "dicom")
    _, seconds, gb = measured(["-m", "eit_oed", "import-head", scan, "--out", folder / "ct.npz"])
    new = run("design", folder / "ct.toml", folder / "sheet")
    both = {"seconds": seconds + new["seconds"], "gb": max(gb, new["gb"])}
    ratio = both["seconds"] / old_design(folder, "putamen.toml")["seconds"]
    row(
        "From a CT's folder to the sheet: 32 electrodes, for the alarm",
        "",
        cost(both),
        f"{ratio:.2f} times the putamen's time at {BASELINE}",
        "",
        f"import-head {seconds:.1f}, {stages(new)}",
    )


def kernel(folder: Path) -> None:
    """One remeshed Ψ with its gradient on one core, and the same at ten times the nodes."""
    with one_core():
        small, large = (
            [kernels("evaluate", *arguments, root=root) for root in (baseline(folder), ROOT)]
            for arguments in ([5], [1, *LARGE])
        )
    for both, target in ((small, ""), (large, "14 times the row above")):
        (old, new), nodes = (figures["evaluate"] for figures in both), both[1]["nodes"]
        name = f"One remeshed Ψ with its gradient at {nodes:,.0f} nodes, on one core"
        growth = [b["evaluate"] / a["evaluate"] for a, b in zip(small, both, strict=True)]
        note = f"{growth[1]:.1f} times the row above, against {growth[0]:.1f}" if target else ""
        row(name, f"{old:.2f} s", f"{new:.2f} s", f"{old / new:.2f} times faster", target, note)


def tank(folder: Path) -> None:
    """A reconstruction of the measured head tank, with its variances and report."""
    if not TANK.exists():
        print("The tank is left out, since EIT_OED_DATA does not hold it.", file=sys.stderr)
        return
    study, tables = import_tank(folder), ("--data", TANK / "target.csv")
    tables += "--baseline", TANK / "baseline.csv"
    old, new = (
        run("reconstruct", study, folder / f"tank-{r.name}", *tables, root=r)
        for r in (baseline(folder), ROOT)
    )
    apart = np.linalg.norm(np.subtract(*(r["anomaly"]["centroid"] for r in (old, new))))
    compared("`reconstruct` on the tank", old, new, 2.2, f"anomalies {1e3 * apart:.1f} mm apart")


def reading(folder: Path) -> None:
    """A table of 360 frames of 32 electrodes."""
    old, new = (
        probe("reading", folder / "frames.csv", root=r)["seconds"] for r in (baseline(folder), ROOT)
    )
    name = "Reading 360 frames of 32 electrodes"
    row(name, f"{old:.2f} s", f"{new:.2f} s", f"{old / new:.1f} times faster", "10 times", "")


def ranks(folder: Path, root: Path = ROOT) -> None:
    """One linearisation of `reconstruct` on a large mesh, with its variances and lesion."""
    run("simulate", BLEED, data := folder / f"data-{root.name}", root=root)
    options = "--data", data / "measurements.csv", *LARGE, "tv.linearisations=1"
    with one_core():
        one, two = (
            run("reconstruct", BLEED, data / f"large-{count}", *options, ranks=count, root=root)
            for count in (1, 2)
        )
    name = f"`reconstruct` at {two['mesh']['nodes']:,} nodes on one rank, and on two"
    cells = [f"{cost(one)}; {cost(two)}", ""]
    ratio = f"{one['seconds'] / two['seconds']:.2f} times faster on two"
    row(
        name,
        *cells[:: -1 if root == ROOT else 1],
        ratio,
        "1.6 times",
        f"{stages(one)}; {stages(two)}",
    )


def old_ranks(folder: Path) -> None:
    """The same by `BASELINE`, which alone takes over ten minutes."""
    ranks(folder, baseline(folder))


def memory(folder: Path) -> None:
    """Each rank's peak in a `reconstruct` with 32 electrodes, whose Jacobians are most of it."""
    many = "electrodes.count=32"
    run("simulate", BLEED, folder / "many-data", many, "mesh.resolution=coarse")
    arguments = BLEED, folder / "many-data/measurements.csv", many, "tv.linearisations=1"
    for count in (1, 2, 4):
        with one_core(), patch.dict(os.environ, MPIR_CVAR_ENABLE_HEAVY_YIELD="1"):  # for few cores
            found = probe("memory", *arguments, "tv.steps=1", "tv.gamma=2e4", ranks=count)
        name = f"Each rank's peak memory on {count}, with 32 electrodes at {found['nodes']:,} nodes"
        peaks = ", ".join(f"{gb:.2f}" for gb in found["peaks"])
        row(name, "", f"{peaks} GB", "", "", f"{max(found['loaded']):.2f} GB of each is libraries")


def machine(_: Path) -> None:
    """The limits of one core."""
    found = probe("machine")
    flops = f"{found['double']:.1f} GFLOP/s, and {found['single']:.1f} in single precision"
    row("One core's limits", "", f"{found['bandwidth']:.1f} GB/s", "", "", flops)


def limits(_: Path) -> None:
    """The main kernels against those limits."""
    with one_core():
        print(measured([ROOT / "scripts/benchmarks/limits.py"])[0], end="")


def library(_: Path) -> None:
    """The library's quick calls, on a whole head."""
    for count in (12, 32):
        found = kernels("library", 7, *WHOLE, "noise.std=2e-6", f"electrodes.count={count}")
        row(f"`Model.jacobian()` for {count} electrodes", f"{found['jacobian']:.2f} s")
        frames = (f"{1e3 * found[key]:.0f} ms" for key in ("frame", "timed_frame"))
        row("A further frame with its image and lesion, without times and with", *frames)


def monitor(folder: Path) -> None:
    """A day with 32 electrodes, and the hour after a trip off the ward."""
    run("simulate", STAY, folder / "day", "stay.duration=24h")
    calm = "stay.duration=190min", "stay.growth=0", "stay.tissue_error=0", "stay.turns=[]"
    parts = []
    for seed, (since, until) in enumerate([(0, 4800), (7800, 1e9)]):  # each seed has its own cap
        run("simulate", STAY, folder / f"cap-{seed}", *calm, f"noise.seed={seed}")
        header, *lines = (folder / f"cap-{seed}/stay.csv").read_text().splitlines(keepends=True)
        parts += [line for line in lines if since <= float(line.split(",")[1]) < until]
    (folder / "trip.csv").write_text("".join([header, *parts]))
    for name, table in (("over a day", "day/stay.csv"), ("around a trip", "trip.csv")):
        options = "--data", folder / table, "--baseline-until", "60 min", "--force"
        both = [
            run("monitor", STAY, folder / "course", *options, root=root)
            for root in (baseline(folder, FIRST_MONITOR), ROOT)
        ]
        old, new = (1e3 * r["timings"]["frames"] / len(r["course"]["times"]) for r in both)
        row(f"`monitor` {name}", *map(cost, both))
        row("A frame of that", f"{old:.1f} ms", f"{new:.1f} ms", f"{old / new:.1f} times faster")


def many(folder: Path) -> None:
    """The monitor's start with 128 electrodes."""
    cap = "electrodes.count=128", "electrodes.radius=0.004"
    run("simulate", STAY, folder / "many", *cap, "stay.duration=15min", "stay.growth=0")
    options = "--data", folder / "many/stay.csv", "--baseline-until", "10 min"
    row("`monitor` of 128 electrodes", cost(run("monitor", STAY, folder / "start", *cap, *options)))


def planning(folder: Path) -> None:
    """Designs for growth with many electrodes, and `power`, against `FIRST_MONITOR`."""
    old = run(
        "design",
        GROWTH,
        folder / "old-32",
        "electrodes.count=32",
        root=baseline(folder, FIRST_MONITOR),
    )
    new, large = (
        run("design", GROWTH, folder / f"new-{n}", f"electrodes.count={n}") for n in (32, 64)
    )
    same = f"{1e6 * new['growth_std']:.3f} mL against {1e6 * old['growth_std']:.3f}"
    compared("A growth design of 32 electrodes", old, new, 2.5, same)
    ratio = f"{large['seconds'] / new['seconds']:.1f} times the row above"
    row("The same of 64", "", cost(large), ratio, "5 times", stages(large))
    stays = run("power", GROWTH, folder / "power", "electrodes.count=32")
    ratio = f"{stays['seconds'] / old['seconds']:.2f} times the old design"
    row("`power` with 200 stays and 32 electrodes", "", cost(stays), ratio, "1", stages(stays))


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


def million(_: Path) -> None:
    """One Ψ with its gradient on quadratic elements."""
    row(
        "Two ranks",
        kernels("evaluate", 1, "mesh.size=0.002", "mesh.rim_size=0.0005", "mesh.degree=2", ranks=2),
    )


def scaling(_: Path) -> None:
    """One Ψ with its gradient by the Krylov solver, from 100,000 to a million nodes."""
    row("Nodes", "Ranks", "Time", "Of it meshing", "Multigrid cycles", "Each rank's peak memory")
    for size, rim, ranks in ((0.00227, 0.00046, 1), (0.001, 0.000225, 1), (0.001, 0.000225, 2)):
        mesh = f"mesh.size={size}", f"mesh.rim_size={rim}", "solver.method=krylov"
        with one_core():
            found = kernels("evaluate", 3 if size > 0.002 else 1, *mesh, ranks=ranks)
        peaks = ", ".join(f"{found[f'rank {rank}']:.2f} GB" for rank in range(ranks))
        times = (f"{found[key]:.1f} s" for key in ("evaluate", "mesh"))
        row(f"{found['nodes']:,.0f}", ranks, *times, f"{found['cycles']:.0f}", peaks)


def solvers(_: Path) -> None:
    """The direct and the iterative solvers of the official build, on two meshes."""
    for settings in ((), LARGE):
        print(measured([ROOT / "scripts/benchmarks/solvers.py", *settings])[0], end="")


def parts(_: Path) -> None:
    """The ghosts' share of all ranks' nodes, and the largest rank's nodes over the mean."""
    mesh = eit_oed.Model({"head": {"model": "adult-whole"}, "mesh": {"size": 0.0035}}).mesh
    centres = mesh.nodes[mesh.cells].mean(axis=1)
    for count in (16, 64):
        held = [
            len(np.unique(mesh.cells[tetrahedra.part(centres, count, i)])) for i in range(count)
        ]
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


TARGETS = [machine, ct, putamen, design, kernel, tank, reading, monitor, memory, ranks]
SECTIONS: dict[str, Callable[[Path], None]] = {
    section.__name__: section
    for section in (
        *TARGETS,
        old_ranks,
        limits,
        library,
        many,
        planning,
        sizes,
        million,
        scaling,
        solvers,
        parts,
        seeds,
    )
}


def main(names: list[str]) -> None:
    """Run the named sections, or the targets, with the forms already compiled."""
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. Choose from {', '.join(SECTIONS)}.")
    measured(["-m", "eit_oed", "doctor", "--precompile"])
    sections = [SECTIONS[name] for name in names] or TARGETS
    if sections[0] in (*TARGETS, old_ranks):
        row("Work", BASELINE, "Now", "Ratio", "Target", "Answer; seconds of the stages")
        print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for section in sections:
            section(Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
