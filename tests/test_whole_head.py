"""Whole heads: their import, tissues, sites and wearable region, and every command on them."""

import meshio
import nibabel
import numpy as np
import pytest
from checks import scalp
from support import (
    CENTRE,
    positions,
    result_in,
    run,
    segmentation,
    skull_shape,
    tiny,
    write_study,
)

import eit_oed
from eit_oed import InputError
from eit_oed.arrays import transform, unit
from eit_oed.fem.medium import laminate
from eit_oed.formats.heads.head_file import read_head
from eit_oed.geometry import atlas, builtin, chart, landmarks, tape, tissues
from eit_oed.geometry.clearance import Constraints
from eit_oed.geometry.head import Head
from eit_oed.meshing.mixture import Mixture

ADULT = {"model": "adult-whole", "conductivity": "literature"}
FIVE = "scalp=1 skull=2 csf=3 grey=4 white=5"
VENTRICLE = np.array([12.0, 5.0, 15.0])


def whole(**sections):
    return tiny(**{"head": ADULT, "roi": {"site": "left cerebellum"}} | sections)


def voxels():
    labels, affine = segmentation()
    return transform(affine, np.moveaxis(np.indices(labels.shape), 0, -1)) - CENTRE


def five_tissues():
    """Return the synthetic head with 4 mm of CSF, 12 mm of grey matter and a ventricle."""
    labels, x = segmentation()[0].copy(), voxels()
    inside = labels == 3
    depth = skull_shape(unit(x[inside]), 2) - np.linalg.norm(x[inside], axis=1)
    labels[inside] = np.select([depth < 4, depth < 16], [3, 4], 5)
    labels[np.linalg.norm(x - VENTRICLE, axis=-1) < 10] = 3
    return labels


def imported(folder, volume, **options):
    nibabel.save(nibabel.Nifti1Image(volume, segmentation()[1]), folder / "scan.nii")
    result = eit_oed.import_head(folder / "scan.nii", folder / "head.npz", **options)
    return read_head(folder / "head.npz"), result


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    folder = tmp_path_factory.mktemp("patient")
    return folder / "head.npz", *imported(folder, five_tissues(), labels=FIVE)


def test_the_head_is_closed_and_keeps_its_tissues(patient):
    _, head, result = patient
    assert result["warnings"] == []
    for layer in (1, 2):
        x = transform(head.scan.matrix, head.surface(head.spiral(300), layer)) - CENTRE
        np.testing.assert_allclose(np.linalg.norm(x, axis=1), skull_shape(unit(x), layer), atol=1.2)
    for name, label in (("csf", 3), ("grey", 4), ("white", 5)):
        volume = 8e-9 * np.sum(five_tissues() == label)
        assert result["head"]["tissues"][name]["volume"] == pytest.approx(volume, rel=0.04)
    both_sides = CENTRE + VENTRICLE * [[1, 1, 1], [-1, 1, 1]]
    found = head.tissue_at(transform(np.linalg.inv(head.scan.matrix), both_sides))
    assert found.tolist() == [tissues.CSF, tissues.WHITE]


def test_tissues_are_told_by_nesting_and_a_dome_has_the_same_frame(patient, tmp_path):
    told = imported(tmp_path, five_tissues())[0]
    np.testing.assert_array_equal(told.interior.values, patient[1].interior.values)
    dome = imported(tmp_path, five_tissues(), dome=True, force=True)[0]
    assert (dome.closed, dome.interior) == (False, None)
    np.testing.assert_array_equal(dome.scan.matrix, told.scan.matrix)


def test_the_change_lives_in_brain_tissue_and_scan_center_finds_it(patient):
    ball = {"scan_center": (CENTRE + VENTRICLE).tolist(), "radius": 0.02}
    roi = eit_oed.evaluate(tiny(head={"model": patient[0]}, roi=ball))["roi"]
    assert roi["volume"] == pytest.approx(4 / 3 * np.pi * (0.02**3 - 0.01**3), rel=0.03)
    np.testing.assert_allclose(
        transform(patient[1].scan.matrix, np.array(roi["centroid"])), ball["scan_center"], atol=0.5
    )
    with pytest.raises(InputError, match=r"roi\.scan_center.*has no scan"):
        eit_oed.evaluate(tiny(roi=ball))
    far = {"scan_center": [900, 0, 0], "radius": 0.01, "conductivity": 1.0}
    with pytest.raises(InputError, match=r"inclusion\[1\]\.scan_center.*in mm"):
        eit_oed.adapt(tiny(head={"model": patient[0]}, inclusion=[far]))


