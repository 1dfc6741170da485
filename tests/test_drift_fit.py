"""Measuring the drift: the likelihood against a dense one, and `fit-drift` on simulated people."""

import shutil
import tomllib

import numpy as np
import pytest
from support import PATIENT, result_in, run, taylor_order, write_study

import eit_oed
from eit_oed import InputError
from eit_oed.monitoring import drift_sizes
from eit_oed.monitoring.drift_fit import LENGTHS, MEMORIES, SOURCES, Quiet
from eit_oed.monitoring.history import Block
from eit_oed.monitoring.patterns import Patterns

READINGS = 30
ASSUMED = dict.fromkeys(SOURCES, 1.0) | {"length": 0.02, "time": 1800.0, "slow_time": 7200.0}
ASSUMED |= {"noise": 1.0}


def toy(truth, frames, seed, columns=None):
    """Return quiet frames of random patterns, and the dense likelihood of the same frames."""
    rng, times = np.random.default_rng(seed), 60.0 * np.arange(frames)
    own = {
        name: np.random.default_rng(k).normal(size=(READINGS, 3)) for k, name in enumerate(SOURCES)
    }
    own |= columns or {}

    def kernel(values, name):
        memory = values["slow_time" if name == "contact" else "time"]
        return values[name] ** 2 / 2 * np.exp(-np.abs(times - times[:, None]) / memory)

    y = 50 + truth["noise"] * rng.normal(size=(frames, READINGS))
    for name in SOURCES:
        y += np.linalg.cholesky(kernel(truth, name)) @ rng.normal(size=(frames, 3)) @ own[name].T

    def dense(values):
        steps = np.diff(np.eye(frames), axis=0)
        covariance = values["noise"] ** 2 * np.kron(steps @ steps.T, np.eye(READINGS))
        for name in SOURCES:
            covariance += np.kron(steps @ kernel(values, name) @ steps.T, own[name] @ own[name].T)
        z = (steps @ y).ravel()
        return -(np.linalg.slogdet(covariance)[1] + z @ np.linalg.solve(covariance, z)) / 2

    ones = np.ones(READINGS)
    patterns = Patterns(ones, -ones.astype(int), 0 * ones, None, {}, {}, None, None, 0.0, 60.0)
    blocks = [
        Block.of(t, 1.0, v, np.empty(0), len(MEMORIES)) for t, v in zip(times, y, strict=True)
    ]
    return Quiet.of(patterns, [own] * len(LENGTHS), [blocks], ASSUMED), dense


@pytest.mark.quick
@pytest.mark.parametrize(
    "change", [{"scalp": 0.2}, {"noise": 1.5}, {"time": 200.0}, {"contact": 30}]
)
def test_the_banded_likelihood_changes_as_the_dense_one_does(change):
    truth = ASSUMED | {"scalp": 3.0}
    quiet, dense = toy(truth, 40, 0)
    found = quiet.likelihood(truth | change)[0] - quiet.likelihood(truth)[0]
    assert found == pytest.approx(dense(truth | change) - dense(truth), rel=0.1)


@pytest.mark.quick
def test_its_gradient_passes_a_taylor_test():
    quiet, rng = toy(ASSUMED, 40, 0)[0], np.random.default_rng(0)
    quiet.covariances["scalp"] *= np.arange(1.0, 6)[:, None, None]  # so that the length matters
    direction = rng.normal(size=len(ASSUMED))

    def moved(h):
        logs = np.log([*ASSUMED.values()]) + h * direction
        return quiet.likelihood(dict(zip(ASSUMED, np.exp(logs), strict=True)))

    assert taylor_order(lambda h: moved(h)[0], moved(0)[1] @ direction, [0.02, 0.01, 0.005]) > 1.9


def test_sizes_are_found_and_twins_and_ghosts_keep_the_assumed_ones():
    truth = ASSUMED | {"scalp": 3.0, "shift": 2.0, "gain": 1e-3, "time": 600.0, "noise": 0.5}
    twin = np.random.default_rng(99).normal(size=(READINGS, 3))
    columns = {"csf": 2 * twin, "brain": 2 * twin, "contact": 1e-4 * twin[::-1]}
    quiet = toy(truth, 400, 1, columns)[0]
    found = drift_sizes.measure([quiet], ASSUMED, lambda: None, contacts=True)[0]
    for key in ("scalp", "shift", "time", "noise"):
        assert found[key].state == "fitted"
        assert found[key].interval[0] < truth[key] < found[key].interval[1]
        assert found[key].value == pytest.approx(truth[key], rel=0.03 if key == "noise" else 0.3)
    assert (found["csf"].state, found["csf"].like, found["csf"].value) == ("confounded", "brain", 1)
    assert (found["contact"].state, found["contact"].value) == ("unseen", 1)
    assert (found["gain"].state, found["gain"].interval[0]) == ("bounded", 0)
    assert found["gain"].value < 0.3


