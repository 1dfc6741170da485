"""Heads as patients have them: askew, in a holder, with an open skull, or known only by tape."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import positions, tiny

import eit_oed
from eit_oed import InputError
from eit_oed.anatomy import fitting, orientation, posture, segmentation
from eit_oed.anatomy.framing import FrameOptions
from eit_oed.anatomy.labels import parse_labels
from eit_oed.anatomy.orientation import Stated
from eit_oed.arrays import transform, unit
from eit_oed.formats.heads.head_file import head_arrays, read_head, write_head
from eit_oed.geometry import builtin, chart, landmarks, scaling, tape
from eit_oed.geometry.frames import to_ras
from eit_oed.study import heads, loading

AFFINE = np.array([[2.0, 0, 0, -91], [0, 2, 0, -121], [0, 0, 2, -141], [0, 0, 0, 1]])
X = transform(AFFINE, np.moveaxis(np.indices((92, 122, 120)), 0, -1))
ADULT = builtin.adult_whole()
ELECTRODES = 1e3 * ADULT.surface(chart.spiral(8, -0.2))


@cache
def labels():
    return (1 + ADULT.layer_at(1e-3 * X.reshape(-1, 3))).reshape(X.shape[:3]).astype(np.uint8)


def fitted(values, motion=None, axes=None):
    affine = AFFINE if motion is None else motion @ AFFINE
    source = segmentation.from_volume(segmentation.without_loose_parts(values), affine, "RAS", "mm")
    tissues = parse_labels("scalp=1 skull=2 brain=3", source)
    return fitting.fit_head("patient", source, tissues, FrameOptions(axes=axes), None).head


@cache
def straight():
    return fitted(labels())


def sheet(head, x):
    rows = tape.placement(head, head.nearest(transform(np.linalg.inv(head.scan.matrix), x)))
    return [r["site"] for r in rows], np.array([[*r["steps"], *r["tape"].values()] for r in rows])


@pytest.mark.parametrize("angles", [(0, 15, 0), (-18, -10, 25)])
def test_the_sheet_does_not_depend_on_how_the_head_lay(angles):
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    motion[:3, 3] = 30, -200, 900
    sites, lengths = sheet(fitted(labels(), motion), transform(motion, ELECTRODES))
    assert sites == sheet(straight(), ELECTRODES)[0]
    np.testing.assert_allclose(lengths, sheet(straight(), ELECTRODES)[1], atol=1e-3)


def advised(error):
    """Return the axes for a scan that is turned, whose header is right, and that is mirrored."""
    return re.findall(r"give --axes (\w+)", str(error.value))


@pytest.mark.parametrize("seed", range(6))
def test_the_shape_tells_how_a_head_lies_at_any_angle(seed):
    """The head is longer and flatter than the built-in one, and the scan ends in its neck."""
    rays, turn = segmentation.sphere(2000), Rotation.random(rng=seed).as_matrix()
    inner, skin = (ADULT.surface(chart.from_vectors(rays), k) * [0.95, 1.1, 0.9] for k in (2, 0))
    shown = np.minimum(1, -0.06 / np.minimum(skin[:, 2], -1e-9))
    cover = shown * np.linalg.norm(skin, axis=1) - np.linalg.norm(inner, axis=1)
    likely = posture.likely_turns(inner @ turn.T, cover, shown == 1)
    assert Rotation.from_matrix(turn.T @ likely).magnitude().max() < np.radians(5)
    assert not len(posture.likely_turns(70 * rays, np.full(2000, 15.0), np.ones(2000, bool)))


def test_the_advised_axes_set_every_head_upright():
    for turn in Rotation.random(200, rng=0).as_matrix():
        if (angle := np.degrees(Rotation.from_matrix(turn).magnitude())) < 70:
            continue
        with pytest.raises(InputError, match="shape contradicts the header") as error:
            orientation.settle(Stated(binding=True), turn[None])
        turned, header, mirrored = advised(error)
        for axes, side in [(turned, 1), (mirrored, -1), *[(header, 1)] * int(angle < 110)]:
            lie = orientation.settle(Stated(given=axes, binding=True), turn[None])
            found = to_ras(lie.axes, "").T @ lie.turn
            assert np.vecdot(found.T, turn.T * [[side], [1], [1]]).min() > np.cos(np.radians(35))


def test_axes_overrule_a_cts_header_only_as_the_shape_does(caplog):
    supine, prone = np.eye(3)[None], np.diag([-1.0, -1, 1])[None]
    for axes, likely in (("LPS", supine), ("LAS", supine), ("LPS", posture.NO_SIGN)):
        with pytest.raises(InputError, match="contradicts the CT's header"):
            orientation.settle(Stated(given=axes, binding=True), likely)
    with pytest.raises(InputError, match=r"--axes ALS fits neither.*give --axes LPS"):
        orientation.settle(Stated(given="ALS", binding=True), prone)
    assert not orientation.settle(Stated(binding=True), np.vstack([prone, supine])).sure
    upheld = orientation.settle(Stated(given="ras", binding=True), prone)
    np.testing.assert_array_equal(upheld.in_file(), np.eye(3))
    assert "shape suggests --axes LPS" in caplog.text
    orientation.settle(Stated(None, given="RAS", binding=True, applied="PRS"), prone)
    assert "--axes PRS is followed, but the head's shape suggests --axes ALS" in caplog.text


def test_labels_that_lie_across_their_axes_give_the_same_sheet_once_that_is_settled():
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_euler("xz", (10, 65), degrees=True).as_matrix()
    with pytest.raises(InputError, match="turned by 65° to its left") as error:
        fitted(labels(), motion)
    assert advised(error) == ["PRS", "RAS", "PLS"]
    sites, lengths = sheet(fitted(labels(), motion, "RAS"), transform(motion, ELECTRODES))
    assert sites == sheet(straight(), ELECTRODES)[0]
    np.testing.assert_allclose(lengths, sheet(straight(), ELECTRODES)[1], atol=1e-3)


def test_a_tape_takes_the_shortest_way_to_the_far_side():
    """On a flattened ellipsoid, the way over the top is shorter than any way around it."""
    flat = scaling.stretched(builtin.concentric(closed=True), np.array([1.0, 1.0, 0.7]))
    end = flat.surface(chart.from_vectors(np.array([[-1, 0.05, 0.02]])))
    angles = np.linspace(0, np.pi, 1000)
    over = np.trapezoid(0.09 * np.hypot(np.sin(angles), 0.7 * np.cos(angles)), angles)
    assert tape.lengths(flat, np.array([0.09, 0, 0]), end)[0] == pytest.approx(over, abs=0.003)


@pytest.mark.parametrize("touching", [False, True])
def test_a_holder_is_left_out(caplog, touching):
    values, around = labels().copy(), np.hypot(X[..., 0], X[..., 1] + 10)
    values[(np.abs(around - 100) < 2) & (X[..., 1] < -60) & (np.abs(X[..., 2]) < 60)] = 1
    if touching:
        strut = (np.hypot(X[..., 0], X[..., 2]) < 4) & (around < 100) & (X[..., 1] < 0)
        values[strut & (values == 0)] = 1
    points = chart.spiral(300, -0.4)
    np.testing.assert_allclose(fitted(values).radius(points), straight().radius(points), atol=1e-3)
    assert "holder" in caplog.text


def test_a_wrong_slice_spacing_is_told(caplog):
    fitted(labels(), np.diag([1, 1, 0.5, 1]))
    assert "No head is so flat" in caplog.text
    assert "slice spacing" in caplog.text


@pytest.fixture(scope="module")
def operated():
    """A craniectomy of 10 cm about C6, and a burr hole of 14 mm at FC1."""
    values, sites = labels().copy(), landmarks.ten_ten(ADULT)
    for site, radius in (("C6", 50), ("FC1", 7)):
        along = X @ unit(sites[site])
        across = np.linalg.norm(X - along[..., None] * unit(sites[site]), axis=-1)
        values[(values == 2) & (along > 0) & (across < radius)] = 1
    return fitted(values)


def test_openings_are_kept_in_the_head_file(operated, tmp_path):
    write_head(tmp_path / "head.npz", operated)
    large, small = read_head(tmp_path / "head.npz").openings
    assert [landmarks.nearest_site(operated, o.centre) for o in (large, small)] == ["C6", "FC1"]
    assert large.area == pytest.approx(np.pi * 0.05**2, rel=0.2)
    assert small.area == pytest.approx(np.pi * 0.007**2, rel=0.35)
    assert straight().openings == ()
    assert [head_arrays(h)["format"] for h in (operated, replace(operated, openings=()))] == [3, 2]


def test_a_design_keeps_off_an_opening_and_every_report_names_it(operated, tmp_path):
    write_head(tmp_path / "head.npz", operated)
    study = tiny(head={"model": tmp_path / "head.npz"}, roi={"site": "right insula"})
    result = eit_oed.design(study, tmp_path / "run", overrides={"search.starts": 1})
    opening = operated.openings[0]
    distances = np.linalg.norm(positions(result) - opening.centre, axis=1)
    assert opening.radius + 0.0075 < distances.min() < opening.radius + 0.015
    assert any("opening" in text and "near C6" in text for text in result["warnings"])
    assert "The skull is open" in (tmp_path / "run/report.html").read_text()
    given = eit_oed.evaluate(study | {"electrodes": {"names": ["C6", "Pz", "T7", "Fpz"]}})
    assert any("over an opening" in text and "C6" in text for text in given["warnings"])


def scaled(**measures):
    return heads.load_heads(loading.load({"head": {"model": "adult-whole"} | measures}))[0]


def test_a_head_is_scaled_to_tape_measures():
    head = scaled(circumference="52 cm", nasion_inion="33 cm", ear_to_ear="34.5 cm")
    np.testing.assert_allclose(scaling.measures(head), [0.52, 0.33, 0.345], atol=5e-4)
    smaller, points = scaled(circumference=0.9 * scaling.measures(ADULT)[0]), ADULT.spiral(50)
    np.testing.assert_allclose(smaller.radius(points), 0.9 * ADULT.radius(points), rtol=0.005)
    x = ADULT.surface(points, 2) * np.linspace(0, 0.98, len(points))[:, None]
    assert np.mean(smaller.tissue_at(0.9 * x) == ADULT.tissue_at(x)) > 0.95


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ({"circumference": 57}, r"head\.circumference"),
        ({"circumference": 0.6, "ear_to_ear": 0.2}, "no head has these proportions"),
        ({"circumference": 0.56, "model": "sphere"}, "tape measures scale"),
    ],
)
def test_bad_tape_measures(measures, message):
    with pytest.raises(InputError, match=message):
        scaled(**measures)
