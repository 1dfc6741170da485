import logging
import sys
from dataclasses import replace

import numpy as np
import pytest
from checks import meshing as check_meshing
from scipy.spatial import Delaunay
from support import GAP, RADIUS, adult, constraints, small_design, small_problem, tiny

import eit_oed
from eit_oed.errors import ComputationError, MeshingError
from eit_oed.geometry import builtin, layouts, regions
from eit_oed.geometry.tissues import SCALP, SKULL
from eit_oed.meshing import process
from eit_oed.meshing.layers import mesh_brain, mesh_head
from eit_oed.meshing.node_placement import Footprint
from eit_oed.meshing.sizes import PRESETS
from eit_oed.meshing.surfaces import _to_delaunay, enclose, surface
from eit_oed.meshing.tetrahedra import FACES, Tetrahedra


@pytest.mark.parametrize("seed", range(len(check_meshing.KINDS)))
def test_hard_layouts_mesh_validly(seed):
    brain = mesh_brain(adult(), PRESETS["standard"])
    points = check_meshing.random_layout(constraints(), seed)
    assert check_meshing.faults(constraints(), brain, points, PRESETS["standard"]) == []


@pytest.mark.parametrize(
    ("count", "radius", "gap"), [(2, 0.025, GAP), (128, RADIUS, GAP), (60, 0.002, 5e-4)]
)
@pytest.mark.quick
def test_extreme_counts_and_sizes_mesh_validly(count, radius, gap):
    tight = replace(constraints(), radius=radius, gap=gap)
    resolution = replace(PRESETS["coarse"], rim_size=radius / 5)
    points = layouts.symmetric(count, tight)
    assert check_meshing.faults(tight, mesh_brain(adult(), resolution), points, resolution) == []


def test_flips_give_delaunays_triangles_in_a_plane():
    flat = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    nodes = np.column_stack([flat, np.ones(len(flat))])
    flipped = _to_delaunay(nodes, Delaunay(flat * [1, 1.3]).simplices)
    assert set(map(frozenset, flipped)) == set(map(frozenset, Delaunay(flat).simplices))


def test_gmsh_has_no_triangle_to_recover():
    pads, resolution = Footprint(small_design().points, RADIUS, GAP), PRESETS["coarse"]
    head = builtin.adult_whole()
    skull, scalp = (surface(head, layer, pads, resolution) for layer in (SKULL, SCALP))
    shell = enclose(scalp, skull, resolution)
    faces = Delaunay(shell.nodes).simplices[:, FACES].reshape(-1, 3)
    assert set(map(frozenset, shell.triangles)) <= set(map(frozenset, faces))


def test_a_mesh_knows_its_boundary():
    brain = small_problem().conductor.brain
    assert brain.is_bounded_by(brain.boundary()[::-1, ::-1])
    assert not brain.is_bounded_by(brain.boundary()[1:])
    holed = Tetrahedra(brain.nodes, brain.cells[1:])
    assert not holed.is_bounded_by(brain.boundary())


def test_roi_weight_integrates_the_true_region():
    brain = mesh_brain(builtin.concentric(closed=False), PRESETS["coarse"])
    weight = brain.mass_matrix(regions.ball([0.01, 0.02, 0.03], 0.02))
    assert weight.sum() == pytest.approx(4 / 3 * np.pi * 0.02**3, rel=3e-3)
    assert brain.nodes[:, 2] @ weight.sum(axis=1) / weight.sum() == pytest.approx(0.03, rel=1e-3)


def test_interpolation_is_exact_for_linear_fields():
    brain, x = small_problem().conductor.brain, np.random.default_rng(0).uniform(0, 0.03, (500, 3))
    np.testing.assert_allclose(brain.interpolation(x) @ brain.nodes, x, atol=1e-12)


@pytest.fixture
def sabotage(monkeypatch, tmp_path):
    """Make gmsh misbehave on chosen jobs, which are counted across its restarts."""

    def install(action, jobs):
        code = f"""
import os, pathlib, time
from eit_oed.meshing import worker
fill, counter = worker.fill, pathlib.Path({str(tmp_path / "jobs")!r})
def faulty(*arguments):
    with counter.open("a") as file:
        file.write(".")
    nodes, cells = fill(*arguments)
    if counter.stat().st_size in {jobs!r}:
        {action}
    return nodes, cells
worker.fill = faulty
worker.serve()
"""
        process.close()
        monkeypatch.setattr(process, "COMMAND", [sys.executable, "-c", code])

    yield install
    process.close()


def small_mesh():
    conductor = small_problem().conductor
    return mesh_head(
        adult(),
        conductor.brain,
        Footprint(small_design().points, RADIUS, GAP),
        conductor.resolution,
    )


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ("raise RuntimeError('no luck')", "no luck"),
        ("os.abort()", "crashed"),
        ("while True: pass", "hung"),
        ("cells = cells[:-5]", "changed a surface"),
    ],
)
def test_gmsh_trouble_is_logged_and_retried(sabotage, monkeypatch, caplog, action, message):
    volume = small_mesh().volumes.sum()
    sabotage(action, [1])
    monkeypatch.setattr(process, "SECONDS", 1)
    assert small_mesh().volumes.sum() == pytest.approx(volume)
    assert [(r.levelno, message in r.getMessage()) for r in caplog.records] == [
        (logging.WARNING, True)
    ]


def test_a_gmsh_that_waits_for_the_processor_is_not_hung(sabotage, monkeypatch, caplog):
    cells = small_mesh().cells
    sabotage("time.sleep(2.5)", [1])
    monkeypatch.setattr(process, "SECONDS", 1)
    np.testing.assert_array_equal(small_mesh().cells, cells)
    assert not caplog.records


def test_a_layout_that_never_meshes_is_an_error(sabotage):
    small_problem()
    sabotage("os.abort()", [1, 2, 3])
    with pytest.raises(MeshingError, match="crashed"):
        small_mesh()


def test_a_search_skips_a_trial_that_never_meshes(sabotage):
    sabotage("raise RuntimeError('no luck')", [4, 5, 6])  # brain, skull and scalp come first
    result = eit_oed.design(tiny(search={"method": "descent", "iterations": 1}))
    assert "skipped" in result["warnings"][0]
    assert result["reduction"] > 0


@pytest.mark.parametrize(
    "fault",
    ["sys.modules['gmsh'] = None", "import gmsh; gmsh.lib = object()"],
    ids=["module", "library"],
)
def test_missing_gmsh_points_to_the_doctor(monkeypatch, fault):
    small_problem()
    code = f"import sys; {fault}; from eit_oed.meshing.worker import serve; serve()"
    process.close()
    monkeypatch.setattr(process, "COMMAND", [sys.executable, "-c", code])
    with pytest.raises(ComputationError, match="doctor"):
        small_mesh()


@pytest.mark.parametrize("seed", range(len(check_meshing.KINDS)))
def test_hard_layouts_mesh_validly_on_a_whole_head(seed):
    whole, resolution = replace(constraints(), heads=[builtin.adult_whole()]), PRESETS["coarse"]
    points = check_meshing.random_layout(whole, seed)
    assert (
        check_meshing.faults(whole, mesh_brain(whole.heads[0], resolution), points, resolution)
        == []
    )
