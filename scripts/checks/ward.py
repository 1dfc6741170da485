"""Run the studies in examples/ward, and measure what each feature gains or costs."""

import tempfile
from pathlib import Path
from typing import Any

from common.runner import ROOT, STROKE, row

import eit_oed

REFERENCE = {"head.model": "hemisphere", "currents.amplitude": 1, "noise.std": 0.5285932}


def percent(fraction: float) -> str:
    """Format a fraction."""
    return f"{100 * fraction:.1f} %"


def main(folder: Path) -> None:
    """Print a row for each feature."""
    plain = eit_oed.design(STROKE, folder)
    quick = {"robustness.draws": 0}

    def design(name: str, **overrides: Any) -> eit_oed.Result:
        study = STROKE if name == "stroke" else ROOT / f"examples/ward/{name}.toml"
        return eit_oed.design(study, overrides=quick | overrides)

    def plain_under(name: str) -> eit_oed.Result:
        layout = {"electrodes.file": folder / "electrodes.tsv"}
        return eit_oed.evaluate(ROOT / f"examples/ward/{name}.toml", overrides=layout)

    def ratio(a: eit_oed.Result, b: eit_oed.Result) -> float:
        return a["sqrt_psi"] / b["sqrt_psi"] - 1

    found = design("wound")
    row(
        "wound",
        f"{percent(found['reduction'])} below its start",
        f"{percent(ratio(found, plain))} above plain",
    )
    found = design("cap")
    row(
        "cap",
        f"{percent(found['reduction'])} below its start",
        f"costs {percent(found['cap']['cost'])}",
    )
    row("currents", f"{percent(-ratio(design('currents'), plain))} below plain")
    gain = -ratio(design("currents", **REFERENCE), design("stroke", **REFERENCE))
    row("currents, on the reference study", f"{percent(gain)} below the best star")
    found = design("information")
    nats = (
        found["information_history"][0],
        plain_under("information")["information"],
        found["information"],
    )
    row(
        "information",
        "start {:.2f}, plain {:.2f}, D {:.2f} nats".format(*nats),
        f"{percent(ratio(found, plain))} above plain",
    )
    row(
        "nuisance",
        f"{percent(-ratio(design('nuisance'), plain_under('nuisance')))} below plain",
    )
    found = design("heads")
    row("heads", *(f"{head['name']} loses {percent(head['loss'])}" for head in found["heads"]))
    rise, lost = plain["robustness"]["rise"], plain["robustness"]["electrode_loss"]
    row("plain, misplaced", *(f"{key} {percent(value)}" for key, value in rise.items()))
    row(
        "plain, one lost",
        f"feed {percent(lost[0])}",
        f"others {percent(min(lost[1:]))} to {percent(max(lost[1:]))}",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
