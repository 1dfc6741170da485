"""What earlier releases stored still opens. The files in tests/format* are never written again.

In tests/format1/patient, each command ran on a head that was imported from `support.segmentation`.
Its folder has the result, and the checkpoint as it was just before the run ended. In
tests/format2, commit 4284d84 did the same on a whole head, and also stopped a design by a signal.
In tests/format3, commit 4e2cb2b imported a head with a burr hole, simulated a stay, and ran the
monitor on it: once to its end, and once on the first 25 frames until a signal stopped it. The paths
in those files were made relative.
"""

import json
import shutil

import numpy as np
import pytest
from support import TESTS, positions, result_in, tiny

import eit_oed
from eit_oed.formats.heads.head_file import read_head
from eit_oed.meshing import surfaces
from eit_oed.runs.run import Run

STORED = TESTS / "format1"
PATIENT = STORED / "patient"
STUDY = PATIENT / "study.toml"
TABLES = {"data": PATIENT / "measurements.csv", "baseline": PATIENT / "baseline.csv"}
DESCENT = {"overrides": {"search.method": "descent", "search.iterations": 2}}


def test_files_of_format_1_still_open(tmp_path):
    result = result_in(STORED / "finished")
    assert eit_oed.compare([STORED / "finished"] * 2)["runs"][1]["sqrt_psi"] == result["sqrt_psi"]
    study = result["study"] | {"head": {"model": TESTS.parent / "meshes/broad.npz"}}
    assert eit_oed.evaluate(study)["sqrt_psi"] > 0
    shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    resumed = eit_oed.design(STORED / "study.toml", tmp_path)
    assert resumed["resumed_from"]["steps"] > 0
    assert resumed["sqrt_psi"] == pytest.approx(result["sqrt_psi"], rel=0.01)


@pytest.mark.quick
def test_a_head_of_format_1_is_the_same_dome(monkeypatch):
    found, stored = eit_oed.evaluate(STUDY), result_in(PATIENT / "evaluate")
    assert found["sqrt_psi"] == pytest.approx(stored["sqrt_psi"], rel=0.01)
    monkeypatch.setattr(surfaces, "_to_delaunay", lambda _, triangles: triangles)  # the same mesh
    assert eit_oed.evaluate(STUDY)["sqrt_psi"] == pytest.approx(stored["sqrt_psi"], rel=0.002)
    for now, then in zip(found["electrodes"], stored["electrodes"], strict=True):
        np.testing.assert_allclose(now["scan_position"], then["scan_position"], atol=1e-9)
    assert [row["site"] for row in found["placement"]] == [r["site"] for r in stored["placement"]]


@pytest.mark.parametrize(
    ("folder", "command", "options"),
    [("design", "design", {}), ("descent", "design", DESCENT), ("adapt", "adapt", {})],
)
def test_a_search_resumes_from_a_checkpoint_of_format_1(tmp_path, folder, command, options):
    shutil.copytree(PATIENT / folder / "checkpoint", tmp_path / "checkpoint")
    found = getattr(eit_oed, command)(STUDY, tmp_path, **options)
    stored = result_in(PATIENT / folder)
    assert found["resumed_from"]["steps"] == len(list(PATIENT.glob(f"{folder}/checkpoint/*.npz")))
    assert found["sqrt_psi"] == pytest.approx(stored["sqrt_psi"], rel=0.01)
    np.testing.assert_allclose(positions(found), positions(stored), atol=0.01)


def test_a_reconstruction_resumes_from_a_checkpoint_of_format_1(tmp_path):
    shutil.copytree(PATIENT / "reconstruct/checkpoint", tmp_path / "checkpoint")
    found = eit_oed.reconstruct(STUDY, tmp_path, **TABLES)
    stored = result_in(PATIENT / "reconstruct")
    assert found["functional"] == stored["functional"]
    np.testing.assert_allclose(found["anomaly"]["centroid"], stored["anomaly"]["centroid"])


