"""The data of a run: read from files and checked against the model, or simulated."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes import noise
from eit_oed.bayes.noise import Noise
from eit_oed.errors import InputError
from eit_oed.formats import recording
from eit_oed.formats.files import PathLike
from eit_oed.imaging import agreement
from eit_oed.imaging.observation import Data
from eit_oed.models import simulation
from eit_oed.models.conductor import Body
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.study import instrument, lesions
from eit_oed.study.experiment import Experiment
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_SHARED_UNKNOWNS = 100_000
"""Before a search, smaller models are solved by each rank for itself. That gives every number of
ranks the same last bits, which the search would amplify."""
_NOISIER = 1.3
"""Frames that scatter so much more than the study says overrule it."""


@dataclass(frozen=True, eq=False)
class Measured:
    """Data, and the experiment that gave them."""

    experiment: Experiment
    data: Data


def one_head(
    study: Study, comm: Comm, *, designing: bool = False, data: bool = False
) -> Experiment:
    """Prepare a study of one head, for data that belong to it."""
    if len(study.head.model) > 1:
        raise study.error("head.model", "data belong to one head. Name only that one.")
    if not designing:  # data belong to the layout as it is given, wherever a search may go
        electrodes = study.electrodes.model_copy(update={"keep_out": []})
        study = study.model_copy(update={"electrodes": electrodes})
    experiment = Experiment.of(study, comm, designing=designing, data=data)
    lesions.inclusions(study, experiment.body.head)
    instrument.contacts(study, experiment.setup.placement.numbering, true=True)
    return experiment


def for_a_search(experiment: Experiment) -> Experiment:
    """Return an experiment whose imaging does not depend on the number of ranks, if it is small."""
    body, count = experiment.body, len(experiment.design.points)
    small = body.resolution.unknowns(body.head, count, body.radius) < _SHARED_UNKNOWNS
    return replace(experiment, comm=SELF) if small else experiment


def read(experiment: Experiment, data: PathLike, baseline: PathLike | None) -> Measured:
    """Read recordings, keep the readings that both have, and check them against the model."""
    study, numbering = experiment.setup.study, experiment.setup.placement.numbering
    paths = {role: Path(p) for role, p in (("data", data), ("baseline", baseline)) if p is not None}
    parts = on_root(
        experiment.comm,
        lambda: [instrument.read_recording(study, p, numbering, role) for role, p in paths.items()],
    )
    if (both := recording.on_shared_readings(parts, f"{data} and {baseline}")) is None:
        raise InputError(
            f"{data} and {baseline} have no measurement in common. "
            "Record both with the same currents and electrodes."
        )
    experiment = replace(experiment, design=replace(experiment.design, protocol=both[0].protocol))
    frames = [part.frames for part in both]
    measured = with_noise(experiment, frames, str(data))
    for path, own in reversed(list(zip(paths.values(), frames, strict=True))):
        check(measured, str(path), own.mean(axis=0))
    check_scale(measured, str(data), measured.data.volts)
    return measured


def check(measured: Measured, source: str, volts: Floats) -> None:
    """Refuse readings that cannot have come from the experiment."""
    experiment, level = measured.experiment, float(np.median(measured.data.noise.deviations))
    labels = list(
        map(experiment.setup.placement.numbering.label, range(len(experiment.design.points)))
    )
    resistance = experiment.forwards[0].healthy.resistance
    agreement.check(source, experiment.design.protocol, volts, level, resistance, labels)


def check_scale(measured: Measured, source: str, volts: Floats) -> None:
    """Refuse readings whose unit or gain is not that of the baseline, if there is one."""
    if (baseline := measured.data.baseline) is not None:
        level = float(np.median(measured.data.noise.deviations))
        agreement.check_scale(source, measured.experiment.design.protocol, volts, baseline, level)


def frames_like(experiment: Experiment, path: PathLike, role: str) -> Floats:
    """Read a file's frames, in the order of the experiment's own readings."""
    setup, protocol = experiment.setup, experiment.design.protocol
    found = on_root(
        experiment.comm,
        lambda: instrument.read_recording(setup.study, Path(path), setup.placement.numbering, role),
    )
    frames = recording.aligned(found, protocol).frames
    if np.isnan(frames).any():
        raise InputError(
            f"{path} lacks readings of the study's protocol. Name it as currents.pattern."
        )
    return frames


def with_noise(experiment: Experiment, frames: list[Floats], source: str) -> Measured:
    """Return the data of one recording, or of one and its baseline, with their noise."""
    study, means = experiment.setup.study, [own.mean(axis=0) for own in frames]
    scatter = any(np.ptp(own, axis=0).any() for own in frames)
    seen = noise.learned(frames) if scatter else None
    if study.noise.std == "auto":
        if seen is None:
            raise study.error(
                "noise.std",
                f'"auto" needs frames that differ, and {source} has none. '
                "Add a column frame, or give volts.",
            )
        found = seen
        experiment = replace(
            experiment, fixed_noise=Noise(_rms(seen.deviations) / np.sqrt(len(frames)))
        )
    else:
        found = noise.stated(experiment.noise, frames)
        if (
            seen is not None
            and max(map(len, frames)) > 3
            and (ratio := _rms(seen.deviations) / _rms(found.deviations)) > _NOISIER
        ):
            logger.warning(
                "The frames scatter and drift %.1f times as much as the study's noise allows, so "
                'their own noise is used, as with noise.std = "auto".',
                ratio,
            )
            found = seen
    return Measured(experiment, Data(means[0], found, *means[1:]))


def simulated(
    experiment: Experiment, body: Body, comm: Comm, round_number: int | None = None
) -> list[Floats]:
    """Return noisy data with the inclusions, and unless for a round of `adapt`, also without."""
    study, setup = experiment.setup.study, experiment.setup
    inclusions = lesions.inclusions(study, body.head)
    true = replace(
        experiment.design, contacts=instrument.contacts(study, setup.placement.numbering, true=True)
    )
    rng = np.random.default_rng([study.noise.seed, round_number or 1])
    clean = simulation.voltages(
        body, true, [inclusions] if round_number else [inclusions, []], comm
    )
    return [
        volts + experiment.noise.deviations(volts) * rng.normal(size=len(volts)) for volts in clean
    ]


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
