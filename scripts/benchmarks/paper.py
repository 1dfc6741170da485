"""Run the paper's experiments on `adult`, and print the table of docs/paper.md.

Usage: scripts/reproduce-paper [FOLDER]. It takes about 20 minutes on two cores, and resumes.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from common.runner import ROOT, row, run

METHODS = ("descent", "global")
EXPERIMENTS = {
    "tv-quadrant": ("adapt", "--rounds", 2),
    "tv-symmetric": ("adapt",),
    "gaussian-1": ("design",),
    "gaussian-2-symmetric": ("design",),
    "gaussian-2-quadrant": ("design",),
}


def experiment(folder: Path, method: str, name: str) -> dict[str, Any]:
    """Run one experiment. The first is also scored with each electrode feeding in turn."""
    verb, *options = EXPERIMENTS[name]
    study, out = ROOT / f"examples/paper/{name}.toml", folder / method / name
    result = run(verb, study, out, *options, f"search.method={method}")
    if name == "gaussian-1":
        feeds = folder / method / "feeds"
        layouts = {"before": [], "after": [f"electrodes.file={out / 'electrodes.tsv'}"]}
        scores = [
            [
                run("evaluate", study, feeds / f"{when}-{m}", f"currents.feed={m}", *layout)[
                    "sqrt_psi"
                ]
                for m in range(1, 13)
            ]
            for when, layout in layouts.items()
        ]
        result["feeds"] = 1 - np.divide(scores[1], scores[0])
    print(f"{name} by {method}: done", file=sys.stderr)
    return result


def figures(results: dict[str, dict[str, Any]]) -> list[str]:
    """Return one method's column of the table."""

    def percent(value: float) -> str:
        return f"{100 * value:.2f} %"

    def adaptive(found: dict[str, Any]) -> str:
        miss = np.linalg.norm(np.subtract(found["anomaly"]["centroid"], centre))
        return (
            f"{percent(found['reduction'])}; {1e3 * miss:.1f} mm; {1e3 * found['true_error']:.2f}"
        )

    centre = results["tv-symmetric"]["study"]["inclusion"][0]["center"]
    first, symmetric = results["gaussian-1"], results["gaussian-2-symmetric"]
    gathered = results["gaussian-2-quadrant"]
    return [
        percent(first["reduction"]),
        f"{100 * first['feeds'].min():.2f} to {percent(first['feeds'].max())}",
        percent(symmetric["reduction"]),
        percent(gathered["reduction"]),
        percent(symmetric["sqrt_psi_initial"] / gathered["sqrt_psi_initial"] - 1),
        percent(1 - gathered["sqrt_psi"] / symmetric["sqrt_psi"]),
        adaptive(results["tv-symmetric"]["rounds"][0]),
        *map(adaptive, results["tv-quadrant"]["rounds"]),
    ]


PAPER = {
    "Gaussian test 1: reduction of √Ψ": "3.67 %",
    "The same layouts, over all feeding electrodes": "3.14 to 3.80 %",
    "Gaussian test 2, from the symmetric layout": "22.82 %",
    "Gaussian test 2, from the gathered layout": "12.34 %",
    "The symmetric start above the gathered start": "15.08 %",
    "The gathered end below the symmetric end": "1.30 %",
    "TV, from the symmetric layout": "pictures",
    "TV, from the gathered layout": "pictures",
    "TV, its second round": "pictures",
}


def main(folder: str = "runs/paper") -> None:
    """Run as many experiments at once as there are cores."""
    jobs = list(product(METHODS, EXPERIMENTS))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        done = dict(
            zip(jobs, pool.map(lambda job: experiment(Path(folder), *job), jobs), strict=True)
        )
    columns = [figures({name: done[method, name] for name in EXPERIMENTS}) for method in METHODS]
    row("Experiment", "Paper", "Descent", "Global search")
    for (name, paper), *ours in zip(PAPER.items(), *columns, strict=True):
        row(name, paper, *ours)


if __name__ == "__main__":
    main(*sys.argv[1:])
