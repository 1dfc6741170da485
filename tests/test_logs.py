"""Recordings as loggers write them: clocks that jump, torn rows, and files that come and go."""

import errno
import gzip
import os
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import openpyxl
import pytest
from logger import Logger, named
from test_instrument_files import SIX, eit_frame

from eit_oed import InputError
from eit_oed.formats import text_stream
from eit_oed.formats.recordings import sciospec
from eit_oed.formats.recordings.kept_frames import Followed
from eit_oed.formats.recordings.log import Log
from eit_oed.formats.recordings.timeline import time_of
from eit_oed.runs.stay.frames import Moment

COLUMNS, SETUPS = "source,sink,plus,minus,volts", ("1,2,3,4", "1,2,4,5", "1,2,5,6", "2,3,5,6")
COUNT, ALL = 40, list(range(40))
MINUTES = [60.0 * k for k in ALL]
EVENING = datetime(2026, 7, 1, 23, 40)


def rows_of(k):
    """Return a frame's rows, whose first value tells which frame it is."""
    return [f"{setup},{k + 0.125 * r:.3f}5" for r, setup in enumerate(SETUPS)]


def text(clock=lambda k: 60 * k, frames=ALL, heading="time (s)", *, numbered=True):
    body = [f"{f'{k + 1},' * numbered}{clock(k)},{row}\n" for k in frames for row in rows_of(k)]
    return f"{'frame,' * numbered}{heading},{COLUMNS}\n" + "".join(body)


def body(*arguments, **options):
    return text(*arguments, **options).split("\n", 1)[1]


def dated(minutes, start=EVENING):
    return (start + timedelta(minutes=minutes)).isoformat()


def log_of(*paths, **options):
    return iter(Log(paths, SIX, 1e-3, None, **{"follow": False} | options))


def summary(frames):
    """Return which frames these are, and their times from the first."""
    assert all(frame.raw.shape == (1, 4) for frame in frames)
    return [int(f.raw[0, 0]) for f in frames], [time_of(f) - time_of(frames[0]) for f in frames]


