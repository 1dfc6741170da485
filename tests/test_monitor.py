"""The monitor on whole stays of a simulated patient."""

import copy
import csv
import json
import os
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from support import command, result_in, run, write_study

import eit_oed
from eit_oed import InputError
from eit_oed.bayes.growth import EXPANSION
from eit_oed.bayes.noise import Noise
from eit_oed.formats.recordings import writer
from eit_oed.geometry import discs
from eit_oed.models import patient, simulation, stay
from eit_oed.models.simulation import Inclusion
from eit_oed.monitoring.tracker import Tracker
from eit_oed.runtime.parallel import SELF

STUDY = {
    "head": {"model": "adult-whole", "conductivity": "literature"},
    "electrodes": {"count": 20, "radius": 0.005, "impedance": 1500},
    "currents": {"readings": "undriven", "amplitude": 280e-6},
    "noise": {"std": 5e-7},
    "nuisance": {"preset": "living", "scalp": 0.002, "skull": 0.002, "shift": 3e-5},
    "lesion": {"center": [0.04, -0.03, 0.03], "volume": 20e-6},
    "mesh": {"size": 0.011, "rim_size": 0.0015},
    "tv": {"linearisations": 1, "steps": 2},
}
"""A calm head and a quiet instrument, so that twenty electrodes on a coarse mesh will do."""
GROWTH, START, ELSEWHERE = 12e-6, 4800.0, (-0.035, 0.035, 0.03)
QUIET = stay.Scenario(10800.0, 120.0, 0.0, START, 1800.0, 0.5, 1.0, None, 1.0, [], [])
GROWS = replace(QUIET, growth=GROWTH)


@pytest.fixture(scope="module")
def model():
    return eit_oed.Model(STUDY)


@pytest.fixture(scope="module")
def play(model):
    """Return what gives the frames of a patient whose tissues and electrodes are off."""
    experiment, new = model._experiment, [Inclusion(ELSEWHERE, 0.02, 0.7, True)]
    conductor, rng = simulation.finer(experiment.conductor, SELF), np.random.default_rng(1)
    head = patient.differing(conductor, experiment.design, (0.1, 0.0015), rng, SELF)
    examined = patient.examine(head, new, GROWTH, rng)

    def frames(script, *, new_bleed=False, seed=0, noise=True):
        own = replace(examined, new_bleeds=new_bleed * examined.new_bleeds)
        rng, white = np.random.default_rng(seed), experiment.noise if noise else Noise(0.0)
        return list(stay.frames(own, script, experiment.setup.nuisance, white, rng))

    return frames


def watched(model, frames, baseline=20, rejected=0):
    """Follow frames, of which just so many may be left out. A blind monitor is never wrong."""
    times, volts = map(np.array, zip(*frames, strict=True))
    monitor = model.monitor(volts[:baseline], times=times[:baseline])
    seen = [monitor(v, time=t) for t, v in zip(times[baseline:], volts[baseline:], strict=True)]
    assert sum(not frame.sound for frame in seen) == rejected
    return monitor, times[baseline:], seen


def write(model, path, frames):
    writer.write_frames(path, range(1, 21), model._experiment.design.protocol, frames)
    return path


def holds(interval, value):
    return interval[0] < value < interval[1]


def test_turns_and_a_refit_are_events_and_raise_no_alarm(model, play):
    monitor, _, seen = watched(model, play(replace(QUIET, turns=[3600, 8400], refits=[6000])))
    assert not any(frame.alarm or frame.new_bleed for frame in seen)
    assert holds(seen[-1].growth_interval, 0)
    events = [(event["time"], event["kind"]) for event in monitor.events]
    assert events == [(3600, "turn"), (6000, "electrode"), (8400, "turn")]
    assert monitor.screening[0]["electrodes"] == monitor.events[1]["electrodes"]


@pytest.mark.parametrize("script", [QUIET, GROWS], ids=["quiet", "grows"])
def test_over_a_stay_the_estimate_is_close_and_its_interval_narrow(model, play, script):
    _, times, seen = watched(model, play(script))
    truth, settled = script.growth * script.progress(times), times > START + 3600
    estimates = np.array([frame.growth for frame in seen])
    low, high = np.transpose([frame.growth_interval for frame in seen])
    assert np.sqrt(np.mean((estimates - truth) ** 2)) < 0.2 * GROWTH
    assert np.mean((low <= truth) & (truth <= high)) > 0.8
    assert high[truth == 0].max() < EXPANSION / 2
    assert (high - low)[settled].max() < GROWTH


