"""Measure the planning commands on voxel patients: `drift`, `promise`, `alarm` and `cap`.

They need ../reference/bedside beside $EIT_OED_DATA. A second argument is the number of recordings
or stays of each kind.
"""

import logging
import runpy
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common.runner import ROOT, row
from common.shared_start import shared_start

import eit_oed
from checks import bedside
from checks.bedside import BEDSIDE, OTHERS, Tables
from eit_oed.runtime import cores

ALARM, SITES = ROOT / "examples/alarm.toml", ROOT / "examples/sites.toml"
STRONG = {"currents.amplitude": 1.4e-3, "currents.frequency": 1e4}
TEN_TWENTY = """Cz Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 C4 T8 CP5 CP1 CP2 CP6 P7 P3
Pz P4 P8 PO3 PO4 O1 Oz O2"""
"""The usual cap of 32, fed from the vertex."""
SEED, DEEPEST = 40_000, "subject07"


def _calls(
    study: Path, tables: Tables, overrides: dict[str, Any], stays: Sequence[dict[str, Any]]
) -> list[bool]:
    """Tell for each stay whether its growth, from the baseline's end, is called in 90 minutes."""
    player, amps = (
        runpy.run_path(str(BEDSIDE / "ward.py")),
        overrides.get("currents.amplitude", 280e-6),
    )

    def one(conditions: dict[str, Any]) -> bool:
        table = study.with_name(f"{conditions['seed']}.csv")
        usual = {"start": 60, "minutes": 151, "amps": amps, "squeeze": conditions["seed"] % 5 / 4}
        player["write"](table, *player["stay"](tables, **usual | conditions), amps)
        with shared_start((study, str(overrides))):
            result = eit_oed.monitor(
                study, data=table, baseline_until="60 min", overrides=overrides
            )
        return result["alarm"] is not None

    return [one(stays[0]), *cores.parallel_map(one, stays[1:])]


def drift(folder: Path, count: int) -> None:
    """Fit six hours of the reference patient at random sizes, and monitor with and without."""
    tables, player = bedside.reference_patient(folder), runpy.run_path(str(BEDSIDE / "ward.py"))

    def one(seed: int) -> tuple[dict[str, Any], float, list[list[bool]]]:
        rng, own = np.random.default_rng(seed), folder / str(seed)
        sizes = {key: size * 5 ** rng.uniform(-1, 1) for key, size in player["USUAL"].items()}
        ward = {
            "sizes": sizes,
            "memory": 30 * 2 ** rng.uniform(-1, 1),
            "noise": 4e-6 * 2 ** rng.uniform(-1, 1),
        }
        player["write"](
            table := folder / f"pilot-{seed}.csv", *player["stay"](tables, seed, **ward)
        )
        found = eit_oed.fit_drift(folder / "study.toml", own, data=table)
        truth = sizes | {
            "shift": sizes["shift"] / 1e3,
            "time": 60 * ward["memory"],
            "noise": ward["noise"],
        }
        least = eit_oed.evaluate(own / "study.toml")["detectable_growth"]
        growths = [0, *np.minimum(1e6 * least * np.array([0.2, 0.3, 0.4, 0.55, 0.75]), 15)]
        stays = [ward | {"seed": 10 * seed + k, "growth": g} for k, g in enumerate(growths)]
        preset = {"nuisance": {"preset": "living"}, "noise.std": 4e-6}
        calls = [_calls(own / "study.toml", tables, settings, stays) for settings in (preset, {})]
        print(seed, found["warnings"], calls, file=sys.stderr)
        return {k: found["nuisance"][k] | {"truth": v} for k, v in truth.items()}, least, calls

    fits, least, calls = zip(*cores.parallel_map(one, range(SEED, SEED + count)), strict=True)
    for key in fits[0]:
        ratios = [
            own[key]["value"] / own[key]["truth"] for own in fits if own[key]["state"] == "fitted"
        ]
        held = sum(
            own[key]["interval"][0] <= own[key]["truth"] <= own[key]["interval"][1] for own in fits
        )
        row(
            key,
            f"fitted {len(ratios)}",
            *(f"{r:.2f}" for r in sorted(ratios)),
            f"held {held} of {count}",
        )
    row("detectable_growth", *(f"{1e6 * volume:.1f}" for volume in sorted(least)))
    for name, own in zip(("preset", "fitted"), np.sum(calls, axis=0), strict=True):
        row(name, f"false alarms {own[0]} of {count}", f"called {own[1:].sum()} of {5 * count}")


