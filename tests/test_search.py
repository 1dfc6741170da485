from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    GAP,
    RADIUS,
    adult,
    constraints,
    fast_model,
    points_of,
    positions,
    small_design,
    small_problem,
    tiny,
)

import eit_oed
from eit_oed.bayes import protocol
from eit_oed.bayes.design import Design, Score
from eit_oed.bayes.error_model import Nuisance
from eit_oed.cli import summaries
from eit_oed.geometry import chart, landmarks, layouts
from eit_oed.models import remeshed
from eit_oed.runtime.journal import Journal
from eit_oed.runtime.parallel import SELF
from eit_oed.search import currents, multistart
from eit_oed.search.descent import Armijo, Lookahead, descend
from eit_oed.search.space import DesignSpace

DESCENT = {"method": "descent", "iterations": 2}
METHODS = pytest.mark.parametrize("search", [tiny()["search"], DESCENT], ids=["global", "descent"])


def star_design(points):
    count = len(points)
    return Design(
        np.array(points), np.full(count, 1e3), protocol.Protocol(protocol.star(count, 1.0))
    )


def attraction(targets, visited):
    def objective(design, _):
        visited.append(design.points)
        loss = 1 + np.sum((design.points - targets) ** 2)
        return Score(loss, loss, by_points=2 * (design.points - targets), by_currents=np.zeros(1))

    return objective


@pytest.mark.quick
def test_descent_passes_straight_over_the_pole():
    visited, targets = [], np.array([[-0.1, -0.001], [0.0, 0.7]])
    start = star_design([[0.1, 0.001], [0.0, 0.7]])
    outcome = descend(
        attraction(targets, visited), start, DesignSpace(constraints()), 10, Armijo(0.1)
    )
    np.testing.assert_allclose(outcome.design.points, targets, atol=2e-3)
    assert max(abs(points[0, 1]) for points in visited) < 2e-3


@pytest.mark.quick
def test_descent_slides_along_collisions_and_the_edge():
    visited, start = [], star_design(layouts.symmetric(4, constraints()))
    outcome = descend(
        attraction(np.array([1.0, 0.0]), visited), start, DesignSpace(constraints()), 25, Armijo()
    )
    assert all(constraints().admits(points) for points in visited)
    assert outcome.design.points[:, 0].min() > 0.65
    assert np.all(np.diff([score.loss for score in outcome.history]) < 0)


def test_descent_with_a_wrong_gradient_keeps_its_start():
    def misleading(design, _):
        score = attraction(np.zeros(2), [])(design, True)
        return replace(score, by_points=-score.by_points)

    start = star_design([[0.3, 0.0], [-0.3, 0.0]])
    assert descend(misleading, start, DesignSpace(constraints()), 5, Armijo()).design is start


@pytest.mark.quick
@pytest.mark.parametrize(("wanted", "allowed"), [(0.99, 0.99), (1.01, 1.0)])
def test_currents_are_limited_from_the_amplitude_on(wanted, allowed):
    pair = np.array([[1.0, 0, -1]])
    np.testing.assert_allclose(currents.project(wanted * pair, 1.0), allowed * pair)


@given(seed=st.integers(0, 999), scale=st.floats(0.01, 5))
@pytest.mark.quick
def test_projected_currents_are_the_nearest_admissible(seed, scale):
    rng = np.random.default_rng(seed)
    wanted = scale * rng.normal(size=(1, 5))
    (found,) = currents.project(wanted, 1.0)
    assert abs(found.sum()) < 1e-12
    assert np.abs(found).sum() <= 2 + 1e-12
    corners = np.array([np.eye(5)[a] - np.eye(5)[b] for a, b in permutations(range(5), 2)])
    assert np.max((corners - found) @ (wanted[0] - found)) < 1e-9


@pytest.mark.parametrize(
    "nuisance",
    [Nuisance(), Nuisance.of(contact=0.2, shift=0.001, scalp=0.05)],
    ids=["alone", "nuisance"],
)
def test_fast_model_follows_the_remeshed_one(nuisance):
    problem, designs = (
        replace(small_problem(), nuisance=nuisance),
        [small_design(6, s) for s in range(4)],
    )
    fast = fast_model(problem, designs[0])
    for design in designs:
        exact = remeshed.evaluate(problem, design, SELF, gradient=False).score
        assert np.sqrt(fast(design, False).psi / exact.psi) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("living", [False, True])
def test_a_varied_layout_scores_as_if_it_were_new(living):
    nuisance = (
        Nuisance.of(contact=0.2, shift=0.001, scalp=0.05, length=0.03) if living else Nuisance()
    )
    design = small_design(6)
    fast = fast_model(replace(small_problem(), nuisance=nuisance), design, np.float64)
    elsewhere = np.vstack([design.points[:2], [[0.1, 0.15]], design.points[3:]])
    for trial in (design.varied(design.points[::-1]), design.varied(elsewhere), design.without(1)):
        anew = fast(trial.moved(trial.points), False).loss
        assert fast(trial, False).loss == pytest.approx(anew, rel=1e-8)
        assert anew != pytest.approx(fast(design, False).loss, rel=1e-3)


def test_the_coarse_model_ranks_layouts_as_the_fast_one():
    designs = [small_design(6, seed) for seed in range(8)]
    fast = fast_model(small_problem(), designs[0])
    logs = np.log([[model(d, False).loss for d in designs] for model in (fast, fast.coarse)])
    assert 0 < np.std(logs[1] - logs[0]) < 0.1 * np.std(logs[0])


