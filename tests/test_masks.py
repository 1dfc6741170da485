"""Masks and labelled volumes, each in its stated space."""

import nibabel
import nrrd
import numpy as np
import pytest

from eit_oed import InputError
from eit_oed.arrays import transform
from eit_oed.formats.heads.segmentations import read_anatomy
from eit_oed.formats.scans import volumes
from eit_oed.formats.scans.masks import read_mask
from eit_oed.geometry import regions
from eit_oed.geometry.frames import Scan

pytestmark = pytest.mark.quick

pytestmark = pytest.mark.filterwarnings("ignore:datetime.datetime.utcnow")  # in nrrd.write

AFFINE = np.array([[0, 2, 0, -10], [-2, 0, 0, 50], [0, 0, 2, -15], [0, 0, 0, 1.0]])
MIDDLE, SCAN = np.array([30.0, 12.0, 21.0]), Scan(np.eye(4), "mm")
DETACHED = """\
NRRD0005
type: uchar
encoding: raw
dimension: 3
sizes: 40 40 36
space: RAS
space directions: (0,-2,0) (2,0,0) (0,0,2)
space origin: (-10,50,-15)
data file: all.raw
"""


def ball(affine=AFFINE, shape=(40, 40, 36), radius=13.0):
    x = transform(affine, np.moveaxis(np.indices(shape), 0, -1))
    return (np.linalg.norm(x - MIDDLE, axis=-1) < radius).astype(np.uint8)


def saved(path, values, affine=AFFINE, code="scanner", unit="mm"):
    image = nibabel.Nifti1Image(values, None)
    image.set_sform(affine, code)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


def assert_is_the_ball(path, scan=SCAN, grid=AFFINE):
    mask, affine = read_mask("roi.mask", path, scan)
    np.testing.assert_allclose(transform(affine, np.argwhere(mask)).mean(axis=0), MIDDLE, atol=0.2)
    assert mask.sum() * abs(np.linalg.det(affine)) == pytest.approx(8 * ball(grid).sum())


def nrrd_header(space, signs, scale=1.0):
    turned = scale * np.array(signs)[:, None] * AFFINE[:3]
    return {"space": space, "space directions": turned[:, :3].T, "space origin": turned[:, 3]}


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("a.nrrd", nrrd_header("left-posterior-superior", [-1, -1, 1])),
        ("a.nrrd", nrrd_header("RAS", [1, 1, 1]) | {"encoding": "raw"}),
        ("a.nhdr", nrrd_header("LAS", [-1, 1, 1], 0.1) | {"space units": ["cm"] * 3}),
    ],
)
def test_nrrd_in_any_space(tmp_path, caplog, name, header):
    nrrd.write(str(tmp_path / name), ball(), header)
    assert_is_the_ball(tmp_path / name)
    assert caplog.text == ""


def test_slicers_overlapping_segments(tmp_path):
    header = nrrd_header("left-posterior-superior", [-1, -1, 1])
    header["space directions"] = np.vstack([np.full(3, np.nan), header["space directions"]])
    header["kinds"] = ["list", "domain", "domain", "domain"]
    for n in range(2):
        header |= {f"Segment{n}_Layer": str(n), f"Segment{n}_LabelValue": "1"}
    nrrd.write(str(path := tmp_path / "a.seg.nrrd"), np.array([ball(radius=6), ball()]), header)
    assert_is_the_ball(path)
    labels = volumes.read_volume(path, "labels").values
    np.testing.assert_array_equal(labels, 2 * ball() - ball(radius=6))


def test_a_damaged_nrrd_header_is_not_quoted(tmp_path):
    (tmp_path / "a.nrrd").write_text("NRRD0004\nZzname Zzgiven\n\n")
    with pytest.raises(InputError, match=r"a\.nrrd cannot be read") as error:
        volumes.read_volume(tmp_path / "a.nrrd", "a CT")
    assert "Zz" not in str(error.value)


def test_microns(tmp_path):
    affine = np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE
    assert_is_the_ball(saved(tmp_path / "a.nii", ball(), affine, unit="micron"))


