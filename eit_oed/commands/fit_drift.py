"""`fit-drift`: the noise and the drift of a user's own instrument and heads."""

import logging
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.bayes.drift_sources import SOURCES
from eit_oed.bayes.error_model import Nuisance
from eit_oed.bayes.noise import Noise
from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.models.drift import drift_jacobians
from eit_oed.monitoring import drift_sizes, model
from eit_oed.monitoring.drift_fit import LENGTHS, Quiet, Values
from eit_oed.monitoring.history import Block
from eit_oed.report import sentences
from eit_oed.runs import reports
from eit_oed.runs.measurements import one_head
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runs.stay.frames import paths_of
from eit_oed.runs.stay.pilot import Pilot
from eit_oed.runtime import cores, progress, stop
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.study import bedside_schema, writing
from eit_oed.study.bedside_schema import LIVING
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_LEAST_TIME, _LEAST_BLOCKS = 20 * model.MINUTE, 10
_TOO_SHORT = "Give 20 minutes and ten frames of rest or more, and better some hours."
_USUAL = LIVING | {name: source.usual for name, source in SOURCES.items()}
_OTHER = 0.2
_MISFIT = 1.4
"""A fit is bad if it misses the size of the drift by this factor, at some lag or in many modes."""


@dataclass(frozen=True, eq=False)
class _Recording:
    quiet: Quiet
    noise: Noise
    """That of one frame, in whose units `quiet` is."""
    contacts: bool
    entry: dict[str, Any]


