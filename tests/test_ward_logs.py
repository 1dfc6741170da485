"""The monitor as a whole on messy logs. tests/test_logs.py has the reader alone."""

import os
import time
from pathlib import Path

import numpy as np
import pytest
from logger import Logger, named
from support import PATIENT, result_in, run, started, write_study

import eit_oed
from eit_oed import InputError
from eit_oed.commands import monitor
from eit_oed.formats import text_stream
from eit_oed.runtime import locking

STUDY = PATIENT | {
    "noise": {"std": 5e-7},
    "nuisance": {"preset": "living", "scalp": 0.002, "skull": 0.002, "shift": 3e-5},
    "monitor": {"interval": 120},
    "stay": {"duration": "2 h", "growth": "25 mL", "start": "50 min", "tissue_error": 0.1},
}
BASELINE = {"baseline_until": "10 min"}


@pytest.fixture(scope="module")
def stay(tmp_path_factory):
    """Return the header, and each frame's rows without their number and time."""
    folder = tmp_path_factory.mktemp("stay")
    eit_oed.simulate(STUDY, folder)
    header, *rows = (
        line.split(",", 2)[2] for line in (folder / "stay.csv").read_text().splitlines()
    )
    return header, [rows[k : k + 15] for k in range(0, len(rows), 15)]


def write(path, stay, frames, first=0):
    rows = (f"{k + 1},{120 * (k - first)},{row}\n" for k in frames for row in stay[1][k])
    path.write_text(f"frame,time (s),{stay[0]}\n" + "".join(rows))
    return path


class KilledError(BaseException):
    """Ends a run without any of its own handling."""


@pytest.mark.parametrize("seed", [3, 8])
def test_through_any_mishaps_the_course_is_the_clean_one_but_for_the_frames_named(
    stay, tmp_path, monkeypatch, seed
):
    path, out, count = tmp_path / "stay.csv", tmp_path / "out", len(stay[1])
    steps, pauses = Logger(path, *stay, 120, seed).steps((4, 7)), iter(range(10**6))

    def pause(_seconds):
        """Let the logger write whenever the monitor has come to rest."""
        if next(pauses) % 4 == 3 and next(steps, "kill") == "kill":
            raise KilledError

    monkeypatch.setattr(locking, "pause", pause)
    monkeypatch.setattr(text_stream, "_FILLED_WITHIN", 0.0)
    monkeypatch.setattr(monitor, "_WHEN_IDLE", 0.0)
    monkeypatch.setattr(monitor.reports, "stay", lambda *_: None)  # drawing is most of the time
    while steps.gi_frame is not None:
        with pytest.raises(KilledError):
            eit_oed.monitor(STUDY, out, data=path, follow=True, **BASELINE)
        next(steps, None)
    found, lost = result_in(out), named(result_in(out)["warnings"])
    kept = [k for k in range(count) if k + 1 not in lost]
    clean = eit_oed.monitor(STUDY, data=write(tmp_path / "clean.csv", stay, kept), **BASELINE)
    assert 0 < len(lost) < count / 4
    assert found["course"]["times"] == clean["course"]["times"]
    np.testing.assert_allclose(found["course"]["growth"], clean["course"]["growth"], atol=1e-9)
    assert found["alarm"]["time"] == clean["alarm"]["time"] > 3000


def test_parts_give_the_result_of_the_whole_and_its_alarm_is_never_replaced(stay, tmp_path):
    study, out = write_study(tmp_path / "s.toml", STUDY), tmp_path / "out"
    whole = eit_oed.monitor(study, out, data=write(tmp_path / "a.csv", stay, range(60)), **BASELINE)
    page = (out / "report.html").read_text()
    write(tmp_path / "a.csv", stay, range(45, 60), first=45)
    for follow in (False, True):
        with pytest.raises(InputError, match="no longer begins with"):
            eit_oed.monitor(study, out, data=tmp_path / "a.csv", follow=follow, **BASELINE)
        assert (out / "report.html").read_text() == page
        assert result_in(out)["alarm"] == whole["alarm"] is not None

    first = write(tmp_path / "first\x1b[2J.csv", stay, range(45))
    first.write_text(first.read_text() + "\x1b[31m\x07 logger restarts\n")
    options = "--baseline-until", "10 min", "--out", (out := tmp_path / "parts")
    done = run("monitor", study, "--data", first, "--data", tmp_path / "a.csv", *options)
    assert "the clock began again" in done.stderr
    assert result_in(out)["course"] == whole["course"]
    assert not {"\x1b", "\x07"} & set(done.stdout + done.stderr + (out / "report.html").read_text())


def test_the_librarys_times_belong_to_its_frames_or_are_refused(stay, tmp_path):
    model = eit_oed.Model(STUDY)
    (folder := tmp_path / "hours").mkdir()
    write(folder / "1.csv", stay, range(6))
    write(folder / "2.csv", stay, range(4, 10))
    assert model.read_times(folder).tolist() == [120 * k for k in range(len(model.read(folder)))]
    path = write(tmp_path / "stay.csv", stay, range(10))
    path.write_text(path.read_text().replace("\n6,600,", "\n6,5,"))
    with pytest.raises(InputError, match="only 9 of its 10 frames"):
        model.read_times(path)


@pytest.mark.skipif(not Path("/proc/self/wchan").exists(), reason="it asks Linux who sleeps")
def test_all_ranks_of_an_idle_follower_sleep(stay, tmp_path):
    study, out = write_study(tmp_path / "s.toml", STUDY), tmp_path / "out"
    options = "--data", write(tmp_path / "a.csv", stay, range(8)), "--baseline-until", "10 min"

    def caught_up():
        return (out / "result.json").exists() and result_in(out)["frames"] == 8

    with started("monitor", study, *options, "--out", out, "--follow", until=caught_up, ranks=2):
        mine = os.fsencode(out)
        ranks = [p.parent for p in Path("/proc").glob("[0-9]*/cmdline") if mine in _read(p)]
        awake = set(ranks)
        for _ in range(200):  # one that spins is never seen asleep
            awake -= {
                p for p in awake if _read(p / "stat").rsplit(b")", 1)[-1].split()[:1] == [b"S"]
            }
            time.sleep(0.05 * bool(awake))
    assert len(ranks) > 2
    assert not awake


def _read(path):
    try:
        return path.read_bytes()
    except OSError:
        return b""
