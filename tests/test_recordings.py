"""Recordings: as instruments and people write them, and checked against the model."""

import numpy as np
import openpyxl
import pytest
import scipy.io
from support import tiny

import eit_oed
from eit_oed import InputError, limits
from eit_oed.bayes import noise
from eit_oed.formats import eidors
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.recordings import sciospec, table_frames

FOUR = Numbering.plain(["Fz", "C3", "C4", "Pz"])
STUDY = tiny(electrodes={"count": 12})


def table(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return table_frames.read_table(folder / name, FOUR, 0.001, measured=True)


@pytest.mark.parametrize(
    "content",
    [
        "source sink plus minus volts (mV)\n1 2 3 4 -4.12\n",
        "# source,sink,plus,minus,volts\n1.0e+00,2.0e+00,3.0e+00,4.0e+00,-4.12e-03\n",
        "source,sink,plus,minus,volts (µV)\n1,2,3,4,-4120\n".encode("cp1252"),
        "A,B,M,N,V\n1,2,3,4,-0.00412\n",
        "source,sink,plus,minus,volts\n,,,,mV\nFz,C3,C4,Pz,-4.12\n",
    ],
)
def test_a_reading_keeps_its_unit_and_digits(tmp_path, content):
    found = table(tmp_path, content)
    assert found.volts == pytest.approx([-0.00412], rel=1e-12)
    assert found.protocol.sense.tolist() == [[0, 0, 1, -1]]


@pytest.mark.parametrize("headings", ["U01,U02,U03,U04", "Fz,C3,C4,Pz", "ch 1,ch 2,ch 3,ch 4"])
def test_potentials_by_any_heading(tmp_path, headings):
    assert table(tmp_path, f"source,sink,{headings}\n1,2,1,2,3,6\n").volts.tolist() == [
        -2,
        -1,
        0,
        3,
    ]


def test_a_thousands_separator_is_not_taken_for_a_decimal_mark(tmp_path):
    with pytest.raises(InputError, match=r"line 2: -4,120 may have"):
        table(tmp_path, "source\tsink\tplus\tminus\tvolts (uV)\n1\t2\t3\t4\t-4,120\n")


def test_a_workbook_of_frames(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["frame", "source", "sink", "plus", "minus", "volts"])
    for row in ([1, 1, 2, 3, 4, 0.5], [1, 2, 3, 4, 1, 1], [2, 2, 3, 4, 1, 3], [2, 1, 2, 3, 4, 1.5]):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    found = table_frames.read_table(tmp_path / "data.xlsx", FOUR, 0.001, measured=True)
    assert found.frames.tolist() == [[0.5, 1], [1.5, 3]]


def test_a_long_table_is_refused_before_its_rows_are_parsed(tmp_path):
    rows = "1,2,3,4,1\n" * 70 + "1,2,3,4,no number\n" * 2 * limits.MEASUREMENTS
    with pytest.raises(InputError, match="too long"):
        table(tmp_path, "source,sink,plus,minus,volts\n" + rows)


def sciospec_frame():
    header = [18, 2, "setup", "2025.02.12. 13:19:58.685", 1e3, 1e4, 1, 2, 0.002, 20, 0, *[1] * 5]
    header += ["MeasurementChannels: 1,2,3,4"]
    header += ["MeasurementChannelsIndependentFromInjectionPattern: 1,2,3,4,5,6"]
    volts = ["\t".join(f"{k * v}\t0" for v in (1, 2, 3, 6, 50, 60)) for k in (1, 10)]
    return "\n".join(map(str, [*header, "1 2", *volts, "3 1", *volts])) + "\n"


def test_sciospecs_frames(tmp_path):
    for number in (1, 2):
        (tmp_path / f"setup_0000{number}.eit").write_text(sciospec_frame())
    found = sciospec.read_frames(tmp_path, FOUR, 1e4)
    assert found.protocol.currents.tolist() == [[0.002, -0.002, 0, 0], [-0.002, 0, 0.002, 0]]
    assert found.frames.tolist() == [[-20, -10, 0, 30] * 2] * 2
    with pytest.raises(InputError, match=r"10000 Hz\. Set currents\.frequency"):
        sciospec.read_frames(tmp_path, FOUR, None)
    with pytest.raises(InputError, match="the study has 7 electrodes"):
        sciospec.read_frames(tmp_path, Numbering.plain("abcdefg"), 1e3)


@pytest.mark.real_data
def test_sciospecs_own_sample(data):
    folder, sixteen = data / "measured/sciospec", Numbering.plain("abcdefghijklmnop")
    found = sciospec.read_frames(folder, sixteen, None)
    row = np.loadtxt(folder / "setup_00001.eit", skiprows=19, max_rows=1)
    assert found.frames.shape == (2, 16 * 16)
    volts = row[:32:2] + 1j * row[1:32:2]
    volts -= volts.mean()
    cosine, sine = np.linalg.lstsq(np.column_stack([volts.real, volts.imag]), found.frames[0, :16])[
        0
    ]
    assert np.hypot(cosine, sine) == pytest.approx(1, rel=1e-9)
    np.testing.assert_allclose(found.frames[0, :16], cosine * volts.real + sine * volts.imag)
    assert found.frames[0, :16] @ found.frames[0, :16] > 0.999 * np.vdot(volts, volts).real


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    eit_oed.simulate(STUDY, folder)
    return folder / "baseline.csv"


def test_eidors_models_and_data_read_back(tmp_path):
    result, model = eit_oed.evaluate(STUDY, tmp_path), eit_oed.Model(STUDY)
    frames = model.voltages()[:, None] * [1, 1.01]
    content = {
        "fmdl": scipy.io.loadmat(tmp_path / "eidors.mat")["fmdl"],
        "vh": frames,
        "vi": 2 * frames,
    }
    scipy.io.savemat(tmp_path / "all.mat", content)
    np.testing.assert_allclose(model.read(tmp_path / "all.mat"), 2 * frames.T)
    np.testing.assert_allclose(model.read(tmp_path / "all.mat", baseline=True), frames.T)
    found = eidors.read_electrodes(tmp_path / "all.mat").positions
    np.testing.assert_allclose(found, [e["position"] for e in result["electrodes"]], atol=1e-3)
    with pytest.raises(InputError, match="is for 12 electrodes, and the study has 4"):
        eidors.read_recording(tmp_path / "all.mat", FOUR, "data")


@pytest.mark.parametrize(
    ("factor", "overrides", "message"),
    [
        (-1, {}, "opposite sign"),
        (1e3, {}, "Check the units"),
        (1, {"electrodes.count": 16}, "does not fit the study's layout"),
        (1, {"electrodes.layout": "quadrant"}, "does not fit the study's layout"),
    ],
)
def test_a_baseline_is_checked_against_the_model(simulated, tmp_path, factor, overrides, message):
    rows = np.loadtxt(simulated, delimiter=",", skiprows=1)
    rows[:, 3:] *= factor
    path = tmp_path / "data.csv"
    np.savetxt(path, rows, delimiter=",", header=simulated.read_text().split("\n")[0])
    with pytest.raises(InputError, match=rf"data\.csv.*{message}"):
        eit_oed.reconstruct(STUDY, data=path, baseline=path, overrides=overrides)


def test_swapped_leads_are_named():
    model = eit_oed.Model(STUDY)
    swapped = model.moved(model.positions[[0, 1, 6, 3, 4, 5, 2, *range(7, 12)]])
    with pytest.raises(InputError, match="electrode 3 and electrode 7 swapped"):
        model.monitor(swapped.voltages())


def test_learned_noise_averages_out_and_drift_does_not():
    rng, size = np.random.default_rng(0), np.linspace(-1, 1, 400)
    still = [size + 1e-3 * rng.normal(size=(16, 400)) for _ in range(2)]
    assert np.median(noise.learned(still).deviations) == pytest.approx(1e-3 / np.sqrt(8), rel=0.2)
    trend = 2e-4 * rng.normal(size=400)
    drifting = [frames + np.outer(np.arange(16) + 16 * k, trend) for k, frames in enumerate(still)]
    difference = drifting[1].mean(axis=0) - drifting[0].mean(axis=0)
    assert np.std(difference) < np.median(noise.learned(drifting).deviations)


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        ({"currents.amplitude": 250}, "read as 250 amperes"),
        ({"currents.amplitude": "300 uA", "currents.frequency": "2 kHz"}, "safe limit of 283 µA"),
        ({"head.conductivity.skull": 20}, "For mS/m, write 0.02"),
        ({"lesion.conductivity": 0.2}, "no lesion is detectable"),
        ({"electrodes.impedance": 1.5}, '"1.5 kohm"'),
    ],
)
def test_amounts_are_checked_against_their_likely_unit(overrides, warning):
    assert warning in " ".join(eit_oed.evaluate(tiny(), overrides=overrides)["warnings"])


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Unit,mV\nsource,sink,plus,minus,volts\n1,2,3,4,0.5\n", "line 1: 'Unit mV' stands above"),
        ("A\tB\tM\tN\tV\n1\t2\t3\t4\t-4.120\n2\t3\t4\t1\t-980\n", "separates thousands"),
    ],
)
def test_what_may_change_a_tables_meaning_is_told(tmp_path, caplog, content, warning):
    table(tmp_path, content)
    assert warning in caplog.text


def test_merged_frame_cells_and_uneven_units(tmp_path):
    rows = "frame,A,B,M,N,V\n1,1,2,3,4,1\n,2,3,4,1,2\n2,1,2,3,4,3\n,2,3,4,1,4\n"
    assert table(tmp_path, rows).frames.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="only some electrodes' columns have a unit"):
        table(tmp_path, "source,sink,U1 (mV),U2,U3,U4\n1,2,1,2,3,4\n")


def test_a_wrong_gain_is_told_and_another_than_the_baselines_is_refused(caplog):
    model = eit_oed.Model(tiny(electrodes={"count": 12}, noise={"std": 1e-6}))
    monitor = model.monitor(model.voltages() / np.sqrt(2))
    assert "all tissues about 1.4 times as conductive" in caplog.text
    with pytest.raises(InputError, match=r"1\.41 times its baseline"):
        monitor(model.voltages())