def fit_drift(
    study: Source,
    out: PathLike | None = None,
    *,
    data: PathLike | Sequence[PathLike],
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Fit the noise and the drift to quiet recordings, and write the study with them.

    Args:
        study: The path of a study, or its content. It describes the head and the electrodes that
            the recordings are from.
        out: The folder for study.toml, result.json and the report. None writes nothing.
        data: A recording with times, as for `monitor`, or several.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result. Its `nuisance` has a `value`, an `interval` and a `state` for each key of the
        study's section of that name, and for the `noise` of one frame in volts.

    Raises:
        InputError: If the study or a recording cannot be used.

    Examples:
        >>> study = "examples/alarm.toml"
        >>> few = {"electrodes.count": 16, "mesh.resolution": "coarse"}
        >>> restless = few | {"stay.duration": "2 h", "nuisance.scalp": 0.03}
        >>> _ = eit_oed.simulate(study, "runs/pilot", overrides=restless)
        >>> fit = eit_oed.fit_drift(study, data="runs/pilot/stay.csv", overrides=few)["nuisance"]
        >>> print(f"{fit['scalp']['value']:.0%}, {fit['noise']['value']:.0e} V")
        3%, 4e-06 V
    """
    paths = paths_of(data)
    written = None if out is None else (Path(out) / "study.toml").resolve()
    if isinstance(study, str | os.PathLike) and Path(study).resolve() == written:
        raise InputError(f"{study} would be replaced by the fitted study. Choose another --out.")
    return execute(
        "fit-drift",
        study,
        out,
        lambda loaded, ranks: on_root(ranks, lambda: _read(loaded, [*paths.values()])),
        _fit,
        overrides=overrides,
        force=force,
        comm=comm,
        data=paths,
    )


def _stated(study: Study) -> bedside_schema.Nuisance:
    """Return the study's nuisance, with the living preset for what it does not give."""
    return bedside_schema.Nuisance(**study.given.get("nuisance", {}) | {"preset": "living"})


def _assumed(study: Study) -> Values:
    """Return where the fit starts. A size of zero has no logarithm, so the usual one stands in."""
    stated = _stated(study)
    keys = [key for key in _USUAL if key != "temperature"]
    return {key: getattr(stated, key) or _USUAL[key] for key in keys} | {"noise": 1.0}


def _read(study: Study, paths: list[Path]) -> list[_Recording]:
    sizes = {key: size for key, size in _assumed(study).items() if key != "noise"}
    changes: dict[str, Any] = {"nuisance": _stated(study).model_copy(update=sizes)}
    if study.noise.snr_db is None:  # it is what is being measured, so screening must not rest on it
        changes["noise"] = study.noise.model_copy(update={"std": "auto", "relative": None})
    if study.lesion.sites:  # they are what is planned for, and nobody has them all
        changes |= {"lesion": Study().lesion, "search": Study().search}
    experiment = one_head(study.model_copy(update=changes), SELF, data=True)
    return cores.parallel_map(partial(_recording, experiment, _assumed(study)), paths)


def _recording(experiment: Experiment, assumed: Values, path: Path) -> _Recording:
    pilot = Pilot(experiment, path, _TOO_SHORT)
    watch, stretches = pilot.watch, pilot.quiet_stretches()
    if unrest := pilot.told():
        logger.warning("%s is not quiet: %s. Those times are left out of the fit.", path, unrest)
    _enough(path, stretches, pilot.interval)
    assert watch.tracker is not None
    imaging, patterns = watch.imaging, watch.tracker.patterns
    forward, solution, sigma = imaging.forward, imaging.reference, imaging.calibration.conductivity
    protocol, by_length = forward.design.protocol, []
    for k, length in enumerate(LENGTHS.tolist(), 1):
        nuisance = Nuisance.of(**_USUAL | {"length": length}, living=True)
        blocks = drift_jacobians(forward, solution, sigma, nuisance, protocol, watch.baseline)
        by_length.append(blocks)
        progress.report("patterns of drift", k, len(LENGTHS))
    noise = Noise(float(np.sqrt(np.mean(patterns.deviations**2))))
    noise = noise if experiment.setup.study.noise.snr_db is None else experiment.noise
    stretches = [
        [replace(b, weight=b.weight / pilot.usual_weight) for b in run] for run in stretches
    ]
    patterns = replace(patterns, deviations=noise.deviations(watch.baseline))
    quiet = Quiet.of(patterns, by_length, stretches, assumed)
    used = _enough(path, quiet.stretches if quiet else [], pilot.interval)
    assert quiet is not None
    return _Recording(quiet, noise, bool(protocol.two_point.any()), pilot.entry(used=used))


def _enough(path: Path, stretches: list[list[Block]], interval: float) -> float:
    """Return for how long some stretches have frames, unless that is too little."""
    spans = [len(run) * np.median(np.diff([b.start for b in run])) for run in stretches if run[1:]]
    used = float(sum(spans))
    if used < _LEAST_TIME - interval or max(map(len, stretches), default=0) < _LEAST_BLOCKS:
        raise InputError(f"{path} has {used / 60:.0f} quiet minutes of whole frames. {_TOO_SHORT}")
    return used


def _fit(run: Run, recordings: list[_Recording]) -> Result:
    with run.timed("fit"):
        result = on_root(run.comm, lambda: _fitted(run.study, recordings))
    run.write(partial(reports.plan, run, result), partial(_write_study, run.study, result))
    return result


def _fitted(study: Study, recordings: list[_Recording]) -> Result:
    first, assumed, stated = recordings[0], _assumed(study), _stated(study)
    quiet = [own.quiet for own in recordings]
    for own in recordings[1:]:
        ratios = own.noise.std / first.noise.std, own.entry["interval"] / first.entry["interval"]
        if np.abs(np.log(ratios)).max() > _OTHER:
            logger.warning(
                "%s has %.2g times the noise of %s, and %.2g times its time between frames. "
                "The new study has the first recording's.",
                *(own.entry["path"], ratios[0], first.entry["path"], ratios[1]),
            )
    hours = sum(own.entry["used"] for own in recordings) / 3600
    logger.info("Fitting the sizes to %.1f hours of frames.", hours)
    contacts = any(own.contacts for own in recordings)
    found, best = drift_sizes.measure(quiet, assumed, stop.check, contacts=contacts)
    found["temperature"] = drift_sizes.unseen("temperature", stated.temperature or 0.0)
    entries = {key: asdict(found[key]) | {"assumed": getattr(stated, key)} for key in _USUAL}
    for entry in entries.values():
        if entry["state"] == "bounded" and not entry["assumed"]:  # the fit began at the usual size
            entry["value"] = entry["interval"][0]
            if not entry["value"]:
                entry["state"] = "confounded" if entry["like"] else "unseen"
        if entry["state"] in ("unseen", "confounded") and not entry["assumed"]:
            entry |= {"value": 0.0, "interval": (0.0, entry["interval"][1])}
        entry["interval"] = list(entry["interval"])
    volts = first.noise.std * np.array([found["noise"].value, *found["noise"].interval])
    given = study.noise.std if isinstance(study.noise.std, float) else None
    entries["noise"] = asdict(found["noise"]) | {
        "value": float(volts[0]),
        "interval": volts[1:].tolist(),
        "assumed": given,
    }
    if study.noise.snr_db is not None:
        entries["noise"]["snr_db"] = study.noise.snr_db - 20 * float(np.log10(found["noise"].value))

    assumed["noise"] = (given or volts[0]) / first.noise.std
    for own, frames in zip(recordings, quiet, strict=True):
        curves = drift_sizes.curves(frames.with_error(best), best, assumed | {"error": 0.0})
        unit = float(np.sqrt(np.mean(frames.readings.patterns.deviations**2)))
        for name, curve in curves.items():
            own.entry[name] = {
                k: (v if k == "lag" else unit * v).tolist() for k, v in curve.items()
            }
        in_time, by_mode = (np.abs(np.log(c["measured"] / c["fitted"])) for c in curves.values())
        own.entry["misfit"] = misfit = float(np.exp(max(in_time.max(), np.percentile(by_mode, 80))))
        if misfit > _MISFIT:
            logger.warning(
                "%s: the fit misses the drift by a factor of %.1f, at some lags or in some modes. "
                "Look at the report's chart, and plan with `power --data`, which assumes no drift.",
                *(own.entry["path"], misfit),
            )
    return {"nuisance": entries, "recordings": [own.entry for own in recordings]}


def _write_study(study: Study, result: Result, out: Path) -> None:
    content, found = study.given, result["nuisance"]
    values = {key: float(f"{entry['value']:.4g}") for key, entry in found.items()}
    noise = {k: v for k, v in content.get("noise", {}).items() if k != "relative"}
    content["noise"] = noise | {"std": values.pop("noise")}
    if "snr_db" in found["noise"]:
        content["noise"]["snr_db"] = round(max(found["noise"]["snr_db"], 0.0), 2)
    content["nuisance"] = {"preset": "living"} | values
    interval = float(f"{np.clip(result['recordings'][0]['interval'], 0.01, 3600):.4g}")
    content["monitor"] = content.get("monitor", {}) | {"interval": interval}
    notes = {f"nuisance.{key}": sentences.state(entry) for key, entry in found.items()}
    notes |= {"noise.std": "fitted, for one frame", "monitor.interval": "as in the recording"}
    names = ", ".join(Path(entry["path"]).name for entry in result["recordings"])
    title = f"Written by `eit-oed fit-drift`, from {names!r}."
    files.write_text(out / "study.toml", writing.toml(content, title, notes, study.files, out))
