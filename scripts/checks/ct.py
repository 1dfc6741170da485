"""Import CTs that are simulated from the public heads in $EIT_OED_DATA, against their labels.

Sections: `segmentation`, `infarcts`, `layouts`, `posture`, `orientations`, which turns one scan to
50 random ones, and `clinical`, which puts bleeds into a real scan.
Further arguments pick heads by their numbers, as in `segmentation 09 11`.
"""

import os
import re
import shutil
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import pydicom
from common.runner import measured, row
from scipy import ndimage
from scipy.spatial.transform import Rotation

import eit_oed
from eit_oed.anatomy.ct import simulation
from eit_oed.anatomy.ct.grid import Slices
from eit_oed.anatomy.ct.tissues import segment
from eit_oed.anatomy.segmentation import sphere
from eit_oed.arrays import Floats, Ints, Mask, transform
from eit_oed.formats.heads.head_file import read_head
from eit_oed.formats.scans.dicom.writer import write_series
from eit_oed.geometry import chart, landmarks, tape, tissues

DATA = Path(os.environ.get("EIT_OED_DATA", ""))
HEADS = ("01", "03", "05", "07", "09", "11", "13", "15")
KINDS = ("none", "deep", "lobar", "skull")
FIVE = "scalp=1 skull=2 csf=3 grey=4 white=5"
VOLUMES = (5, 8, 12, 20, 30, 45, 60)
INFARCTS = (15, 25, 40, 60, 80, 100)
SEED = 2
"""The segmentation was tuned on seed 1."""
STACKS = ([5.0] * 40, [2.5] * 28 + [5.0] * 26, [4.0] * 18 + [7.0] * 18, [3.0] * 66)
"""The thicknesses of slices, in mm."""


@dataclass(frozen=True, eq=False)
class Case:
    """A head as it lay in the scanner, and its scan."""

    labels: Ints
    affine: Floats
    lesion: Mask
    slices: Slices
    thicknesses: list[float]


