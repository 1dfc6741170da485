"""The manual's worked examples, run as they are written but on coarse meshes."""

import json
import re
import shlex
import shutil

import numpy as np
import pytest
from support import TESTS, run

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
    "growth": lambda result: result["growth_std"] < 0.8 * result["growth_std_initial"],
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


def test_the_manuals_new_criterion_has_the_right_derivative():
    names = dict(vars(criteria))
    exec(*blocks("docs/development.md", "python"), names)
    jacobian, step = np.random.default_rng(0).normal(size=(2, 4, 3))

    def evaluate(h):
        model = criteria.WhitenedModel(None, {"signal": jacobian + h * step}, None)
        return names["SignalPower"]().evaluate(model, True)

    slope = (evaluate(1e-6)[0].loss - evaluate(-1e-6)[0].loss) / 2e-6
    assert np.vdot(evaluate(0)[1]["signal"], step) == pytest.approx(slope)
