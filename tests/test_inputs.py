"""Studies and tables: as people save them, wrong, and fuzzed."""

import tomllib

import numpy as np
import pytest
from support import TESTS, tiny, write_study

import eit_oed
from eit_oed import InputError
from eit_oed.bayes import protocol
from eit_oed.formats.electrodes.electrode_files import read_montage
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.recordings import recording, table_frames, writer
from eit_oed.study import loading as studies

pytestmark = pytest.mark.quick

NAMES = ["Fz", "C3", "C4", "Pz"]
STUDY = '[electrodes]\ncount = 8\nlayout = "quadrant"\n\n[prior]\nstd = 0.1\n'
ELECTRODES = "name,x,y,z\nFz,0.5,61.25,66.0\nC3,-58.5,0.0,60.5\nC4,58.5,0.0,60.5\n"
ELC = "UnitPosition mm\nNumberPositions= 2\nPositions\n1.5 2 3\n4 5 6\nLabels\nC3\nC4\n"
ROWS = "source,sink,plus,minus,volts\n1,2,3,4,0.0125\n2,3,4,1,-0.5\n1,2,4,3,n/a\n"
POTENTIALS = "source,sink,current,U1,U2,U3,U4\n1,2,0.002,,,0.5,0.25\n1,3,0.002,1.5,0.5,-1.0,3.0\n"

ENCODINGS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf16": lambda t: t.encode("utf-16"),
    "utf16-bare": lambda t: t.encode("utf-16-be"),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "blank-lines": lambda t: ("\n" + t.replace("\n", "\n  \n")).encode(),
    "upper-case": lambda t: t.upper().encode(),
}
TABLES = ENCODINGS | {
    "semicolons": lambda t: t.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda t: t.replace(",", "\t").encode(),
    "padded": lambda t: t.replace(",", " , ").encode(),
    "quoted": lambda t: "".join('"' + '","'.join(r.split(",")) + '"\n' for r in t.split()).encode(),
    "title": lambda t: ("Ward 3, bed 2; Tuesday\n" + t).encode(),
    "empty-cells": lambda t: (t.replace("\n", ",,\n") + ",,,,,\n").encode(),
    "minus-sign": lambda t: t.replace("-", "\u2212").encode(),
}


def saved(folder, content, name="input.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def table(path, measured=True):
    return table_frames.read_table(path, Numbering.plain(NAMES), 0.001, measured=measured)


@pytest.mark.parametrize("way", ENCODINGS)
def test_studies_as_people_save_them(tmp_path, way):
    study = studies.load(saved(tmp_path, ENCODINGS[way](STUDY)))
    assert study.resolved() == studies.load(tomllib.loads(STUDY)).resolved()


@pytest.mark.parametrize("way", TABLES)
def test_tables_as_people_save_them(tmp_path, way):
    montage = read_montage(saved(tmp_path, TABLES[way](ELECTRODES)))
    assert [name.lower() for name in montage.names] == ["fz", "c3", "c4"]
    assert montage.positions.tolist() == [[0.5, 61.25, 66], [-58.5, 0, 60.5], [58.5, 0, 60.5]]
    rows = table(saved(tmp_path, TABLES[way](ROWS)))
    assert rows.volts.tolist() == [0.0125, -0.5]
    assert rows.protocol.currents.tolist() == [[0.001, -0.001, 0, 0], [0, 0.001, -0.001, 0]]
    assert rows.protocol.sense.tolist() == [[0, 0, 1, -1], [-1, 0, 0, 1]]
    assert table(saved(tmp_path, TABLES[way](POTENTIALS))).volts.tolist() == [
        0.125,
        -0.125,
        0.5,
        -0.5,
        -2,
        2,
    ]


@pytest.mark.parametrize(
    "row",
    [
        "EEG 1\t1.5\t2\t3",
        "EEG 1;1,5;2;3",
        "EEG 1, 1.5, 2, 3",
        '"EEG 1"\t1.5 2  3',
        '"EEG 1" 1,5 2,0 3,0',
    ],
)
def test_delimiters_are_told_from_names_and_decimals(tmp_path, row):
    montage = read_montage(saved(tmp_path, row))
    assert (montage.names, montage.positions.tolist()) == (["EEG 1"], [[1.5, 2, 3]])


def test_tables_may_use_names_and_units(tmp_path):
    found = table(
        saved(tmp_path, "Source,Sink,Current (mA),Plus,Minus,Voltage [mV]\nfz,C3,2,C4,4,5\n")
    )
    assert found.protocol.currents.tolist() == [[0.002, -0.002, 0, 0]]
    assert found.volts.tolist() == [0.005]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROWS.replace("0.0125", "12 mV"), "line 2: volts is '12 mV'"),
        (ROWS.replace("2,3,4,1", "2,3,4,0"), "line 3: minus is '0'.*from 1 to 4"),
        (ROWS.replace("2,3,4,1", "2,2,4,1"), "line 3: source and sink are the same"),
        (ROWS.replace("0.0125", "0,0125"), "line 2.*decimal comma"),
        (ROWS.replace("0.0125", '"1,250"'), "line 2: 1,250 has a comma"),
        (ROWS.replace("0.0125", "inf"), "no number"),
        (ROWS.replace(",volts", ",notes"), "volts is missing"),
        (ROWS[:-5], "line 4.*cut short"),
        (POTENTIALS.replace("U4", "U5"), "has 4 electrodes"),
        ("I1,I2,I3,I4,U1,U2\n1,1,0,0,1,2\n", "sum to zero"),
        ("1,2,3,4,0.5\n", "no header"),
        ("", "no rows"),
    ],
)
def test_bad_tables(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"input\.csv.*{message}"):
        table(saved(tmp_path, content))


