"""Fit a bleed in 200 recordings with random faults, and in 200 sound ones.

Each is written as two tables, and goes through the steps of `reconstruct` that give its `lesion`.
An argument replaces the 200. Screening was tuned on other seeds than these.
"""

import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from support import WARD, table_of

import eit_oed
from eit_oed.arrays import Floats
from eit_oed.imaging.difference import Imaging
from eit_oed.models import simulation
from eit_oed.models.lesions import radius_of
from eit_oed.runs import measurements
from eit_oed.runtime import cores
from eit_oed.runtime.parallel import SELF
from eit_oed.study import lesions, loading

CENTRES = [(0.03, 0.012, 0.03), (-0.035, -0.03, 0.03), (-0.02, 0.045, 0.035), (0.025, -0.04, 0.04)]
VOLUME, NOISE, COUNT, FRAMES = 20e-6, 2e-6, 16, 8
KINDS = ("dead", "stuck", "clipped", "swapped", "sign", "spike", "empty", "short", "mark", "step")


def spoil(frames: Floats, kind: str, rng: np.random.Generator) -> None:
    """Add a fault to frames (recording, frame, pattern, electrode). The data come first."""
    (a, b), which, frame = (
        rng.choice(np.arange(1, COUNT), 2, False),
        rng.integers(2),
        rng.integers(FRAMES),
    )
    spans = [np.s_[:, :], np.s_[which, :], np.s_[which, frame:]]
    span, value = frames[spans[rng.integers(3)]], np.s_[which, frame, a - 1, b]
    match kind:
        case "dead":
            span[..., a] = 0 * span[..., a] + rng.normal(
                0, NOISE * rng.integers(2), span[..., a].shape
            )
        case "stuck":
            frames[0, frame:, :, a] = frames[1, -1, :, a]
        case "clipped":
            limit = np.nanpercentile(np.abs(frames), rng.uniform(90, 99))
            np.clip(frames, -limit, limit, out=frames)
        case "swapped":
            span[..., [a, b]] = span[..., [b, a]]
            span[..., [a - 1, b - 1], :] = span[..., [b - 1, a - 1], :]
        case "sign":
            span[..., a] *= -1
        case "spike":
            frames[value] += rng.choice([-1, 1]) * 10 ** rng.uniform(-4.5, -1)
        case "empty":
            frames[which, frame] *= 0
        case "short":
            frames[which, frame, rng.integers(1, COUNT - 2) :] = np.nan
        case "mark":
            frames[value] = rng.choice([9.9e37, -1000, 9999])
        case "step":
            before = frames[0, : rng.integers(1, FRAMES - 2)]
            before[:] = frames[1, : len(before)] + rng.normal(0, NOISE, before.shape)


def main(folder: Path, count: int) -> None:
    """Print what became of the recordings."""
    experiment = measurements.one_head(loading.load(WARD), SELF, data=True)
    scenes = [[simulation.Inclusion(x, radius_of(VOLUME), 0.7, True)] for x in CENTRES]
    conductor, read = (
        simulation.finer(experiment.conductor, SELF),
        experiment.design.protocol.currents == 0,
    )
    clean = np.full((len(CENTRES) + 1, *read.shape), np.nan)
    clean[:, read] = simulation.voltages(conductor, experiment.design, [*scenes, []], SELF)

    def trial(number: int) -> str:
        rng, scene = np.random.default_rng(2000 + number), number % len(CENTRES)
        frames = clean[[scene, -1], None] + rng.normal(0, NOISE, (2, FRAMES, *read.shape))
        kinds = rng.choice(KINDS, rng.integers(1, 4), False).tolist() if number < count else []
        for kind in sorted(kinds, key=lambda kind: (kind != "step", kind == "mark")):
            spoil(frames, kind, rng)
        paths = [
            table_of(folder / f"{number}{k}", own) for k, own in zip("ab", frames, strict=True)
        ]
        try:
            measured = measurements.read(experiment, *paths)
        except eit_oed.InputError as error:
            print(number, kinds, error)
            return "refused"
        if not kinds:
            return "sound, and something left out" if measured.screening else "sound and whole"
        own = measured.experiment
        found = Imaging(own.forwards[0], measured.data, lesions.assumptions(own.setup)).lesion()
        miss = np.inf if found is None else np.linalg.norm(found.ball.centre - CENTRES[scene])
        if found is not None and miss < 0.005 and abs(found.volume / VOLUME - 1) < 0.25:
            return "found"
        messages = [entry["message"] for entry in measured.screening]
        print(number, kinds, f"{1e3 * miss:.1f} mm", found and found.volume, messages)
        return "missed"

    print(Counter(cores.parallel_map(trial, range(2 * count))))


if __name__ == "__main__":
    logging.getLogger("eit_oed").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 200)
