"""The monitor: its filter in time, and whole stays of a simulated patient."""

import json
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from support import command, result_in, run, write_study

import eit_oed
from eit_oed import InputError
from eit_oed.formats import measurement_writer
from eit_oed.geometry import discs
from eit_oed.imaging.filters import growth_filter
from eit_oed.models import patient, simulation, stay
from eit_oed.models.simulation import Inclusion
from eit_oed.monitoring import course
from eit_oed.monitoring.events import Event, EventFinder
from eit_oed.monitoring.history import History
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


def history_of(times, values):
    history = History.empty(values.shape[1])
    for moment, frame in zip(times, values, strict=True):
        history = history.extended(moment, frame, np.empty(0))
    return history


def wandering(times, count, rng, memory=1800.0):
    covariance = np.exp(-np.abs(times - times[:, None]) / memory)
    return np.linalg.cholesky(covariance) @ rng.normal(size=(len(times), count))


@pytest.mark.quick
def test_a_history_keeps_its_frames_means_in_few_blocks():
    times = 60.0 * np.arange(3000)
    history = history_of(times, np.column_stack([times, np.sin(times)]))
    assert len(history) < 70
    np.testing.assert_allclose(history.means[:, 0], history.times)
    assert history.counts @ history.means[:, 1] == pytest.approx(np.sin(times).sum())


@pytest.mark.quick
def test_the_blocks_correlation_is_that_of_their_frames():
    times = 10.0 * np.arange(1500)
    history = history_of(times, np.eye(len(times)))
    dense = history.means @ np.exp(-np.abs(times - times[:, None]) / 1800) @ history.means.T
    np.testing.assert_allclose(history.correlation(1800.0), dense, atol=0.005)


@pytest.mark.quick
def test_false_alarms_come_at_no_more_than_the_stated_rate():
    rng, times = np.random.default_rng(0), 120.0 * np.arange(240)
    frames = wandering(times, 400, rng) + 3 * rng.normal(size=(len(times), 400))
    history, raised = History.empty(400), np.zeros(400, dtype=bool)
    for moment, frame in zip(times, frames, strict=True):
        history = history.extended(moment, frame, np.empty(0))
        if moment > 3600:
            temporal = course.TemporalFilter(history, history.correlation(1800.0))
            evidence = temporal.evidence(history.means, np.full(400, 9.0), np.ones(400))[0]
            raised |= evidence > course.threshold(2 * 86400)
    assert 0.3 < raised.mean() / ((times[-1] - 3600) / (2 * 86400)) < 1


@pytest.mark.quick
def test_the_courses_interval_holds_with_uneven_times_and_a_gap():
    rng = np.random.default_rng(0)
    times = np.sort(np.append(rng.uniform(0, 7000, 80), rng.uniform(10000, 20000, 120)))
    truth = np.clip((times[:, None] - rng.uniform(0, 15000, 100)) / 1800, 0, 1) * 8
    history = history_of(
        times, truth + wandering(times, 100, rng) + 3 * rng.normal(size=truth.shape)
    )
    temporal = course.TemporalFilter(history, history.correlation(1800.0))
    found = [temporal.course(series, 9.0, 1.0) for series in history.means.T]
    assert np.mean([abs(c.mean[-1] - 8) < 1.645 * np.sqrt(c.variance[-1]) for c in found]) > 0.85
    assert np.mean([c.mean[-1] for c in found]) == pytest.approx(8, rel=0.1)


@pytest.mark.quick
def test_growth_that_hides_in_the_drift_is_not_ruled_out():
    rng, times = np.random.default_rng(0), 120.0 * np.arange(180)
    truth = 20 * np.clip((times[:, None] - 9000) / 1800, 0, 1)
    history = history_of(times, truth + 15 * wandering(times, 100, rng))
    temporal = course.TemporalFilter(history, history.correlation(1800.0))
    likely, free = (
        np.mean([c.mean[-1] + 1.645 * np.sqrt(c.variance[-1]) > 20 for c in found])
        for found in (
            [posterior(series, 1.0, 15.0**2) for series in history.means.T]
            for posterior in (temporal.course, temporal.any_course)
        )
    )
    assert likely < 0.5 < 0.9 < free


@pytest.fixture(scope="module")
def model():
    return eit_oed.Model(STUDY)