def promise(folder: Path, count: int) -> None:
    """Let the bleed of each voxel head grow by what `power` promises for it, at 1.4 mA."""
    makers = {"subject03": bedside.reference_patient}
    makers |= {name: partial(bedside.other_patient, subject=name) for name in OTHERS}
    patients = cores.parallel_map(lambda name: makers[name](folder / name), list(makers))
    for index, (name, tables) in enumerate(zip(makers, patients, strict=True)):
        study = folder / name / "study.toml"
        found = eit_oed.power(study, stays=80, overrides=STRONG | {"noise.seed": index})
        least = 1e6 * found["detectable_growth"]
        stays = [{"seed": SEED + 100 * index + k, "growth": least} for k in range(count)]
        called = sum(_calls(study, tables, STRONG, stays))
        row(
            name,
            f"{1e6 * found['detectable_growth_predicted']:.1f}",
            f"{least:.1f}",
            f"{called} of {count}",
        )


def alarm(folder: Path, count: int) -> None:
    """Design the first example under both criteria of growth, and put each through `power`."""
    for name in ("alarm", "growth"):
        eit_oed.design(ALARM, folder / name, overrides={"search.criterion": name})
        found = eit_oed.power(
            ALARM, stays=count, overrides={"electrodes.file": folder / name / "electrodes.tsv"}
        )
        volumes = [
            found["detectable_growth_predicted"],
            found["detectable_growth"],
            *found["detectable_growth_interval"],
        ]
        row(
            name,
            *(f"{1e6 * volume:.2f}" for volume in volumes),
            found["false_alarms"],
            found["power"],
        )


def cap(folder: Path, count: int) -> None:
    """Design one cap for eight sites, and score it against two others: the best on voxels too."""
    caps = {
        "designed": eit_oed.design(SITES),
        "even": eit_oed.evaluate(SITES),
        "10-20": eit_oed.evaluate(SITES, overrides={"electrodes.names": TEN_TWENTY.split()}),
    }
    for name, found in caps.items():
        row(
            name,
            *(f"{own['site']} {1e6 * own['detectable_growth']:.1f}" for own in found["lesions"]),
        )

    def on_voxels(name: str) -> list[int]:
        tables = bedside.other_patient(folder / name, DEEPEST, caps[name]["electrodes"])
        growths = np.repeat([1.5, 2.2, 3.3, 5], count)
        stays = [{"seed": SEED + k, "growth": growth} for k, growth in enumerate(growths)]
        called = _calls(folder / name / "study.toml", tables, STRONG, stays)
        return [int(n) for n in np.reshape(called, (-1, count)).sum(axis=1)]

    best = sorted(caps, key=lambda name: caps[name]["detectable_growth"])[:2]
    for name, called in zip(best, cores.parallel_map(on_voxels, best), strict=True):
        row(name, OTHERS[DEEPEST][0], f"called {called}, of {count} each")


if __name__ == "__main__":
    checks = {f.__name__: (f, n) for f, n in ((drift, 10), (promise, 10), (alarm, 200), (cap, 5))}
    if len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    logging.getLogger("eit_oed").setLevel(logging.ERROR)
    check, usual = checks[sys.argv[1]]
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch), int(sys.argv[2]) if sys.argv[2:] else usual)