@pytest.mark.parametrize(
    "content", [ROWS, POTENTIALS, "I1,I2,I3,I4,U1,U2,U3,U4\n2,-1,-1,0,1,2,3,4\n"]
)
def test_tables_survive_writing(tmp_path, content):
    first = table(saved(tmp_path, content))
    writer.write_table(tmp_path / "again.csv", [1, 2, 3, 4], first.protocol, first.volts)
    again = table(tmp_path / "again.csv")
    np.testing.assert_array_equal(again.volts, first.volts)
    np.testing.assert_array_equal(
        again.protocol.expansion().toarray(), first.protocol.expansion().toarray()
    )


def test_a_baseline_is_matched_by_channel(tmp_path):
    after = table(saved(tmp_path, "source,sink,U1,U2,U3,U4\n1,2,9,1,2,6\n1,3,1,2,3,4\n"))
    before = table(saved(tmp_path, "source,sink,U1,U2,U3,U4\n1,4,0,1,0,0\n1,2,,10,10,13\n"))
    after, before = recording.on_shared_readings([after, before], "Both")
    scheme, now, then = after.protocol, after.volts, before.volts
    np.testing.assert_allclose([now, then], [[-2, -1, 3], [-1, -1, 2]])
    np.testing.assert_allclose(scheme.sense @ [99, 1, 2, 6], now)


def test_a_baseline_of_another_strength_is_rescaled(tmp_path):
    header = "source,sink,current_mA,plus,minus,volts\n"
    after, before = (table(saved(tmp_path, header + r)) for r in ("1,2,2,3,4,7", "1,2,4,3,4,10"))
    after, before = recording.on_shared_readings([after, before], "Both")
    scheme, now, then = after.protocol, after.volts, before.volts
    assert (scheme.amplitude, now.tolist(), then.tolist()) == (0.002, [7], [5])


def test_doubtful_tables_draw_warnings(tmp_path, caplog):
    path = saved(tmp_path, "source,sink,strength,plus,minus,volts\n1,2,5,3,4,\n")
    found = table_frames.read_table(
        path, Numbering.plain(["2", "3", "4", "5"]), 0.001, measured=False
    )
    assert found.protocol.sense.tolist() == [[0, 0, 1, -1]]
    assert "not used: strength" in caplog.text
    assert "2 is not the one named 2" in caplog.text


