"""From a scan, a lesion and an electrode file to positions in every format."""

import json

import meshio
import nibabel
import numpy as np
import pytest
import scipy.io
from scipy.spatial.transform import Rotation
from support import CENTRE, adult, positions, segmentation, surfaces, tiny

import eit_oed
from eit_oed import InputError
from eit_oed.arrays import transform
from eit_oed.formats.heads.head_file import read_head
from eit_oed.geometry import landmarks
from eit_oed.study import electrodes
from eit_oed.study import loading as studies

NAMES = ["Fz", "C3", "Cz", "C4", "P3", "P4", "Pz", "F3"]


def save_lesion(path, offset, radius=14):
    """Mark a ball on a grid of its own, which is not the segmentation's."""
    affine = np.array([[0, 3, 0, -120], [-3, 0, 0, 120], [0, 0, 3, -120], [0, 0, 0, 1.0]])
    x = transform(affine, np.indices((80,) * 3).reshape(3, -1).T)
    mask = np.linalg.norm(x - CENTRE - offset, axis=1) < radius
    nibabel.save(nibabel.Nifti1Image(mask.reshape(80, 80, 80).astype(np.uint8), affine), path)
    return path


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    folder = tmp_path_factory.mktemp("patient")
    nibabel.save(nibabel.Nifti1Image(*segmentation()), folder / "scan.nii")
    eit_oed.import_head(folder / "scan.nii", folder / "head.npz", dome=True)
    mask = save_lesion(folder / "lesion.nii.gz", [38, 0, 25])
    study = tiny(head={"model": folder / "head.npz"}, roi={"mask": mask})
    return folder, study, eit_oed.design(study, folder / "run")


def test_a_lesion_on_the_right_draws_electrodes_right_in_every_file(patient):
    folder, _, result = patient
    run, x = folder / "run", positions(result)
    assert np.median(x[:, 0]) > 0.02
    assert result["sqrt_psi_prior"] == pytest.approx(
        0.2 * np.sqrt(4 / 3 * np.pi * 0.014**3), rel=0.05
    )
    in_scan = transform(read_head(folder / "head.npz").scan.matrix, x)
    assert np.median(in_scan[:, 0]) > CENTRE[0] + 20

    def columns(name, **options):
        return np.loadtxt(run / name, usecols=(1, 2, 3), **options)

    np.testing.assert_allclose(columns("electrodes.tsv", skiprows=1), x, atol=1e-10)
    np.testing.assert_allclose(columns("scan_electrodes.tsv", skiprows=1), in_scan, atol=1e-7)
    np.testing.assert_allclose(columns("simnibs.csv", delimiter=","), in_scan, atol=1e-7)
    assert json.loads((run / "scan_coordsystem.json").read_text())["EEGCoordinateUnits"] == "mm"
    assert sum(row["site"][-1] in "02468" for row in result["placement"]) > 3

    grid = meshio.read(run / "fields.vtu")
    model = scipy.io.loadmat(run / "eidors.mat", simplify_cells=True)["fmdl"]
    for m, electrode in enumerate(model["electrode"]):
        np.testing.assert_allclose(
            model["nodes"][electrode["nodes"].astype(int) - 1].mean(axis=0), x[m], atol=1e-3
        )
        np.testing.assert_allclose(
            grid.points[grid.point_data["electrode"] == m + 1].mean(axis=0), x[m], atol=1e-3
        )
    patterns = np.hstack([s["stim_pattern"].toarray() for s in model["stimulation"]])
    np.testing.assert_array_equal(patterns.T, result["currents"])
    assert model["stimulation"][0]["meas_pattern"].shape == (6, 6)
    assert model["elems"].min() == 1


@pytest.mark.parametrize("name", ["electrodes.tsv", "scan_electrodes.tsv", "simnibs.csv"])
def test_our_own_output_reads_back(patient, name):
    folder, study, result = patient
    again = eit_oed.evaluate(study | {"electrodes": {"file": folder / "run" / name}})
    np.testing.assert_allclose(positions(again), positions(result), atol=1e-8)
    assert again["sqrt_psi"] == pytest.approx(result["sqrt_psi"], rel=2e-3)


