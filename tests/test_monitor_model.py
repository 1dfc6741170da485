"""The monitor's posterior, against its dense equations and on stays of random patterns."""

from dataclasses import replace

import dense_monitor as dense
import numpy as np
import pytest

from eit_oed.monitoring.courses import Courses
from eit_oed.monitoring.drift import Cells, Drift
from eit_oed.monitoring.events import Event
from eit_oed.monitoring.history import Block, History
from eit_oed.monitoring.likelihood import Likelihood
from eit_oed.monitoring.modes import Modes, Readings
from eit_oed.monitoring.posterior import Posterior
from eit_oed.monitoring.tracker import Tracker

pytestmark = pytest.mark.quick

WEEK = 7 * 86400.0


def larger_patterns(rng):
    return dense.small_patterns(rng, readings=160, rank=70)


def played(patterns, times, rng, growth=0.0, onset=3600.0, levels=1.0, drift=1.0, over=1800.0):
    """Return frames of the model: an offset, each source's own drift, a bleed and noise."""
    white = np.zeros((len(times), patterns.basis.shape[1]))
    for name, (size, time) in patterns.drift.items():
        wander = rng.normal(size=(len(times), patterns.sources[name].shape[1]))
        for k, keep in enumerate(np.exp(-np.diff(times) / time), 1):
            wander[k] = keep * wander[k - 1] + np.sqrt(1 - keep**2) * wander[k]
        white += drift * size * wander @ patterns.sources[name].T
    course = growth * np.clip((times - onset) / over, 0, 1)
    white += np.outer(course, patterns.growth.signals[:, 3])
    noise = np.sqrt(levels) * rng.normal(size=(len(patterns.rest), len(times)))
    frames = dense.in_volts(patterns, white.T) + patterns.deviations[:, None] * noise
    return frames.T + 50 * rng.normal(size=len(patterns.rest))


def prepared(patterns, times, frames, levels):
    """Return the modes, the history and its cells, and the dense covariance of the same drift."""
    drift, used = Drift.stated(patterns), np.isfinite(frames).all(axis=0)
    modes = Modes(Readings(patterns, used), drift.weights()[:-1])
    values, count = modes.readings.white(frames) @ modes.basis, len(drift.memories)
    rows = zip(times, 1 / levels, frames, values, strict=True)
    history = History(drift.memories, [Block.of(*row, count) for row in rows])
    error = np.zeros((len(used), modes.basis.shape[1]))
    error[used] = patterns.deviations[used, None] * modes.basis * np.sqrt(modes.variances[-1])
    covariance = dense.drift_covariance(patterns, times, drift.factors, error @ error.T)
    return modes, history, Cells(history, drift, modes), covariance


def followed(patterns, times, frames, every=WEEK):
    tracker, estimates = Tracker(patterns, every), []
    for time, frame in zip(times, frames, strict=True):
        tracker.add(time, frame)
        estimates.append(tracker.estimate(time))
    return tracker, estimates


def test_a_history_keeps_its_frames_means_and_their_correlations_in_few_blocks():
    rng, memories = np.random.default_rng(0), np.array([180.0, 1800.0, 43200.0])
    times, weights = np.cumsum(rng.uniform(0, 40, 1500)), rng.uniform(0.1, 1, 1500)
    history = History(memories)
    for time, weight, own in zip(times, weights, np.eye(len(times)), strict=True):
        history = history.extended(Block.of(time, weight, own, own[:1], 3))
    assert len(history) < 60
    np.testing.assert_allclose(history.weights @ history.volts, weights)
    for memory, found in zip(memories[:2], history.correlations(), strict=False):
        kernel = np.exp(-np.abs(times - times[:, None]) / memory)
        np.testing.assert_allclose(found, history.volts @ kernel @ history.volts.T, atol=1e-12)