def read(folder, content, name="stay.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return summary(list(log_of(folder / name)))


def without(*lost):
    return [k for k in ALL if k not in lost], pytest.approx([60 * k for k in ALL if k not in lost])


def poll(log):
    return [frame for _ in range(4) for frame in iter(lambda: next(log), None)]


def append(path, content):
    with path.open("a") as file:
        file.write(content)


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(text_stream, "_FILLED_WITHIN", 0.0)


AUTUMN, SPRING = datetime(2026, 10, 25, 2, 40), datetime(2026, 3, 29, 1, 40)
UNSET = datetime(1970, 1, 1)
CLOCKS = {
    "wraps at midnight": ("time (s)", lambda k: (85200 + 60 * k) % 86400),
    "after 12 hours": ("time", lambda k: f"{(12, 1)[k >= 20]}:{(40 + k) % 60:02}:00"),
    "counter of 32 bits": ("time (us)", lambda k: (36 * 10**8 + 60 * 10**6 * k) % 2**32),
    "of 32 bits": ("time (ms)", lambda k: (2**31 - 10**6 + 60000 * k + 2**31) % 2**32 - 2**31),
    "began again": ("time (min)", lambda k: k % 17),
    "goes back by 9 min": ("time", lambda k: dated(k - 10 * (k >= 25))),
    "56.5 years, so the clock was set": ("time", lambda k: dated(k, EVENING if k > 2 else UNSET)),
    "jumps ahead": ("time", lambda k: dated(k, EVENING if k else UNSET)),
    "right again": ("time", lambda k: dated(k, UNSET if 10 < k < 15 else EVENING)),
    "summer time ends": ("time", lambda k: dated(k - 60 * (k >= 20), AUTUMN)),
    "summer time begins": ("time", lambda k: dated(k + 60 * (k >= 20), SPRING)),
    "is right again": ("time", lambda k: dated(k - 180 * (k in (20, 21)))),
    "in another way": ("time", lambda k: dated(k) if k < 20 else f"{k - 20} min"),
}


@pytest.mark.quick
@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("words", CLOCKS)
def test_a_clock_that_changes_is_undone_with_a_word(tmp_path, caplog, words, numbered):
    heading, clock = CLOCKS[words]
    assert read(tmp_path, text(clock, heading=heading, numbered=numbered)) == without()
    assert words in caplog.text


def test_a_pause_of_an_hour_on_an_ordinary_day_stays_one(tmp_path, caplog):
    clock = lambda k: dated(k + 60 * (k >= 20), datetime(2026, 7, 1, 1, 40))  # noqa: E731
    assert read(tmp_path, text(clock, heading="time"))[1][-1] == 60 * (39 + 60)
    assert not caplog.text


@pytest.mark.parametrize("wrong", [dated(0, UNSET), dated(9999), dated(17.5), "", "n/a", "25:61"])
def test_one_wrong_time_costs_one_frame(tmp_path, caplog, wrong):
    clock = lambda k: wrong if k == 20 else dated(k)  # noqa: E731
    assert read(tmp_path, text(clock, heading="time")) == without(20)
    assert named(caplog.messages) == {21}


@pytest.mark.parametrize("numbered", [True, False])
def test_times_that_lost_their_digits_are_refused_and_rounded_ones_work(tmp_path, numbered):
    epoch, options = 1782943200, {"numbered": numbered}
    for start in (epoch, epoch + 1000):
        with pytest.raises(InputError, match="lost their digits"):
            read(tmp_path, text(lambda k, start=start: f"{start + 60 * k:.5E}", **options))
    frames, times = read(tmp_path, text(lambda k: int(np.float32(epoch + 60 * k)), **options))
    assert (frames, times) == (ALL, pytest.approx(MINUTES, abs=128))


@pytest.mark.parametrize(
    ("heading", "clock", "frames", "words"),
    [
        ("time (s)", lambda k: (85200 + 60 * k) % 86400, ALL[20:] + ALL[:20], "Sorting by time"),
        ("time (s)", lambda k: 60 * k % 610, sorted(ALL, key=lambda k: 60 * k % 610), "sorted by"),
        ("time (s)", lambda k: 60 * k, ALL[20:] + ALL[:20], "belong before"),
        ("time", dated, ALL[:10] + ALL[25:] + ALL[10:20], "belong before"),
        ("time", dated, ALL[::-1], "again and again"),
    ],
)
def test_frames_out_of_their_order_are_refused(tmp_path, heading, clock, frames, words):
    with pytest.raises(InputError, match=f"{words}.*order in which they were recorded"):
        read(tmp_path, text(clock, frames, heading))


FIRST, REST = text(frames=ALL[:20]), body(frames=ALL[20:])
TEARS = {
    "a row is appended to a torn one": (FIRST[:-9] + REST, (19, 20)),
    "the last row is cut": (text()[:-12], (39,)),
    "the last number is cut": (text()[:-4], (39,)),
    "a header follows a torn row": (FIRST[:-12] + text(frames=ALL[20:]), (19,)),
    "NUL bytes": (FIRST + "\0" * 300 + REST, ()),
    "NUL bytes tear a row": (FIRST[:-3] + "\0" * 300 + REST, (19,)),
    "title and header again": (f"Export\n{FIRST}Export\n{text(frames=ALL[20:])}", ()),
    "a message": (f"{FIRST}\x1b[2Jbattery low\x07\n{REST}", ()),
    "an endless line": (f"{FIRST}{'x' * 400_000}\n{REST}", ()),
    "frames repeat": (FIRST + text(frames=ALL[18:]), ()),
    "one frame repeats": (FIRST + body(frames=ALL[19:]), ()),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", TEARS)
def test_a_tear_costs_only_the_frames_that_it_touches(tmp_path, caplog, name):
    content, lost = TEARS[name]
    assert read(tmp_path, content) == without(*lost)
    assert named(caplog.messages) == {k + 1 for k in lost}
    assert all(message.isprintable() for message in caplog.messages)
    assert bool(caplog.messages) == (name != "title and header again")


def test_a_few_frames_far_ahead_are_no_pause(tmp_path):
    clock = lambda k: dated(k + 1200 * (k in (20, 21)))  # noqa: E731
    assert read(tmp_path, text(clock, heading="time")) == without(20, 21)


def test_a_first_time_that_is_hours_early_is_told(tmp_path, caplog):
    read(tmp_path, text(lambda k: dated(k or -180), heading="time"))
    assert "3.02 h pass without a frame" in caplog.text


def test_a_clock_that_sticks_holds_no_frame_back(tmp_path, caplog):
    frames, times = read(tmp_path, text(lambda k: 60 * min(k, 20)))
    assert (frames, times[-1]) == (ALL, 60 * 38)
    assert "the time has stopped" in caplog.text
    with pytest.raises(InputError, match="lost their digits"):
        read(tmp_path, text(lambda k: 60 * k if k < 20 else round(60 * k, -4), range(600)))


def test_slow_frames_cross_midnight_and_a_long_pause(tmp_path):
    assert read(tmp_path, text(lambda k: dated(15 * k - 280)[11:], heading="time"))[0] == ALL
    assert read(tmp_path, text(lambda k: 60 * k + 84000 * (k >= 20)))[1][-1] == 86340


def test_frames_that_become_short_for_good_are_used(tmp_path):
    short = "".join(f"{k + 1},{60 * k},{rows_of(k)[0]}\n" for k in ALL[20:])
    (tmp_path / "stay.csv").write_text(FIRST + short)
    assert [frame.raw.size for frame in log_of(tmp_path / "stay.csv")] == [4] * 20 + [1] * 18


def test_a_tear_shifts_no_later_frame_whose_rows_have_times_of_their_own(tmp_path):
    lines = [f"{60 * k + r},{row}\n" for k in ALL for r, row in enumerate(rows_of(k))]
    lines[79] = lines[79][:-9]
    assert read(tmp_path, f"time (s),{COLUMNS}\n" + "".join(lines)) == without(19, 20)


def test_a_copy_with_fewer_digits_adds_only_its_new_frames(tmp_path, caplog):
    (path := tmp_path / "stay.csv").write_text(text(frames=ALL[1:20]))
    frames = poll(log := log_of(path, follow=True))
    path.write_text(text(frames=ALL[1:]).replace("5\n", "\n"))
    assert summary(frames + poll(log))[0] == ALL[1:]
    assert "saved again with other digits" in caplog.text


def test_frames_behind_a_large_hole_are_found(tmp_path):
    (path := tmp_path / "stay.csv").write_text(FIRST + "\0" * 600_000)
    frames = poll(log := log_of(path, follow=True))
    append(path, REST + "\0" * 600_000)
    os.utime(path, (0, 0))
    assert summary(frames + poll(log)) == without()


def test_a_value_that_is_no_number_is_left_out_alone(tmp_path, caplog):
    (tmp_path / "stay.csv").write_text(text().replace("20.1255", "OVR"))
    raw = np.vstack([frame.raw for frame in log_of(tmp_path / "stay.csv")])
    assert np.argwhere(np.isnan(raw)).tolist() == [[20, 1]]
    assert "line 83: volts is 'OVR'" in caplog.text


def test_a_fault_in_every_row_is_the_tables_form_and_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2: .*decimal comma unquoted"):
        read(tmp_path, text().replace(".", ","))
    with pytest.raises(InputError, match=r"line 82: .*decimal comma unquoted"):
        read(tmp_path, FIRST + REST.replace(".", ","))


def test_a_new_header_is_followed(tmp_path):
    later = text(lambda k: k, ALL[20:], "time (min)")
    assert read(tmp_path, FIRST + later) == without()


def test_many_mishaps_are_counted(tmp_path, caplog):
    (tmp_path / "stay.csv").write_text(FIRST + "".join(f"note {'x' * k}\n" for k in range(70)))
    log = Log([tmp_path / "stay.csv"], SIX, 1e-3, None, follow=False)
    assert (len(list(log)), len(caplog.messages)) == (20, 50)
    assert "20 more lines of text" in log.mishaps.untold()[0]


def test_gzip_is_read_as_far_as_it_goes(tmp_path, caplog):
    packed = gzip.compress(FIRST.encode()) + gzip.compress(REST.encode())
    assert read(tmp_path, packed, "stay.csv.gz") == without()
    assert read(tmp_path, packed[:-60], "stay.csv.gz")[0][:20] == ALL[:20]
    assert "is cut short" in caplog.text
    packed = gzip.compress(FIRST.encode())[:-40] + gzip.compress(REST.encode())
    assert read(tmp_path, packed, "stay.csv.gz")[0][-20:] == ALL[20:]
    with pytest.raises(InputError, match="Export the measured voltages"):
        read(tmp_path, b"0" + bytes(500), "stay.edf")


def test_a_workbooks_durations(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", *COLUMNS.split(",")])
    for k in ALL:
        for row in rows_of(k):
            book.active.append([timedelta(minutes=1420 + k), *map(float, row.split(","))])
    book.save(tmp_path / "stay.xlsx")
    assert summary(list(log_of(tmp_path / "stay.xlsx"))) == without()


PARTS = {
    "numbered": (["h9.csv", "h10.csv", "h11.csv"], "time (s)", lambda k: 60 * k),
    "against time": (["night.csv", "morning.csv", "day.csv"], "time", dated),
    "elapsed": (["night.csv", "morning.csv", "day.csv"], "time (s)", lambda k: 60 * k),
    "over midnight": (["1.csv", "2.csv", "3.csv"], "time", lambda k: dated(k)[11:]),
    "hours of the day": (["23.csv", "00.csv", "01.csv"], "time", lambda k: dated(k + 6)[11:]),
    "each from its uptime": (
        ["1.csv", "2.csv", "3.csv"],
        "time (s)",
        lambda k: k % 14 * 60 + 9 - k // 14,
    ),
    "days first": (
        ["a.csv", "b.csv", "c.csv"],
        "time",
        lambda k: f"{datetime(2026, 6, 30, 23, 46) + timedelta(minutes=k):%d/%m/%Y %H:%M}",
    ),
    "unset at a start": (
        ["1.csv", "2.csv", "3.csv"],
        "time",
        lambda k: dated(k, UNSET if 14 <= k < 17 else EVENING),
    ),
    "each from zero": (["1.csv", "2.csv", "3.csv"], "time (s)", lambda k: 60 * (k % 14)),
    "rotated": (["s.csv.2", "s.csv.1", "s.csv"], "time (s)", lambda k: 60 * (k % 14)),
}


@pytest.mark.parametrize("case", PARTS)
def test_a_folder_of_tables_and_several_files_are_one_recording(tmp_path, caplog, case):
    names, heading, clock = PARTS[case]
    for index, name in enumerate(names):
        (tmp_path / name).write_text(text(clock, ALL[14 * index : 14 * index + 14], heading))
        os.utime(tmp_path / name, (index, index))
    assert summary(list(log_of(tmp_path))) == without()
    assert summary(list(log_of(*(tmp_path / name for name in names)))) == without()
    if case != "rotated":
        (tmp_path / "notes.txt").write_text("The patient slept.\n")
        assert summary(list(log_of(tmp_path))) == without()
        assert "notes.txt, line 1: no header" in caplog.text


def test_files_whose_order_is_not_known_are_asked_about(tmp_path):
    for age, (name, frames) in enumerate([("night.csv", ALL[:20]), ("morning.csv", ALL[20:])]):
        (tmp_path / name).write_text(text(lambda k: 60 * (k % 20), frames))
        os.utime(tmp_path / name, (age, age))
    with pytest.raises(InputError, match="Give each its own --data"):
        list(log_of(tmp_path))
    assert summary(list(log_of(tmp_path / "night.csv", tmp_path / "morning.csv"))) == without()


def test_two_recordings_of_the_same_time_are_not_joined(tmp_path):
    (tmp_path / "a.csv").write_text(text(dated, ALL, "time"))
    (tmp_path / "b.csv").write_text(text(lambda k: dated(k + 0.5), ALL, "time"))
    with pytest.raises(InputError, match="files of one recording only"):
        list(log_of(tmp_path))


def write_eit(path, k, second):
    path.write_text(eit_frame((k + 1) * np.arange(6.0), second))


@pytest.mark.parametrize(
    ("name", "second", "lost"),
    [
        (lambda k: f"evening_{k}" if k < 20 else f"after_{k - 20}", lambda k: 60 * k, ()),
        (lambda k: f"f_{k}", lambda k: 60 * k - 3600 * (k >= 20), ()),
        (lambda k: f"f_{k}", lambda k: -1772323200 if k == 20 else 60 * k, (20,)),
        (lambda k: f"f_{99 - k}", lambda k: 60 * k, ()),
    ],
)
def test_sciospecs_frames_come_in_the_order_of_their_recording(tmp_path, name, second, lost):
    for k in ALL:
        write_eit(tmp_path / f"{name(k)}.eit", k, second(k))
    frames = list(log_of(tmp_path))
    times = [time_of(frame) - time_of(frames[0]) for frame in frames]
    assert ([int(frame.raw[0, 1]) - 1 for frame in frames], times) == without(*lost)
    assert sciospec.read_frames(tmp_path, SIX, None).raw[:, 1].tolist() == [k + 1 for k in ALL]


def test_a_half_written_frame_is_awaited_whatever_the_shares_clock(tmp_path, monkeypatch):
    monkeypatch.setattr("eit_oed.formats.recordings.log._WRITING", 0.0)
    for k in range(3):
        write_eit(tmp_path / f"f_{k}.eit", k, k)
    whole = (last := tmp_path / "f_2.eit").read_text()
    last.write_text(whole[:-20])
    os.utime(last, (0, 0))
    log = log_of(tmp_path, follow=True)
    assert len(poll(log)) == 2
    last.write_text(whole)
    assert [frame.raw[0, 5] for frame in poll(log)] == [15]
    for k in range(3):  # a restart writes over the old names
        write_eit(tmp_path / f"f_{k}.eit", k + 3, k + 3)
    assert [frame.raw[0, 1] for frame in poll(log)] == [4, 5, 6]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
@pytest.mark.parametrize("beyond", ["", body(frames=[39])])
def test_nul_bytes_that_are_filled_in_later_lose_nothing(tmp_path, monkeypatch, encoding, beyond):
    monkeypatch.setattr(text_stream, "_FILLED_WITHIN", 1e9)
    path, rest = tmp_path / "stay.csv", body(frames=ALL[20 : 40 - bool(beyond)]).encode(encoding)
    space = bytes(len(rest) if beyond else 600_000)
    path.write_bytes(FIRST.encode(encoding) + space + beyond.encode(encoding))
    frames = poll(log := log_of(path, follow=True))
    with path.open("r+b") as file:
        file.seek(len(FIRST.encode(encoding)))
        file.write(rest)
    assert summary(frames + poll(log)) == without()


def test_a_stale_handle_is_a_replaced_file(tmp_path, monkeypatch):
    def stale(descriptor, *where, real=os.pread):
        if not os.fstat(descriptor).st_nlink:
            raise OSError(errno.ESTALE, "Stale file handle")
        return real(descriptor, *where)

    monkeypatch.setattr(os, "pread", stale)
    (path := tmp_path / "stay.csv").write_text(FIRST[:-20])
    frames = poll(log := log_of(path, follow=True))
    path.unlink()
    frames += poll(log)
    path.write_text(text())
    assert summary(frames + poll(log)) == without()


def test_a_followed_folder_goes_from_table_to_table(tmp_path, caplog):
    frames = poll(log := log_of(tmp_path, follow=True))
    for k in ALL:
        path = tmp_path / f"part{k // 10}.csv"
        if k != 19:
            append(path, body(frames=[k]) if k % 10 else text(frames=[k]))
        if k == 25:
            append(tmp_path / "part1.csv", body(frames=[19]))
        frames += poll(log)
    assert summary(frames) == without(19)
    assert named(caplog.messages) == {20}


def test_a_date_without_a_zone_is_in_that_of_the_frames(tmp_path, caplog):
    def first_at(moment, zone):
        (path := tmp_path / "stay.csv").write_text(text(lambda k: dated(k) + zone, heading="time"))
        frames, until = list(log_of(path)), Moment.parse("--baseline-until", moment)
        return [until.is_reached(frame, time_of(frames[0])) for frame in frames].index(True)

    assert first_at(dated(10), "+02:00") == first_at(dated(10) + "+02:00", "+02:00") == 10
    assert first_at(dated(-110) + "Z", "+02:00") == first_at(dated(10), "") == 10
    assert "UTC+2 h" in caplog.text
    with pytest.raises(InputError, match="without a zone"):
        first_at(dated(10) + "+02:00", "")


def followed_through(folder, seed, apart, count=120):
    """Follow a logger's mishaps, and return the frames that the last of the readers has."""
    path, out = folder / "stay.csv", folder / "out"
    writer = Logger(path, COLUMNS, [rows_of(k) for k in range(count)], 60, seed)

    def start():
        kept = Followed(out, resume=True)
        return kept, log_of(path, follow=True, kept=kept), []

    (kept, log, frames), alive = start(), True
    for step in writer.steps(apart):
        if not alive and step != "kill":
            (kept, log, frames), alive = start(), True
        if alive:
            frames += poll(log)
            kept.save()
        alive &= step != "kill"
    return frames


@pytest.mark.parametrize("seed", range(30))
def test_through_any_mishaps_the_frames_are_the_clean_ones_but_for_those_named(
    tmp_path, caplog, seed
):
    found, times = summary(followed_through(tmp_path, seed, (4, 12)))
    assert set(range(120)) - set(found) == {number - 1 for number in named(caplog.messages)}
    assert found == sorted(set(found))
    assert times == pytest.approx([60 * k for k in found])


@pytest.mark.parametrize("seed", range(30))
def test_when_mishaps_crowd_no_frame_is_lost_unsaid_and_none_comes_twice(tmp_path, caplog, seed):
    frames = followed_through(tmp_path, seed, (1, 4))
    found = [int(frame.names[0]) for frame in frames]
    assert set(range(1, 121)) - set(found) <= named(caplog.messages)
    assert all(a < b for a, b in pairwise(found))
    assert all(time_of(a) <= time_of(b) for a, b in pairwise(frames))