def test_a_protocol_file_of_the_star_is_the_star(tmp_path):
    scheme = table(saved(tmp_path, "source,sink\n1,2\n1,3\n1,4\n"), measured=False).protocol
    assert scheme.sense is None
    np.testing.assert_array_equal(scheme.currents, protocol.star(4, 0.001))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("electrodes.raduis=0.005", r"electrodes\.raduis: unknown key\. Did you mean radius"),
        ("priors.std=1", "Did you mean prior"),
        ("mesh.gap=1", r"electrodes\.gap"),
        ("electrodes.radius=7.5", "millimetres, write 0.0075"),
        ("prior.length=50", "millimetres"),
        ("roi.z_min=20", 'write "20 mm"'),
        ("roi={center=[30,-45,35],radius=0.02}", "use scan_center"),
        ("electrodes.radius='7.5 mA'", "mm"),
        ("prior.std=nan", r"prior\.std: nan"),
        ("head.conductivity.skull=-1", r"head\.conductivity\.skull: -1"),
        ("electrodes.count=129", "128"),
        ("electrodes.count=true", "integer"),
        ("electrodes={count=60,radius=0.02}", "do not fit"),
        ("electrodes={theta_deg=[30,31],phi_deg=[0,0]}", "overlap.*electrode 1 and electrode 2"),
        ("electrodes={theta_deg=[30,89],phi_deg=[0,0]}", "bottom edge.*electrode 2"),
        ("electrodes={theta_deg=[30,60],phi_deg=[0]}", "one value each"),
        ("electrodes.contact=[1,2]", "Give one, or 6"),
        ("electrodes.fixed=[7]", "no electrode 7"),
        (
            "electrodes={fixed=[1],keep_out=[{center=[0,0.09,0.03],radius=0.02}]}",
            "covers electrode 1",
        ),
        ("roi.z_min=0.09", "roi: it holds none of the brain"),
        ("roi.center=[0,0,0.03]", "Give both"),
        ("mesh.size=0.0001", "limit"),
        ("head.model=adlut", "Did you mean adult"),
        ("head.model=gone.npz", "there is no file"),
        ("search.method=newton", "'global' or 'descent'"),
        ("tv.gamma=-1", "positive number"),
        ("currents.feed=7", r"currents\.feed"),
        ("inclusion=[{center=[0,0,0.03]}]", r"inclusion\[1\]\.radius: this key is missing"),
        ("format=2", "Upgrade"),
    ],
)
def test_bad_studies(tmp_path, setting, message):
    path = write_study(tmp_path / "mine.toml", tiny())
    with pytest.raises(InputError, match=rf"mine\.toml.*{message}"):
        eit_oed.design(path, tmp_path / "out", overrides=studies.parse_overrides([setting]))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[prior]\nstd = 0,2\n", "point, not a comma"),
        ("My study\n[prior]\n", "title"),
        ('[head]\nmodel = "ad', "TOML"),
    ],
)
def test_broken_toml(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        studies.load(saved(tmp_path, text))


def test_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(2**25)
    with pytest.raises(InputError, match="32 MiB"):
        studies.load(tmp_path / "big.toml")


def test_overrides_displace_rival_keys_and_paths_follow_the_study(tmp_path):
    saved(tmp_path, ELECTRODES)
    path = saved(tmp_path, '[electrodes]\nfile = "input.csv"\n[noise]\nstd = 1\n', "study.toml")
    assert studies.load(path).electrodes.file == str(tmp_path / "input.csv")
    study = studies.load(
        path, studies.parse_overrides(["electrodes.count=8", "noise.relative=1e-2"])
    )
    assert (study.electrodes.file, study.noise.std, study.noise.relative) == (None, None, 0.01)


@pytest.mark.parametrize(
    "path", sorted((TESTS.parent / "examples").rglob("*.toml")), ids=lambda p: p.stem
)
def test_examples_load_and_resolve_to_themselves(path):
    resolved = studies.load(path).resolved()
    assert studies.load(resolved).resolved() == resolved


def test_a_study_from_windows_with_units(tmp_path):
    (tmp_path / "data").mkdir()
    text = "[electrodes] # m²\nradius = '7.5 mm'\nfile = 'data\\cap.csv'\n[noise]\nstd = '2 µV'\n"
    path = saved(tmp_path / "data", ELECTRODES, "cap.csv")
    study = studies.load(saved(tmp_path, text.encode("cp1252"), "study.toml"))
    assert (study.electrodes.radius, study.electrodes.file, study.noise.std) == (
        0.0075,
        str(path),
        2e-6,
    )
