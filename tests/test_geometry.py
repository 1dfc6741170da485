import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import GAP, RADIUS, adult, constraints, taylor_order

from eit_oed.geometry import builtin, chart, clearance, discs, landmarks, layouts, tape
from eit_oed.geometry.head import Head

pytestmark = pytest.mark.quick

SEEDS = st.integers(0, 10_000)
BALL = np.array([[0.045, -0.048, 0.064, 0.02]])


@given(theta=st.floats(0.01, np.pi / 2), phi=st.floats(0, 6.28))
def test_chart_agrees_with_spherical_angles(theta, phi):
    point = chart.from_angles(np.array([theta]), np.array([phi]))
    expected = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    np.testing.assert_allclose(chart.directions(point)[0], expected, atol=1e-12)
    np.testing.assert_allclose(np.ravel(chart.to_angles(point)), [theta, phi], atol=1e-9)


def test_adult_has_the_median_proportions():
    x = adult().surface(chart.spiral(20_000))
    np.testing.assert_allclose([*np.ptp(x, axis=0)[:2], x[:, 2].max()], [0.155, 0.189, 0.088], 0.01)
    assert x[x[:, 1] > 0.05, 0].max() < x[x[:, 1] < -0.05, 0].max()


def test_clearance_jacobian():
    rng, strict = np.random.default_rng(0), constraints(keep_out=BALL, fixed=(1,))
    points, step = rng.uniform(-0.6, 0.6, (2, 4, 2))
    slope = np.einsum("cmk,mk->c", strict.room_jacobian(points), step)
    assert taylor_order(lambda h: strict.room(points + h * step), slope, [1e-3, 1e-4]) > 1.95


@pytest.mark.parametrize(("share", "collide"), [(0.8, True), (1.2, False)])
def test_electrodes_collide_when_their_rims_are_nearer_than_the_gap(share, collide):
    places = np.column_stack([np.linspace(0, 0.3, 3000), np.zeros(3000)])
    chords = np.linalg.norm(adult().surface(places) - adult().surface(places[:1]), axis=1)
    pair = places[[0, np.searchsorted(chords, 2 * RADIUS + share * GAP)]]
    assert bool(constraints().collisions(pair).size) == collide


@given(seed=SEEDS, spread=st.floats(0.05, 0.5))
def test_projected_layouts_keep_the_gap_between_real_rims(seed, spread):
    rng = np.random.default_rng(seed)
    wanted = np.clip(rng.uniform(-0.6, 0.6, 2) + spread * rng.normal(size=(6, 2)), -0.7, 0.7)
    points = clearance.project(wanted, constraints(keep_out=BALL))
    rims = discs.rims(adult(), points, RADIUS, 200)
    assert rims[..., 2].min() > GAP - 2e-5
    assert cdist(rims.reshape(-1, 3), BALL[:, :3]).min() > BALL[0, 3]
    assert min(cdist(rims[a], rims[b]).min() for a in range(6) for b in range(a)) > GAP - 2e-5


def test_rims_lie_on_the_scalp_and_on_the_cylinder():
    points = chart.spiral(30, 0.15)
    rims = discs.rims(adult(), points, RADIUS)
    np.testing.assert_allclose(adult().height_above(rims.reshape(-1, 3)), 0, atol=1e-7)
    across = np.cross(rims - adult().surface(points)[:, None], adult().normals(points)[:, None])
    np.testing.assert_allclose(np.linalg.norm(across, axis=2), RADIUS)


@pytest.mark.parametrize("count", [2, 3, 7, 12, 19, 32, 64, 128])
@pytest.mark.parametrize("build", [layouts.symmetric, layouts.quadrant])
def test_starting_layouts_are_admissible(build, count):
    points = build(count, constraints())
    assert points.shape == (count, 2)
    assert constraints().admits(points)


def test_quadrant_layout_is_on_the_right_and_behind():
    x, y, _ = adult().surface(layouts.quadrant(12, constraints())).mean(axis=0)
    assert x > 0.02
    assert y < -0.02


def level_sphere():
    marks = 0.09 * np.array([[0, 1, 0], [-1, 0, 0], [1, 0, 0], [0, -1, 0]], dtype=float)
    return Head("sphere", builtin.concentric(closed=False).coefficients, fiducials=marks)


def test_ten_ten_sites_on_a_sphere():
    sites = landmarks.ten_ten(level_sphere())
    exact = {
        "Cz": (0, 0),
        "Fz": (36, 90),
        "C4": (36, 0),
        "T7": (72, 180),
        "Fp2": (72, 72),
        "Oz": (72, 270),
    }
    for name, angles in exact.items():
        point = chart.from_angles(*np.radians(angles)[:, None])
        np.testing.assert_allclose(sites[name], 0.09 * chart.directions(point)[0], atol=4e-4)
    assert all((x[0] < 0) == (int(n[-1]) % 2 == 1) for n, x in sites.items() if n[-1] != "z")


def test_placement_sheet_on_a_sphere():
    point = chart.from_angles(np.radians([39.0]), np.radians([0.0]))
    (row,) = tape.placement(level_sphere(), point)
    assert row["site"] == "C4"
    assert np.linalg.norm(row["offset"]) == pytest.approx(0.09 * np.radians(3), abs=4e-4)
    arcs = 0.09 * np.radians([90, 129, 51, 90])
    np.testing.assert_allclose(list(row["tape"].values()), arcs, atol=5e-4)
