"""Measure speed, memory and the quality of the optima: the tables of docs/performance.md.

Usage: scripts/benchmark [--against OTHER] [SECTION...]. Without sections, it runs the `USUAL` ones
in about eight minutes. OTHER is a commit, or the folder of another environment such as .venv-wheel.
Each of those rows is then measured on that too. `tank` needs EIT_OED_DATA to name the public data.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from checks.instruments import TANK, import_tank
from common.runner import OURS, PUTAMEN, ROOT, STROKE, Build, measured, row, run

import eit_oed
from benchmarks import thin_ct
from eit_oed.geometry import chart
from eit_oed.meshing import tetrahedra

REFERENCE = ("head.model=hemisphere", "currents.amplitude=1", "noise.std=0.5285932")
LARGE = ("mesh.size=0.00195", "mesh.rim_size=0.0004")
WHOLE = ("head.model=adult-whole", "head.conductivity=literature")
BLEED, STAY = ROOT / "examples/haemorrhage.toml", ROOT / "examples/stay.toml"
ALARM, GROWTH = ROOT / "examples/alarm.toml", ROOT / "examples/growth.toml"
BUILDS = [OURS]
"""Ours, and any that it is measured against."""

type Figures = dict[str, Any]


def other_build(folder: Path, name: str) -> Build:
    """Return this checkout in another environment, or a copy of a commit in this one."""
    if (python := Path(name).absolute() / "bin/python").exists():
        return Build(python=python)
    subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, folder / name], check=True)
    subprocess.run(["git", "-C", folder / name, "checkout", "-q", name], check=True)
    return Build(folder / name)


def kernels(*arguments: object, ranks: int = 1, build: Build = OURS) -> Figures:
    """Return the figures of a checkout's own kernel script, with its peak memory."""
    script = build.root / "scripts/benchmarks/kernels.py"
    output, _, gb = measured([script, *arguments], ranks, build)
    return json.loads(output.splitlines()[-1]) | {"gb": gb}


def probe(*arguments: object, ranks: int = 1, build: Build = OURS) -> Figures:
    """Return the figures of probes.py."""
    output = measured([ROOT / "scripts/benchmarks/probes.py", *arguments], ranks, build)[0]
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


@contextmanager
def one_core() -> Iterator[None]:
    """Keep each process that starts in the block to one core."""
    with patch.dict(os.environ, EIT_OED_CORES="1"):
        yield


def cost(result: Figures) -> str:
    """Return a run's time and memory."""
    return f"{result['seconds']:.3g} s" + f", {result.get('gb', 0):.2f} GB" * ("gb" in result)


def stages(result: Figures) -> str:
    """Return the seconds of a run's stages."""
    return ", ".join(f"{k} {s:.1f}" for k, s in result.get("timings", {}).items() if k != "total")


def timed(name: str, task: Callable[..., Figures], *answers: str) -> Figures:
    """Print what a task costs on each build, with some keys of its result, and return ours."""
    results = [task(build=build) for build in BUILDS]
    ratios = [f"{other['seconds'] / results[0]['seconds']:.2f} times ours" for other in results[1:]]
    same = [f"{key} {' and '.join(f'{r[key]:.5g}' for r in results)}" for key in answers]
    row(name, *map(cost, results), *ratios, *same, stages(results[0]))
    return results[0]


def command(verb: str, study: Path, out: Path, *options: object) -> Callable[..., Figures]:
    """Return a task that runs a command afresh."""
    return partial(run, verb, study, out, *options, "--force")


def design(folder: Path) -> None:
    """The default design, by the global search and by the paper's descent, and two on a head."""
    for method in ("global", "descent"):
        task = command("design", STROKE, folder / "cap", f"search.method={method}")
        timed(f"`examples/stroke.toml`, {method}", task, "reduction")
    timed("`examples/putamen.toml`", command("design", PUTAMEN, folder / "cap"), "sqrt_psi")
    timed("`examples/alarm.toml`", command("design", ALARM, folder / "cap"), "detectable_growth")


def ct(folder: Path) -> None:
    """From a CT of 512 × 512 × 300 to a head."""
    line = "-m", "eit_oed", "import-head", thin_ct.write(folder / "dicom"), "--force", "--out"

    def task(build: Build) -> Figures:
        _, seconds, gb = measured([*line, folder / "ct.npz"], build=build)
        return {"seconds": seconds, "gb": gb}

    timed("`import-head` of a CT", task)


