"""Real instruments: what they can detect, and the lesions that are fitted to their data."""

import numpy as np
import pytest
from support import tiny

import eit_oed
from eit_oed import InputError
from eit_oed.bayes import detection
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.study import instrument, loading

CENTRE, RADIUS = np.array([0.03, -0.01, 0.025]), 0.017
STUDY = tiny(
    head={"model": "adult-whole", "conductivity": "literature"},
    electrodes={"count": 20, "impedance": "1.5 kohm"},
    currents={"readings": "undriven", "amplitude": "280 uA"},
    noise={"std": "0.5 uV"},
    mesh={"size": 0.011, "rim_size": 0.0025},
    roi={},
    tv={"linearisations": 1},
)


def volume(radius):
    return 4 / 3 * np.pi * radius**3


def simulated(folder, seed, *balls):
    inclusions = [{"center": list(x), "radius": r, "conductivity": 0.7} for x, r in balls]
    eit_oed.simulate(STUDY | {"inclusion": inclusions}, folder, overrides={"noise.seed": seed})
    return {"data": folder / "measurements.csv", "baseline": folder / "baseline.csv"}


@pytest.fixture(scope="module")
def model():
    return eit_oed.Model(STUDY)


@pytest.fixture(scope="module")
def bleed(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("bleed"), 1, (CENTRE.tolist(), RADIUS))


def test_contacts_in_ohms_and_undriven_readings(model):
    assert np.all(model.weights[model.currents != 0] == 0)
    np.testing.assert_allclose(model.weights.sum(axis=1), 0, atol=1e-12)
    pair = eit_oed.Model(tiny(electrodes={"count": 2, "impedance": 1e6}))
    assert np.ptp(pair.voltages()) / 1e-3 == pytest.approx(2e6, rel=0.01)


def test_the_least_volume_is_detected_at_the_stated_power():
    rng, draws = np.random.default_rng(0), 40_000
    signal, nuisance = 1e6 * rng.normal(size=30), 3 * rng.normal(size=(30, 5))
    (least,) = detection.least_volumes(signal[:, None], nuisance)
    errors = rng.normal(size=(2, draws, 30)).sum(axis=0) + rng.normal(size=(draws, 5)) @ nuisance.T
    matched = np.linalg.solve(np.cov(errors.T), signal)
    scores = (least * signal + errors) @ matched / np.std(errors @ matched)
    assert np.mean(scores > detection.THRESHOLD) == pytest.approx(detection.POWER, abs=0.01)


def test_a_bleed_is_found_and_sized(bleed):
    lesion = eit_oed.reconstruct(STUDY, **bleed)["lesion"]
    assert np.linalg.norm(lesion["center"] - CENTRE) < 0.005
    assert lesion["volume"] == pytest.approx(volume(RADIUS), rel=0.2)
    assert lesion["volume_interval"][0] < volume(RADIUS) < lesion["volume_interval"][1]
    assert lesion["explains"]


def test_the_baseline_corrects_a_scalp_that_the_study_has_wrong(bleed):
    true = loading.load(STUDY).head.conductivity.model_dump()
    wrong = {"head.conductivity": true | {"scalp": 1.6 * true["scalp"]}}
    fitted = eit_oed.reconstruct(STUDY, **bleed, overrides=wrong)["conductivity"]
    assert fitted["scalp"] == pytest.approx(true["scalp"], rel=0.15)


def test_growth_is_told_from_the_first_lesion(bleed, tmp_path):
    later = simulated(tmp_path, 2, (CENTRE.tolist(), 0.02))["data"]
    first = {"lesion": {"center": CENTRE.tolist(), "volume": volume(RADIUS)}}
    lesion = eit_oed.reconstruct(STUDY | first, data=later, baseline=bleed["data"])["lesion"]
    assert lesion["growth"] == pytest.approx(volume(0.02) - volume(RADIUS), rel=0.25)


def test_two_lesions_are_not_passed_off_as_one(tmp_path):
    tables = simulated(tmp_path, 3, ([0.04, 0.02, 0.03], 0.016), ([-0.04, -0.04, 0.03], 0.016))
    assert "does not explain" in " ".join(eit_oed.reconstruct(STUDY, **tables)["warnings"])


def test_a_monitor_follows_frames_and_ignores_the_gain(model, bleed):
    (before,), (after,) = model.read(bleed["baseline"]), model.read(bleed["data"])
    monitor, noise = model.monitor(before), 5e-7 * np.random.default_rng(0).normal(size=len(before))
    assert monitor(1.02 * before + noise).lesion is None
    frame = monitor(1.02 * after)
    assert np.linalg.norm(frame.lesion["center"] - CENTRE) < 0.006
    assert np.linalg.norm(model.brain_nodes[frame.image.argmax()] - CENTRE) < 0.03


def test_auto_noise_needs_frames(bleed):
    with pytest.raises(InputError, match=r"noise\.std.*needs frames"):
        eit_oed.reconstruct(STUDY, **bleed, overrides={"noise.std": "auto"})


def test_chosen_pairs_beat_the_star_and_detect_beats_its_start():
    study = tiny(noise={"std": 2e-5, "snr_db": 60}, currents={"readings": "undriven"})
    more = study | {"electrodes": {"count": 8}}  # with six, a star is about as good as any pairs
    star = eit_oed.design(more)
    pairs = eit_oed.design(more, overrides={"currents.pattern": "pairs"})
    assert np.sort(pairs["currents"])[:, [0, 1, -2, -1]].tolist() == [[-1e-3, 0, 0, 1e-3]] * 7
    assert pairs["sqrt_psi"] < 0.98 * star["sqrt_psi"]
    found = eit_oed.design(study, overrides={"search.criterion": "detect"})
    assert found["detectable"]["worst"] < found["detectable_initial"]["worst"]


def test_each_electrode_keeps_its_own_contact_when_another_is_left_out():
    study = loading.load({"electrodes": {"count": 4, "contact": [100.0, 200.0, 300.0, 400.0]}})
    left = Numbering(["A", "C", "D"], [1, 3, 4], {2: "B"})
    assert instrument.contacts(study, left).tolist() == [100, 300, 400]