def test_cap_search_finds_the_exhaustive_optimum():
    sites = chart.spiral(11, 0.2)
    start = star_design(sites[:4])
    fast = fast_model(small_problem(), start)
    choices = [c for c in permutations(range(11), 4) if c[1] < c[2] < c[3]]  # the first feeds
    best = min(fast(start.moved(sites[list(c)]), False).loss for c in choices)
    effort, space = multistart.SearchEffort(4, 100, 0), DesignSpace(constraints(), sites)
    found = multistart.explore(fast, fast.affinity, start, space, effort, Journal(SELF))
    assert fast(found.candidates[0], False).loss == pytest.approx(best, rel=1e-5)


@METHODS
def test_fixed_and_keep_out_are_hard_constraints(search):
    ball = {"center": [0.055, -0.045, 0.045], "radius": 0.025}
    result = eit_oed.design(
        tiny(electrodes={"count": 6, "fixed": [2, "E3"], "keep_out": [ball]}, search=search)
    )
    before = np.array([e["position"] for e in result["electrodes_initial"]])
    assert result["reduction"] > 0
    np.testing.assert_array_equal(positions(result)[1:3], before[1:3])
    assert np.linalg.norm(positions(result) - ball["center"], axis=1).min() >= 0.025 + RADIUS + GAP
    assert constraints().admits(points_of(result))


@METHODS
def test_optimal_currents_are_admissible_and_better(search, tmp_path, monkeypatch):
    monkeypatch.setattr("eit_oed.runs.reports.layout", lambda *_: None)
    star = eit_oed.design(tiny(search=search), tmp_path)
    layout = {"file": tmp_path / "electrodes.tsv"}  # or two starts may end in a worse minimum
    best = eit_oed.design(tiny(currents={"pattern": "optimal"}, search=search, electrodes=layout))
    patterns = np.array(best["currents"])
    assert patterns.shape == (5, 6)
    np.testing.assert_allclose(patterns.sum(axis=1), 0, atol=1e-15)
    assert np.abs(patterns).sum(axis=1).max() / 2 <= 0.001 * (1 + 1e-12)
    assert best["noise_std"] == star["noise_std"]
    assert best["sqrt_psi"] < star["sqrt_psi"]


@METHODS
def test_d_criterion_gains_information(search):
    result = eit_oed.design(tiny(search=search | {"criterion": "D"}))
    assert np.all(np.diff(result["information_history"]) > 0)
    assert result["information"] == pytest.approx(result["information_history"][-1])
    assert len(result["history"]) > 1


def test_cap_design_uses_its_sites_and_costs_something():
    result = eit_oed.design(tiny(electrodes={"count": 5, "candidates": "10-10"}))
    sites = landmarks.ten_ten(adult())
    expected = [sites[electrode["name"]] for electrode in result["electrodes"]]
    np.testing.assert_allclose(positions(result), expected, atol=2e-5)
    assert 0 < result["cap"]["cost"] < 0.2


def test_one_layout_for_several_heads():
    result = eit_oed.design(tiny(head={"model": ["adult", "hemisphere"]}, robustness={"draws": 30}))
    squares = [head["sqrt_psi"] ** 2 for head in result["heads"]]
    assert result["sqrt_psi"] == pytest.approx(np.sqrt(np.mean(squares)))
    assert all(-1e-9 <= head["loss"] < 0.1 for head in result["heads"])
    assert min(result["robustness"]["electrode_loss"]) > 0
    assert result["robustness"]["rise"]["p05"] < result["robustness"]["rise"]["p95"] < 0.1


def test_d_criterion_gives_costs_in_nats(tmp_path):
    study = tiny(
        head={"model": ["adult", "hemisphere"]},
        electrodes={"count": 4, "candidates": "10-10"},
        search={"criterion": "D", "starts": 1, "iterations": 10},
    )
    result = eit_oed.design(study, tmp_path)
    heads = result["heads"]
    assert result["information"] == pytest.approx(np.mean([h["information"] for h in heads]))
    costs = [head["information_own"] - head["information"] for head in heads]
    costs.append(result["cap"]["information_free"] - result["information"])
    assert min(costs) > -1e-9
    for text in ((tmp_path / "report.html").read_text(), " ".join(summaries.lines(result))):
        assert all(f"{cost:.2f} nats" in text for cost in costs)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.quick
def test_the_fewest_electrodes(count):
    assert (
        eit_oed.design(tiny(electrodes={"count": count}, robustness={"draws": 3}))["reduction"] > 0
    )


def test_all_fixed_returns_the_start():
    assert eit_oed.design(tiny(electrodes={"count": 2, "fixed": [1, 2]}))["reduction"] == 0


def test_a_dense_cap_costs_little():
    sites = chart.spiral(900, 0.15)
    start = star_design(sites[[0, 300, 600, 890]])
    fast, effort = fast_model(small_problem(), start), multistart.SearchEffort(2, 100, 0)
    capped, free = (
        multistart.explore(
            fast, fast.affinity, start, DesignSpace(constraints(), cap), effort, Journal(SELF)
        ).candidates[0]
        for cap in (sites, None)
    )
    assert all((sites == point).all(axis=1).any() for point in capped.points)
    assert constraints().admits(capped.points)
    assert fast(capped, False).loss < 1.05 * fast(free, False).loss


@pytest.mark.quick
def test_the_finish_keeps_only_what_the_remeshed_model_bears_out():
    start, good, bad = (star_design([[x, 0.0], [-0.5, 0.0]]) for x in (0.5, 0.4, 0.3))
    losses = {start: 2.0, good: 1.0, bad: 1.5}
    outcome = multistart.finish(
        lambda design, _: Score(losses[design]),
        None,
        start,
        multistart.Exploration([good, bad], [1.0], 1.0),
        DesignSpace(constraints(), sites=start.points),
        multistart.SearchEffort(1, 1, 0),
        Lookahead(),
    )
    assert (outcome.design, [score.loss for score in outcome.history]) == (good, [2, 1])