def kernel(_: Path) -> None:
    """One remeshed Ψ with its gradient on one core, and the same at ten times the nodes."""

    def task(*arguments: object, build: Build) -> Figures:
        figures = kernels("evaluate", *arguments, build=build)
        return figures | {"seconds": figures["evaluate"]}

    with one_core():
        for arguments in ([5], [1, *LARGE]):
            timed("One remeshed Ψ with its gradient", partial(task, *arguments), "nodes")


def tank(folder: Path) -> None:
    """A reconstruction of the measured head tank, with its variances and report."""
    if not TANK.exists():
        print("The tank is left out, since EIT_OED_DATA does not hold it.", file=sys.stderr)
        return
    tables = "--data", TANK / "target.csv", "--baseline", TANK / "baseline.csv"
    task = command("reconstruct", import_tank(folder), folder / "image", *tables)
    timed("`reconstruct` on the tank", task, "misfit")


def reading(folder: Path) -> None:
    """A table of 360 frames of 32 electrodes."""
    timed("Reading 360 frames of 32 electrodes", partial(probe, "reading", folder / "frames.csv"))


def ranks(folder: Path) -> None:
    """One linearisation of `reconstruct` on a large mesh, with its variances and lesion."""
    run("simulate", BLEED, folder / "data")
    options = "--data", folder / "data/measurements.csv", *LARGE, "tv.linearisations=1"
    task = command("reconstruct", BLEED, folder / "large", *options)
    with one_core():
        for count in (1, 2):
            timed(f"`reconstruct` at 152,000 nodes on {count} ranks", partial(task, ranks=count))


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
        row(name, f"{peaks} GB", f"{max(found['loaded']):.2f} GB of each is libraries")


def peers(folder: Path) -> None:
    """The voltages and their Jacobian by each cell, here and in pyEIT, which it installs."""
    environment = folder / "pyeit"
    line = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", environment]
    subprocess.run([*line, "pyeit==1.2.4", "shapely", "trimesh"], check=True)
    with one_core():
        print(measured([ROOT / "scripts/benchmarks/peers.py", environment])[0], end="")


def machine(_: Path) -> None:
    """The limits of one core."""
    found = probe("machine")
    flops = f"{found['double']:.1f} GFLOP/s, and {found['single']:.1f} in single precision"
    row("One core's limits", f"{found['bandwidth']:.1f} GB/s", flops)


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
    """Six hours with 32 electrodes."""
    run("simulate", STAY, folder / "stay")
    options = "--data", folder / "stay/stay.csv", "--baseline-until", "60 min"
    result = timed("`monitor` of six hours", command("monitor", STAY, folder / "course", *options))
    row("A frame of that", f"{1e3 * result['timings']['frames'] / 300:.1f} ms")


def many(folder: Path) -> None:
    """The monitor's start with 128 electrodes."""
    cap = "electrodes.count=128", "electrodes.radius=0.004"
    run("simulate", STAY, folder / "many", *cap, "stay.duration=15min", "stay.growth=0")
    options = "--data", folder / "many/stay.csv", "--baseline-until", "10 min"
    row("`monitor` of 128 electrodes", cost(run("monitor", STAY, folder / "start", *cap, *options)))


def growth(folder: Path) -> None:
    """A design for growth with 32 electrodes."""
    task = command("design", GROWTH, folder / "cap", "electrodes.count=32")
    timed("A design for growth with 32 electrodes", task, "growth_std")


def planning(folder: Path) -> None:
    """The same with 64, and `power`. Older commits have no `power`, so these are ours alone."""
    large = run("design", GROWTH, folder / "cap-64", "electrodes.count=64")
    row("A design for growth with 64 electrodes", cost(large), stages(large))
    stays = run("power", GROWTH, folder / "power", "electrodes.count=32")
    row("`power` with 200 stays and 32 electrodes", cost(stays), stages(stays))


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


USUAL = [machine, design, ct, kernel, tank, reading, monitor]
FURTHER = [growth, planning, ranks, memory, many, library, sizes, million, scaling, solvers]
SECTIONS = {own.__name__: own for own in (*USUAL, *FURTHER, peers, limits, parts, seeds)}


def main() -> None:
    """Run the named sections, or the usual ones, with the forms already compiled."""
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("--against")
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"There is no section {unknown.pop()}. Choose from {', '.join(SECTIONS)}.")
    with tempfile.TemporaryDirectory() as folder:
        if given.against:
            BUILDS.append(other_build(Path(folder), given.against))
        for build in BUILDS:
            measured(["-m", "eit_oed", "doctor", "--precompile"], build=build)
        for section in [SECTIONS[name] for name in given.sections] or USUAL:
            section(Path(folder))


if __name__ == "__main__":
    main()
