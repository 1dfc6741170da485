"""`compare`: finished runs side by side."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.runs import folder, reports
from eit_oed.runs.result import Result
from eit_oed.runs.run import PathLike, collecting_warnings, header, locked, world
from eit_oed.runtime.parallel import SELF, Comm, on_root

logger = logging.getLogger(__name__)

_SHARED = ("head", "roi", "prior", "nuisance", "mesh")
"""Sections in which two studies must agree for their √Ψ to measure the same thing."""
_SAME_NOISE = 0.03


def compare(
    runs: Sequence[PathLike],
    out: PathLike | None = None,
    *,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Set finished layouts side by side, or monitored stays as a table of patients.

    Args:
        runs: The folders of runs of `design`, `evaluate` or `adapt`; or else of `monitor`.
        out: The folder for result.json and the report. None writes nothing.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result. Each of its `runs` has `sqrt_psi`, and its size `relative` to the first. Its
        `warnings` say which scores are not comparable. For stays, each has the `status` and the
        `growth` at its last frame.

    Raises:
        InputError: If a folder holds no such run.

    Examples:
        >>> small = {"electrodes": {"count": 6}, "mesh": {"resolution": "coarse"}}
        >>> for count in (6, 12):
        ...     _ = eit_oed.evaluate(small, f"runs/{count}", overrides={"electrodes.count": count})
        >>> [round(run["relative"], 1) for run in eit_oed.compare(["runs/6", "runs/12"])["runs"]]
        [1.0, 0.4]
    """
    return on_root(world(comm), lambda: _compare([Path(r) for r in runs], out, force=force))


def _compare(folders: list[Path], out: PathLike | None, *, force: bool) -> Result:
    if len(folders) < 2:
        raise InputError("There is nothing to compare. Name at least two runs' folders.")
    if out is not None and Path(out).resolve() in [path.resolve() for path in folders]:
        raise InputError(f"--out {out} is one of the runs. Choose another folder.")
    results = [folder.read_result(path) for path in folders]
    with collecting_warnings() as warnings:
        stays = [result.get("command") == "monitor" for result in results]
        if any(stays) and not all(stays):
            raise InputError(
                f"{folders[stays.index(True)]} holds a monitored stay, and "
                f"{folders[stays.index(False)]} does not. Compare stays, or else layouts."
            )
        row_of = _patient if all(stays) else _row
        rows = [row_of(path, result) for path, result in zip(folders, results, strict=True)]
        if not all(stays):
            _relate(rows, results)
    digests = [folder.digest(path / "result.json") for path in folders]
    summary = header("compare") | {"options": {"runs": digests}}
    summary |= {"runs": rows, "warnings": warnings}
    with locked(out, summary, SELF, force=force) as place:
        if place is not None:
            place.claim()
            reports.comparison(rows, warnings, place.path)
            summary = place.complete(summary)
    return cast(Result, summary)


def _row(path: Path, result: dict[str, Any]) -> dict[str, Any]:
    if result.get("command") not in ("design", "evaluate", "adapt"):
        raise InputError(
            f"{path} holds no score. Name folders of design, evaluate, adapt or monitor."
        )
    with files.reading(path / "result.json", "a finished run's result"):
        scored, study = result.get("rounds", [result])[-1], result["study"]
        return {
            "folder": str(path),
            "command": result["command"],
            "count": len(scored["electrodes"]),
            "pattern": Path(study["currents"]["pattern"]).name,
            "criterion": study["search"]["criterion"],
            "amplitude": float(np.abs(scored["currents"]).sum(axis=1).max() / 2),
            **{k: scored[k] for k in ("sqrt_psi", "sqrt_psi_prior", "noise_std", "electrodes")},
            **{k: scored.get(k) for k in ("reduction", "information", "detectable")},
            **{k: scored.get(k) for k in ("growth_std", "detectable_growth")},
        }


def _patient(path: Path, result: dict[str, Any]) -> dict[str, Any]:
    with files.reading(path / "result.json", "a monitor's result"):
        course, alarms = result["course"], result["alarms"]
        end, running = course["times"][-1], alarms and alarms[-1]["end"] is None
        status = result.get("status", "alarm" if running else "watching")  # the first had none
        blind = [
            (end if own["end"] is None else own["end"]) - own["time"]
            for own in result.get("blind", ())
        ]
        return {
            "folder": str(path),
            "command": "monitor",
            "duration": end,
            "status": status,
            "first_volume": result["first_volume"],
            "growth": None if status == "blind" else course["growth"][-1],
            "growth_interval": course["growth_interval"][-1],
            **{f"{k}_time": result[k] and result[k]["time"] for k in ("alarm", "expansion")},
            **{key: len(result[key]) for key in ("new_bleeds", "events")},
            "blind_duration": float(sum(blind)),
        }


def _relate(rows: list[dict[str, Any]], results: list[dict[str, Any]]) -> None:
    """Add to each row how its √Ψ stands to the first one's."""
    for row, result in zip(rows, results, strict=True):
        reasons = [] if row is rows[0] else _differences(results[0], result, rows[0], row)
        row |= {"relative": row["sqrt_psi"] / rows[0]["sqrt_psi"], "comparable": not reasons}
        if reasons:
            logger.warning(
                "%s is not comparable with %s in √Ψ: they differ in %s.",
                *(row["folder"], rows[0]["folder"], ", ".join(reasons)),
            )


def _differences(
    first: dict[str, Any], other: dict[str, Any], first_row: dict[str, Any], row: dict[str, Any]
) -> list[str]:
    a, b = folder.task_of(first), folder.task_of(other)
    reasons = [section for section in _SHARED if a.get(section) != b.get(section)]
    placed = [{**own.get("lesion", {}), "conductivity": None} for own in (a, b)]
    if placed[0] != placed[1] and not set(a.get("roi", ())) - {"margin"}:
        reasons.append("lesion, which is their ROI")
    if a.get("noise", {}).get("snr_db") != b.get("noise", {}).get("snr_db"):
        reasons.append("noise.snr_db")
    noise = [r["noise_std"] / r["amplitude"] for r in (first_row, row)]
    if abs(noise[1] / noise[0] - 1) > _SAME_NOISE:
        change = f"{noise[1] / noise[0] - 1:+.0%}"
        reasons.append(f"the noise for their current ({change}; give all the same noise.std)")
    if "adapt" in (first["command"], other["command"]):
        reasons.append("the prior, which `adapt` takes from its own data")
    return reasons