@pytest.mark.parametrize(("slow_time", "error"), [(1800.0, 1e-4), (7200.0, 0.05)])
@pytest.mark.parametrize("turned", [False, True])
def test_the_likelihood_is_the_dense_one(slow_time, error, turned):
    """Times are uneven, frames differ in noise, and some readings are lost.

    It is exact if all sources have one time, and else it leaves out small correlations.
    """
    rng = np.random.default_rng(0)
    patterns, times = dense.small_patterns(rng, slow_time), np.cumsum(rng.uniform(60, 900, 14))
    levels = rng.choice([1.0, 1.0, 30.0], len(times))
    frames = played(patterns, times, rng, 10e-6, levels=levels)
    frames[:, [3, 12, 31]] = np.nan
    modes, history, cells, covariance = prepared(patterns, times, frames, levels)
    jumps = [Event(times[5], "turn", [1]).jump(history, modes)] * turned
    for jump in jumps:
        columns = np.zeros((len(patterns.rest), jump.columns.shape[1]))
        columns[modes.readings.used] = modes.basis @ jump.columns
        columns *= patterns.deviations[:, None]
        covariance += np.kron(np.outer(jump.course, jump.course), columns @ columns.T)
    courses = Courses.after(history, times[-1]).at(times)[:, :-1]
    courses = courses[:, courses.any(axis=0)]
    found = Likelihood(cells, courses, jumps).weigh(modes.growth)
    inverse = dense.precision(patterns, frames, covariance, levels)
    scores, information = dense.likelihood(patterns, frames, inverse, courses)
    np.testing.assert_allclose(found.information, information, rtol=10 * error if turned else error)
    assert np.abs((found.scores - scores) / np.sqrt(information)).max() < 4 * error


@pytest.mark.parametrize("growth", [-6e-6, 6e-6, 12e-6])
def test_the_evidence_the_estimate_and_its_interval_are_the_dense_posteriors(growth):
    rng = np.random.default_rng(1)
    patterns, times, levels = dense.small_patterns(rng), 300.0 * np.arange(28), np.ones(28)
    frames = played(patterns, times, rng, growth)
    modes, history, cells, covariance = prepared(patterns, times, frames, levels)
    courses = Courses.after(history, times[-1])
    weighed = Likelihood(cells, courses.at(times)).weigh(modes.growth)
    found = Posterior(courses, modes.growth, weighed, 0.0)
    inverse = dense.precision(patterns, frames, covariance, levels)
    evidence, points = dense.posterior(patterns, times, frames, inverse)
    amount = found.amount(times[-1])
    assert found.evidence == pytest.approx(evidence, abs=0.15)
    ours = 1e6 * np.array([amount.interval[0], amount.value, amount.interval[1]])
    np.testing.assert_allclose(ours, points, rtol=0.08, atol=0.2)


def test_a_frame_with_gaps_gives_what_its_other_readings_do():
    rng = np.random.default_rng(0)
    patterns = dense.small_patterns(rng, readings=80)
    readings, gaps = Readings(patterns, np.ones(80, dtype=bool)), rng.random(80) < 0.25
    noises = rng.normal(size=(2000, 80)) * patterns.deviations
    completed = [readings.completed(np.where(gaps, np.nan, noise)) for noise in noises]
    values = readings.white(np.array([frame for frame, _ in completed])) @ readings.basis
    assert completed[0][1] == pytest.approx(values.var(axis=0).mean(), rel=0.05)
    assert completed[0][1] > 1.2
    change = dense.in_volts(patterns, rng.normal(size=(patterns.basis.shape[1], 1)))[:, 0]
    whole = readings.white(change)
    error = readings.white(readings.completed(np.where(gaps, np.nan, change))[0]) - whole
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(whole)


def test_scattered_gaps_cost_no_reading_and_a_lost_one_is_dropped_in_hindsight():
    rng = np.random.default_rng(0)
    patterns, times = larger_patterns(rng), 60.0 * np.arange(150)
    frames = played(patterns, times, rng, 15e-6)
    frames[rng.random(frames.shape) < 0.1] = np.nan
    frames[40:, 70] = np.nan
    tracker, estimates = followed(patterns, times, frames)
    assert np.flatnonzero(~tracker.modes.readings.used).tolist() == [70]
    assert estimates[-1].alarm
    assert estimates[-1].growth.value == pytest.approx(15e-6, rel=0.3)


def test_false_alarms_come_at_no_more_than_the_stated_rate():
    rng, every = np.random.default_rng(0), 4 * 3600.0
    patterns, times = larger_patterns(rng), 300.0 * np.arange(1500)
    estimates = followed(patterns, times, played(patterns, times, rng), every)[1]
    raised = np.sum(np.diff([1 * estimate.alarm for estimate in estimates]) == 1)
    assert raised < times[-1] / every
    assert np.mean([estimate.growth.interval[1] for estimate in estimates]) < 5e-6


def test_an_alarm_ends_even_if_one_an_hour_may_be_false():
    rng = np.random.default_rng(0)
    patterns, times = larger_patterns(rng), 120.0 * np.arange(200)
    frames = played(patterns, times, rng)
    frames[50:56] += 6e-6 * dense.in_volts(patterns, patterns.growth.signals)[:, 1]
    alarms = [estimate.alarm for estimate in followed(patterns, times, frames, 3600.0)[1]]
    assert any(alarms[50:56])
    assert not any(alarms[-20:])