def test_a_turn_leaves_little_growth_behind(model, play):
    still, turned = (play(replace(QUIET, turns=turns))[:70] for turns in ([], [3600]))
    frames = [(t, still[0][1] + b - a) for (t, a), (_, b) in zip(still, turned, strict=True)]
    noise = 5e-7 * np.random.default_rng(0).normal(size=(70, len(still[0][1])))
    monitor, _, seen = watched(model, [(t, v + e) for (t, v), e in zip(frames, noise, strict=True)])
    assert [event["kind"] for event in monitor.events] == ["turn"]
    assert max(abs(frame.growth) for frame in seen) < 1e-6


@pytest.mark.parametrize("squeeze", [0.0, 1.0])
def test_growth_is_called_and_carried_across_a_turn(model, play, squeeze):
    _, times, seen = watched(model, play(replace(GROWS, squeeze=squeeze, turns=[START + 3600])))
    assert (
        START < next(t for t, frame in zip(times, seen, strict=True) if frame.alarm) < START + 5400
    )
    assert holds(seen[-1].growth_interval, GROWTH)
    assert seen[-1].growth_interval[0] > 0
    image, lesion = seen[-1]
    assert (len(image), lesion["growth"]) == (len(model.brain_nodes), seen[-1].growth)


def test_the_detectable_growth_is_called_and_a_quarter_of_it_is_not(model, play):
    settings = {"monitor": {"interval": QUIET.interval}}
    least = eit_oed.evaluate(STUDY | settings)["detectable_growth"]
    patterns = watched(model, play(QUIET)[:31], baseline=30)[0]._watch.tracker.patterns

    def called(growth, seed):
        script = replace(QUIET, growth=growth, start=3600.0, duration=9100.0, squeeze=seed % 3 / 2)
        tracker = Tracker(patterns, 7 * 86400)
        for moment, volts in play(script, seed=seed):
            tracker.add(moment, volts - patterns.rest)
            if tracker.estimate(moment).alarm:
                return moment > 3600
        return False

    assert sum(called(least, seed) for seed in range(12)) >= 10
    assert sum(called(least / 4, seed) for seed in range(12)) <= 2


def test_a_sudden_bleed_is_no_event(model, play):
    monitor, _, seen = watched(model, play(replace(GROWS, over=0.0)))
    assert (seen[-1].alarm, monitor.events) == (True, [])


def test_three_electrodes_come_off_and_only_growth_is_called(model, play):
    frames, reads = play(GROWS), model._experiment.design.protocol.reads
    for index, electrode in ((25, 4), (30, 12), (45, 17)):
        for _, volts in frames[index:]:
            volts[reads[:, electrode]] = 0
    monitor, times, seen = watched(model, frames)
    assert sorted({m for entry in monitor.screening for m in entry["electrodes"]}) == [5, 13, 18]
    assert not any(frame.alarm for t, frame in zip(times, seen, strict=True) if t <= START)
    assert seen[-1].alarm
    assert holds(seen[-1].growth_interval, GROWTH)


def test_a_new_bleed_elsewhere_is_reported_as_that(model, play):
    last = watched(model, play(QUIET, new_bleed=True))[2][-1]
    assert not last.alarm
    assert np.linalg.norm(np.subtract(last.new_bleed["center"], ELSEWHERE)) < 0.025


def test_a_restless_head_widens_the_intervals_and_says_so(model, play, caplog):
    calm = watched(model, play(QUIET)[:50])[2]
    assert "drift" not in caplog.text
    restless = watched(model, play(replace(QUIET, drift=4.0))[:50])[2]
    assert "times as much as the study's nuisance allows" in caplog.text
    assert not any(frame.alarm for frame in restless)
    assert np.ptp(restless[-1].growth_interval) > 1.3 * np.ptp(calm[-1].growth_interval)