def simulated(
    head: str, kind: str, seed: int, *, infarct: bool = False, shown: bool = True
) -> Case:
    """Scan a head with diploë, a falx, calcifications, and a bleed in oedema or an infarct.

    An infarct that is not `shown` leaves all else as it is, down to the noise.
    """
    rng = np.random.default_rng([seed, int(head), KINDS.index(kind) + len(KINDS) * infarct])
    image: Any = nibabel.load(DATA / f"heads/scatterbrains/subject{head}.nii.gz")
    image = nibabel.as_closest_canonical(image)
    labels = np.asarray(image.dataobj).astype(np.uint8)
    cavity = labels >= 3
    middle = np.argwhere(cavity).mean(axis=0)
    order = [-1, tissues.SCALP, tissues.SKULL, tissues.CSF, tissues.GREY, tissues.WHITE]
    values = simulation.hounsfield(np.array(order)[labels])
    values[labels == 2] = rng.uniform(1100, 1600)
    values[ndimage.binary_erosion(labels == 2, iterations=2)] = rng.uniform(500, 900)
    x, y, z = (i - c for i, c in zip(np.ogrid[:256, :256, :256], middle, strict=True))
    values[cavity & (np.abs(x) < 0.9) & (np.hypot(y / 1.3, z) > 35) & (z > -10)] = 65
    for a, b, c in ((0, -18, 0), (-24, -25, 4), (24, -25, 4)):
        values[(x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < 16] = rng.uniform(150, 400)
    lesion, turn = np.zeros_like(cavity), HEADS.index(head) * 3 + KINDS.index(kind) + seed
    if infarct:
        volume = INFARCTS[(turn + HEADS.index(head) // 2) % len(INFARCTS)]
        centre = _place(cavity, middle, kind, volume, rng)
        room = (labels > 3) & (values < 60) & (x * np.sign(centre[0] - middle[0]) > 0)
        lesion = simulation.clot(room, centre, 1000 * volume, rng)
        # Every other one keeps the contrast of grey and white matter, which the rest have lost.
        dark = (values[lesion] if turn % 2 else values[lesion].mean()) - rng.uniform(10, 18)
        values[lesion] = dark if shown else values[lesion]
    elif kind != "none":
        volume = VOLUMES[turn % len(VOLUMES)]
        lesion = simulation.clot(
            cavity, _place(cavity, middle, kind, volume, rng), 1000 * volume, rng
        )
        values[ndimage.binary_dilation(lesion, iterations=3) & (labels > 3)] = 22
        mottle = ndimage.gaussian_filter(rng.normal(size=values.shape).astype(np.float32), 3)
        values[lesion] = rng.uniform(55, 75) + 3 * mottle[lesion] / mottle.std()
        labels[lesion] = 4
    values[labels > 0] += rng.uniform(-3, 10)
    lay = np.eye(4)
    lay[:3, :3] = Rotation.from_euler("xyz", rng.uniform(-12, 12, 3), degrees=True).as_matrix()
    affine, stack = lay @ image.affine, STACKS[rng.integers(len(STACKS))]
    centre, tilt, noise = transform(affine, middle), rng.uniform(0, 22), rng.uniform(3, 6)
    slices = simulation.scan(
        values, affine, centre, stack, tilt_deg=tilt, pixels=320, noise=noise, rng=rng
    )
    return Case(labels, affine, lesion, slices, stack)


def _place(cavity: Mask, middle: Floats, kind: str, volume: int, rng: Any) -> Floats:
    """Return a bleed's centre: in the basal ganglia, under the cortex, or cut by the skull."""
    if kind == "deep":
        return middle + np.array([rng.choice([-24, 24]), 12, -2])
    rays = sphere(200)
    ray = rng.choice(rays[(rays[:, 2] > 0) & (np.abs(rays[:, 0]) > 0.35)])
    line = np.rint(middle + np.arange(100)[:, None] * ray).astype(int)
    wall, radius = np.flatnonzero(cavity[tuple(line.T)])[-1], 6.2 * volume ** (1 / 3)
    return middle + ray * (wall - (radius + 9 if kind == "lobar" else radius / 2))


def thickness(bone: Mask, affine: Floats, centre: Floats) -> Floats:
    """Return how much bone each ray of the upper hemisphere goes through, in mm."""
    rays = sphere(2000)
    x = centre + rays[rays[:, 2] > 0, None] * np.arange(30, 130, 0.2)[:, None]
    index = np.moveaxis(transform(np.linalg.inv(affine), x), -1, 0)
    return 0.2 * ndimage.map_coordinates(bone, index, order=0).sum(axis=1)


def errors(case: Case, labels: Ints, affine: Floats) -> dict[str, float]:
    """Compare labels with SimNIBS's tags, in voxels of 1 mm, with a case's own."""
    centre = transform(case.affine, np.argwhere(case.labels >= 3).mean(axis=0))
    excess = thickness(labels == 4, affine, centre) - thickness(
        case.labels == 2, case.affine, centre
    )
    found = {
        "cavity": 100 * (np.isin(labels, (1, 2, 3, 9)).sum() / np.sum(case.labels >= 3) - 1),
        "csf": 100 * (np.sum(labels == 3) / np.sum(case.labels == 3) - 1),
        "skull": float(np.median(excess)),
        "skull, unsigned": float(np.median(np.abs(excess))),
        "mL": np.sum(labels == 9) / 1e3,
    }
    if case.lesion.any() and found["mL"]:
        pairs = (affine, labels == 9), (case.affine, case.lesion)
        ours, true = (transform(a, np.argwhere(mask).mean(axis=0)) for a, mask in pairs)
        found |= {"bleed": 100 * (1e3 * found["mL"] / case.lesion.sum() - 1)}
        found |= {"off": float(np.linalg.norm(ours - true))}
    return found


def _imported(case: Case, folder: Path) -> Path:
    """Import a case's DICOM folder by the command line, with no option."""
    write_series(folder / "dicom", case.slices, case.thicknesses)
    measured(["-m", "eit_oed", "import-head", folder / "dicom", "--out", folder / "ct.npz"])
    return folder / "ct.npz"


def segmentation(scratch: Path, heads: list[str]) -> None:
    """Each head without a bleed, and with two of three kinds: deep, lobar, against the skull."""
    errors_of = "Intracranial", "CSF", "Skull", "unsigned"
    row("Head", "Bleed", "Slices", *errors_of, "Found", "Off", "Openings", "Infarct")
    for head in heads:
        for kind in (k for k in KINDS if k != KINDS[1 + (HEADS.index(head) + 1) % 3]):
            case, folder = simulated(head, kind, SEED), scratch / head / kind
            openings = len(read_head(_imported(case, folder)).openings)
            image: Any = nibabel.load(folder / "ct_labels.nii.gz")
            e = errors(case, np.asarray(image.dataobj), image.affine)
            slices = " and ".join(f"{t:g}" for t in dict.fromkeys(case.thicknesses))
            bleed = (
                (f"{e['bleed']:+.1f} %", f"{e['off']:.1f} mm")
                if "off" in e
                else (f"{e['mL']:g} mL", "")
            )
            sizes = (
                f"{e['cavity']:+.1f} %",
                f"{e['csf']:+.0f} %",
                f"{e['skull']:+.1f} mm",
                f"{e['skull, unsigned']:.1f} mm",
            )
            row(
                head,
                f"{kind}, {case.lesion.sum() / 1e3:g} mL",
                f"{slices} mm",
                *sizes,
                *bleed,
                openings,
                "one" if (folder / "ct_infarct.nii.gz").exists() else "none",
            )
            shutil.rmtree(folder)


def _on_case(case: Case, path: Path) -> Ints:
    """Return a volume that the import wrote, on a case's own voxels. One that is missing is 0."""
    if not path.exists():
        return np.zeros_like(case.labels)
    image: Any = nibabel.load(path)
    matrix = np.linalg.inv(image.affine) @ case.affine
    return ndimage.affine_transform(image.dataobj, matrix, output_shape=case.labels.shape, order=0)


def infarcts(scratch: Path, heads: list[str]) -> None:
    """Each head with two infarcts of three kinds: deep, lobar, against the skull.

    The ventricles are the true CSF that lies 20 mm beneath the skull and 2 mm from any tissue.
    Their yardstick is the same scan without the infarct.
    """
    row("Head", "Infarct", "Is CSF", "Found", "Dice", "Off", "Ventricles", "without it", "Bleed")
    for head in heads:
        for kind in (k for k in KINDS[1:] if k != KINDS[1 + (HEADS.index(head) + 1) % 3]):
            case, folder = simulated(head, kind, SEED, infarct=True), scratch / head / kind
            _imported(case, folder)
            labels, found = (
                _on_case(case, folder / f"ct_{n}.nii.gz") for n in ("labels", "infarct")
            )
            deep = ndimage.distance_transform_edt(case.labels >= 3) > 20
            ventricles = deep & ndimage.binary_erosion(case.labels == 3, iterations=2)
            twin = simulated(head, kind, SEED, infarct=True, shown=False)
            plain = segment(twin.slices, False, False)
            x = transform(twin.affine, np.argwhere(ventricles).astype(float))
            off = np.subtract(*map(ndimage.center_of_mass, (found > 0, case.lesion)))
            row(
                head,
                f"{kind}, {case.lesion.sum() / 1e3:g} mL",
                f"{100 * np.mean(labels[case.lesion] == 3):.1f} %",
                f"{100 * (found.sum() / case.lesion.sum() - 1):+.0f} %",
                f"{2 * found[case.lesion].sum() / (found.sum() + case.lesion.sum()):.2f}",
                f"{np.linalg.norm(off):.1f} mm",
                f"{100 * np.mean(labels[ventricles] == 3):.1f} %",
                f"{100 * np.mean(plain.grid.at(plain.labels, x) == 3):.1f} %",
                f"{np.sum(labels == 9) / 1e3:g} mL",
            )
            shutil.rmtree(folder)


def orientations(scratch: Path, heads: list[str]) -> None:
    """The last head's scan with a deep bleed, whose header is turned to 50 random orientations.

    Where the import asks, it is given the axes that it advises for a scan that is turned.
    """
    case = simulated(heads[-1], "deep", SEED)
    images = list(case.slices.images)
    turns = Rotation.concatenate([Rotation.identity(), Rotation.random(50, rng=SEED)])
    row("Turned by", "Asked for", "Site", "Bleed", "Its place in the head", "Length", "Warnings")
    for number, turn in enumerate(turns.as_matrix()):
        folder, axes = scratch / str(number), None
        turned = replace(case.slices, images=images, planes=case.slices.planes @ turn.T)
        write_series(folder / "dicom", turned, case.thicknesses)
        try:
            result = eit_oed.import_head(folder / "dicom", folder / "ct.npz")
        except eit_oed.InputError as error:
            axes = re.findall(r"shape contradicts the header.*?give --axes (\w+)", str(error))[0]
            result = eit_oed.import_head(folder / "dicom", folder / "ct.npz", axes=axes)
        bleed = result["head"]["bleed"]
        row(
            f"{np.degrees(turns.magnitude()[number]):.0f}°",
            axes or "",
            bleed["site"],
            f"{1e6 * bleed['volume']:.2f} mL",
            ", ".join(f"{1e3 * c:.1f}" for c in bleed["center"]),
            f"{1e3 * result['head']['size'][1]:.1f} mm",
            len(result["warnings"]),
        )
        shutil.rmtree(folder)


def layouts(scratch: Path, heads: list[str]) -> None:
    """The study that the import writes, designed on the CT's head and on the true labels.

    Both layouts are scored on the true labels, with the true bleed.
    """
    row("Head", "Bleed", "Start", "From the true labels", "From the CT", "Excess")
    for head in heads:
        kind, folder = KINDS[1 + HEADS.index(head) % 3], scratch / head
        case = simulated(head, kind, SEED)
        study = _imported(case, folder).with_suffix(".toml")
        for name, values in (("labels", case.labels), ("bleed", case.lesion.view(np.uint8))):
            nibabel.save(nibabel.Nifti1Image(values, case.affine), folder / f"{name}.nii.gz")
        eit_oed.import_head(folder / "labels.nii.gz", folder / "true.npz", labels=FIVE)
        quick = {"robustness.draws": 0, "electrodes.count": 16, "currents.amplitude": 280e-6}
        quick |= {"search": {"criterion": "growth"}}
        true = quick | {"head.model": folder / "true.npz", "lesion.mask": folder / "bleed.nii.gz"}
        eit_oed.design(study, folder / "run", overrides=quick)
        designed = eit_oed.design(study, overrides=true)
        start, best = designed["growth_std_initial"], designed["growth_std"]
        placed = {"electrodes.file": folder / "run/scan_electrodes.tsv", "electrodes.gap": 0.0005}
        ours = eit_oed.evaluate(study, overrides=true | placed)["growth_std"]
        scores = (f"{1e6 * score:.3f} mL" for score in (start, best, ours))
        row(
            head,
            f"{kind}, {case.lesion.sum() / 1e3:g} mL",
            *scores,
            f"{100 * (ours / best - 1):+.1f} %",
        )


def posture(scratch: Path, heads: list[str]) -> None:
    """The sheet of 16 electrodes on each head's labels, as scanned and lying askew."""
    row("Head", "Pitch, roll, yaw", "Tape lengths change by", "10-10 sites move by", "Openings")
    for head in heads:
        image: Any = nibabel.load(DATA / f"heads/scatterbrains/subject{head}.nii.gz")
        sheets, electrodes = [], None
        for angles in ((0, 0, 0), np.random.default_rng(int(head)).integers(-25, 26, 3).tolist()):
            lay = np.eye(4)
            lay[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
            nibabel.save(nibabel.Nifti1Image(image.dataobj, lay @ image.affine), scratch / "a.nii")
            eit_oed.import_head(scratch / "a.nii", scratch / "a.npz", labels=FIVE, force=True)
            found = read_head(scratch / "a.npz")
            assert found.scan is not None
            to_first = lay.T @ found.scan.matrix
            if electrodes is None:
                electrodes = transform(to_first, found.surface(chart.spiral(16, -0.2)))
            points = found.nearest(transform(np.linalg.inv(to_first), electrodes))
            tapes = [[*line["tape"].values()] for line in tape.placement(found, points)]
            sites = transform(to_first, np.array([*landmarks.cap_sites(found).values()]))
            sheets.append((1e3 * np.array(tapes), sites))
        tapes, sites = (after - before for before, after in zip(*sheets, strict=True))
        changes = np.abs(tapes).max(), np.linalg.norm(sites, axis=1).max()
        row(head, angles, *(f"at most {mm:.1f} mm" for mm in changes), len(found.openings))


def clinical(scratch: Path, _heads: list[str]) -> None:
    """Balls of blood, painted into the slices of ct/ge_tilt with that scan's own texture."""
    row("Centre", "Blood", "Painted", "Found", "Off")
    for number, (centre, volume, level) in enumerate(PAINTED):
        (folder := scratch / str(number) / "dicom").mkdir(parents=True)
        datasets = [pydicom.dcmread(path) for path in sorted((DATA / "ct/ge_tilt").iterdir())]
        painted, middle = paint(datasets, np.array(centre, float), volume, level)
        for k, dataset in enumerate(datasets):
            dataset.save_as(folder / str(k))
        bleed = eit_oed.import_head(folder, folder.parent / "ct.npz")["head"]["bleed"]
        found = (
            ("none", "")
            if bleed is None
            else (
                f"{100 * (1e9 * bleed['volume'] / painted - 1):+.1f} %",
                f"{np.linalg.norm(bleed['scan_center'] - middle):.1f} mm",
            )
        )
        row(centre, f"{level} HU", f"{painted / 1e3:.1f} mL", *found)


PAINTED = (
    ((26, 12, 30), 5, 62),
    ((-22, 8, 30), 30, 55),
    ((38, -30, 62), 12, 70),
    ((60, -10, 45), 40, 62),
    ((22, -45, -8), 8, 62),
    ((-20, 20, 88), 20, 62),
)
"""Centres in RAS, volumes in mL, and Hounsfield units."""


def paint(datasets: list[Any], centre: Floats, volume: float, level: float) -> tuple[float, Floats]:
    """Paint the brain within a ball. Return the volume in mm³, and its centroid."""
    radius, total, moment = 6.2035 * volume ** (1 / 3), 0.0, np.zeros(3)
    axes = np.reshape(datasets[0].ImageOrientationPatient, (2, 3))[::-1] * [-1, -1, 1]
    origins = np.array([d.ImagePositionPatient for d in datasets]) * [-1, -1, 1]
    normal, pixel = np.cross(*axes), float(datasets[0].PixelSpacing[0])
    for dataset, origin, gap in zip(
        datasets, origins, np.abs(np.gradient(origins @ normal)), strict=True
    ):
        image = dataset.pixel_array.astype(float)
        x = origin + np.moveaxis(np.indices(image.shape), 0, -1) @ axes * pixel
        depths = np.linspace(-0.45, 0.45, 10) * float(dataset.SliceThickness)
        share = np.mean(
            [np.linalg.norm(x + d * normal - centre, axis=-1) < radius for d in depths], axis=0
        )
        parts = ndimage.label((image > -30) & (image < 90))[0]
        share *= parts == np.argmax(np.bincount(parts.ravel(), share.ravel())[1:]) + 1
        dataset.PixelData = np.rint(image + share * (level - 30)).astype(np.int16).tobytes()
        total, moment = total + share.sum() * gap, moment + gap * np.tensordot(share, x, 2)
    return total * pixel**2, moment / total


if __name__ == "__main__":
    every = segmentation, infarcts, layouts, posture, orientations, clinical
    sections = {section.__name__: section for section in every}
    picked = [word for word in sys.argv[1:] if word in HEADS] or list(HEADS)
    for name in [word for word in sys.argv[1:] if word not in HEADS] or sections:
        with tempfile.TemporaryDirectory() as directory:
            sections[name](Path(directory), picked)
