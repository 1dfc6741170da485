"""From a CT to a head, a bleed and a study."""

import re
import tomllib
from dataclasses import replace
from functools import cache

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
from scipy import ndimage
from support import result_in, run, skull_shape
from test_dicom import SECRETS

import eit_oed
from eit_oed import InputError
from eit_oed.anatomy.ct import bleed, brain, infarct, outline, quality, simulation, skull, tissues
from eit_oed.anatomy.ct.grid import Grid, Slices, boxed, resample
from eit_oed.anatomy.ct.outline import Outline
from eit_oed.anatomy.ct.pillow import without_pillow
from eit_oed.anatomy.ct.rays import Template
from eit_oed.anatomy.ct.thresholds import THRESHOLDS
from eit_oed.anatomy.orientation import Stated
from eit_oed.anatomy.segmentation import sphere
from eit_oed.arrays import transform, unit
from eit_oed.cli import summaries
from eit_oed.formats.heads.head_file import read_head
from eit_oed.formats.scans import ct_scans, volumes
from eit_oed.formats.scans.dicom.writer import write_series
from eit_oed.geometry import atlas, builtin
from eit_oed.geometry.tissues import BRAIN, CSF, SCALP, SKULL
from eit_oed.study import first_lesion, heads, loading
from eit_oed.study.writing import for_a_ct

ADULT = builtin.adult_whole()


def centroid(mask, affine):
    return transform(affine, np.argwhere(mask).mean(axis=0))


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    """The synthetic CT with a patient's name in it, imported by the command line."""
    folder = tmp_path_factory.mktemp("ct")
    scan = eit_oed.synthetic_ct(folder / "Zzfolder", bleed="15 mL", site="left putamen")
    for path in scan.iterdir():
        (dataset := pydicom.dcmread(path)).update(SECRETS)
        dataset.save_as(path)
    done = run("import-head", folder / "Zzfolder", "--out", folder / "out/X.npz")
    assert done.returncode == 0, done.stderr
    return folder / "out", done


def test_the_head_and_the_bleed_are_those_that_were_scanned(patient):
    folder, done = patient
    assert "Warning" not in done.stderr
    image = nibabel.load(folder / "X_labels.nii.gz")
    labels, mask = np.asarray(image.dataobj), nibabel.load(folder / "X_bleed.nii.gz").get_fdata()
    assert set(np.unique(labels)) == {0, 2, 3, 4, 5, 9}
    assert np.isin(labels, (2, 3, 9)).sum() == pytest.approx(1e9 * ADULT.volume(BRAIN), rel=0.03)
    np.testing.assert_array_equal(mask, labels == 9)
    assert mask.sum() == pytest.approx(15_000, rel=0.1)
    site = 1e3 * atlas.site(ADULT, "left putamen")[0][0]
    assert np.linalg.norm(centroid(mask, image.affine) - site) < 2
    assert "near the left putamen" in done.stdout
    assert "No infarct" in done.stdout
    ventricle = np.rint(transform(np.linalg.inv(image.affine), np.array([12, -5, 22]))).astype(int)
    assert labels[tuple(ventricle)] == 3

    head = read_head(folder / "X.npz")
    for layer in (SCALP, SKULL, BRAIN):  # the holder lies 15 mm behind the scalp
        x = 1e-3 * transform(head.scan.matrix, head.surface(head.spiral(300)[:300], layer))
        misses = np.abs(ADULT.height_above(x, layer))
        assert np.median(misses) < 6e-4
        assert misses.max() < 3e-3
    assert head.openings == ()


def test_nothing_of_the_patient_is_written_or_said(patient):
    folder, done = patient
    names = ["X.html", "X.npz", "X.png", "X.toml", "X_bleed.nii.gz", "X_labels.nii.gz"]
    assert sorted(path.name for path in folder.iterdir()) == names
    page = (folder / "X.html").read_text()
    texts = [done.stdout, done.stderr, page, (folder / "X.toml").read_text()]
    texts += [str(dict(np.load(folder / "X.npz"))), str(nibabel.load(folder / names[-1]).header)]
    assert [word for word in [*SECRETS.values(), "Zzfolder"] if word in "".join(texts)] == []
    assert "SHA-256 of the slices" in page
    assert page.count("data:image/png") == 2


