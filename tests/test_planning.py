"""Choosing an instrument and a cap: the budget, sweeps, frequencies, the alarm criterion, sites."""

import csv
import signal

import numpy as np
import pytest
from support import PATIENT, positions, result_in, run, started, steps_in, tiny, write_study

import eit_oed
from eit_oed import InputError
from eit_oed.bayes import growth, low_rank
from eit_oed.cli import summaries
from eit_oed.geometry import builtin, landmarks
from eit_oed.study import loading

SEARCH = {"search.starts": 2, "search.iterations": 25, "robustness.draws": 2}
ALARM = SEARCH | {"search.criterion": "alarm"}


@pytest.fixture(scope="module")
def even(tmp_path_factory):
    out = tmp_path_factory.mktemp("even")
    return out, eit_oed.evaluate(PATIENT, out)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.quick
@pytest.mark.parametrize("size", [1.0, 1e4, 1e8])
def test_matched_filters_keep_their_digits_beside_huge_drift(size):
    rng = np.random.default_rng(0)
    basis, values = np.linalg.qr(rng.normal(size=(40, 40)))[0], np.geomspace(0.1, size, 8)
    nuisance = basis[:, :8] * values @ np.linalg.qr(rng.normal(size=(8, 8)))[0]
    signals = rng.normal(size=(40, 3))
    exact = basis / (2 + np.pad(values, (0, 32)) ** 2) @ basis.T @ signals
    np.testing.assert_allclose(low_rank.solve(nuisance, signals, 2.0), exact, atol=1e-7)


@pytest.mark.quick
def test_the_growths_variance_is_that_of_the_dense_formula():
    rng = np.random.default_rng(0)
    patterns, nuisance = 1e5 * rng.normal(size=(20, 5)), rng.normal(size=(20, 6))
    errors = np.hstack([growth.EXPANSION * patterns[:, 1:], nuisance])
    exact = 1 / (
        patterns[:, 0] @ np.linalg.solve(2 * np.eye(20) + errors @ errors.T, patterns[:, 0])
    )
    found = growth.loss(growth.variance, patterns, nuisance, 1, gradient=False)[0]
    assert found == pytest.approx(exact, rel=1e-8, abs=0)


def test_the_budget_is_what_a_study_without_each_source_calls(even):
    out, result = even
    budget = result["budget"]
    assert set(budget) == {"noise", *result["study"]["nuisance"]} - {
        "preset",
        "length",
        "time",
        "slow_time",
    }
    for key, setting in (("scalp", {"nuisance.scalp": 0}), ("noise", {"noise.std": 4e-8})):
        without = eit_oed.evaluate(PATIENT, overrides=setting)["detectable_growth"]
        assert budget[key] == pytest.approx(without, rel=0.15)
        assert budget[key] < 0.95 * result["detectable_growth"]
    limiting = min(budget, key=budget.get)
    assert f"({limiting}). Without that, it would call" in (out / "report.html").read_text()
    rows = {
        row["without"]: float(row["detectable_growth (mL)"]) for row in table(out / "budget.csv")
    }
    assert rows["scalp"] == pytest.approx(1e6 * budget["scalp"], rel=1e-5)
    assert any("too coarse for the figures of growth" in text for text in result["warnings"])


def test_a_sweeps_rows_are_evaluations_and_it_resumes_on_two_ranks(even, tmp_path):
    vary = "electrodes.count=8,16", "currents.amplitude=280 uA, 1.4 mA"
    out, study = tmp_path / "out", write_study(tmp_path / "s.toml", PATIENT)
    arguments = "sweep", study, *(f"--vary={text}" for text in vary), "--out", out
    with started(*arguments, until=steps_in(out, 1), env={"EIT_OED_CORES": "1"}) as job:
        job.send_signal(signal.SIGTERM)
        assert job.wait(100) == 75
    done = run(*arguments, ranks=2)
    assert done.returncode == 0, done.stderr
    assert "Resuming after" in done.stderr
    rows = result_in(out)["rows"]
    assert rows[2]["settings"] == {
        "electrodes.count": 16,
        "currents.amplitude": pytest.approx(280e-6),
    }
    for key in ("sqrt_psi", "growth_std", "detectable_growth"):
        assert rows[2][key] == pytest.approx(even[1][key], rel=1e-3)
        assert rows[3][key] < rows[2][key] < rows[0][key]
    assert [row["safe"] for row in table(out / "sweep.csv")] == ["true", "false"] * 2
    assert any("type BF" in text for text in result_in(out)["warnings"])
    assert "6 mL" in (out / "sweep.svg").read_text()