@pytest.fixture(scope="module")
def play(model):
    """Return what gives the frames of a patient whose tissues and electrodes are off."""
    experiment, new = model._experiment, [Inclusion(ELSEWHERE, 0.02, 0.7, True)]
    conductor, rng = simulation.finer(experiment.conductor, SELF), np.random.default_rng(1)
    examined = patient.examine(conductor, experiment.design, new, GROWTH, (0.1, 0.0015), rng, SELF)

    def frames(script, *, new_bleed=False, seed=0):
        own = replace(examined, new_bleeds=new_bleed * examined.new_bleeds)
        rng = np.random.default_rng(seed)
        return list(stay.frames(own, script, experiment.setup.nuisance, experiment.noise, rng))

    return frames


def watched(model, frames, baseline=20):
    times, volts = map(np.array, zip(*frames, strict=True))
    monitor = model.monitor(volts[:baseline], times=times[:baseline])
    seen = [monitor(v, time=t) for t, v in zip(times[baseline:], volts[baseline:], strict=True)]
    return monitor, times[baseline:], seen


def write(model, path, frames):
    measurement_writer.write_frames(path, range(1, 21), model._experiment.design.protocol, frames)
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


def test_a_turn_that_is_taken_out_leaves_little_growth_behind(model, play):
    still, turned = (play(replace(QUIET, turns=turns))[:60] for turns in ([], [3600]))
    frames = [(t, still[0][1] + b - a) for (t, a), (_, b) in zip(still, turned, strict=True)]
    tracker = watched(model, frames)[0]._bedside.tracker
    patterns, means = tracker.patterns, tracker.state.history.means
    precision = patterns.channels.posture_free / (patterns.channels.drift + 120 / 1800)
    weights = growth_filter(patterns.growth, precision).weights @ patterns.rows
    assert abs(weights @ (means[-1] - means[0])) < 1e-6


def test_a_turn_in_a_restless_head_is_no_jump_of_its_drift(model, play):
    patterns = watched(model, play(QUIET)[:4], baseline=3)[0]._bedside.tracker.patterns
    finder, turn, kinds = EventFinder(patterns), patterns.rows @ patterns.turn, []
    rng, nothing = np.random.default_rng(0), turn[:, :0]
    for restless in np.geomspace(3, 300, 40):
        drift = restless * patterns.channels.drift
        variance = restless + 0.1 * drift
        step = turn @ rng.normal(size=turn.shape[1]) + rng.normal(0, np.sqrt(variance))
        if event := finder._explained(0.0, step, 1 / variance, drift, nothing):
            kinds.append(event.kind)
    assert kinds == ["turn"] * 40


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
    patterns = watched(model, play(QUIET)[:31], baseline=30)[0]._bedside.tracker.patterns

    def called(growth, seed):
        script = replace(QUIET, growth=growth, start=3600.0, duration=9100.0, squeeze=seed % 3 / 2)
        frames, tracker = play(script, seed=seed), Tracker(patterns, 1800.0, 7 * 86400, 1.0)
        for moment, volts in frames:
            tracker.add(moment, volts - frames[0][1], baseline=moment < 3600)
            if moment > 3600 and tracker.estimate().alarm:
                return True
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
    last = watched(model, play(replace(GROWS, drift=10.0)))[2][-1]
    assert not last.alarm
    assert holds(last.growth_interval, GROWTH)


def test_small_jumps_of_the_drift_fade_and_do_not_swallow_the_growth(model, play):
    tracker = watched(model, play(replace(GROWS, start=3600.0)))[0]._bedside.tracker
    calm = tracker.estimate().growth
    for moment in np.arange(600.0, 10000, 400):
        tracker.state.events.append(Event(moment, variance=0.15, settled=True))
    assert tracker.estimate().growth.deviation < 1.2 * calm.deviation


def test_a_gap_does_not_repeat_the_noise_of_the_frame_before_it(model, play):
    patterns = watched(model, play(QUIET)[:4], baseline=3)[0]._bedside.tracker.patterns
    tracker, lost = (
        Tracker(patterns, 1800.0, 6e5, 1.0),
        model._experiment.design.protocol.reads[:, 7],
    )
    noise = 1e-6 * np.random.default_rng(0).normal(size=len(lost)) * lost
    for index, frame in enumerate([0 * noise] * 10 + [noise] + [np.where(lost, np.nan, 0)] * 2):
        tracker.add(120.0 * index, frame)
    assert np.linalg.norm(tracker.state.history.means[-1]) < 0.3 * np.linalg.norm(noise)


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
    truth = patient.examine(conductor, worn, [], 0.0, (0.0, 0.0), rng, SELF)

    def read(misplacement):
        """Return the growth that each electrode's creep reads as, over what the model expects."""
        model = eit_oed.Model(study, {"robustness.misplacement": misplacement})
        imaging = model.monitor(truth.volts)._bedside.imaging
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
    assert holds(result["course"]["growth_interval"][-1], 0)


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