def test_lesion_margin_and_warnings(patient, tmp_path):
    _, study, result = patient
    grown = eit_oed.evaluate(study, overrides={"roi.margin": 0.005})
    assert grown["sqrt_psi_prior"] / result["sqrt_psi_prior"] == pytest.approx(
        (19 / 14) ** 1.5, rel=0.08
    )
    low = eit_oed.evaluate(study | {"roi": {"mask": save_lesion(tmp_path / "a.nii", [58, 0, -8])}})
    assert "below the bottom plane" in low["warnings"][0]
    assert "outside the brain" in low["warnings"][1]
    with pytest.raises(InputError, match=r"roi\.mask: none of"):
        eit_oed.evaluate(study | {"roi": {"mask": save_lesion(tmp_path / "b.nii", [0, 0, -40])}})
    with pytest.raises(InputError, match="has no scan"):
        eit_oed.evaluate(tiny(roi=study["roi"]))


def placed(head=None, **section):
    found = electrodes.place(
        studies.load({"electrodes": section}), [head or adult()], designing=False
    )
    return found.start.names, (head or adult()).surface(found.start.points)


def digitised():
    """Return 10-10 sites and fiducials of the adult head, in a digitiser's frame and in cm."""
    sites = {name: landmarks.ten_ten(adult())[name] for name in [*NAMES, "Fp1"]}
    marks = dict(zip(("Nz", "LPA", "RPA"), landmarks.landmarks(adult()), strict=False))
    turn = Rotation.from_rotvec([0.4, -2.0, 1.1])
    return [
        {name: 100 * turn.apply(x) + [20, -7, 3] for name, x in d.items()} for d in (sites, marks)
    ]


def write_montage(folder, kind):
    sites, marks = digitised()

    def lines(template, items):
        return "".join(template.format(name, *x) + "\n" for name, x in items.items())

    path = folder / {"bids": "sub-01_electrodes.tsv", "plain": "cap.txt"}.get(kind, f"cap.{kind}")
    if kind == "bids":
        path.write_text("name\tx\ty\tz\n" + lines("{}\t{}\t{}\t{}", sites) + "EOG\tn/a\tn/a\tn/a\n")
        sidecar = {"AnatomicalLandmarkCoordinates": {k: list(x) for k, x in marks.items()}}
        sidecar |= {"EEGCoordinateUnits": "m"}
        (folder / "sub-01_coordsystem.json").write_text(json.dumps(sidecar))
    elif kind == "csv":
        path.write_text(
            lines("Electrode,{1},{2},{3},{0}", sites) + lines("Fiducial,{1},{2},{3},{0}", marks)
        )
    elif kind == "elc":
        both = marks | sites
        path.write_text(
            f"UnitPosition cm\nPositions\n{lines('{1} {2} {3}', both)}Labels\n{lines('{}', both)}"
        )
    else:
        path.write_text("label x y z\n" * (kind == "plain") + lines("{} {} {} {}", marks | sites))
    return path


@pytest.mark.parametrize("kind", ["bids", "csv", "elc", "sfp", "plain"])
def test_electrode_files_are_aligned_by_their_fiducials(tmp_path, caplog, kind):
    names, x = placed(file=write_montage(tmp_path, kind))
    assert names == NAMES
    np.testing.assert_allclose(x, placed(names=NAMES)[1], atol=1e-4)
    assert "below the bottom edge, or too close to it: Fp1" in caplog.text
    assert ("cannot be right" in caplog.text) == (kind == "bids")


def test_names_pick_from_a_file(tmp_path):
    path = write_montage(tmp_path, "sfp")
    assert placed(file=path, names=["c4", "CZ"])[0] == ["C4", "Cz"]
    with pytest.raises(InputError, match="below it: Fp1"):
        placed(file=path, names=["Cz", "Fp1"])
    with pytest.raises(InputError, match="Did you mean Cz"):
        placed(file=path, names=["C3", "Czz"])
    with pytest.raises(InputError, match=r"overlap.*Fz and F3"):
        placed(file=path, names=["Fz", "F3"], radius=0.03)