def test_a_checkpoint_of_format_1_keeps_its_format_if_it_is_stopped_again(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    shutil.copytree(PATIENT / "reconstruct/checkpoint", tmp_path / "checkpoint")
    monkeypatch.setattr(Run, "write", interrupt)
    for force, version in ((False, 1), (True, 2)):
        with pytest.raises(KeyboardInterrupt):
            eit_oed.reconstruct(STUDY, tmp_path, force=force, **TABLES)
        assert json.loads((tmp_path / "checkpoint/run.json").read_text())["format"] == version


def test_results_of_format_1_are_compared():
    folders = [PATIENT / name for name in ("evaluate", "design", "descent", "adapt")]
    runs = eit_oed.compare(folders)["runs"]
    assert [run["sqrt_psi"] for run in runs] == [result_in(f)["sqrt_psi"] for f in folders]
    assert [run["comparable"] for run in runs] == [True, True, True, False]


WHOLE = TESTS / "format2"
WHOLE_TABLES = {"data": WHOLE / "measurements.csv", "baseline": WHOLE / "baseline.csv"}


def test_a_head_of_format_2_gives_the_same_score():
    assert np.load(WHOLE / "head.npz")["format"] == 2
    found, stored = eit_oed.evaluate(WHOLE / "study.toml"), result_in(WHOLE / "design")
    assert found["sqrt_psi"] == pytest.approx(stored["sqrt_psi_initial"], rel=0.002)
    for now, then in zip(found["electrodes"], stored["electrodes_initial"], strict=True):
        np.testing.assert_allclose(now["scan_position"], then["scan_position"], atol=1e-9)


@pytest.mark.parametrize("folder", ["stopped", "design"])
def test_a_search_resumes_from_a_checkpoint_of_format_2(tmp_path, folder):
    shutil.copytree(WHOLE / folder / "checkpoint", tmp_path / "checkpoint")
    assert json.loads((tmp_path / "checkpoint/run.json").read_text())["format"] == 2
    found, stored = eit_oed.design(WHOLE / "study.toml", tmp_path), result_in(WHOLE / "design")
    assert found["resumed_from"]["steps"] == len(list(WHOLE.glob(f"{folder}/checkpoint/*.npz")))
    assert found["sqrt_psi"] == pytest.approx(stored["sqrt_psi"], rel=0.01)
    np.testing.assert_allclose(positions(found), positions(stored), atol=0.01)


def test_a_reconstruction_resumes_from_a_checkpoint_of_format_2(tmp_path):
    shutil.copytree(WHOLE / "reconstruct/checkpoint", tmp_path / "checkpoint")
    found = eit_oed.reconstruct(WHOLE / "study.toml", tmp_path, **WHOLE_TABLES)
    stored = result_in(WHOLE / "reconstruct")
    assert found["functional"] == stored["functional"]
    np.testing.assert_allclose(found["anomaly"]["centroid"], stored["anomaly"]["centroid"])
    assert found["lesion"]["volume"] == pytest.approx(stored["lesion"]["volume"], rel=0.01)


@pytest.mark.quick
def test_a_finished_result_is_recognised_and_compared(tmp_path):
    stored = result_in(WHOLE / "design")
    for name in stored["files"]:
        (tmp_path / name).touch()
    shutil.copy(WHOLE / "design/result.json", tmp_path)
    assert eit_oed.design(WHOLE / "study.toml", tmp_path) == stored
    assert eit_oed.compare([WHOLE / "design", tmp_path])["runs"][1]["comparable"]


OPENED = TESTS / "format3"


@pytest.mark.quick
def test_a_head_of_format_3_keeps_its_opening():
    assert np.load(OPENED / "head.npz")["format"] == 3
    assert len(read_head(OPENED / "head.npz").openings) == 1
    found, stored = eit_oed.evaluate(OPENED / "study.toml"), result_in(OPENED / "finished")
    assert any("an opening of about 1.4 cm²" in warning for warning in found["warnings"])
    np.testing.assert_allclose(positions(found), positions(stored), atol=1e-9)


@pytest.mark.parametrize(("folder", "resumed"), [("stopped", {"frames": 25}), ("finished", None)])
def test_a_stored_monitor_goes_on(tmp_path, folder, resumed):
    shutil.copytree(OPENED / folder, tmp_path, dirs_exist_ok=True)
    data, stored = OPENED / "stay.csv", result_in(OPENED / "finished")
    for path in tmp_path.rglob("*.json"):  # a recording that may still grow is known by its path
        path.write_text(path.read_text().replace('"stay.csv"', json.dumps(str(data))))
    found = eit_oed.monitor(OPENED / "study.toml", tmp_path, data=data, baseline_until="30 min")
    assert found["resumed_from"] == resumed
    assert set(stored) <= set(found)
    assert set(stored["alarm"]) <= set(found["alarm"])
    assert found["course"]["times"] == stored["course"]["times"]
    assert 3600 < found["alarm"]["time"] <= stored["alarm"]["time"]
    low, high = found["course"]["growth_interval"][-1]
    assert low < stored["course"]["growth"][-1] < high


def test_stored_monitors_are_compared_as_patients(tmp_path):
    stored = result_in(OPENED / "finished")
    blind = stored | {"status": "blind", "blind": [{"time": 600.0, "end": None}]}
    (tmp_path / "blind").mkdir()
    (tmp_path / "blind/result.json").write_text(json.dumps(blind))
    old, new = eit_oed.compare([OPENED / "finished", tmp_path / "blind"], tmp_path / "all")["runs"]
    assert (old["growth"], new["growth"]) == (stored["course"]["growth"][-1], None)
    assert new["blind_duration"] == stored["course"]["times"][-1] - 600
    assert len((tmp_path / "all/comparison.csv").read_text().splitlines()) == 3
    eit_oed.evaluate(tiny(), tmp_path / "layout")
    with pytest.raises(eit_oed.InputError, match="Compare stays, or else layouts"):
        eit_oed.compare([OPENED / "finished", tmp_path / "layout"])
