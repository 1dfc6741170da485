"""Faulty recordings: each fault is named, no more than it is left out, and the bleed is found."""

import logging

import numpy as np
import pytest
from checks.instruments import TANK, import_tank
from support import WARD, table_of

import eit_oed
from eit_oed import InputError
from eit_oed.bayes import noise
from eit_oed.imaging.difference import Imaging
from eit_oed.runs import measurements
from eit_oed.study import lesions

BLEED = {"center": [0.03, 0.012, 0.03], "radius": 0.0168, "conductivity": 0.7}
VOLUME, NOISE, FRAMES = 4 / 3 * np.pi * 0.0168**3, 2e-6, 8


@pytest.fixture(scope="module")
def model():
    return eit_oed.Model(WARD)


@pytest.fixture(scope="module")
def clean(model, tmp_path_factory):
    """Potentials (pattern, electrode) with the bleed and without, from a finer mesh."""
    folder = tmp_path_factory.mktemp("clean")
    eit_oed.simulate(WARD | {"inclusion": [BLEED], "noise": {"std": 1e-12}}, folder)
    both = np.full((2, 15, 16), np.nan)
    read = (np.eye(16)[0] - np.eye(16)[1:]) == 0
    both[:, read] = [model.read(folder / name)[0] for name in ("measurements.csv", "baseline.csv")]
    return both


@pytest.fixture
def frames(clean):
    """Frames (recording, frame, pattern, electrode): the data, and their baseline."""
    return clean[:, None] + np.random.default_rng(0).normal(0, NOISE, (2, FRAMES, 15, 16))


def read(model, folder, frames, **options):
    paths = [
        table_of(folder / name, own, **options) for name, own in zip("ab", frames, strict=True)
    ]
    return measurements.read(model._experiment, *paths)


def lesion_of(measured):
    experiment = measured.experiment
    return Imaging(
        experiment.forwards[0], measured.data, lesions.assumptions(experiment.setup)
    ).lesion()


def put(index, value):
    def spoil(frames):
        frames[index] = value(frames[index]) if callable(value) else value

    return spoil


def swap_channels(frames):
    frames[..., 5:, [2, 4]] = frames[..., 5:, [4, 2]]
    frames[..., [0, 2, 4], 2], frames[..., [0, 2, 4], 4] = (
        frames[..., [0, 2, 4], k].copy() for k in (4, 2)
    )


def swap_leads(frames):
    frames[..., [2, 9]] = frames[..., [9, 2]]
    frames[..., [1, 8], :] = frames[..., [8, 1], :]


def stick(frames):
    frames[0, :, :, 6] = frames[1, -1, :, 6]


