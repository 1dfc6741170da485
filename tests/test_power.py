"""How often the monitor is right: the statistics against known truth, and `power` itself."""

import csv
import signal

import numpy as np
import pytest
from scipy import stats
from support import PATIENT, result_in, run, started, steps_in, write_study

import eit_oed
from eit_oed import InputError
from eit_oed.monitoring import trials
from eit_oed.monitoring.trials import Outcomes

SIZES = 1e-6 * np.geomspace(2, 16, 7)
BRIEF = PATIENT | {"monitor": {"interval": 120, "baseline": "40 min", "within": "60 min"}}


def drawn(needed):
    """Return the outcomes of stays in which each growth above some `needed` is called."""
    delays = np.where(np.append(0, SIZES) > needed[:, None], 600.0, np.inf)
    return Outcomes(delays, np.where(delays < np.inf, 9.0, 0.0), 0 * needed, 1 + 0 * needed)


@pytest.mark.quick
def test_the_intervals_hold_as_often_as_they_say_when_patients_differ():
    rng, groups, held = np.random.default_rng(0), np.repeat(np.arange(10), 4), []
    truth = stats.lognorm(np.hypot(0.35, 0.25), scale=5e-6)
    for _ in range(150):
        needed = 5e-6 * np.exp(0.35 * rng.normal(size=40) + 0.25 * rng.normal(size=10)[groups])
        outcomes = drawn(needed)
        count = trials.effective_count(outcomes, groups)
        low, high = trials.nine_in_ten(outcomes, SIZES, count)[1]
        fewest, most = trials.curve(outcomes, SIZES, count)["called_interval"][3]
        held.append([low < truth.ppf(0.9) < high, fewest < truth.cdf(SIZES[3]) < most])
    np.testing.assert_allclose(np.mean(held, axis=0), 0.9, atol=0.07)


@pytest.mark.quick
def test_intervals_of_shares_and_rates_are_the_textbooks():
    expected = stats.binomtest(3, 25).proportion_ci(0.9, "wilson")
    np.testing.assert_allclose(trials.wilson(np.array(3 / 25), 25), expected)
    low, high = trials.rate_interval(4, 10.0)
    assert stats.poisson.cdf(4, 10 * high) == pytest.approx(0.05)
    assert stats.poisson.sf(3, 10 * low) == pytest.approx(0.05)


@pytest.mark.quick
def test_a_curve_that_never_rises_gives_no_figure_but_larger_sizes():
    outcomes = drawn(np.ones(25))
    assert trials.nine_in_ten(outcomes, SIZES, 25) == (None, [SIZES[-1], None])
    assert trials.other_sizes(outcomes, SIZES)[-1] > 3 * SIZES[-1]


def test_the_forecast_does_not_hang_on_the_last_bits():
    noises = BRIEF["noise"]["std"] * (1 + np.array([0, 1e-12]))
    found = [eit_oed.evaluate(BRIEF, overrides={"noise.std": std}) for std in noises.tolist()]
    for other in found[1:]:
        assert other["detectable_growth"] == pytest.approx(found[0]["detectable_growth"], rel=1e-3)


def test_power_bears_out_the_forecast_and_resumes_on_two_ranks(tmp_path):
    whole = eit_oed.power(BRIEF, stays=96)
    curve = whole["power"]
    assert curve["called"][0] < 0.3 < 0.8 < curve["called"][-1]
    assert curve["delay"][-1] < 3600
    low, high = whole["detectable_growth_interval"]
    assert low < eit_oed.evaluate(BRIEF)["detectable_growth"] < high < 3 * low
    assert whole["false_alarms"]["count"] <= 1
    assert whole["false_alarms"]["duration"] == 12 * 3600
    at = np.argmin(np.abs(np.subtract(whole["roc"]["threshold"], whole["alarm_threshold"])))
    assert [own[at] for own in whole["roc"]["called"]] == curve["called"]

    out = tmp_path / "out"
    arguments = "power", write_study(tmp_path / "s.toml", BRIEF), "--stays", 96, "--out", out
    with started(*arguments, until=steps_in(out, 3), env={"EIT_OED_CORES": "1"}) as job:
        job.send_signal(signal.SIGTERM)
        assert job.wait(100) == 75
    done = run(*arguments, ranks=2)
    assert done.returncode == 0, done.stderr
    assert "Resuming after" in done.stderr
    assert result_in(out)["power"] == curve
    rows = list(csv.DictReader((out / "power.csv").read_text().splitlines()))
    assert [float(row["called"]) for row in rows] == pytest.approx(curve["called"], abs=1e-5)
    assert (out / "power.svg").read_text().count("<svg") == 1


def test_planted_growth_assumes_nothing_of_the_drift(tmp_path):
    found = {}
    for name, drift in (("calm", 0.3), ("restless", 2.0)):
        settings = {"stay.duration": "4 h", "stay.drift": drift}
        eit_oed.simulate(BRIEF, tmp_path / name, overrides=settings)
        found[name] = eit_oed.power(BRIEF, data=tmp_path / name / "stay.csv", stays=48)
    assert found["restless"]["detectable_growth"] > 2 * found["calm"]["detectable_growth"]
    assert found["calm"]["independent_stays"] == 2
    assert found["calm"]["false_alarms"]["duration"] < 4 * 3600
    assert any("only 2 independent stays" in text for text in found["calm"]["warnings"])
    header, *lines = (tmp_path / "calm/stay.csv").read_text().splitlines(keepends=True)
    kept = [line for line in lines if not 6600 < float(line.split(",")[1]) < 10800]
    (paused := tmp_path / "paused.csv").write_text("".join([header, *kept]))
    found = eit_oed.power(BRIEF, data=paused, stays=24)
    assert (found["independent_stays"], found["power"]["called"][-1]) == (1, 1)
    assert found["false_alarms"]["duration"] < 3 * 3600
    with pytest.raises(InputError, match=r"frames for 238 min\. A stay needs 300 min"):
        eit_oed.power(BRIEF, data=tmp_path / "calm/stay.csv", overrides={"monitor.baseline": "4 h"})


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"stays": 0}, "--stays is 0"),
        ({"overrides": {"lesion": {}}}, "lesion: `power` needs a first lesion"),
        ({"overrides": {"lesion.sites": ["putamen"]}}, 'lesion.site="left putamen"'),
    ],
)
def test_what_power_cannot_do_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        eit_oed.power(PATIENT, **arguments)