def test_a_scan_that_stops_above_the_skull_base_gives_only_a_dome(tmp_path):
    labels = segmentation()[0] * (voxels()[..., 2] > -35)
    with pytest.raises(InputError, match=r"scan\.nii.*skull base.*--dome"):
        imported(tmp_path, labels)
    assert not (tmp_path / "head.npz").exists()
    assert not imported(tmp_path, labels, dome=True)[0].closed


def test_a_cut_off_face_and_a_missing_patch_of_skull_are_closed_and_told(tmp_path):
    labels, x = segmentation()[0].copy(), voxels()
    labels[(labels == 1) & (x[..., 1] > 74) & (x[..., 2] < -30)] = 0
    labels[(labels == 2) & (np.linalg.norm(x - [-52, 0, 48], axis=-1) < 20)] = 1
    head, result = imported(tmp_path, labels)
    patch, face = result["warnings"]
    assert "skull is missing" in patch
    assert "C3" in patch
    assert "closes it" in patch
    assert "face is cut off" in face
    there = chart.from_vectors(
        transform(np.linalg.inv(head.scan.matrix), np.add(CENTRE, [[-52, 0, 48]]))
    )
    assert head.radius(there, 1) - head.radius(there, 2) == pytest.approx(0.007, abs=0.001)


def test_a_laminate_conducts_in_parallel_and_in_series():
    fractions, slopes = np.array([[0, 0, 0.75, 0.25, 0, 0]]), np.zeros((1, 6, 3))
    slopes[0, 2:4, 1] = -50, 50

    def medium(brain):
        return laminate(Mixture(fractions, slopes), np.array([1, 1, brain, 2.0, 1, 1]))

    np.testing.assert_allclose(medium(0.25).sigma, [[0.6875, 0.32]])
    np.testing.assert_allclose(medium(0.25).normal, [[0, 1, 0]])
    slope = (medium(0.25 + 1e-7).sigma - medium(0.25).sigma) / 1e-7
    np.testing.assert_allclose(medium(0.25).share, slope, rtol=1e-5)


