"""Electrode files of the field: where they land, what they are numbered, and what we write."""

import json

import numpy as np
import openpyxl
import pytest
from support import tiny

import eit_oed
from eit_oed import InputError
from eit_oed.formats.electrodes.electrode_files import read_montage
from eit_oed.geometry import builtin, landmarks
from eit_oed.runtime.parallel import SELF
from eit_oed.study import loading, setup

pytestmark = pytest.mark.quick

NAMES = ["Fz", "Cz", "Pz", "C3", "C4", "F3", "F4", "P3", "P4"]
HEAD = builtin.adult()
SITES = landmarks.ten_ten(HEAD)
MM = np.array([1e3 * SITES[name] for name in NAMES]).round(2)
ROWS = list(zip(NAMES, MM.tolist(), strict=True))


def prepared(path, currents=None, **electrodes):
    study = tiny(electrodes={"file": path} | electrodes, currents=currents or {})
    return setup.prepare(loading.load(study), SELF)


def landed(path, **electrodes):
    return 1e3 * HEAD.surface(prepared(path, **electrodes).start.points)


def table(path, rows, header="name\tx\ty\tz"):
    path.write_text("\n".join([header, *("\t".join(map(str, [n, *x])) for n, x in rows)]) + "\n")
    return path


def each(form):
    return "".join(form.format(i=i, n=n, x=x, y=y, z=z) for i, (n, (x, y, z)) in enumerate(ROWS, 1))


FORMS = {
    "directions.csv": each("Electrode,{x},{y},{z},1,2,3,{n}\n"),
    "slicer.fcsv": "# CoordinateSystem = RAS\n" + each("p{i},{x},{y},{z},0,0,0,1,1,1,0,{n},,\n"),
    "radii.txt": each("{x} {y} {z} 1.\n"),
    "impedances.csv": "name,pos_x,pos_y,pos_z,impedance\n" + each("{n},{x},{y},{z},5.2\n"),
    "numpy.txt": "# x y z\n" + each("{x:.18e} {y:.18e} {z:.18e}\n"),
    "units.csv": "Label;X [mm];Y [mm];Z [mm]\n" + each("{n};{x};{y};{z}\n").replace(".", ","),
}


@pytest.mark.parametrize("name", FORMS)
def test_positions_are_read_to_the_digit(tmp_path, name):
    (tmp_path / name).write_text(FORMS[name])
    np.testing.assert_array_equal(read_montage(tmp_path / name).positions, MM)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["name", "x", "y", "z"], *([n, *x] for n, x in ROWS)]:
        book.active.append(row)
    book.save(tmp_path / "cap.xlsx")
    np.testing.assert_allclose(landed(tmp_path / "cap.xlsx"), MM, atol=0.02)


# BESA's angles, and the same in EEGLAB's axes, which point to the nose, the left and up.
ANGLES = {"Fz": (46, 90), "Cz": (0, 0), "Pz": (46, -90), "C3": (-46, 0), "C4": (46, 0)}
ANGLES |= {"F3": (-60, -51), "F4": (60, 51), "P3": (-60, 51), "P4": (60, -51)}
ALS = {
    n: (np.sin(t) * np.sin(p), -np.sin(t) * np.cos(p), np.cos(t))
    for n, (t, p) in zip(ANGLES, np.radians([*ANGLES.values()]), strict=True)
}
CAPS = {
    "besa.elp": "".join(f"EEG {n} {t} {p}\n" for n, (t, p) in ANGLES.items()),
    "angles.txt": "Site Theta Phi\n" + "".join(f"{n} {t} {p}\n" for n, (t, p) in ANGLES.items()),
    "eeglab.ced": "Number\tlabels\ttheta\tradius\tX\tY\tZ\tsph_theta\tsph_phi\tsph_radius\n"
    + "".join(
        f"{i}\t{n}\t0\t0\t{x:.4f}\t{y:.4f}\t{z:.4f}\t0\t0\t1\n"
        for i, (n, (x, y, z)) in enumerate(ALS.items(), 1)
    ),
}


@pytest.mark.parametrize("name", CAPS)
def test_caps_on_a_sphere_land_near_their_sites(tmp_path, name):
    (tmp_path / name).write_text(CAPS[name])
    assert np.linalg.norm(landed(tmp_path / name) - MM, axis=1).max() < 25


@pytest.mark.parametrize("other", ["POL ECG 80 -20 85", "PGR ECG 0 0", "POL ECG", "ICR ECG 10 5"])
def test_besas_channel_types(tmp_path, caplog, other):
    (tmp_path / "plain.elp").write_text(CAPS["besa.elp"])
    rows = CAPS["besa.elp"].replace("EEG F", "SCP F").replace("EEG P4", "REF P4").splitlines()
    (tmp_path / "typed.elp").write_text("\n".join([*rows[:3], other, *rows[3:]]))
    plain, typed = (read_montage(tmp_path / name) for name in ("plain.elp", "typed.elp"))
    assert typed.names == NAMES
    np.testing.assert_array_equal(typed.positions, plain.positions)
    assert "no electrodes on the scalp: ECG" in caplog.text


@pytest.mark.parametrize("order", [1, -1])
def test_nz_beside_the_nasion_is_no_second_nasion(tmp_path, order):
    nasion, left, right = (1e3 * landmarks.landmarks(HEAD)[:3]).tolist()
    marks = [("NAS", nasion), ("Nz", nasion), ("LPA", left), ("RPA", right)][::order]
    np.testing.assert_allclose(landed(table(tmp_path / "cap.tsv", marks + ROWS)), MM, atol=0.02)