def test_the_study_runs_as_it_stands(patient, tmp_path):
    coarse = "--set=mesh.size=0.014", "--set=mesh.rim_size=0.002"
    done = run("evaluate", patient[0] / "X.toml", "--out", tmp_path, *coarse)
    assert done.returncode == 0, done.stderr
    result = result_in(tmp_path)
    assert result["study"]["search"]["criterion"] == "alarm"
    assert result["growth_std"] > 0
    site = atlas.site(ADULT, "left putamen")[0][0]
    np.testing.assert_allclose(result["roi"]["centroid"], site, atol=0.004)
    assert len(result["placement"]) == 32
    assert "lesion" not in tomllib.loads(for_a_ct("X.npz", None))


AFFINE = np.array([[2.0, 0, 0, -100], [0, 2, 0, -120], [0, 0, 2, -90], [0, 0, 0, 1]])
X = transform(AFFINE, np.moveaxis(np.indices((101, 121, 96)), 0, -1))


def within(centre, radius, x=X):
    return np.linalg.norm(x - centre, axis=-1) < radius


@cache
def sound():
    return simulation.hounsfield(ADULT.tissue_at(1e-3 * X.reshape(-1, 3))).reshape(X.shape[:3])


def test_a_cut_off_vertex_a_craniectomy_a_sinus_a_tube_and_a_pillow(caplog):
    values = sound().copy()
    values[within([-70, 0, 25], 40) & (values > 1000)] = 35
    values[within([0, 60, -55], 11)] = -1000
    values[(np.hypot(X[..., 0] - 80, X[..., 2] + 10) < 5) & (values < 0)] = 100
    values[(X[..., 1] < -80) & (np.hypot(X[..., 0], X[..., 2]) < 55) & (values < 0)] = 10
    found = tissues.segment(Slices.of_volume(values[:, :, :79], AFFINE))
    assert "of the vertex" in caplog.text
    assert found.guessed["vertex"] == pytest.approx(88 - 67, abs=4)
    x = transform(found.grid.affine, np.argwhere(found.labels).astype(float))
    assert x[:, 2].max() == pytest.approx(88, abs=3)
    assert x[:, 1].min() == pytest.approx(
        1e3 * ADULT.surface(ADULT.spiral(2000))[:, 1].min(), abs=4
    )
    assert "pillow" in caplog.text
    cavity = np.isin(found.labels, (tissues.BRAIN, tissues.CSF))
    assert cavity.sum() == pytest.approx(1e9 * ADULT.volume(BRAIN), rel=0.03)
    places = np.array([[-66.0, 0, 25], [0, 60, -55], [80, 70, -10], [0, 0, 77]])
    assert found.grid.at(found.labels, places).tolist() == [5, tissues.AIR, 0, 4]
    assert not np.any(found.labels == tissues.BLOOD)


def test_a_cut_off_vertex_is_completed_on_a_head_that_is_not_the_template():
    x = X.reshape(-1, 3) + 1e-3
    depth = sum(np.linalg.norm(x, axis=1) <= skull_shape(unit(x), k) for k in range(3))
    layers = np.array([-1, SCALP, SKULL, BRAIN])[depth].reshape(X.shape[:3])
    scan = Slices.of_volume(simulation.hounsfield(layers)[:, :, :76], AFFINE)
    found = tissues.segment(scan, stated=Stated(given="RAS"))
    rays = sphere(5000)
    top = np.max(skull_shape(rays, SCALP) * rays[:, 2])
    assert top - X[0, 0, 75, 2] > 20
    heights = transform(found.grid.affine, np.argwhere(found.labels).astype(float))[:, 2]
    assert heights.max() == pytest.approx(top, abs=4)
    cavity = np.isin(found.labels, (tissues.BRAIN, tissues.CSF))
    assert cavity.sum() == pytest.approx(8 * np.sum(layers == BRAIN), rel=0.03)