EVERY = np.s_[:]
FAULTS = {
    "dead in both": (put(np.s_[..., 12], lambda v: 0 * v), "electrode 13 is dead", 196),
    "dead at last": (put(np.s_[0, 7, :, 12], lambda v: 0 * v), "13 is dead in frame 8", 210),
    "three dead": (put(np.s_[0, :, :, 3:12:4], lambda v: 0 * v), "electrode 8 is dead", 168),
    "wrong sign": (put(np.s_[..., 5], np.negative), "electrode 6 is of the wrong sign", 196),
    "gain": (put(np.s_[0, :, :, 12], lambda v: 0.99 * v), "electrode 13 is off in gain", 196),
    "stuck": (stick, "electrode 7 is stuck", 196),
    "swapped channels": (swap_channels, "electrode 3 and electrode 5 are swapped", 182),
    "swapped leads": (swap_leads, "electrode 3 and electrode 10 are swapped", 156),
    "spike": (put(np.s_[0, 3, 5, 9], 0.05), "one value is a spike in frame 4 (line 52)", 210),
    "small spike": (put(np.s_[1, 0, 0, 9], lambda v: v + 1e-4), "spike in frame 1 (line 2)", 210),
    "over range": (put(np.s_[0, 3, 5, 9], 9.9e37), "over-range mark in frame 4 (line 52)", 210),
    "mark": (put(np.s_[0, 3, 5, 9], -1000), "over-range mark in frame 4 (line 52)", 210),
    "gap": (put(np.s_[0, 1, 5, 9], np.nan), "one value is missing in frame 2 (line 22)", 210),
    "empty frame": (put(np.s_[0, 2], lambda v: 0 * v), "frame 3 (line 32) is empty", 210),
    "short frame": (put(np.s_[0, 7, 2:], np.nan), "frame 8 (line 107) is cut short", 210),
    "other gain": (put(np.s_[0, 4], lambda v: 2 * v), "frame 5 (line 62) is on another scale", 210),
    "weak pattern": (put(np.s_[0, :, 4], lambda v: 0.9 * v), "current pattern 5 is off in", 196),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_only_it_is_left_out(model, frames, tmp_path, fault):
    spoil, words, left = FAULTS[fault]
    spoil(frames)
    measured = read(model, tmp_path, frames)
    assert words in " ".join(entry["message"] for entry in measured.screening)
    assert len(measured.data.volts) == left
    found = lesion_of(measured)
    assert found.volume == pytest.approx(VOLUME, rel=0.25)
    assert np.linalg.norm(found.ball.centre - BLEED["center"]) < 0.005


@pytest.mark.quick
def test_clipped_values_are_left_out(model, frames, tmp_path):
    limit = np.nanpercentile(frames, 96)
    measured = read(model, tmp_path, np.minimum(frames, limit))
    assert {entry["fault"] for entry in measured.screening} == {"clipped"}
    assert (
        len(measured.data.volts)
        == np.all(np.sum(frames < limit, axis=1) >= FRAMES / 2, axis=0).sum()
    )
    assert lesion_of(measured).volume == pytest.approx(VOLUME, rel=0.25)


def test_one_reading_on_the_rail_is_left_out_but_not_one_that_is_rounded(model, frames, tmp_path):
    limit = np.nanmax(frames, axis=(2, 3)).min() - 10 * NOISE
    measured = read(model, tmp_path, np.minimum(frames, limit))
    assert {entry["fault"] for entry in measured.screening} == {"clipped"}
    assert len(measured.data.volts) == np.all(frames < limit, axis=(0, 1)).sum()
    for digits in (4, 5):
        rounded = np.char.mod(f"%.{digits}g", frames).astype(float)
        assert "clipped" not in [
            entry["fault"] for entry in read(model, tmp_path, rounded).screening
        ]


def test_sound_frames_stay_whole_against_any_reference(model, frames, tmp_path):
    frames[..., :14, :] -= frames[..., :14, 15:]  # against the last electrode, which reads zero
    measured = read(model, tmp_path, frames)
    assert measured.screening == []
    means = frames[0].mean(axis=0)
    expected = means - np.nanmean(means, axis=1, keepdims=True)
    np.testing.assert_allclose(measured.data.volts, expected[np.isfinite(expected)], atol=1e-11)


@pytest.mark.parametrize("change", ["large bleed", "under one electrode", "moved", "contacts"])
def test_a_real_change_is_never_screened_away(model, tmp_path, change):
    nodes, x = model.brain_nodes, model.positions
    near = np.linalg.norm(nodes - 0.8 * x[3], axis=1)
    after = {
        "large bleed": lambda: model.voltages(1.5 * (near < 0.04)),
        "under one electrode": lambda: model.voltages(5.0 * (near < 0.012)),
        "moved": lambda: model.moved(
            x + np.outer(np.arange(16) == 3, np.cross(x[3], [0, 0, 0.04]))
        ).voltages(),
        "contacts": lambda: model.voltages(contact=np.geomspace(1, 1000, 16)),
    }[change]()
    both = np.full((2, 1, 15, 16), np.nan)
    both[:, 0, (np.eye(16)[0] - np.eye(16)[1:]) == 0] = after, model.voltages()
    both += np.random.default_rng(1).normal(0, NOISE, both.shape)
    assert read(model, tmp_path, both).screening == []


def test_a_step_is_named_and_the_frames_after_it_are_used(model, frames, tmp_path, caplog):
    frames[0, :4] = frames[1, :4] + np.random.default_rng(2).normal(0, NOISE, (4, 15, 16))
    measured = read(model, tmp_path, frames)
    assert "changes at frame 5" in caplog.text
    assert lesion_of(measured).volume == pytest.approx(VOLUME, rel=0.25)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (put(EVERY, np.abs), "no value is negative"),
        (put(np.s_[..., 1:10], lambda v: 0 * v), "too few sound readings.*electrode 2 is dead"),
        (put(0, lambda v: 1.5 * v), r"is 1\.(5|49) times its baseline"),
    ],
)
def test_what_cannot_be_mended_is_refused_with_its_cause(model, frames, tmp_path, spoil, words):
    spoil(frames)
    with pytest.raises(InputError, match=words):
        read(model, tmp_path, frames)