def test_a_file_without_fiducials_needs_its_axes(tmp_path):
    sites = {n: x for n, x in landmarks.cap_sites(adult()).items() if x[2] > 0.012}
    path = tmp_path / "cap.txt"
    path.write_text(
        "".join(f"{n} {1e3 * y} {-1e3 * x} {1e3 * z + 45}\n" for n, (x, y, z) in sites.items())
    )
    with pytest.raises(InputError, match=r"electrodes\.axes"):
        placed(file=path, names=NAMES)
    np.testing.assert_allclose(
        placed(file=path, names=NAMES, axes="ALS")[1], placed(names=NAMES)[1], atol=0.012
    )


def test_a_file_that_fits_better_back_to_front_needs_its_axes(tmp_path):
    names, x = placed(names=NAMES)
    path = tmp_path / "cap.txt"
    path.write_text(
        "".join(f"{n} {-a:.4f} {-b:.4f} {c:.4f}\n" for n, (a, b, c) in zip(names, x, strict=True))
    )
    with pytest.raises(InputError, match=r"electrodes\.axes"):
        placed(file=path)
    np.testing.assert_allclose(placed(file=path, axes="LPS")[1], x, atol=1e-4)


def test_a_mask_keeps_its_side_on_surfaces_in_other_axes(patient, tmp_path):
    paths = [tmp_path / f"{k}.ply" for k in range(3)]
    for path, (nodes, triangles) in zip(paths, surfaces(), strict=True):
        meshio.write(
            path, meshio.Mesh(nodes * [-1, -1, 1], [("triangle", triangles.astype(np.int32))])
        )
    eit_oed.import_head(paths, tmp_path / "head.npz", axes="LPS")
    result = eit_oed.evaluate(
        patient[1] | {"head": {"model": tmp_path / "head.npz"}}, tmp_path / "run"
    )
    grid = meshio.read(tmp_path / "run/fields.vtu")
    assert np.average(grid.points[:, 0], weights=grid.point_data["roi"]) > 0.03
    assert "LPS" in result["warnings"][0]
    in_scan = np.array([electrode["scan_position"] for electrode in result["electrodes"]])
    simnibs = np.loadtxt(tmp_path / "run/simnibs.csv", delimiter=",", usecols=(1, 2, 3))
    np.testing.assert_allclose(simnibs, in_scan * [-1, -1, 1], atol=1e-6)
    assert "LPS axes" in (tmp_path / "run/scan_coordsystem.json").read_text()


def test_moved_electrodes_give_up_the_names_of_sites():
    result = eit_oed.design(tiny(electrodes={"names": ["Fz", "C3", "Cz", "P4"], "fixed": ["Cz"]}))
    assert [electrode["name"] for electrode in result["electrodes"]] == ["E1", "E2", "Cz", "E4"]


def test_names_stay_text(tmp_path):
    names = ["=1+1", "<script>alert(1)</script>", "@SUM(A1)", '$a_$ "b", c']
    layout = {"theta_deg": [30, 60, 60, 60], "phi_deg": [0, 0, 120, 240], "names": names}
    eit_oed.evaluate(tiny(electrodes=layout), tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script>alert" not in page
    assert "&lt;script&gt;alert" in page
    for name in ("electrodes.tsv", "simnibs.csv"):
        text = (tmp_path / name).read_text()
        assert "'=1+1" in text
        assert "'@SUM" in text
        assert placed(file=tmp_path / name)[0] == names


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("EEG10-10_UI_Jurak_2007.csv", 35),
        ("GSN-HydroCel-129.sfp", 55),
        ("standard_1020.elc", 40),
        ("bids_ds000117/sub-01_electrodes.tsv", 35),
        ("bids_spotrotation/sub-01_ses-body_electrodes.tsv", 70),
    ],
)
def test_real_electrode_files_load(data, name, least):
    study = studies.load({"electrodes": {"candidates": data / "electrodes" / name}})
    cap = electrodes.place(study, [adult()], designing=True).cap
    names, x = cap.names, adult().surface(cap.points)
    assert len(names) >= least
    assert abs(x[:, 0].mean()) < 0.01
    if "C4" in names:
        assert np.linalg.norm(x[names.index("C4")] - landmarks.ten_ten(adult())["C4"]) < 0.012