def test_the_interval_holds_growth_that_a_restless_head_hides(model, play):
    patterns = watched(model, play(QUIET)[:31], baseline=30)[0]._watch.tracker.patterns
    lasts = []
    for seed in range(8):
        tracker = Tracker(patterns, 7 * 86400)
        for moment, volts in play(replace(GROWS, drift=10.0), seed=seed):
            tracker.add(moment, volts - patterns.rest)
            last = tracker.estimate(moment)
        lasts.append(last)
    assert sum(last.alarm for last in lasts) <= 4
    assert sum(holds(last.growth.interval, GROWTH) for last in lasts) >= 6


@pytest.mark.parametrize("stated", [False, True])
def test_a_halved_current_is_one_event_and_growth_after_it_is_called(model, play, tmp_path, stated):
    frames, protocol = play(GROWS), model._experiment.design.protocol
    halved = [(t, volts / 2) for t, volts in frames[30:]]
    later = replace(protocol, currents=protocol.currents / (1 + stated))
    writer.write_frames(tmp_path / "later.csv", range(1, 21), later, halved)
    table = write(model, tmp_path / "stay.csv", frames[:30])
    table.write_text(table.read_text() + (tmp_path / "later.csv").read_text().split("\n", 1)[1])
    result = eit_oed.monitor(STUDY, data=table, baseline_until="40 min")
    (event,) = result["events"]
    assert (event["kind"], event["factor"]) == ("current", pytest.approx(0.5, rel=0.02))
    assert any("current is 0.5 times" in warning for warning in result["warnings"])
    assert (result["status"], result["blind"]) == ("alarm", [])
    assert result["alarm"]["time"] > START
    assert result["course"]["growth"][-1] == pytest.approx(GROWTH, rel=0.35)


def test_a_trip_is_one_event_and_hides_no_growth_unsaid(model, play, tmp_path):
    experiment, rng = model._experiment, np.random.default_rng(0)
    creep = watched(model, play(QUIET)[:4], baseline=3)[0]._watch.imaging.drift["shift"]
    moved = 1.5e-3 * creep @ rng.normal(size=creep.shape[1])
    gains = 1 + 0.01 * experiment.design.protocol.reads @ rng.normal(size=20)
    frames = play(replace(GROWS, start=3600.0))
    frames = frames[:30] + [(t, (volts + moved) * gains) for t, volts in frames[55:]]
    table = write(model, tmp_path / "stay.csv", frames)
    result = eit_oed.monitor(STUDY, tmp_path / "out", data=table, baseline_until="40 min")
    assert [(event["time"], event["kind"]) for event in result["events"]] == [(6600, "trip")]
    assert result["blind"][0] == {"time": 3480, "end": 6600, "reason": "no frame came"}
    assert result["screening"] == []
    assert result["status"] != "blind"
    assert result["course"]["growth_interval"][-1][1] > EXPANSION
    assert result["alarm"] or "is unknown" in (tmp_path / "out/report.html").read_text()


