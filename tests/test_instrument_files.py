"""Instruments' files: tables with times and phases, and the forms of Sciospec and EIDORS."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from eit_oed import InputError, limits
from eit_oed.bayes import protocol
from eit_oed.bayes.protocol import Protocol
from eit_oed.formats import eidors
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.recordings import log, sciospec, table_frames, writer
from eit_oed.formats.recordings.timeline import time_of

pytestmark = pytest.mark.quick

SIX = Numbering.plain("abcdef")
RESISTANCE = np.cov(np.random.default_rng(0).normal(size=(6, 20)))
PAIRS = [(3, 4, 1.5), (4, 5, -0.25), (5, 6, 2.0)]
"""Readings of the pattern 1 to 2."""


def table(folder, text, **options):
    (folder / "data.csv").write_text(text)
    return table_frames.read_table(folder / "data.csv", SIX, 1e-3, measured=True, **options)


def rows(header, cells, factors=(1, 2, 3)):
    body = [
        f"{own},1,2,{a},{b},{k * v}"
        for own, k in zip(cells, factors, strict=False)
        for a, b, v in PAIRS
    ]
    return "\n".join([f"{header},source,sink,plus,minus,volts", *body, ""])


def stream(path, *, follow=False):
    return log.frames_of(path, SIX, 1e-3, None, follow=follow)


def times_in(path):
    times = np.array([time_of(frame) for frame in stream(path)])
    return (times - times[0]).tolist()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time (min)", [0, 1, 2.5]),
        ("Time [s]", [10, 70, 160]),
        ("time_ms", [0, 60000, 150000]),
        ("time", ["0 min", "60 s", "2.5 min"]),
        ("time", ["2026-03-01T23:59:00", "2026-03-02T00:00:00", "2026-03-02 00:01:30"]),
        (
            "time",
            ["2026-10-25T02:59:00+02:00", "2026-10-25T02:00:00+01:00", "2026-10-25T01:01:30Z"],
        ),
        ("frame,time (h)", ["7,0", f"8,{1 / 60}", f"7,{2.5 / 60}"]),
        ("time (ns)", [1782943200 * 10**9 + k * 10**9 for k in (0, 60, 150)]),
        ("time (µs)", [0, 6e7, 1.5e8]),
        ("time", ["23:59:00.000", "00:00:00.000", "00:01:30.000"]),
        ("time", ["11:59:00 PM", "12:00:00 AM", "12:01:30 am"]),
        ("time (mm:ss)", ["59:00", "60:00", "61:30.0"]),
        ("time", ["0 days 23:59:00", "1 days 00:00:00", '"1 day, 0:01:30"']),
        ("time", ["99:59:00", "100:00:00", "100:01:30"]),
        ("time", ["PT0S", "PT1M", "PT2M30S"]),
        ("time", ["2026-03-01T14:05", "2026-03-01T14:06.0", "2026-03-01T14:07.5"]),
        ("time", ["2026-03-01T23:59:00", "2026-03-01T24:00:00", "20260302T000130"]),
        ("time", ["2016-12-31T23:59:00Z", "2016-12-31T23:59:60Z", "2017-01-01 00:01:30 UTC"]),
        ("date,time", ["2026-03-31,23:59:00", "2026-04-01,00:00:00", "2026-04-01,00:01:30"]),
        ("date,time", ["31.03.2026,23:59:00", "01.04.2026,00:00:00", "01.04.2026,00:01:30"]),
        ("time", ["03/31/2026 23:59", "04/01/2026 00:00", "04/01/2026 00:01:30"]),
        ("time (dd/mm/yyyy)", ["01/02/2026 23:59", "02/02/2026 00:00", "02/02/2026 00:01:30"]),
    ],
)
def test_every_form_of_a_time_gives_the_same_frames(tmp_path, header, cells):
    assert table(tmp_path, rows(header, cells)).frames[:, 0].tolist() == [1.5, 3, 4.5]
    assert times_in(tmp_path / "data.csv") == pytest.approx([0, 60, 150])


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("time", [0, 1, 2], "line 2: the time 0 has no unit"),
        ("time", ["01/02/2026 10:00", "01/02/2026 10:01"], "line 2: .* may come first or second"),
        ("time", ["2026-03-01 14.58", "2026-03-01 14.59"], "line 2: the time is"),
        ("time", ["2026-03-01 14-05", "2026-03-01 14-06"], "line 2: the time is"),
        ("time (fortnights)", [0, 1], "line 1: .*Use ns, us, ms, s, min, h or d"),
        ("frame", [1, 2], "the column time is missing"),
    ],
)
def test_an_unclear_time_is_refused_with_its_line(tmp_path, header, cells, words):
    (tmp_path / "data.csv").write_text(rows(header, cells))
    with pytest.raises(InputError, match=words):
        times_in(tmp_path / "data.csv")


TIMES = st.text('0123456789-:./,TZ+ minsehdayPAM"', max_size=26) | st.from_regex(
    r"((\d{4}-\d\d-\d\d|\d\d[/.]\d\d[/.]\d{4})[T ,])?\d{1,3}([:.-]\d\d){0,3}"
    r"( ?[AP]M|Z|[+-]\d{2,4})?",
    fullmatch=True,
)


@given(
    st.lists(TIMES, min_size=1, max_size=3),
    st.sampled_from(["time", "time (s)", "time (ns)", "time (mm:ss)", "frame,time", "date,time"]),
)
def test_any_text_as_a_time_is_read_or_refused(tmp_path, cells, header):
    (tmp_path / "data.csv").write_text(rows(header, cells))
    try:
        times = [time_of(frame) for frame in stream(tmp_path / "data.csv")]
    except InputError as error:
        assert "data.csv" in str(error)  # noqa: PT017
    else:
        assert np.isfinite(times).all()
        assert times == sorted(times)


def test_a_stream_is_not_bound_by_the_size_of_a_text_file(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 1000)
    with pytest.raises(InputError):
        table(tmp_path, rows("time (s)", range(20000), range(20000)))
    assert times_in(tmp_path / "data.csv") == list(range(20000))


def test_a_followed_table_gives_each_frame_once_it_is_whole(tmp_path):
    path, text = tmp_path / "data.csv", rows("time (s)", [0, 1, 2, 3], range(1, 5))
    path.write_text("")
    frames, seen = stream(path, follow=True), []
    with path.open("a") as file:
        for letter in text[: text.index("3,1,2")]:
            print(letter, end="", file=file, flush=True)
            seen += [frame.raw[0].tolist() for frame in iter(lambda: next(frames), None)]
    (tmp_path / "longer").write_text(text)
    (tmp_path / "longer").replace(path)
    seen += [frame.raw[0].tolist() for _ in range(5) if (frame := next(frames))]
    assert seen == [[1.5 * k, -0.25 * k, 2.0 * k] for k in range(1, 5)]


def test_a_label_that_comes_again_starts_a_further_frame(tmp_path, caplog):
    assert table(tmp_path, rows("frame", [0, 1, 0])).frames[:, 0].tolist() == [1.5, 3, 4.5]
    assert "the label 0 comes again" in caplog.text


def test_rows_are_picked_by_their_frequency_and_never_averaged(tmp_path):
    text = rows("frequency (kHz)", [2, 100])
    assert table(tmp_path, text, frequency=1e5).frames.tolist() == [[3, -0.5, 4]]
    with pytest.raises(InputError, match=r"Set currents\.frequency"):
        table(tmp_path, text)
    with pytest.raises(InputError, match="differs in posture"):
        table(tmp_path, rows("posture", ["left", "right"]))


@pytest.mark.parametrize(
    ("header", "parts"),
    [
        ("real,imag", lambda z: (z.real, z.imag)),
        ("volts,phase", lambda z: (abs(z), np.angle(z, deg=True))),
        ("magnitude,phase (rad)", lambda z: (abs(z), np.angle(z))),
    ],
)
def test_the_instruments_phase_is_taken_out(tmp_path, header, parts):
    lag = np.exp(-1j * np.radians(33))
    body = [",".join(map(str, (1, 2, a, b, *parts(v * lag)))) for a, b, v in PAIRS]
    found = table(tmp_path, "\n".join([f"source,sink,plus,minus,{header}", *body]))
    assert found.volts == pytest.approx([v for *_, v in PAIRS])


ADJACENT = protocol.adjacent(6, 1.0)
PROTOCOLS = {
    "undriven": Protocol(protocol.star(6, 1e-3), undriven=True),
    "weights of two": Protocol(
        1e-3 * ADJACENT[:2], np.repeat([0, 1], 5), np.tile(2 * ADJACENT, (2, 1))
    ),
    "weights of a half": Protocol(1e-3 * ADJACENT[:1], np.zeros(5, int), ADJACENT / 2),
    "trigonometric": Protocol(
        1e-3 * protocol.zero_sum_basis(6).T, np.arange(5), protocol.zero_sum_basis(6).T
    ),
}


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_written_table_means_what_was_computed(tmp_path, name):
    own = PROTOCOLS[name]
    writer.write_table(tmp_path / "t.csv", range(1, 7), own, own.measure(RESISTANCE))
    found = table_frames.read_table(tmp_path / "t.csv", SIX, 1.0, measured=True)
    np.testing.assert_allclose(found.volts, own.measure(RESISTANCE), atol=1e-15)
    np.testing.assert_allclose(found.protocol.measure(RESISTANCE), found.volts, atol=1e-15)


def eit_frame(volts, second=0, mode=1, boundary=1, driven="1,2"):
    stamp = (datetime(2026, 3, 1) + timedelta(seconds=second)).strftime("%Y.%m.%d. %H:%M:%S.000")
    header = [18, 2, "setup", stamp, 1e3, 1e3, 0, 1, 0.001, 20, 0, 1, 1, mode, boundary, 1]
    channels = ",".join(str(m + 1) for m in range(len(volts)))
    header += [f"MeasurementChannels: {driven}"]
    header += [f"MeasurementChannelsIndependentFromInjectionPattern: {channels}"]
    return "\n".join(
        map(str, [*header, "1 2", "\t".join(f"{v.real}\t{v.imag}" for v in volts), ""])
    )


def test_sciospecs_frames_are_ordered_and_their_companions_passed_over(tmp_path):
    lag = np.exp(-0.5j)
    for number in range(1, 13):
        (tmp_path / f"f_{number}.eit").write_text(eit_frame(lag * number * np.arange(6), number))
    (tmp_path / "._f_1.eit").write_bytes(b"\0\5\26\7")
    found = sciospec.read_frames(tmp_path, SIX, None)
    np.testing.assert_allclose(found.frames, np.outer(range(1, 13), np.arange(6) - 2.5))
    assert times_in(tmp_path) == list(range(12))


@pytest.mark.parametrize(
    ("boundary", "wired", "partners"),
    [(1, 32, {16: 1, 32: 17}), (2, 32, {16: 17, 32: 1}), (1, 16, {16: 1}), (2, 16, {16: None})],
)
def test_sciospecs_differential_boundary(tmp_path, boundary, wired, partners):
    (tmp_path / "f.eit").write_text(eit_frame(np.arange(1, 33.0), mode=2, boundary=boundary))
    found = sciospec.read_frames(
        tmp_path / "f.eit", Numbering.plain([f"E{m}" for m in range(wired)]), None
    )
    sense = found.protocol.rows()[1]
    against = dict(zip(sense.argmax(axis=1) + 1, sense.argmin(axis=1) + 1, strict=True))
    assert {channel: against.get(channel) for channel in partners} == partners
    assert found.volts.tolist() == list(against)


def eidors_file(path, drive, sense, volts, **more):
    stimulation = {"stimulation": "Amp", "stim_pattern": drive[:, None], "meas_pattern": sense}
    scipy.io.savemat(path, {"fmdl": {"stimulation": stimulation}, "vi": volts[:, None], **more})
    return path


def test_eidors_monopolar_and_complex_readings(tmp_path):
    potentials = RESISTANCE @ ADJACENT[0] + 7
    path = eidors_file(tmp_path / "m.mat", ADJACENT[0], np.eye(6), potentials * np.exp(-0.6j))
    found = eidors.read_recording(path, SIX, "data")
    np.testing.assert_allclose(found.volts, potentials - potentials.mean())
    with pytest.raises(InputError, match="leaves by the ground"):
        eidors.read_recording(
            eidors_file(path, np.eye(6)[0], ADJACENT, potentials[:5]), SIX, "data"
        )


def test_eidors_electrodes_index_their_own_model(tmp_path):
    nodes = np.random.default_rng(0).normal(size=(5, 3))
    fine = {"nodes": nodes, "electrode": [{"nodes": [2.0]}, {"nodes": [4.0, 5.0]}]}
    scipy.io.savemat(tmp_path / "m.mat", {"cmdl": {"nodes": -nodes}, "fmdl": fine})
    found = eidors.read_electrodes(tmp_path / "m.mat").positions
    np.testing.assert_allclose(found, [nodes[1], nodes[3:].mean(axis=0)])
    other = {"nodes": nodes, "electrode": [{"nodes": [1.0]}, {"nodes": [3.0]}]}
    scipy.io.savemat(tmp_path / "m.mat", {"cmdl": other, "fmdl": fine})
    with pytest.raises(InputError, match=r"several models.*cmdl, fmdl"):
        eidors.read_electrodes(tmp_path / "m.mat")


def test_eidors_models_are_copies_only_if_all_their_values_agree(tmp_path):
    nodes, path = np.random.default_rng(0).normal(size=(2000, 3)), tmp_path / "m.mat"
    drive = scipy.sparse.csc_matrix(ADJACENT[0][:, None])
    model = {"nodes": nodes, "electrode": [{"nodes": [2.0]}, {"nodes": [1000.0]}]}
    model["stimulation"] = {"stim_pattern": drive, "meas_pattern": ADJACENT}
    scipy.io.savemat(path, {"fmdl": model, "img": {"fwd_model": model}})
    np.testing.assert_array_equal(eidors.read_electrodes(path).positions, nodes[[1, 999]])
    moved = nodes.copy()
    moved[999] += 1
    other = {"nodes": moved, "stimulation": model["stimulation"] | {"stim_pattern": -drive}}
    scipy.io.savemat(path, {"fmdl": model, "other": model | other})
    with pytest.raises(InputError, match=r"several models.*electrode: fmdl, other"):
        eidors.read_electrodes(path)
    with pytest.raises(InputError, match=r"several models.*stimulation: fmdl, other"):
        eidors.read_recording(path, SIX, None)