def test_an_infarct_in_a_patient_who_lay_prone_under_a_header_that_says_supine(tmp_path):
    values, site = sound().copy(), 1e3 * atlas.site(ADULT, "left parietal lobe")[0][0]
    dark = within(site, 18) & (values > 20) & (values < 60)
    values[dark] -= 15
    prone = np.diag([-1, -1, 1, 1]) @ AFFINE
    write_series(tmp_path / "scan", Slices.of_volume(values, prone), [2.0] * values.shape[2])
    with pytest.raises(InputError, match=r"turned by 180°.*give --axes LPS.*give --axes RAS"):
        eit_oed.import_head(tmp_path / "scan", tmp_path / "X.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["scan"]

    result = eit_oed.import_head(tmp_path / "scan", tmp_path / "X.npz", axes="LPS")
    head, found = result["head"], result["head"]["infarct"]
    assert (head["bleed"], found["site"], result["warnings"]) == (None, "left parietal lobe", [])
    assert found["volume"] == pytest.approx(8e-9 * dark.sum(), rel=0.15)
    np.testing.assert_allclose(found["scan_center"], centroid(dark, prone), atol=2)
    assert "mL near the left parietal lobe" in "".join(summaries._head(head))
    assert "infarct near the left parietal lobe" in (tmp_path / "X.html").read_text()
    study = loading.load(tmp_path / "X.toml")
    (model,) = heads.load_heads(study)
    ((lesion,),) = first_lesion.first_lesions(study, [model])
    assert lesion.ischaemia == 0.7
    np.testing.assert_allclose(lesion.points.mean(axis=0), 1e-3 * centroid(dark, AFFINE), atol=4e-3)
    x = transform(np.linalg.inv(model.scan.matrix) @ prone, np.argwhere(dark).astype(float))
    assert np.mean(model.tissue_at(x) == CSF) < 0.1


def test_a_round_field_that_cuts_the_back_of_the_head_is_completed(caplog):
    values = sound() + np.random.default_rng(0).normal(0, 3, X.shape[:3])
    values[np.hypot(X[..., 0], X[..., 1] - 20) > 104] = -1024
    found = tissues.segment(Slices.of_volume(values, AFFINE))
    x = transform(found.grid.affine, np.argwhere(found.labels).astype(float))
    back = 1e3 * ADULT.surface(ADULT.spiral(2000))[:, 1].min()
    assert x[:, 1].min() == pytest.approx(back, abs=2.5)
    (depth,) = re.findall(
        r"field of view cuts off about (\d+) mm of the back of the head\.", caplog.text
    )
    assert int(depth) == pytest.approx(-84 - back, abs=3)


@pytest.mark.parametrize(("fill", "air"), [(-1024, -1024), (-1000, -1000), (0, -990)])
def test_only_the_outside_of_a_round_field_is_unseen(fill, air):
    affine = np.diag([2.0, 2, 3, 1])
    reach = np.linalg.norm(np.indices((110, 110)) - 54.5, axis=0)[..., None].repeat(4, axis=2)
    disc = np.where(reach < 30, 40.0, air)
    grid = resample(Slices.of_volume(np.where(reach > 55, fill, disc), affine))
    assert grid.seen.mean() == pytest.approx(np.pi / 4, abs=0.03)
    assert resample(Slices.of_volume(disc + reach % 5, affine)).seen.all()


def test_a_thick_neck_is_no_pillow_and_is_kept_under_one(caplog):
    body = outline.find(resample(Slices.of_volume(sound(), AFFINE)), THRESHOLDS)
    corners = np.array([0, 0, -30]), np.add(body.head.shape, [0, 0, 30])
    grid, head, deep = (
        body.grid.part(*corners),
        *(boxed(m, *corners, 0) for m in (body.head, body.deep)),
    )
    body = Outline(replace(grid, seen=np.ones_like(head)), head, deep, 0.0)
    bones, apart = skull.find(body, Stated()), ndimage.distance_transform_edt(~head)
    x, y, z = np.moveaxis(transform(grid.affine, np.moveaxis(np.indices(head.shape), 0, -1)), -1, 0)
    neck = ~head & (apart < 20 * np.clip((40 - z) / 40, 0, 1) * np.clip(-y / 60, 0, 1))
    pad = ~head & ~neck & (apart < 30) & (y < -55) & (np.hypot(x, z) < 55)
    for there in (np.zeros_like(pad), pad):
        values = np.select([neck, there], [-90, 10], grid.values)
        scanned = replace(body, grid=replace(body.grid, values=values), head=head | neck | there)
        kept = without_pillow(scanned, bones).head
        assert kept[neck].mean() > 0.9
        assert kept[pad].mean() < 0.1
        assert ("as a pillow does" in caplog.text) == there.any()


INDEX = np.moveaxis(np.indices((100, 110, 100)), 0, -1) - np.array([50, 55, 50])
CAVITY = within(0, 45, INDEX)
TYPICAL = Template(np.array([50.0, 55, 10]), np.eye(3), np.ones(3), 0.0)


def small_brain(level, *patches):
    """Return a ball of brain in bone, with a falx and a calcification."""
    values = np.where(CAVITY, level, 1200.0)
    values[CAVITY & (np.abs(INDEX[..., 0]) < 1.5) & (INDEX[..., 2] > 10)] = level + 35
    values[within([-15, -20, 0], 5, INDEX)] = 250
    for mask, excess in patches:
        values[mask & CAVITY] = level + excess
    values = ndimage.gaussian_filter(values, 0.6) + np.random.default_rng(0).normal(
        0, 4, CAVITY.shape
    )
    grid = Grid(values.astype(np.float32), np.ones_like(CAVITY), np.eye(4), np.ones(100))
    return brain.measure(grid, CAVITY)


@pytest.mark.parametrize(("level", "centre"), [(24, [20, 5, 0]), (46, [40, 0, 5])])
def test_blood_is_told_by_the_scans_own_brain(level, centre):
    assert not bleed.find(small_brain(level), TYPICAL).mask.any()
    clot = within(centre, 14, INDEX) & CAVITY
    found = bleed.find(small_brain(level, (clot, 28)), TYPICAL).mask
    assert np.sum(found ^ clot) < 0.1 * clot.sum()


@pytest.mark.parametrize(("excess", "blood"), [(35, True), (62, False)])
def test_a_small_patch_that_is_brighter_than_any_clot_is_only_listed(excess, blood):
    found = bleed.find(small_brain(30, (within([20, 5, 0], 4.5, INDEX), excess)), TYPICAL)
    assert (found.mask.any(), len(found.doubtful)) == (blood, not blood)


def test_a_blurred_sulcus_is_csf_but_white_matter_and_oedema_are_not():
    sulcus = (np.abs(INDEX[..., 2] + 5) <= 1) & (INDEX[..., 1] < -32)
    white, clot = within([0, 34, 0], 9, INDEX), within([30, 0, 0], 9, INDEX)
    oedema, ventricle = within([30, 0, 0], 12, INDEX) & ~clot, within(0, 6, INDEX)
    patches = (sulcus, -10), (white, -7), (oedema, -14), (clot, 28), (ventricle, -25)
    found = brain.fluid(small_brain(33, *patches), clot)
    inner = within(0, 41, INDEX)
    assert found[sulcus & inner].mean() > 0.6
    assert found[ventricle].mean() > 0.9
    assert found[white & inner].mean() < 0.1
    assert found[oedema & inner].mean() < 0.02


def test_a_layer_under_the_skull_is_blood_unless_both_sides_have_it(caplog):
    rim = CAVITY & ~within(0, 39, INDEX) & (np.abs(INDEX[..., 0]) > 25)
    assert not bleed.find(small_brain(32, (rim, 35)), TYPICAL).mask.any()
    layer = rim & (INDEX[..., 0] > 0)
    found = bleed.find(small_brain(32, (layer, 35)), TYPICAL).mask
    assert np.sum(found ^ layer) < 0.2 * layer.sum()
    assert "thin layer of blood" in caplog.text


def test_a_point_or_a_mask_picks_the_bleed(caplog):
    faint, other = within([20, 5, 0], 8, INDEX), within([-20, 15, 0], 11, INDEX)
    matter = small_brain(32, (faint, 13), (other, 30))
    assert not bleed.find(matter, TYPICAL).mask[faint].any()
    found = bleed.at_point(matter, np.array([72.0, 58, 51])).mask
    assert np.sum(found ^ faint) < 0.3 * faint.sum()
    for point, message in (([50, 30, 30], "nothing there stands out"), ([0, 0, 0], "outside")):
        with pytest.raises(InputError, match=rf"--bleed.*{message}"):
            bleed.at_point(matter, np.array(point, float))
    np.testing.assert_array_equal(bleed.from_mask(matter, other, np.eye(4)).mask, other)
    assert caplog.text == ""
    bleed.from_mask(matter, np.roll(other, -25, axis=2), np.eye(4))
    assert "no fresh blood" in caplog.text


NO_STREAKS, NO_BLOOD = np.zeros((100, 1, 1), bool), np.zeros_like(CAVITY)
VENTRICLES = within([8, 0, 0], 6, INDEX) | within([-8, 0, 0], 6, INDEX)


def sides(*patches, blood=NO_BLOOD):
    return infarct.compare(small_brain(33, *patches, (VENTRICLES, -25)), TYPICAL, blood)


@pytest.mark.parametrize("contrast", [9, 18])
def test_an_infarct_is_told_from_the_ventricle_that_it_adjoins(contrast):
    dark = within([25, 0, 0], 15, INDEX) & ~VENTRICLES
    found = infarct.find(sides((dark, -contrast)), NO_STREAKS)
    assert np.sum(found.mask ^ dark) < 0.2 * dark.sum()
    assert found.tissue[ndimage.binary_erosion(VENTRICLES)].mean() < 0.05


def test_dark_patches_that_are_no_infarct():
    right, left = (within([x, 15, 0], 13, INDEX) for x in (25, -25))
    assert not infarct.find(sides((right | left, -9)), NO_STREAKS).tissue.any()
    cyst = infarct.find(sides((right, -25)), NO_STREAKS)
    assert not cyst.tissue.any()
    np.testing.assert_allclose(cyst.doubtful, [[75, 70, 50]], atol=2)
    clot, oedema = (within([24, 15, 0], radius, INDEX) for radius in (5, 17))
    bleeding = sides((oedema, -14), (clot, 28), blood=clot)
    for found in (
        infarct.find(bleeding, NO_STREAKS),
        infarct.find(sides((oedema, -14)), ~NO_STREAKS),
    ):
        assert not found.mask.any()
        assert found.tissue[oedema & ~within([24, 15, 0], 8, INDEX)].mean() > 0.8


def test_a_point_or_a_mask_picks_the_infarct(caplog):
    right, left = (within([x, 15, 0], 8, INDEX) for x in (25, -25))
    both = sides((right | left, -14))
    found = infarct.at_point(both, np.array([74.0, 71, 50]))
    assert np.sum(found ^ right) < 0.3 * right.sum()
    for point, message in (([50, 30, 30], "nothing there is darker"), ([0, 0, 0], "outside")):
        with pytest.raises(InputError, match=rf"--infarct.*{message}"):
            infarct.at_point(both, np.array(point, float))
    np.testing.assert_array_equal(infarct.from_mask(both.brain, left, np.eye(4)), left)
    assert caplog.text == ""
    infarct.from_mask(small_brain(33, (left, 28)), left, np.eye(4))
    assert "not a bleed's" in caplog.text


def test_contrast_is_told(caplog):
    vessels = (INDEX[..., 0] % 14 < 3) & (INDEX[..., 1] % 14 < 3)
    for patches in ((), [(vessels, 200)]):
        assert caplog.text == ""
        quality.check_contrast(small_brain(32, *patches), NO_STREAKS)
    assert "contrast" in caplog.text


def test_a_small_clip_is_named_as_the_cause_of_streaks(caplog):
    for patches in ((), [(within([10, 20, 0], 2.5, INDEX), 3000)]):
        assert caplog.text == ""
        matter = small_brain(32, *patches)
        planes = quality.streaked(Outline(matter.grid, CAVITY, CAVITY, 0.0), matter)
    assert "mL of metal" in caplog.text
    assert np.flatnonzero(planes).mean() == 60
    quality.check_streaks(within([-20, 0, 0], 10, INDEX), planes)
    assert "slices with metal" not in caplog.text
    quality.check_streaks(within([10, 0, 0], 10, INDEX), planes)
    assert "lie in slices with metal, and are likely to include its streaks" in caplog.text


def noisy():
    return sound() + np.random.default_rng(0).normal(0, 4, X.shape[:3])


def brain_alone(around):
    return np.where(
        ADULT.layer_at(1e-3 * X.reshape(-1, 3)).reshape(X.shape[:3]) == 2, noisy(), around
    )


@pytest.mark.parametrize(("top", "told"), [(700, True), (1024, False)])
def test_bone_that_is_clipped_a_little_draws_a_warning(caplog, top, told):
    values = np.minimum(noisy(), top)
    quality.checked(Grid(values, values < np.inf, np.eye(4), np.ones(101)), THRESHOLDS)
    assert (f"clipped at {top} HU" in caplog.text) == told


@pytest.mark.parametrize(("low", "high"), [(0, 80), (-100, 300)])
def test_a_window_has_no_hounsfield_units(low, high):
    values = np.clip(noisy(), low, high)
    with pytest.raises(InputError, match=rf"run from {low} to {high}, and are no Hounsfield"):
        quality.checked(Grid(values, values < np.inf, np.eye(4), np.ones(101)), THRESHOLDS)


def chest():
    around = np.hypot(X[..., 0] / 95, X[..., 1] / 75)
    lungs = (around < 0.8) & (np.abs(X[..., 0]) > 25)
    ribs = (np.abs(around - 0.88) < 0.04) & (X[..., 2] % 24 < 10)
    return np.select([lungs, ribs, around < 1], [-820, 600, 40], -1000)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (lambda: sound()[:, :, 50:70], "slab is too thin"),
        (lambda: np.minimum(noisy(), 250), "clipped at 250 HU"),
        (lambda: np.minimum(noisy(), 100), "clipped at 100 HU"),
        (lambda: brain_alone(0), "skull and scalp are missing"),
        (lambda: brain_alone(-1000), "skull and scalp are missing"),
        (chest, "No skull.*CT of the head"),
        (
            lambda: (sound() + 1000) / 20 + np.random.default_rng(0).rayleigh(4, X.shape[:3]),
            "If it is an MRI",
        ),
    ],
)
def test_scans_that_cannot_be_used(tmp_path, values, cause):
    nibabel.save(nibabel.Nifti1Image(values().astype(np.int16), AFFINE), tmp_path / "scan.nii")
    with pytest.raises(InputError, match=rf"scan\.nii.*{cause}"):
        eit_oed.import_head(tmp_path / "scan.nii", tmp_path / "X.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["scan.nii"]


@pytest.mark.filterwarnings("ignore:datetime.datetime.utcnow")
@pytest.mark.parametrize("name", ["ct.nii.gz", "ct.nrrd"])
def test_sheared_volumes_in_hounsfield_units(tmp_path, name):
    affine = np.array([[-1.5, 0, 0, 60], [0, 1.4, 0, -70], [0, 0.5, 5, -40], [0, 0, 0, 1]])
    x = transform(affine, np.moveaxis(np.indices((80, 90, 20)), 0, -1))
    values = np.interp(np.linalg.norm(x - [10, -5, 30], axis=-1), [20, 30], [40, -1000])
    if name == "ct.nrrd":
        lps = affine[:3] * [[-1], [-1], [1]]
        header = {"space": "LPS", "space directions": lps[:, :3].T, "space origin": lps[:, 3]}
        nrrd.write(str(tmp_path / name), values, header)
    else:
        nibabel.save(nibabel.Nifti1Image(values, affine, dtype=np.int16), tmp_path / name)
    volume = volumes.read_volume(tmp_path / name, "a CT")
    assert ct_scans.in_hounsfield_units(volume)
    grid = resample(ct_scans.from_volume(volume, None).slices)
    ball = transform(grid.affine, np.argwhere(grid.values > -480).astype(float)) - [10, -5, 30]
    np.testing.assert_allclose(ball.mean(axis=0), 0, atol=0.2)
    np.testing.assert_allclose(np.cov(ball.T), 25**2 / 5 * np.eye(3), atol=5)
    with pytest.raises(InputError, match="left and right are not known"):
        ct_scans.from_volume(replace(volume, oriented=False), None)


@pytest.mark.real_data
def test_a_clinical_scan_without_a_bleed(data, tmp_path):
    (tmp_path / "X.toml").write_text("# mine")
    result = eit_oed.import_head(data / "ct/ge_tilt", tmp_path / "X.npz")
    assert (result["head"]["bleed"], result["head"]["openings"]) == (None, [])
    np.testing.assert_allclose(result["head"]["infarct"]["scan_center"], [-29, -25, 25], atol=5)
    cut, kept = result["warnings"]
    assert "of the vertex" in cut
    assert "X.toml exists and is kept, but it is not of this infarct" in kept
    assert not (tmp_path / "X_bleed.nii.gz").exists()
    assert (tmp_path / "X.toml").read_text() == "# mine"