def test_a_monitor_without_usable_frames_says_first_that_it_is_blind(model, play, tmp_path):
    frames = play(QUIET)
    table = write(model, tmp_path / "s.csv", frames[:40] + [(t, 0 * v) for t, v in frames[40:]])
    arguments = "--data", table, "--baseline-until", "40 min", "--out", tmp_path / "out"
    done = run("monitor", write_study(tmp_path / "study.toml", STUDY), *arguments)
    words = "Blind since 1 h 18 min: the frames are empty."
    assert done.stdout.startswith(words), done.stderr
    page, result = (tmp_path / "out/report.html").read_text(), result_in(tmp_path / "out")
    assert words in page
    assert "No growth" not in page + done.stdout
    assert (result["status"], [(b["time"], b["end"]) for b in result["blind"]]) == (
        "blind",
        [(4680, None)],
    )
    intervals = np.array(result["course"]["growth_interval"])
    assert intervals[-1, 1] > EXPANSION > intervals[19, 1]
    with (tmp_path / "out/course.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["time (s)"]) for row in rows] == result["course"]["times"]
    evidence = [float(row["evidence"]) for row in rows]
    np.testing.assert_allclose(evidence, result["course"]["evidence"], atol=1e-3)
    assert (rows[-1]["status"], rows[-1]["growth (mL)"], rows[0]["status"]) == (
        "blind",
        "",
        "watching",
    )


def test_a_frame_is_blind_until_sound_ones_come_back_and_keeps_all_in_its_copies(model, play):
    frames = play(GROWS)
    frames[70:80] = [(t, np.nan * volts) for t, volts in frames[70:80]]
    seen = watched(model, frames, rejected=10)[2]
    assert [k + 20 for k, frame in enumerate(seen) if frame.blind] == list(range(75, 80))
    frame = seen[59]
    assert (frame.alarm, frame.sound, frame.blind_since) == (True, False, 69 * 120)
    assert repr(frame).startswith("Frame(blind=True, alarm=True")
    for other in (frame._replace(lesion=None), copy.copy(frame), eit_oed.Frame(**frame._asdict())):
        assert (other.alarm, other.blind_reason) == (True, "the frames are empty")
    assert not frame._replace(alarm=False).alarm


def test_an_old_recording_that_is_followed_is_blind_and_a_stopped_page_says_so(
    model, play, tmp_path
):
    table, out = write(model, tmp_path / "stay.csv", play(QUIET)[:12]), tmp_path / "out"
    os.utime(table, (0, time.time() - 3600))
    arguments = "--data", table, "--baseline-until", "10 min", "--out", out, "--follow"
    study = write_study(tmp_path / "s.toml", STUDY)
    with subprocess.Popen(command("monitor", study, *arguments)) as job:
        try:
            while not (out / "result.json").exists() or result_in(out)["frames"] < 12:
                assert job.poll() is None
                time.sleep(0.2)
        finally:
            job.terminate()
    assert result_in(out)["blind"] == [{"time": 1320, "end": None, "reason": "no frame came"}]
    assert "Blind since 22 min: the monitor has stopped" in (out / "report.html").read_text()


def test_an_expansion_ends_with_its_alarm(model, play, tmp_path):
    quiet, grown = play(QUIET), play(replace(GROWS, over=0.0))
    table = write(model, tmp_path / "stay.csv", grown[:45])
    assert eit_oed.monitor(STUDY, data=table, baseline_until="40 min")["expansion"]
    table = write(model, tmp_path / "stay.csv", grown[:45] + quiet[45:])
    result = eit_oed.monitor(STUDY, data=table, baseline_until="40 min")
    assert result["alarm"]["end"] is not None
    assert (result["status"], result["expansion"]) == ("watching", None)


def test_an_electrode_that_is_always_missing_is_named_after_an_empty_first_frame(model, play):
    lost = model._experiment.design.protocol.reads[:, 6]
    frames = [(t, np.where(lost | (t == 0), np.nan, volts)) for t, volts in play(QUIET)[:12]]
    found = watched(model, frames, baseline=10)[0].screening
    assert {(entry["fault"], *entry["electrodes"]) for entry in found} == {
        ("missing", 7),
        ("empty",),
    }


def test_frames_may_share_a_time(model, play):
    frames = [(0.0, volts) for _, volts in play(QUIET)[:3]] + play(QUIET)[3:8]
    assert holds(watched(model, frames, baseline=1)[2][-1].growth_interval, 0)


@pytest.mark.parametrize(("current", "noise"), [(2e-3, 5e-7), (1e-4, 4e-5)])
def test_a_sound_stay_has_no_faults_and_no_events_on_any_instrument(play, current, noise):
    changes = {"currents.amplitude": current, "noise.std": noise, "currents.frequency": 5e4}
    rng, script = np.random.default_rng(0), replace(QUIET, drift=3.0)
    frames = [
        (t, volts * current / 280e-6 + noise * rng.normal(size=len(volts)))
        for t, volts in play(script, noise=False)
    ]
    monitor, _, seen = watched(
        eit_oed.Model(STUDY | {"nuisance": {"preset": "living"}}, changes), frames
    )
    assert (monitor.screening, monitor.events) == ([], [])
    assert not any(frame.alarm or frame.new_bleed for frame in seen)


def test_growth_during_the_baseline_is_reported(model, play, caplog):
    seen = watched(model, play(replace(GROWS, start=1200.0, over=600.0))[:45], baseline=40)[2]
    assert "during the baseline" in caplog.text
    assert holds(seen[-1].growth_interval, GROWTH)


def test_the_baseline_finds_misplaced_neighbours_so_that_their_creep_reads_as_no_growth():
    theta, phi = np.meshgrid([45, 58, 71], [-55, -40, -25])
    angles = {"theta_deg": [*theta.flat, 10, 70, 70, 70], "phi_deg": [*phi.flat, 0, 60, 140, 220]}
    study = STUDY | {"nuisance": {"preset": "living"}, "noise": {"std": 2e-6}}
    study["electrodes"] = angles | {"radius": 0.005, "impedance": 1500}
    experiment, rng = eit_oed.Model(study)._experiment, np.random.default_rng(0)
    conductor, design = simulation.finer(experiment.conductor, SELF), experiment.design
    offsets = np.clip(rng.normal(0, 0.0015, design.points.shape), -0.002, 0.002)
    worn = design.moved(discs.displaced(conductor.head, design.points, offsets))
    truth = patient.examine(patient.differing(conductor, worn, (0.0, 0.0), rng, SELF), [], 0.0, rng)

    def read(misplacement):
        """Return the growth that each electrode's creep reads as, over what the model expects."""
        model = eit_oed.Model(study, {"robustness.misplacement": misplacement})
        imaging = model.monitor(truth.volts)._watch.imaging
        real, expected = (
            np.linalg.norm([imaging.growth(imaging.cleaned(1e-4 * c)).value for c in creep.T])
            for creep in (truth.drift["shift"], imaging.drift["shift"])
        )
        return real / expected, imaging.misplacement

    (before, unmoved), (after, moved) = read(0.0), read(0.003)
    assert not unmoved.any()
    assert after < 1.5 < before
    assert np.median(np.abs(moved - np.linalg.norm(offsets, axis=1))) < 0.0007


def test_a_baseline_of_one_frame_works(model, play):
    assert holds(watched(model, play(GROWS), baseline=1)[2][-1].growth_interval, GROWTH)


def test_times_must_be_given_throughout_and_in_order(model, play):
    monitor, times, _ = watched(model, (frames := play(QUIET))[:4], baseline=3)
    with pytest.raises(InputError, match="give one for each frame"):
        monitor(frames[4][1])
    with pytest.raises(InputError, match="time goes back"):
        monitor(frames[4][1], time=times[-1] - 1)


def test_reconstruct_gives_the_growth_of_a_lesion_in_the_background(model, play, tmp_path):
    frames = play(replace(GROWS, drift=0.3))
    before, after = (
        write(model, tmp_path / "a", frames[:10]),
        write(model, tmp_path / "b", frames[-10:]),
    )
    result = eit_oed.reconstruct(STUDY, tmp_path / "out", data=after, baseline=before)
    assert holds(result["lesion"]["growth_interval"], GROWTH)
    assert result["lesion"]["volume"] == pytest.approx(20e-6 + result["lesion"]["growth"], rel=0.01)
    assert (result["new_lesion"], result["screening"]) == (None, [])


def test_a_bleed_that_begins_in_an_infarct_is_called(tmp_path):
    study = STUDY | {
        "lesion": STUDY["lesion"] | {"kind": "ischaemic", "volume": 50e-6},
        "monitor": {"interval": 120},
        "stay": {"duration": "3 h", "growth": GROWTH, "start": START, "tissue_error": 0.1},
    }
    path = write_study(tmp_path / "study.toml", study)
    truth = eit_oed.simulate(path, tmp_path / "stay")["stay"]
    done = run(
        "monitor",
        path,
        "--data",
        tmp_path / "stay/stay.csv",
        "--baseline-until",
        "40 min",
        "--out",
        tmp_path / "out",
    )
    assert "Alarm at" in done.stdout, done.stderr
    result = result_in(tmp_path / "out")
    assert set(result) <= set(eit_oed.Result.__annotations__)
    assert result["course"]["times"] == truth["times"][20:]
    assert holds(result["course"]["growth_interval"][-1], truth["growth"][-1])
    assert START < result["alarm"]["time"] <= result["expansion"]["time"]
    assert "not a medical device" in (tmp_path / "out/report.html").read_text()


def test_a_new_baseline_counts_from_there(model, play, tmp_path):
    table = write(model, tmp_path / "stay.csv", play(replace(GROWS, start=1200.0)))
    result = eit_oed.monitor(STUDY, data=table, baseline_from="60 min", baseline_until=6000)
    assert (result["alarm"], result["baseline"], result["course"]["times"][0]) == (
        None,
        [3600, 5880],
        6000,
    )
    assert (result["status"], result["screening"]) == ("watching", [])
    low, high = result["course"]["growth_interval"][-1]
    assert low < 0 < high < EXPANSION


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "needs one baseline"),
        ({"baseline_until": "60"}, "with its unit"),
        ({"baseline_until": "9 h"}, "within the baseline"),
        ({"baseline_until": 0}, "no frame before"),
    ],
)
def test_a_baseline_that_cannot_be_used_is_refused(model, play, tmp_path, options, words):
    table = write(model, tmp_path / "stay.csv", play(QUIET)[:3])
    with pytest.raises(InputError, match=words):
        eit_oed.monitor(STUDY, tmp_path / "out", data=table, **options)
    assert not (tmp_path / "out").exists()