@pytest.mark.parametrize(("around", "within"), [(1, 2), (255, 7), (-1024, 1)])
def test_a_value_that_fills_the_border_is_background(tmp_path, around, within):
    assert_is_the_ball(saved(tmp_path / "a.nii", np.where(ball(), within, around).astype(np.int16)))


@pytest.mark.parametrize("around", [(0, 0, 0), (255, 255, 255)])
def test_colours(tmp_path, around):
    rgb = np.where(ball()[..., None], (200, 0, 30), around).astype(np.uint8)
    assert_is_the_ball(saved(tmp_path / "a.nii", rgb.view([(c, "u1") for c in "RGB"])[..., 0]))


@pytest.mark.parametrize(
    ("name", "code", "template", "told"),
    [
        ("a.nii", "mni", False, True),
        ("a.nii", "talairach", False, True),
        ("a_space-MNI152.nii", "aligned", False, True),
        ("a.nii", "scanner", True, True),
        ("a.nii", "mni", True, False),
        ("a.nii", "aligned", False, False),
    ],
)
def test_a_mask_in_another_space_than_its_scan_is_told(
    tmp_path, caplog, name, code, template, told
):
    scan = Scan(np.eye(4), "mm", template=template)
    assert_is_the_ball(saved(tmp_path / name, ball(), code=code), scan)
    assert ("Register it to the scan" in caplog.text) == told


def test_a_mask_with_the_qform_that_the_import_rejected_moves_with_the_scan(tmp_path, caplog):
    sheared = AFFINE.copy()
    sheared[1, 2:] += [0.7, -12]
    scan = nibabel.Nifti1Image(ball(sheared, radius=30), sheared)
    scan.set_qform(AFFINE, "scanner")
    nibabel.save(scan, tmp_path / "scan.nii")
    head = Scan(np.eye(4), "mm", forms=read_anatomy([tmp_path / "scan.nii"]).forms)
    caplog.clear()
    assert_is_the_ball(saved(tmp_path / "a.nii", ball(sheared), sheared), head, sheared)
    assert caplog.text == ""
    assert_is_the_ball(saved(tmp_path / "b.nii", ball(sheared)), head, sheared)
    assert "has the scan's qform" in caplog.text


@pytest.mark.parametrize("sides", [(1, 1, 1), (1, 1, 5), (4, 0.8, 0.8)])
def test_a_margin_is_as_wide_across_thick_slices_as_within_them(sides):
    affine = np.diag([*sides, 1.0])
    mask = ball(affine, tuple(round(60 / side) for side in sides)).astype(bool)
    x = MIDDLE + np.random.default_rng(0).uniform(-17, 17, (40_000, 3))
    volume = 34**3 * regions.voxels(mask, affine, 2.0)(x).mean()
    assert volume == pytest.approx(4 / 3 * np.pi * 15**3, rel=0.05)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("space origin", "Space Origin"),
        ("space origin", "spaceorigin"),
        ("space directions", "SpaceDirections"),
        ("type: uchar\nencoding: raw", "TYPE: UChar\nEncoding: RAW"),
        (",", " , "),
        ("all.raw", "s%02d.raw 35 0 -1"),
        ("all.raw", "LIST\n" + "\n".join(f"s{35 - k:02}.raw" for k in range(36))),
    ],
    ids=range(7),
)
def test_nrrd_headers_in_every_spelling(tmp_path, caplog, old, new):
    (tmp_path / "all.raw").write_bytes(ball().tobytes("F"))
    for k in range(36):
        (tmp_path / f"s{35 - k:02}.raw").write_bytes(ball()[..., k].tobytes("F"))
    (path := tmp_path / "a.nhdr").write_text(DETACHED.replace(old, new))
    assert_is_the_ball(path)
    assert caplog.text == ""


def test_a_nrrd_without_its_origin_or_a_data_file_says_so(tmp_path, caplog):
    (tmp_path / "all.raw").write_bytes(ball().tobytes("F"))
    (path := tmp_path / "a.nhdr").write_text(DETACHED.replace("space origin", "# space origin"))
    volumes.read_volume(path, "a mask")
    assert "has no space origin" in caplog.text
    path.write_text(DETACHED.replace("all.raw", "s%d.raw 1 36 1"))
    with pytest.raises(InputError, match="data file 1 of 36 is missing"):
        volumes.read_volume(path, "a mask")
