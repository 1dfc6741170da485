"""From a study to the contacts and the protocol of its instrument."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes import protocol
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError
from eit_oed.formats import eidors
from eit_oed.formats.electrodes.numbering import ABSENT, Numbering
from eit_oed.formats.recordings import recording, sciospec, table_frames
from eit_oed.formats.recordings.log import frames_of
from eit_oed.formats.recordings.recording import Recording
from eit_oed.geometry.discs import contact_impedance
from eit_oed.study import schema, unit_checks
from eit_oed.study.electrodes import index_of
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)


def contacts(study: Study, numbering: Numbering, *, true: bool = False) -> Floats:
    """Return each peak contact conductance: as assumed, or the `true` one of a simulation."""
    simulated = true and bool(study.simulation.contact or study.simulation.impedance)
    name = "simulation" if simulated else "electrodes"
    section = study.simulation if simulated else study.electrodes
    given, count = np.array(section.impedance or section.contact, dtype=float), len(numbering.names)
    if len(given) == numbering.last:
        given = given[np.array(numbering.numbers) - 1]
    if len(given) not in (1, count):
        key = f"{name}.{'impedance' if section.impedance else 'contact'}"
        raise study.error(key, f"there are {len(given)} values. Give one, or {numbering.last}.")
    peaks = contact_impedance(given, study.electrodes.radius) if section.impedance else given
    return np.resize(peaks, count)


def protocol_of(study: Study, numbering: Numbering) -> Protocol:
    """Return what the study drives and reads. A search for the currents starts from the star."""
    section, count = study.currents, len(numbering.names)
    undriven = section.readings == "undriven"
    if undriven and count < 4:
        raise study.error("currents.readings", '"undriven" needs four electrodes. Add some.')
    first_is_absent = section.feed == 1 and numbering.find(1) == ABSENT
    feed = 0 if first_is_absent else index_of(study, "currents.feed", section.feed, numbering)
    if section.pattern not in schema.PATTERNS:
        return read_recording(study, Path(section.pattern), numbering, role=None).protocol
    if section.pattern == "adjacent":
        currents = protocol.adjacent(count, section.amplitude)
    else:
        currents = protocol.star(count, section.amplitude, feed)
        if first_is_absent:
            logger.warning("Electrode 1 is left out, so %s feeds the star.", numbering.label(0))
    unit_checks.check_current(study, "currents.amplitude", section.amplitude)
    return Protocol(currents, undriven=undriven)


def check_chosen(study: Study) -> None:
    """Warn that currents which a search would choose are the star's, where there is no search."""
    if study.currents.pattern in ("pairs", "optimal"):
        logger.warning(
            'currents.pattern = "%s" is chosen by a design, so the star is scored here. '
            "For a design's own currents, give its protocol.csv as currents.pattern.",
            study.currents.pattern,
        )


def read_recording(study: Study, path: Path, numbering: Numbering, role: str | None) -> Recording:
    """Read a file of any kind as the `role` "data" or "baseline", or without one as a protocol."""
    section, suffix = study.currents, path.suffix.lower()
    if path.is_dir() and not sciospec.frames_in(path):
        log = frames_of(path, numbering, section.amplitude, section.frequency, follow=False)
        if (joined := recording.concatenated(list(filter(None, log)), path)) is None:
            raise InputError(f"The tables of {path} have no reading in common. Keep one setup's.")
        found = joined
    elif path.is_dir() or suffix == ".eit":
        found = sciospec.read_frames(path, numbering, section.frequency)
    elif suffix == ".mat":
        found = eidors.read_recording(path, numbering, role)
    else:
        found = table_frames.read_table(
            path, numbering, section.amplitude, measured=bool(role), frequency=section.frequency
        )
    return as_studied(study, path, replace(found, raw=found.raw * volts_factor(study)))


def volts_factor(study: Study) -> float:
    """Return what takes a file's volts to the convention, peak or rms, of its current."""
    current = study.currents.current_as or "peak"
    if study.currents.volts_as in (None, current):
        return 1.0
    return {"peak": 2**0.5, "rms": 2**-0.5}[current]


def as_studied(study: Study, path: Path | str, found: Recording) -> Recording:
    """Check a recording's current, and keep the readings that the study uses."""
    unit_checks.check_current(study, str(path), found.protocol.amplitude)
    if study.currents.readings != "undriven":
        return found
    if (undriven := recording.restricted(found, found.protocol.currents == 0)) is None:
        raise InputError(f'{path} reads only driven electrodes. Set currents.readings = "all".')
    if dropped := found.raw.shape[1] - undriven.raw.shape[1]:
        logger.warning(
            "%s: %d readings of driven electrodes are left out, for currents.readings.",
            *(path, dropped),
        )
    return undriven if dropped else found