def test_a_sweep_can_design_each_row(tmp_path):
    vary = ["roi.center=[0.03,-0.03,0.03],[-0.03, 0.03, 0.03]"]
    study = tiny(roi={"center": [0, 0, 0.03], "radius": 0.02})
    rows = eit_oed.sweep(study, tmp_path, vary=vary, design=True)["rows"]
    alone = eit_oed.design(study, overrides=rows[1]["settings"])
    assert rows[1]["sqrt_psi"] == pytest.approx(alone["sqrt_psi"], rel=1e-6)
    assert positions(rows[0])[:, 0].mean() > 0 > positions(rows[1])[:, 0].mean()
    assert "row-2/electrodes.tsv" in result_in(tmp_path)["files"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("electrodes.cont=4,5", "Did you mean count"),
        ("electrodes.count", "not understood"),
        ("electrodes.count=4,,5", "not understood"),
        ("electrodes.count=4,500", "500 is not allowed"),
        ("electrodes.radius=0.005,0.03", "do not fit"),
        (["prior.std=1", "prior.std=2"], "twice"),
        ({"prior.std": 0.1}, "needs a list"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_row(tmp_path, vary, words):
    with pytest.raises(InputError, match=words):
        eit_oed.sweep(tiny(electrodes={"count": 20}), tmp_path / "out", vary=vary)
    assert not (tmp_path / "out").exists()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("frequency", "published"),
    [
        ("10 kHz", {"grey": 0.115, "white": 0.0695, "skull": 0.0204, "scalp": 0.341, "csf": 2.0}),
        ("1 MHz", {"grey": 0.163, "white": 0.102, "skull": 0.0244, "scalp": 0.503, "csf": 2.0}),
    ],
)
def test_gabriels_conductivities_are_those_of_the_published_tables(frequency, published):
    given = {"head": {"conductivity": "Gabriel"}, "currents": {"frequency": frequency}}
    study = loading.load(given)
    assert study.head.conductivity.model_dump(exclude={"brain"}) == pytest.approx(
        published, rel=3e-3
    )
    assert study.lesion.conductivity == pytest.approx(0.7 if "k" in frequency else 0.822, rel=3e-3)
    own = loading.load(given, {"head.conductivity.skull": 0.01, "lesion.conductivity": 1.0})
    assert (own.head.conductivity.skull, own.lesion.conductivity) == (0.01, 1.0)
    whole = {"head.conductivity.skull": 0.01, "head.conductivity": "literature"}
    assert loading.load(given, whole).head.conductivity.skull == 0.01
    assert own.head.conductivity.grey == study.head.conductivity.grey
    with pytest.raises(InputError, match=r'currents\.frequency: .*"gabriel" needs one'):
        loading.load({"head": {"conductivity": "gabriel"}})


def test_each_growth_criterion_wins_by_its_own_figure_and_leads_with_it(even, tmp_path):
    found = {
        name: eit_oed.design(
            PATIENT, tmp_path / name, overrides=SEARCH | {"search.criterion": name}
        )
        for name in ("alarm", "growth")
    }
    alarm, least = found["alarm"], even[1]["detectable_growth"]
    assert alarm["detectable_growth_initial"] == pytest.approx(least, rel=1e-3)
    assert alarm["detectable_growth"] < min(0.8 * least, found["growth"]["detectable_growth"])
    assert found["growth"]["growth_std"] < alarm["growth_std"]
    assert 1e-6 * np.sqrt(alarm["loss_history"][-1]) == pytest.approx(
        alarm["detectable_growth"], rel=0.3
    )
    for name, words in (
        ("alarm", "growth that the monitor calls"),
        ("growth", "standard deviation"),
    ):
        lines = list(summaries.lines(found[name]))
        assert lines[0].startswith(f"The {words}")
        assert "√Ψ" not in "".join(lines)
        assert words in (tmp_path / name / "report.html").read_text().split('class="lead"')[1][:90]
    runs = eit_oed.compare([even[0], tmp_path / "alarm"], tmp_path / "both")["runs"]
    assert [own["detectable_growth"] for own in runs] == [least, alarm["detectable_growth"]]
    assert len(table(tmp_path / "both/comparison.csv")) == 2


def test_one_cap_serves_several_sites_and_heads_and_a_patient_picks_its_pairs(tmp_path):
    narrow = {"head.model": ["adult-whole", "sphere"], "head.radii": [0.09, 0.083, 0.077, 0.074]}
    sites = ALARM | {"lesion.sites": ["parietal"], "electrodes.count": 10}
    result = eit_oed.design(PATIENT, tmp_path, overrides=sites | narrow)
    assert [own["site"] for own in result["lesions"]] == [
        "left parietal lobe",
        "right parietal lobe",
    ]
    every = [own["detectable_growth"] for head in result["heads"] for own in head["lesions"]]
    assert result["detectable_growth"] == max(every) < 0.9 * result["detectable_growth_initial"]
    assert all(head["loss"] >= 0 for head in result["heads"])
    assert len(table(tmp_path / "lesions.csv")) == 2

    worn = {"lesion.site": "left parietal", "electrodes.file": tmp_path / "electrodes.tsv"}
    own = ALARM | worn | {"electrodes.fixed": "all", "currents.pattern": "pairs"}
    patient, there = eit_oed.design(PATIENT, overrides=own), result["heads"][0]["lesions"][0]
    assert patient["growth_std_initial"] == pytest.approx(there["growth_std"], rel=0.02)
    np.testing.assert_allclose(positions(patient), positions(result), atol=1e-7)
    assert np.count_nonzero(patient["currents"], axis=1).tolist() == [2] * 9
    assert patient["loss_history"][-1] < 0.95 * patient["loss_history"][0]


@pytest.mark.quick
def test_a_ten_ten_site_can_be_kept_clear():
    balls = [{"site": "p4", "radius": 0.03}]
    result = eit_oed.design(tiny(electrodes={"count": 4, "keep_out": balls}))
    assert (
        np.linalg.norm(positions(result) - landmarks.ten_ten(builtin.adult())["P4"], axis=1).min()
        > 0.039
    )
    with pytest.raises(InputError, match=r"keep_out\[1\]\.site: the 10-10 system has no Q4"):
        eit_oed.design(tiny(electrodes={"keep_out": [{"site": "Q4", "radius": 0.03}]}))
    with pytest.raises(InputError, match="has two sides"):
        loading.load(PATIENT, {"lesion.site": "putamen"})


@pytest.mark.quick
def test_a_study_beside_the_results_bars_no_other_command(tmp_path):
    study = write_study(tmp_path / "study.toml", tiny())
    assert "study.toml" not in eit_oed.evaluate(study, tmp_path)["files"]
    eit_oed.evaluate(study, tmp_path, overrides={"prior.std": 0.1}, force=True)
    assert study.exists()