def test_a_step_is_found_although_some_frames_have_gaps(model, frames, tmp_path, caplog):
    frames[0, :3] = frames[1, :3] + np.random.default_rng(1).normal(0, NOISE, frames[1, :3].shape)
    frames[0, 4, 11:] = frames[0, 5:, :, 4] = np.nan
    assert lesion_of(read(model, tmp_path, frames)).volume == pytest.approx(VOLUME, rel=0.25)
    assert "changes at frame 4" in caplog.text


def test_frames_that_differ_in_an_unknown_column_are_not_averaged(model, frames, tmp_path):
    with pytest.raises(InputError, match="differ in posture"):
        read(model, tmp_path, frames, posture=["left"] * 4 + ["right"] * 4)


@pytest.mark.quick
def test_the_result_and_the_report_name_what_was_left_out(frames, tmp_path):
    frames[..., 12] *= 0
    paths = [table_of(tmp_path / name, own) for name, own in zip("ab", frames, strict=True)]
    result = eit_oed.reconstruct(WARD, tmp_path / "out", data=paths[0], baseline=paths[1])
    (entry,) = result["screening"]
    assert (entry["fault"], entry["electrodes"]) == ("dead", [13])
    assert entry["message"] in result["warnings"]
    assert "electrode 13 is dead" in (tmp_path / "out/report.html").read_text()
    apart = np.linalg.norm(np.subtract(result["anomaly"]["centroid"], BLEED["center"]))
    assert apart < BLEED["radius"]


@pytest.mark.quick
def test_an_electrode_that_comes_off_is_no_lesion(model, frames, tmp_path, caplog):
    monitor = model.monitor(model.read(table_of(tmp_path / "before", frames[1, 3:])))
    frames[:, 1, :, 12] *= 0.995
    frames[:, 2, :, 12] *= 0
    healthy, bled = (model.read(table_of(tmp_path / "now", own[:3])) for own in frames[::-1])
    assert [monitor(volts).lesion for volts in healthy] == [None] * 3
    assert "electrode 13 is off in gain" in caplog.text
    assert [monitor(volts).lesion["volume"] for volts in bled] == pytest.approx([VOLUME] * 3, 0.3)


def test_a_monitor_passes_over_a_frame_that_is_cut_short(model, frames, tmp_path):
    monitor = model.monitor(model.read(table_of(tmp_path / "before", frames[1])))
    frames[0, 1, 2:] = np.nan
    first, second = map(monitor, model.read(table_of(tmp_path / "now", frames[0, :2])))
    assert (first.sound, second.sound, second.lesion) == (True, False, None)
    assert (second.alarm, second.growth) == (True, first.growth)


def test_rms_volts_are_converted_or_their_true_error_is_told(model, frames, tmp_path, caplog):
    rms = eit_oed.Model(WARD, {"currents.volts_as": "rms"})
    right = lesion_of(read(rms, tmp_path, frames / np.sqrt(2))).volume
    assert right == pytest.approx(VOLUME, rel=0.15)
    with caplog.at_level(logging.WARNING):
        monitor = model.monitor(model.read(tmp_path / "b"))
    told = float(caplog.text.split("volume is about ")[1].split()[0])
    assert monitor(model.read(tmp_path / "a")[0]).growth / right == pytest.approx(told, rel=0.3)


def test_a_baseline_that_tells_no_conductivities_draws_a_warning(caplog):
    few = eit_oed.Model(WARD, {"electrodes.count": 5})
    few.monitor(few.voltages())
    assert "were not fitted to the baseline, since it has too few readings" in caplog.text


def test_a_learned_noise_changes_smoothly_with_the_number_of_frames():
    frames = 1 + np.linspace(0, 1, 400) + np.random.default_rng(0).normal(0, 1e-3, (2, 12, 400))
    levels = [noise.learned(list(frames[:, :n])).deviations.mean() for n in range(2, 13)]
    assert np.all(np.diff(np.log(levels)) < 0)
    assert np.all(np.diff(np.log(levels)) > -0.4)


@pytest.mark.real_data
def test_nothing_of_the_measured_tank_is_left_out(tmp_path):
    study = import_tank(tmp_path)
    for overrides, kind in (({}, ""), ({"noise.std": "auto"}, "_frames")):
        tables = (TANK / f"{name}{kind}.csv" for name in ("target", "baseline"))
        assert (
            measurements.read(eit_oed.Model(study, overrides)._experiment, *tables).screening == []
        )