def test_a_whole_heads_surface_is_smooth_across_its_charts():
    head, points = builtin.adult_whole(), chart.spiral(400, -0.98)
    steps = 1e-6 * np.eye(2)
    slopes = [(head.surface(points + h) - head.surface(points - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(head.tangents(points), np.stack(slopes, axis=1), atol=1e-8)
    np.testing.assert_allclose(
        head.nearest(head.surface(points) + 0.002 * head.normals(points)),
        points,
        rtol=1e-2,
        atol=1e-4,
    )


@pytest.mark.parametrize("name", atlas.site_names())
def test_every_site_lies_in_brain_tissue_on_its_side(name):
    head = builtin.adult_whole()
    centres, _ = atlas.site(head, name)
    assert np.isin(head.tissue_at(centres), tissues.BRAIN_TISSUES).all()
    side = {"left": -1, "right": 1}.get(name.split()[0], 0)
    assert np.sign(np.round(centres[:, 0].mean(), 3)) == side


@pytest.mark.parametrize(
    ("head", "site", "message"),
    [
        ("adult", "left cerebellum", "outside the brain.*adult-whole"),
        ("adult-whole", "right putamin", "Did you mean right putamen"),
    ],
)
def test_bad_sites(head, site, message):
    with pytest.raises(InputError, match=rf"roi\.site.*{message}"):
        eit_oed.evaluate(tiny(head={"model": head}, roi={"site": site}))


def test_forehead_mastoids_and_nape_are_wearable_and_the_face_is_not():
    head = builtin.adult_whole()
    sites, constraints = landmarks.ten_ten(head), Constraints([head], 0.0075, 0.002)

    def wearable(x):
        return constraints.site_room(chart.from_vectors(np.array([x])))[0, 0] > 0

    worn = ("Fp1", "Fpz", "F7", "T7", "T8", "TP9", "TP10", "P9", "O9", "I2", "Iz")
    assert [name for name in worn if not wearable(sites[name])] == []
    assert wearable(sites["Iz"] - [0, -0.015, 0.03])
    eye, cheek, throat = [0.03, 0.08, -0.032], [0.06, 0.04, -0.06], [0, 0.03, -0.12]
    assert not any(map(wearable, (sites["Nz"], sites["T9"], sites["T10"], eye, cheek, throat)))


def test_tapes_follow_the_scalp_below_the_equator():
    marks = 0.09 * np.array([[0, 1, 0], [-1, 0, 0], [1, 0, 0], [0, -1, 0]], dtype=float)
    head = Head("", builtin.concentric(closed=True).coefficients, fiducials=marks)
    point = chart.from_angles(*np.radians([[125.0], [300.0]]))
    arcs = 0.09 * np.arccos(unit(marks) @ chart.directions(point)[0])
    np.testing.assert_allclose(
        list(tape.placement(head, point)[0]["tape"].values()), arcs, atol=1e-3
    )


@pytest.mark.parametrize(
    "search", [tiny()["search"], {"method": "descent", "iterations": 2, "trials": 4, "step": 0.2}]
)
def test_searches_go_to_the_nape_and_off_the_face(search):
    given = {
        "theta_deg": [110, 110, 105, 30, 80, 112],
        "phi_deg": [240, 290, 70, 0, 200, 110],
        "fixed": [6],
    }
    result = eit_oed.design(whole(electrodes=given, search=search))
    x, constraints = (
        positions(result),
        Constraints([builtin.adult_whole()], 0.0075, 0.002, fixed=(5,)),
    )
    assert result["reduction"] > 0
    assert constraints.admits(chart.from_vectors(x))
    assert result["electrodes"][5]["theta_deg"] == pytest.approx(112)
    assert x[:5, 2].min() < -0.03
    assert "off the face" in result["warnings"][0]
    assert "electrode 3." in result["warnings"][0]


def test_a_cap_with_nuisance_on_a_dome_and_a_whole_head():
    study = whole(
        head={"model": ["adult-whole", "adult"]},
        roi={"site": "right parietal"},
        electrodes={"count": 4, "candidates": "10-10"},
        nuisance={"contact": 0.1, "shift": 0.001, "scalp": 0.05},
        search={"starts": 1, "iterations": 5},
    )
    result = eit_oed.design(study)
    assert result["reduction"] > 0
    assert positions(result)[:, 2].min() > 0.0095


def test_a_design_on_two_ranks_writes_a_layout_that_reads_back(patient, tmp_path):
    study = whole(head={"model": str(patient[0]), "conductivity": "literature"})
    done = run(
        "design", write_study(tmp_path / "s.toml", study), "--out", tmp_path / "run", ranks=2
    )
    assert done.returncode == 0, done.stderr
    assert "approximate" in done.stdout
    result = result_in(tmp_path / "run")
    assert positions(result)[:, 2].min() < 0
    for name in ("electrodes.tsv", "scan_electrodes.tsv", "simnibs.csv"):
        again = eit_oed.evaluate(study | {"electrodes": {"file": tmp_path / "run" / name}})
        np.testing.assert_allclose(positions(again), positions(result), atol=1e-8)
    assert set(meshio.read(tmp_path / "run/fields.vtu").cell_data["tissue"][0]) == {1, 2, 4, 5, 6}


def test_a_cerebellar_bleed_is_found_and_watched(tmp_path):
    centre = [-0.022, -0.042, -0.03]
    names = [
        "Fp1",
        "Fp2",
        "Fz",
        "Cz",
        "C3",
        "C4",
        "T7",
        "T8",
        "TP9",
        "TP10",
        "P3",
        "P4",
        "P7",
        "P8",
        "PO9",
        "PO10",
        "Oz",
        "Iz",
    ]
    study = whole(
        electrodes={"names": names},
        inclusion=[{"center": centre, "radius": 0.016, "conductivity": 1.5}],
        noise={"std": 5e-6},
        tv={"linearisations": 2},
        search={"starts": 1, "iterations": 5},
    )
    eit_oed.simulate(study, tmp_path / "data")
    tables = {
        "data": tmp_path / "data/measurements.csv",
        "baseline": tmp_path / "data/baseline.csv",
    }
    (found,) = eit_oed.adapt(study, tmp_path / "run", **tables)["rounds"]
    assert np.linalg.norm(np.subtract(found["anomaly"]["centroid"], centre)) < 0.012
    assert found["reduction"] > 0
    image = nibabel.load(tmp_path / "run/round-1/reconstruction.nii.gz")
    peak = np.unravel_index(image.get_fdata().argmax(), image.shape)
    assert transform(image.affine, np.array(peak))[2] < -10


def test_literature_values_can_be_overridden_and_unused_ones_are_told():
    study = {"head": {"conductivity": "Literature"}, "mesh": tiny()["mesh"]}
    result = eit_oed.evaluate(study, overrides={"head.conductivity.csf": 2.0})
    assert result["study"]["head"]["conductivity"]["skull"] == 0.02
    assert "csf is not used" in result["warnings"][0]


@pytest.mark.real_data
def test_voltages_measured_on_people_are_predicted(data):
    scale, misfit = scalp.misfit(data / "measured/scalp")
    assert misfit == pytest.approx(0.16, abs=0.005)  # as docs/validation.md says
    assert 1 < scale < 2