TRUE = {"scalp": 0.02, "skull": 0.04, "shift": 3e-4, "time": 900.0}


def recording(folder, **overrides):
    settings = {f"nuisance.{key}": size for key, size in TRUE.items()} | {"noise.std": 2e-6}
    eit_oed.simulate(PATIENT, folder, overrides=settings | {"stay.duration": "4 h"} | overrides)
    return folder / "stay.csv"


def test_a_volunteers_drift_is_measured_and_its_study_runs_elsewhere(tmp_path, monkeypatch):
    data, home = recording(tmp_path / "pilot"), tmp_path / "my study"
    home.mkdir()
    shutil.copy(data.with_name("electrodes.tsv"), home)
    electrodes = {"file": "electrodes.tsv", "radius": 0.005, "impedance": 1500}
    study = write_study(home / "study.toml", PATIENT | {"electrodes": electrodes})
    done = run("fit-drift", study, "--data", data, "--out", home / "fit", ranks=2)
    assert done.returncode == 0, done.stderr
    result = result_in(home / "fit")
    found = result["nuisance"]
    for key, size in TRUE.items():
        assert found[key]["state"] == "fitted"
        assert 1 / 1.5 < found[key]["value"] / size < 1.5
    assert found["noise"]["value"] == pytest.approx(2e-6, rel=0.05)
    assert [found[key]["value"] for key in ("contact", "posture", "temperature")] == [0.2, 0.15, 1]
    assert all(own["interval"][0] <= own["value"] <= own["interval"][1] for own in found.values())
    assert result["recordings"][0]["quiet"]
    assert result["recordings"][0]["misfit"] < 1.4
    assert {"drift.svg", "nuisance.csv", "report.html", "study.toml"} <= set(result["files"])

    moved = home.rename(tmp_path / "moved") / "fit/study.toml"
    monkeypatch.chdir(tmp_path)
    written = tomllib.loads(moved.read_text())
    assert written["nuisance"]["scalp"] == pytest.approx(found["scalp"]["value"], rel=1e-3)
    assert len(eit_oed.evaluate(moved)["electrodes"]) == 16
    with pytest.raises(InputError, match="would be replaced by the fitted study"):
        eit_oed.fit_drift(moved, moved.parent, data=data, force=True)


def test_a_refit_is_named_and_does_not_spoil_the_fit(tmp_path):
    result = eit_oed.fit_drift(PATIENT, data=recording(tmp_path, **{"stay.refits": ["2 h"]}))
    assert any(
        "is not quiet: electrode 6 came off at 1 h 55 min" in text for text in result["warnings"]
    )
    assert 1 / 1.5 < result["nuisance"]["scalp"]["value"] / TRUE["scalp"] < 1.5


def test_a_source_that_is_absent_and_assumed_so_stays_at_zero(tmp_path):
    absent = {"nuisance.shift": 0.0, "stay.duration": "90 min"}
    data = recording(tmp_path, **absent, **{"nuisance.scalp": 0.002})  # or it may pass for creep
    result = eit_oed.fit_drift(PATIENT, data=data, overrides=absent)
    shift = result["nuisance"]["shift"]
    assert (shift["value"], shift["interval"][0]) == (0, 0)
    assert shift["interval"][1] < 1e-4
    assert shift["state"] in ("unseen", "confounded")


def test_bursts_of_frames_from_a_head_without_csf(tmp_path):
    study = PATIENT | {"head": {"model": "adult"}, "lesion": {}, "monitor": {"interval": 5}}
    eit_oed.simulate(study, tmp_path, overrides={"stay.duration": "40 min"})
    header, *lines = (tmp_path / "stay.csv").read_text().splitlines(keepends=True)
    kept = [line for line in lines if float(line.split(",")[1]) % 60 < 20]
    (bursts := tmp_path / "bursts.csv").write_text("".join([header, *kept]))
    found = eit_oed.fit_drift(study, tmp_path / "fit", data=bursts)["nuisance"]
    assert (found["csf"]["state"], found["csf"]["value"]) == ("unseen", 0.01)
    assert found["noise"]["value"] == pytest.approx(4e-6, rel=0.05)
    assert tomllib.loads((tmp_path / "fit/study.toml").read_text())["monitor"]["interval"] == 15


def test_a_recording_that_is_too_short_is_refused(tmp_path):
    data = recording(tmp_path / "pilot", **{"stay.duration": "10 min"})
    with pytest.raises(InputError, match=r"stay\.csv ends 9 min after .* Give 20 minutes"):
        eit_oed.fit_drift(PATIENT, tmp_path / "fit", data=data)
    with pytest.raises(InputError, match="twice"):
        eit_oed.fit_drift(PATIENT, data=[data, data])
    assert not (tmp_path / "fit").exists()
