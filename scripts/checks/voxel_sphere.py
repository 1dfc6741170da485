"""Show the voxel model's own error, on a sphere where our model agrees with the exact solution."""

import tempfile
from pathlib import Path

import nibabel
import numpy as np
from common import voxel_patient
from common.network import SIGMA, Network
from common.runner import row

import eit_oed
from eit_oed.arrays import Floats

RADII = np.array([90.0, 83.0, 77.0, 75.0])
"""Of scalp, skull, CSF and brain, in mm."""
MIDDLE, VOXELS = 93.7, 188


def main(folder: Path) -> None:
    """Print the voxel model's readings, and their change with all of the brain, over ours."""
    tissues = dict(zip(("scalp", "skull", "csf", "brain"), SIGMA[1:].tolist(), strict=False))
    study = {
        "head": {"model": "sphere", "radii": (RADII / 1e3).tolist(), "conductivity": tissues},
        "electrodes": {"count": 16, "radius": voxel_patient.RADIUS / 1e3, "impedance": 1500},
    }
    distance = np.linalg.norm(np.indices((VOXELS,) * 3) - MIDDLE, axis=0)
    affine = nibabel.affines.from_matvec(np.eye(3), np.full(3, -MIDDLE))
    labels = np.sum(distance[..., None] < RADII, axis=-1, dtype=np.uint8)
    nibabel.save(nibabel.Nifti1Image(labels, affine), folder / "sphere.nii")
    network, result = Network(folder / "sphere.nii"), eit_oed.evaluate(study)
    places = 1e3 * np.array([entry["position"] for entry in result["electrodes"]])
    loads, currents = voxel_patient.unit_currents(network, places), np.array(result["currents"])

    def undriven(potentials: Floats) -> Floats:
        own = potentials.reshape(currents.shape)[currents == 0].reshape(len(currents), -1)
        return own - own.mean(axis=1, keepdims=True)

    def both(factor: float) -> Floats:
        sigma = (SIGMA * [1, 1, 1, 1, factor, 1])[network.labels]
        voxels = currents @ loads.T @ voxel_patient.solve(network, sigma, loads)
        ours = eit_oed.Model(study, {"head.conductivity.brain": factor * SIGMA[4]}).voltages()
        return np.array([undriven(voxels), undriven(ours)])

    healthy = both(1.0)
    for name, pair in (("Readings", healthy), ("Their change", both(1.05) - healthy)):
        row(name, f"{np.linalg.norm(pair[0]) / np.linalg.norm(pair[1]):.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
