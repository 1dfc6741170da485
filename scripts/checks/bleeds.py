"""Fit 24 random bleeds on whole heads: as modelled, and with conductivities and electrodes off.

With $EIT_OED_DATA, half of them lie in public heads. It runs the steps of `reconstruct` that
give its `lesion`, and leaves the TV picture out.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from common.runner import row

import eit_oed
from eit_oed.geometry import atlas, discs
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import CSF, SKULL
from eit_oed.imaging.difference import Imaging
from eit_oed.imaging.lesion_fit import Ball
from eit_oed.models import simulation
from eit_oed.models.lesions import radius_of
from eit_oed.runs import measurements
from eit_oed.runtime import cores
from eit_oed.runtime.parallel import SELF
from eit_oed.study import lesions, loading

SITES = ("putamen", "thalamus", "cerebellum", "frontal lobe", "temporal lobe", "parietal lobe")
NOISE, COUNT = 2e-6, 24
STUDY = {
    "electrodes": {"count": 32, "impedance": 1500},
    "currents": {"readings": "undriven", "amplitude": 280e-6},
    "noise": {"std": NOISE},
}


def random_bleed(head: Head, number: int, rng: np.random.Generator) -> Ball:
    """Return 10 to 40 mL near one of the sites, nearly all of it inside the skull."""
    (middle,) = atlas.site(head, f"{rng.choice(['left', 'right'])} {SITES[number % len(SITES)]}")[0]
    while True:
        ball = Ball(0.9 * middle + rng.normal(0, 0.006, 3), rng.uniform(10e-6, 40e-6))
        if ball.inside(head) > 0.9 * ball.volume:
            return ball


def trial(head: str, number: int, *, wrong: bool) -> list[float]:
    """Return the miss, the volume's error, how often the intervals hold, and any false lesion."""
    study = STUDY | {"head": {"model": head, "conductivity": "literature"}}
    experiment, rng = (
        measurements.one_head(loading.load(study), SELF),
        np.random.default_rng(number),
    )
    conductor, design = simulation.finer(experiment.conductor, SELF), experiment.design
    ball, drift = random_bleed(conductor.head, number, rng), np.ones(32)
    if wrong:
        sigma, angles = conductor.conductivity.copy(), rng.uniform(0, 2 * np.pi, 32)
        sigma[[SKULL, CSF]] *= rng.choice([0.7, 1.3], 2)
        shifts = 0.002 * np.column_stack([np.cos(angles), np.sin(angles)])
        conductor, drift = replace(conductor, conductivity=sigma), 1 + 0.1 * rng.normal(size=32)
        design = design.moved(discs.displaced(conductor.head, design.points, shifts))
    blood = simulation.Inclusion(tuple(ball.centre), radius_of(ball.volume), 0.7, True)
    later = replace(design, contacts=design.contacts * drift)
    clean = simulation.voltages(conductor, later, [[blood], []], SELF)
    clean += simulation.voltages(conductor, design, [[]], SELF) if wrong else clean[1:]
    bled, healthy, before = clean + rng.normal(0, NOISE, np.shape(clean))

    measured = measurements.with_noise(experiment, [bled[None], before[None]], "")
    imaging = Imaging(experiment.forwards[0], measured.data, lesions.assumptions(experiment.setup))
    seen, truth = imaging.observation, ball.inside(conductor.head)
    false = imaging.fitter.fit(seen.projector @ seen.whitening(healthy - before)) is not None
    if (found := imaging.lesion()) is None:
        return [np.inf, 1, 0, 0, 0, false]
    (low, high), (least, most) = found.centre_interval, found.volume_interval
    return [
        1e3 * float(np.linalg.norm(found.ball.centre - ball.centre)),
        found.volume / truth - 1,
        least <= truth <= most,
        float(np.mean((low <= ball.centre) & (ball.centre <= high))),
        found.explains,
        false,
    ]


def main(folder: Path) -> None:
    """Print a row for each bleed, and a summary for each of the two conditions."""
    heads = ["adult-whole"]
    for name in ("subject03", "subject09") if "EIT_OED_DATA" in os.environ else ():
        scan = Path(os.environ["EIT_OED_DATA"], f"heads/scatterbrains/{name}.nii.gz")
        heads.append(eit_oed.import_head(scan, folder / f"{name}.npz")["head"]["file"])
    for wrong in (False, True):

        def reported(number: int, wrong: bool = wrong) -> list[float]:
            head = heads[number // len(SITES) % len(heads)]
            found = trial(head, number, wrong=wrong)
            row(Path(head).stem, SITES[number % len(SITES)], *(f"{v:.2f}" for v in found))
            return found

        miss, error, volume, centre, explains, false = np.transpose(
            cores.parallel_map(reported, range(COUNT))
        )
        print(
            f"{'Off' if wrong else 'As modelled'}: median miss {np.median(miss):.1f} mm, "
            f"{np.sum(miss <= 10)} within 10 mm, median volume error {np.median(abs(error)):.0%}; "
            f"the intervals hold {volume.sum():.0f} volumes and {centre.mean():.0%} of the "
            f"coordinates; {explains.sum():.0f} explain their data; {false.sum():.0f} false lesions"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