def test_digitisers_xml(tmp_path):
    marks = (1e3 * landmarks.landmarks(HEAD)[:3]).tolist()
    rows = [*zip(("Nasion", "LPA", "RPA"), marks, strict=True), *ROWS]
    captrak = "".join(
        f"<CapTrakElectrode><Name>{n}</Name><X>{x}</X><Y>{y}</Y><Z>{z}</Z></CapTrakElectrode>"
        for n, (x, y, z) in rows
    )
    (tmp_path / "cap.bvct").write_text(
        f"<File><CapTrakElectrodeList>{captrak}</CapTrakElectrodeList></File>"
    )
    egi = {
        "Nasion": "Nasion",
        "LPA": "Left periauricular point",
        "RPA": "Right periauricular point",
    }
    sensors = "".join(
        f"<sensor><name>{egi.get(n, '')}</name><number>{i}</number><type>{2 * (n in egi)}</type>"
        f"<x>{x / 10}</x><y>{y / 10}</y><z>{z / 10}</z></sensor>"
        for i, (n, (x, y, z)) in enumerate(rows, -2)
    )
    (tmp_path / "coordinates.xml").write_text(
        f"<coordinates><sensorLayout><sensors>{sensors}</sensors></sensorLayout></coordinates>".replace(
            "<coordinates>", '<coordinates xmlns="http://www.egi.com/coordinates_mff">'
        )
    )
    for name in ("cap.bvct", "coordinates.xml"):
        np.testing.assert_allclose(landed(tmp_path / name), MM, atol=1)


def test_positions_on_the_scalp_stay_there_whatever_their_fiducials(tmp_path):
    marks = [("NAS", (0, 96, -12)), ("LPA", (-74, 12, -22)), ("RPA", (74, 12, -22))]
    np.testing.assert_allclose(landed(table(tmp_path / "cap.tsv", ROWS + marks)), MM, atol=0.02)


@pytest.mark.parametrize(
    ("axes", "fault"),
    [("ALS", "turned by 90°"), ("LAS", "mirrored from left"), ("LPS", "back to front")],
)
def test_names_are_checked_against_where_they_land(tmp_path, axes, fault):
    with pytest.raises(InputError, match=rf"cap\.tsv.*{fault}"):
        landed(table(tmp_path / "cap.tsv", ROWS), axes=axes)


@pytest.mark.parametrize(
    ("system", "axes"),
    [("NeuromagElektaMEGIN", "RAS"), ("ChietiItab", "RAS"), ("MNI152Lin", "RAS"), ("CTF", "ALS")],
)
def test_bids_sidecars_are_inherited(tmp_path, system, axes):
    sidecar = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": "mm"}
    (tmp_path / "sub-01_coordsystem.json").write_text(json.dumps(sidecar))
    (tmp_path / "sub-02_coordsystem.json").write_text("{}")
    montage = read_montage(table(tmp_path / "sub-01_run-1_electrodes.tsv", ROWS))
    assert (montage.axes, montage.unit) == (axes, "mm")


def test_numbers_mean_the_files_rows_when_one_is_left_out(tmp_path):
    cap = table(tmp_path / "cap.tsv", [("TP9", (-70, -30, -25)), *ROWS])
    (tmp_path / "rows.csv").write_text("source,sink,plus,minus\n5,6,2,4\n1,2,3,4\n")
    study = tiny(electrodes={"file": cap}, currents={"pattern": tmp_path / "rows.csv"})
    result = eit_oed.evaluate(study, tmp_path / "run")
    (currents,) = result["currents"]
    assert [NAMES[np.argmax(currents)], NAMES[np.argmin(currents)]] == ["C3", "C4"]
    assert "need an electrode that is not in the layout (TP9)" in " ".join(result["warnings"])
    written = tmp_path / "run/electrodes.tsv", {"pattern": tmp_path / "run/protocol.csv"}
    assert prepared(*written).start.protocol.currents.tolist() == [currents]
    columns = written[0].read_text().split("\n")[0].split("\t")
    assert columns[4:] == list(json.loads((tmp_path / "run/electrodes.json").read_text()))


def test_a_name_is_no_comment_and_may_be_the_feed(tmp_path):
    rows = [(f"#{i}" if i == 8 else n, x) for i, (n, x) in enumerate(ROWS, 1)]
    found = prepared(table(tmp_path / "cap.tsv", rows), {"feed": "cz"})
    assert len(found.start.points) == len(ROWS)
    assert np.all(found.start.protocol.currents[:, NAMES.index("Cz")] != 0)


@pytest.mark.parametrize("first", ["K1,n/a,n/a,n/a", "K1,,,"])
def test_a_first_electrode_without_a_position_keeps_its_number(tmp_path, first):
    (tmp_path / "cap.csv").write_text(f"Ward 3,,,\n{first}\n" + each("{n},{x},{y},{z}\n"))
    montage = read_montage(tmp_path / "cap.csv")
    assert (montage.numbers[0], montage.absent) == (2, {1: "K1"})


def test_a_header_that_was_sorted_into_the_rows_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 1: these numbers stand above the header"):
        read_montage(table(tmp_path / "cap.tsv", ROWS, header="A1\t1\t2\t3\nname\tx\ty\tz"))


def test_a_users_own_numbers_and_three_decimals_are_read(tmp_path, caplog):
    path = tmp_path / "my_electrodes.tsv"
    path.write_text("name;x;y;z;number\nA;45.123;2.500;3.250;0\nB;-4.125;1.750;9.125;1\n")
    montage = read_montage(path)
    assert (montage.numbers, montage.positions[0, 0]) == ([1, 2], 45.123)
    assert "not used: number" in caplog.text
