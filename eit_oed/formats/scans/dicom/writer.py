"""Writing synthetic slices as a DICOM series."""

import hashlib
from pathlib import Path

import numpy as np

from eit_oed.anatomy.ct.grid import Slices
from eit_oed.arrays import unit
from eit_oed.formats import files

_INTERCEPT = -1024


def write_series(folder: Path, slices: Slices, thicknesses: list[float]) -> None:
    """Write a file for each slice, of a patient who is plainly none."""
    from pydicom import Dataset, uid

    def decimals(values: np.typing.ArrayLike) -> list[str]:
        return [f"{value:.6f}" for value in np.ravel(values)]

    seed = ""
    for number, (image, plane) in enumerate(zip(slices.images, slices.planes, strict=True), 1):
        stored = np.clip(np.rint(image) - _INTERCEPT, 0, 4095).astype(np.uint16)
        seed = seed or hashlib.sha256(stored.tobytes()).hexdigest()
        lps, dataset = plane * [-1, -1, 1], Dataset()
        dataset.update(
            {
                "SOPClassUID": uid.CTImageStorage,
                "Modality": "CT",
                "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
                "PatientName": "Synthetic",
                "PatientID": "synthetic",
                "BodyPartExamined": "HEAD",
                "SeriesNumber": 2,
                "InstanceNumber": number,
                "ImagePositionPatient": decimals(lps[0]),
                "ImageOrientationPatient": decimals(unit(lps[[2, 1]])),
                "PixelSpacing": decimals(np.linalg.norm(lps[1:], axis=1)),
                "SliceThickness": f"{thicknesses[number - 1]:.3f}",
                "RescaleSlope": 1,
                "RescaleIntercept": _INTERCEPT,
            }
        )
        dataset.set_pixel_data(stored, "MONOCHROME2", 12)
        for key in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"):
            setattr(dataset, key, uid.generate_uid(entropy_srcs=[seed, key]))
        dataset.SOPInstanceUID = uid.generate_uid(entropy_srcs=[seed, str(number)])
        with files.writing(folder / f"{number:04}.dcm") as partial:
            dataset.save_as(partial, enforce_file_format=True)
