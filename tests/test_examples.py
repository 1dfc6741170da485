"""The manual's worked examples, run as they are written but on coarse meshes."""

import json
import re
import shlex
import shutil
import textwrap

import numpy as np
import pytest
from support import PATIENT, TESTS, result_in, run, write_study

from eit_oed.bayes import criteria

ROOT = TESTS.parent


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_notebook_goes_from_a_ct_to_an_alarm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for cell in json.loads((ROOT / "examples/ct_to_alarm.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
            names["settings"] |= {"mesh.resolution": "coarse", "search.starts": 1}
    assert names["after"] < 0.9 * names["before"]
    assert 150 < names["result"]["alarm"]["time"] / 60 < 240
    low, high = names["result"]["course"]["growth_interval"][-1]
    assert low < names["truth"]["growth"][-1] < high


GALLERY = {
    "alarm": lambda result: (
        result["detectable_growth"] < 0.85 * result["detectable_growth_initial"]
    ),
    "course": lambda result: 150 < result["alarm"]["time"] / 60 < 240 and result["events"],
    "image": lambda result: result["lesion"]["volume"] == pytest.approx(20e-6, rel=0.25),
}


@pytest.mark.parametrize(
    "commands", blocks("docs/gallery.md", "sh"), ids=lambda text: text.split("/")[-1].strip()
)
def test_the_gallery(tmp_path, monkeypatch, commands):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for line in commands.splitlines():
        _, *words = shlex.split(line)
        done = run(*words, "--set", "mesh.resolution=coarse", "--set", "search.starts=1")
        assert done.returncode == 0, done.stderr
    out = tmp_path / words[-1]
    assert GALLERY[out.name](json.loads((out / "result.json").read_text()))


def test_the_manual_goes_from_a_pilot_recording_to_a_power_curve(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    quick, found = (
        ("mesh.size=0.012", "mesh.rim_size=0.0016", "search.starts=1", "search.iterations=15"),
        {},
    )
    for line in blocks("docs/planning.md", "sh"):
        _, *words = shlex.split(line)
        few = ["--stays", "32"] * (words[0] == "power")
        done = run(*words, *few, *(f"--set={setting}" for setting in quick))
        assert done.returncode == 0, done.stderr
        found[words[-1].removeprefix("runs/")] = result_in(tmp_path / words[-1])
    assert 1 / 1.5 < found["drift"]["nuisance"]["scalp"]["value"] / 0.02 < 1.5
    called = [row["detectable_growth"] for row in found["instruments"]["rows"]]
    assert found["cap"]["detectable_growth"] < min(called) == called[-1]
    for name in ("planted", "power"):
        assert found[name]["power"]["called"][0] < 0.5 < found[name]["power"]["called"][-1]


def test_the_manuals_new_criterion_has_the_right_derivative():
    names = dict(vars(criteria))
    exec(blocks("docs/development.md", "python")[0], names)
    jacobian, step = np.random.default_rng(0).normal(size=(2, 4, 3))

    def evaluate(h):
        model = criteria.WhitenedModel(None, {"signal": jacobian + h * step}, None)
        return names["SignalPower"]().evaluate(model, True)

    slope = (evaluate(1e-6)[0].loss - evaluate(-1e-6)[0].loss) / 2e-6
    assert np.vdot(evaluate(0)[1]["signal"], step) == pytest.approx(slope)


def test_the_manuals_new_source_of_drift_shows_everywhere(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "eit_oed", tmp_path / "eit_oed")
    pattern, entry = map(textwrap.dedent, blocks("docs/development.md", "python")[1:])
    table = tmp_path / "eit_oed/bayes/drift_sources.py"
    before, after = table.read_text().split("\nSOURCES")
    table.write_text(f"{before}{pattern}SOURCES" + after.replace("\n}", f"\n{entry}}}", 1))
    monkeypatch.chdir(tmp_path)  # where `python -m` finds the copy
    study = write_study(tmp_path / "s.toml", PATIENT | {"stay": {"duration": "3 h"}})

    def result(command, out, *arguments):
        done = run(command, study, "--out", out, *arguments)
        assert done.returncode == 0, done.stderr
        return result_in(tmp_path / out)

    sweaty, data = "--set=nuisance.sweat=0.3", "--data=stay/stay.csv"
    quick = "--set=search.starts=1", "--set=search.iterations=3", "--set=robustness.draws=0"
    design = result("design", "cap", sweaty, "--set=search.criterion=growth", *quick)
    assert design["growth_std_initial"] > result("evaluate", "dry")["growth_std"]
    assert design["budget"]["sweat"] <= design["detectable_growth"]
    result("simulate", "stay", sweaty)
    fitted = result("fit-drift", "fit", data)["nuisance"]["sweat"]
    assert fitted["interval"][0] < 0.3 < fitted["interval"][1] < 1
    assert fitted["value"] > 0.15
    course = result("monitor", "course", sweaty, data, "--baseline-until=60 min")
    assert (course["status"], course["events"], course["screening"]) == ("watching", [], [])
