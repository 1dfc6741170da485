"""Design for three sites on each public head in $EIT_OED_DATA; `fine` compares resolutions."""

import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from common.runner import row

import eit_oed
from eit_oed.runtime import cores

SITES = ("right putamen", "left temporal lobe", "left cerebellum")
HEADS = Path(os.environ.get("EIT_OED_DATA", ""), "heads")


def study(head: Path, site: str, **sections: Any) -> dict[str, Any]:
    """Return twelve electrodes with the star at 1 mA, noise of 20 µV and measured tissues."""
    return {
        "head": {"model": head, "conductivity": "literature"},
        "roi": {"site": site},
        "noise": {"std": 2e-5},
        "robustness": {"draws": 0},
    } | sections


def layout(result: Any) -> dict[str, list[float]]:
    """Return a result's layout, as the `electrodes` of a study."""
    return {key: [e[key] for e in result["electrodes"]] for key in ("theta_deg", "phi_deg")}


def gains(folder: Path) -> None:
    """The gain over the symmetric start, and over the layout that is best on the head's dome.

    A dome holds too little of the low sites, so its ROI is the site's ball, lifted onto its bottom.
    """
    row("Head", "Scalp fit, RMS", *SITES)
    with ProcessPoolExecutor(cores.allowed(), get_context("spawn")) as pool:
        list(pool.map(partial(_one_head, folder), sorted(HEADS.glob("scatterbrains/*.nii.gz"))))


def _one_head(folder: Path, source: Path) -> None:
    name, cells = source.name.split(".")[0], []
    whole, dome = folder / f"{name}.npz", folder / f"{name}-dome.npz"
    fit = eit_oed.import_head(source, whole)["head"]["fit"]
    eit_oed.import_head(source, dome, dome=True)
    for site in SITES:
        best = eit_oed.design(study(whole, site))
        x, y, z = best["roi"]["centroid"]
        ball = {"center": [x, y, max(z, 0.0)], "radius": 0.015 if site == SITES[0] else 0.02}
        rival = layout(eit_oed.design(study(dome, site, roi=ball)))
        snug = rival | {"gap": 0.001}  # the two fits of the scalp differ a little
        score = eit_oed.evaluate(study(whole, site, electrodes=snug))["sqrt_psi"]
        cells.append(
            f"{100 * best['reduction']:.0f} %, {100 * (1 - best['sqrt_psi'] / score):.0f} %"
        )
    row(name, f"{1e3 * fit['scalp']['rms']:.2f} mm", *cells)


def fine(folder: Path) -> None:
    """A design at `standard` against one at `fine`, both scored at `fine`, on subject03."""
    head, mesh = folder / "whole.npz", {"resolution": "fine"}
    eit_oed.import_head(HEADS / "scatterbrains/subject03.nii.gz", head, force=True)
    for site in SITES:
        usual = layout(eit_oed.design(study(head, site)))
        score = eit_oed.evaluate(study(head, site, electrodes=usual, mesh=mesh))["sqrt_psi"]
        best = eit_oed.design(study(head, site, mesh=mesh))["sqrt_psi"]
        row(site, f"{100 * (score / best - 1):+.2f} %")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or ["gains"]:
            {"gains": gains, "fine": fine}[name](Path(scratch))