def test_a_followed_monitor_that_is_killed_goes_on_where_it_was(model, play, tmp_path):
    frames, out = play(replace(GROWS, turns=[4200.0])), tmp_path / "out"
    study, before = (
        write_study(tmp_path / "s.toml", STUDY),
        write(model, tmp_path / "b.csv", frames[:20]),
    )
    lines = write(model, tmp_path / "stay.csv", frames[20:]).read_text().splitlines(keepends=True)
    whole = eit_oed.monitor(study, data=tmp_path / "stay.csv", baseline=before)
    (tmp_path / "stay.csv").write_text("".join(lines[: 1 + 19 * 10]))

    def wait_for(count):
        while not (out / "result.json").exists() or result_in(out)["frames"] < count:
            assert job.poll() is None
            time.sleep(0.2)

    arguments = "--data", tmp_path / "stay.csv", "--baseline", before, "--out", out, "--follow"
    with subprocess.Popen(command("monitor", study, *arguments)) as job:
        try:
            wait_for(10)
            with (tmp_path / "stay.csv").open("a") as file:
                file.writelines(lines[1 + 19 * 10 : 1 + 19 * 25])
            wait_for(25)
        finally:
            job.send_signal(signal.SIGKILL)
    assert 'http-equiv="refresh"' in (out / "report.html").read_text()
    (tmp_path / "stay.csv").write_text(
        "".join(lines).replace(lines[5], lines[5].replace("0.0", "0.1", 2))
    )
    with pytest.raises(InputError, match="no longer begins with"):
        eit_oed.monitor(study, out, data=tmp_path / "stay.csv", baseline=before)
    (tmp_path / "stay.csv").write_text("".join(lines))
    resumed = eit_oed.monitor(study, out, data=tmp_path / "stay.csv", baseline=before)
    assert resumed["resumed_from"] == {"frames": 25}
    assert json.dumps(resumed["events"]) == json.dumps(whole["events"])
    np.testing.assert_allclose(resumed["course"]["growth"], whole["course"]["growth"], atol=1e-9)


def test_a_small_bleed_counts_as_expanded_from_a_third_of_its_volume(model, play, tmp_path):
    table = write(model, tmp_path / "stay.csv", play(QUIET)[:4])
    result = eit_oed.monitor(
        STUDY, data=table, baseline_until="5 min", overrides={"lesion.volume": 9e-6}
    )
    assert result["expansion_limit"] == pytest.approx(3e-6, rel=0.02)


def test_a_smooth_drift_is_given_fine_patterns_too(play):
    model = eit_oed.Model(STUDY, {"nuisance.length": 0.1})
    watch = watched(model, play(QUIET)[:4], baseline=3)[0]._watch
    smooth = watch.imaging.drift["scalp"].shape[1]
    own, fine = map(np.linalg.norm, np.hsplit(watch.tracker.patterns.sources["scalp"], [smooth]))
    assert 0.1 < fine / own < 1