def test_bursts_of_noise_count_for_little():
    rng = np.random.default_rng(0)
    patterns, times = larger_patterns(rng), 60.0 * np.arange(400)
    levels = np.where(np.arange(400) % 70 >= 67, 400.0, 1.0)
    estimates = followed(patterns, times, played(patterns, times, rng, levels=levels))[1]
    assert not any(estimate.alarm for estimate in estimates)


def test_the_drifts_size_is_learned():
    rng = np.random.default_rng(0)
    patterns, times = larger_patterns(rng), 120.0 * np.arange(200)
    calm, restless = (
        followed(patterns, times, played(patterns, times, rng, drift=drift))[0].drift_ratio
        for drift in (1.0, 4.0)
    )
    assert calm == pytest.approx(1, abs=0.25)
    assert restless == pytest.approx(4, rel=0.25)


def test_the_same_information_in_more_frames_gives_the_same_answer():
    rng = np.random.default_rng(0)
    slow = larger_patterns(rng)
    fast, times = replace(slow, deviations=slow.deviations * 12**0.5), 5.0 * np.arange(1800)
    shrunk = {name: block / 12**0.5 for name, block in slow.sources.items()}
    growth = replace(slow.growth, signals=slow.growth.signals / 12**0.5)
    fast = replace(fast, sources=shrunk, growth=growth, interval=5.0)
    frames = played(fast, times, rng, 12e-6)
    often = followed(fast, times, frames)[1][-360:]
    means = times.reshape(-1, 12).mean(axis=1), frames.reshape(150, 12, -1).mean(axis=1)
    seldom = followed(slow, *means)[1][-30:]
    assert often[-1].alarm
    evidence = [np.mean([estimate.evidence for estimate in own]) for own in (often, seldom)]
    assert evidence[0] == pytest.approx(evidence[1], rel=0.1)
    assert often[-1].growth.value == pytest.approx(seldom[-1].growth.value, rel=0.1)


def test_the_interval_opens_while_no_frame_comes():
    rng = np.random.default_rng(0)
    patterns, times = larger_patterns(rng), 60.0 * np.arange(120)
    tracker, estimates = followed(patterns, times, played(patterns, times, rng))
    assert estimates[-1].growth.interval[1] < 5e-6
    assert tracker.estimate(times[-1] + 7200).growth.interval[1] > 15e-6


def test_a_second_growth_adds_to_the_first_after_its_frames_are_let_go():
    rng = np.random.default_rng(0)
    patterns, times = larger_patterns(rng), 120.0 * np.arange(500)
    frames = played(patterns, times, rng, 30e-6)
    signal = dense.in_volts(patterns, patterns.growth.signals[:, 1:2])[:, 0]
    frames += np.outer(25e-6 * np.clip((times - 45000) / 1800, 0, 1), signal)
    tracker, estimates = followed(patterns, times, frames)
    assert tracker.history.starts[0] > 3600
    assert all(estimate.alarm for estimate in estimates[60:])
    assert estimates[360].growth.value == pytest.approx(30e-6, rel=0.2)
    assert estimates[-1].growth.value == pytest.approx(55e-6, rel=0.2)
    assert abs(estimates[-1].onset - 3600) < 900


def test_a_small_early_growth_keeps_its_alarm_as_its_blocks_age():
    rng = np.random.default_rng(0)
    patterns, times = larger_patterns(rng), 120.0 * np.arange(330)
    frames = played(patterns, times, rng, 6e-6, onset=1200.0, over=600.0)
    tracker, estimates = followed(patterns, times, frames)
    assert estimates[-1].alarm
    assert estimates[-1].growth.value == pytest.approx(6e-6, rel=0.2)
    assert tracker.history.ends[0] < 1800


def test_slow_growth_that_many_turns_hide_is_not_ruled_out():
    rng = np.random.default_rng(0)
    patterns, times = larger_patterns(rng), 240.0 * np.arange(195)
    tracker, frames = Tracker(patterns, WEEK), played(patterns, times, rng, 12e-6, over=43200.0)
    for time, frame in zip(times, frames, strict=True):
        tracker.add(time, frame)
        if time and time % 1200 == 0:
            tracker.note(Event(time, "turn", sizes=np.ones(5)))
        last = tracker.estimate(time)
    assert tracker.history.starts[0] > 30000
    assert last.growth.interval[1] > 6e-6
