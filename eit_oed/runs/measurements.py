"""The data of a run: read from files and checked against the model, or simulated."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes import noise
from eit_oed.bayes.design import Design
from eit_oed.bayes.error_model import Sizes
from eit_oed.bayes.noise import DataNoise, Noise
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError, listing
from eit_oed.formats.files import PathLike
from eit_oed.formats.recordings import recording
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.timeline import time_of
from eit_oed.imaging.observation import Data
from eit_oed.models import simulation
from eit_oed.models.conductor import VolumeConductor
from eit_oed.runs.stay.frames import Frames
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.screening import faults, layout_match, whole_recordings
from eit_oed.screening.left_out import Findings, Place
from eit_oed.screening.screen import Screen, usual_frame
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
    screening: list[dict[str, Any]] = field(default_factory=list)
    """What was left out of them, as in a result."""
    recorded: Protocol | None = None
    """The protocol before that."""


def one_head(
    study: Study, comm: Comm, *, designing: bool = False, data: bool = False
) -> Experiment:
    """Prepare a study of one head, for data that belong to it."""
    if len(study.head.model) > 1:
        raise study.error("head.model", "data belong to one head. Name only that one.")
    lesions.check_one_lesion(study)
    if not designing:  # data belong to the layout as it is given, wherever a search may go
        electrodes = study.electrodes.model_copy(update={"keep_out": []})
        study = study.model_copy(update={"electrodes": electrodes})
    experiment = Experiment.of(study, comm, designing=designing, data=data)
    lesions.inclusions(study, experiment.conductor.head)  # these two refuse bad input early
    instrument.contacts(study, experiment.setup.placement.numbering, true=True)
    return experiment


def true_design(experiment: Experiment) -> Design:
    """Return the design with the contacts that a simulation gives it."""
    study, numbering = experiment.setup.study, experiment.setup.placement.numbering
    return replace(experiment.design, contacts=instrument.contacts(study, numbering, true=True))


def for_a_search(experiment: Experiment) -> Experiment:
    """Return an experiment whose imaging does not depend on the number of ranks, if it is small."""
    conductor, count = experiment.conductor, len(experiment.design.points)
    unknowns = conductor.resolution.unknowns(conductor.head, count, conductor.radius)
    return replace(experiment, comm=SELF) if unknowns < _SHARED_UNKNOWNS else experiment


def read(experiment: Experiment, data: PathLike, baseline: PathLike | None) -> Measured:
    """Read recordings, keep the sound readings that both have, and check them against the model."""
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
    sources = [str(data), f"{baseline}{' as the baseline' * (baseline == data)}"][: len(both)]
    for source, part in zip(sources, both, strict=True):
        if part.unexplained:
            raise InputError(
                f"{source}: its frames differ in {listing(part.unexplained)}, so they are not "
                "averaged. Head that column time or frequency, or remove it."
            )
    screen = screen_for(experiment, sources[-1], both[-1], experiment.setup.nuisance.stated)
    findings = no_findings(experiment)
    if len(both) > 1:
        usual = usual_frame(screen.protocol, both[0].raw)
        layout_match.check_signs(
            sources[0], screen.protocol, both[0].raw[0], _resistance(experiment)
        )
        layout_match.check_scale(sources[0], screen.protocol, usual, screen.usual, screen.level)
    protocol, keep, frames = whole_recordings.screened(
        screen, dict(zip(sources, both, strict=True)), findings
    )
    for sentence in findings.sentences():
        logger.warning("%s", sentence)
    experiment = experiment.reading(protocol)
    white = None
    if experiment.setup.nuisance.living and len(longest := max(frames, key=len)) > 1:
        whole = np.full((len(longest), len(keep)), np.nan)
        whole[:, keep] = longest
        white = screen.white_noise(whole)[keep]
    measured = with_noise(experiment, frames, str(data), white)
    check(experiment, sources[0], protocol, measured.data.volts, screen.level)
    return replace(measured, screening=findings.entries(), recorded=screen.protocol)


def screen_for(experiment: Experiment, source: str, usual: Recording, changes: Sizes) -> Screen:
    """Return the screen for frames like those of a recording, unless that is not of this layout.

    The frames may differ by some `changes` of the head.
    """
    experiment = experiment.reading(usual.protocol)
    protocol, stated = usual.protocol, experiment.setup.study.noise.std != "auto"
    layout_match.tell_unused(source, protocol, labels(experiment))
    layout_match.check_signs(source, protocol, usual.raw[0], _resistance(experiment))
    white = experiment.noise if stated else None
    screen = Screen(experiment.forwards[0], protocol, usual.raw, white, changes)
    findings, sound = no_findings(experiment), np.isfinite(screen.usual)
    if sound.mean() < 0.5:
        for fault in screen.evident(usual.raw[0]) + screen.lasting:
            findings.add(fault, Place(source))
        raise whole_recordings.too_little(source, findings)
    restricted, sound = protocol.restricted(sound)
    check(experiment, source, restricted, restricted.referred(screen.usual[sound]), screen.level)
    return screen


def no_findings(experiment: Experiment) -> Findings:
    """Return an empty list of what screening leaves out."""
    return Findings(labels(experiment), experiment.setup.placement.numbering.numbers)


def labels(experiment: Experiment) -> list[str]:
    """Return what messages call the electrodes."""
    numbering = experiment.setup.placement.numbering
    return [numbering.label(m) for m in range(len(experiment.design.points))]


def check(
    experiment: Experiment, source: str, protocol: Protocol, volts: Floats, noise_level: float
) -> None:
    """Refuse readings that cannot have come from the experiment."""
    layout_match.check(
        source, protocol, volts, noise_level, _resistance(experiment), labels(experiment)
    )


def on_own_readings(experiment: Experiment, path: PathLike, role: str) -> Floats:
    """Read a file's frames in the order of the experiment's readings, with NaN for gaps."""
    setup, protocol = experiment.setup, experiment.design.protocol
    given = on_root(
        experiment.comm,
        lambda: instrument.read_recording(setup.study, Path(path), setup.placement.numbering, role),
    )
    given = recording.aligned(given, protocol)
    lacking = np.isnan(given.raw).all(axis=0)
    if lacking.mean() > 0.5:
        raise InputError(
            f"{path} lacks readings of the study's protocol. Name it as currents.pattern."
        )
    layout_match.check_signs(str(path), protocol, given.raw[0], _resistance(experiment))
    findings, model, frames = no_findings(experiment), protocol.measure(_resistance(experiment)), []
    rails = faults.rails(protocol, given.raw)[None]
    for index, raw in enumerate(given.raw):
        previous = given.raw[index - 1] if index else None
        evident = faults.evident(protocol, raw, model, previous, rails)
        for fault in evident:
            name = whole_recordings.name_of(given, index)
            lines = None if given.lines is None else given.lines[index]
            findings.add(fault, Place(str(path), name, lines))
        frames.append(Screen.without(raw, evident))
    for sentence in findings.sentences():
        logger.warning("%s", sentence)
    return protocol.referred(np.array(frames))


def times_of(experiment: Experiment, path: PathLike) -> Floats:
    """Read the time of each frame of `on_own_readings`, in seconds from the first."""
    setup, file = experiment.setup, Path(path)

    def read() -> Floats:
        frames = Frames(setup, file)
        times = np.array([time_of(frame) for frame in frames])
        if frames.mishaps.counts:
            whole = instrument.read_recording(setup.study, file, setup.placement.numbering, "data")
            if len(whole.raw) != len(times):
                raise InputError(
                    f"{path}: only {len(times)} of its {len(whole.raw)} frames can be "
                    "used, as the warnings say. Remove the others, or follow it with "
                    "eit_oed.monitor, which leaves them out."
                )
        return times - times[:1]

    return on_root(experiment.comm, read)


def with_noise(
    experiment: Experiment, frames: list[Floats], source: str, white: Floats | None = None
) -> Measured:
    """Return the data of one recording, or of one and its baseline, with their noise.

    In a living head the frames scatter by more than their noise, so `white` gives one frame's.
    """
    study, means = experiment.setup.study, [part.mean(axis=0) for part in frames]
    observed, living = None, experiment.setup.nuisance.living
    if white is not None:
        averaged = np.sqrt(sum(1 / len(part) for part in frames))
        observed = DataNoise(averaged * white, np.empty((len(white), 0)))
    elif any(np.ptp(part, axis=0).any() for part in frames) and not living:
        observed = noise.learned(frames)
    if study.noise.std == "auto":
        if observed is None:
            raise study.error(
                "noise.std",
                f'"auto" needs frames that differ, and {source} has none. '
                "Add a column frame, or give volts.",
            )
        used = observed
        level = Noise(_rms(observed.deviations) / np.sqrt(len(frames)))
        experiment = experiment.reading(experiment.design.protocol, level)
    else:
        used = noise.stated(experiment.noise, frames)
        margin = 1.0 if white is not None else noise.unseen_drift(frames)
        if (
            observed is not None
            and max(map(len, frames)) > 3
            and (ratio := _rms(observed.deviations) / _rms(used.deviations) / margin) > _NOISIER
        ):
            logger.warning(
                "The frames scatter and drift %.1f times as much as the study's noise allows, so "
                'their own noise is used, as with noise.std = "auto".',
                ratio,
            )
            used = observed
    return Measured(experiment, Data(means[0], used, *means[1:]))


def simulated(
    experiment: Experiment, conductor: VolumeConductor, comm: Comm, round_number: int | None = None
) -> list[Floats]:
    """Return noisy data with the inclusions, and unless for a round of `adapt`, also without."""
    study = experiment.setup.study
    inclusions = lesions.inclusions(study, conductor.head)
    scenes = [inclusions] if round_number else [inclusions, []]
    clean = simulation.voltages(conductor, true_design(experiment), scenes, comm)
    rng = np.random.default_rng([study.noise.seed, round_number or 1])
    return [
        volts + experiment.noise.deviations(volts) * rng.normal(size=len(volts)) for volts in clean
    ]


def _resistance(experiment: Experiment) -> Floats:
    return experiment.forwards[0].healthy.resistance


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
