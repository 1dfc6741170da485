"""`compare`: finished runs side by side."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.runs import folder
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
    """Set finished runs side by side.

    Args:
        runs: The folders of runs of `design`, `evaluate` or `adapt`.
        out: The folder for result.json and the report. None writes nothing.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result. Each of its `runs` has `sqrt_psi`, and its size `relative` to the first. Its
        `warnings` say which scores are not comparable.

    Raises:
        InputError: If a folder holds no such run.

    Example:
        ```python
        result = eit_oed.compare(["runs/twelve", "runs/sixteen"], "runs/both")
        ```
    """
    return on_root(world(comm), lambda: _compare([Path(r) for r in runs], out, force=force))


def _compare(folders: list[Path], out: PathLike | None, *, force: bool) -> Result:
    if len(folders) < 2:
        raise InputError("There is nothing to compare. Name at least two runs' folders.")
    if out is not None and Path(out).resolve() in [path.resolve() for path in folders]:
        raise InputError(f"--out {out} is one of the runs. Choose another folder.")
    results = [folder.read_result(path) for path in folders]
    with collecting_warnings() as warnings:
        rows = [_row(path, result) for path, result in zip(folders, results, strict=True)]
        for row, result in zip(rows, results, strict=True):
            reasons = [] if row is rows[0] else _differences(results[0], result, rows[0], row)
            row |= {"relative": row["sqrt_psi"] / rows[0]["sqrt_psi"], "comparable": not reasons}
            if reasons:
                logger.warning(
                    "%s is not comparable with %s: they differ in %s.",
                    *(row["folder"], rows[0]["folder"], ", ".join(reasons)),
                )
    digests = [folder.digest(path / "result.json") for path in folders]
    summary = header("compare") | {"options": {"runs": digests}}
    summary |= {"runs": rows, "warnings": warnings}
    with locked(out, summary, SELF, force=force) as place:
        if place is not None:
            from eit_oed.report import pages

            place.claim()
            files.write_text(place.path / "report.html", pages.comparison(rows, warnings))
            summary = place.complete(summary)
    return cast(Result, summary)


def _row(path: Path, result: dict[str, Any]) -> dict[str, Any]:
    if result.get("command") not in ("design", "evaluate", "adapt"):
        raise InputError(f"{path} holds no score. Name folders of design, evaluate or adapt.")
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
        }


def _differences(
    first: dict[str, Any], other: dict[str, Any], first_row: dict[str, Any], row: dict[str, Any]
) -> list[str]:
    a, b = folder.task_of(first), folder.task_of(other)
    reasons = [section for section in _SHARED if a.get(section) != b.get(section)]
    if a.get("noise", {}).get("snr_db") != b.get("noise", {}).get("snr_db"):
        reasons.append("noise.snr_db")
    noise = [r["noise_std"] / r["amplitude"] for r in (first_row, row)]
    if abs(noise[1] / noise[0] - 1) > _SAME_NOISE:
        change = f"{noise[1] / noise[0] - 1:+.0%}"
        reasons.append(f"the noise for their current ({change}; give all the same noise.std)")
    if "adapt" in (first["command"], other["command"]):
        reasons.append("the prior, which `adapt` takes from its own data")
    return reasons
