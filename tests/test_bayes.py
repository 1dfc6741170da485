"""The linear algebra, against dense formulas and against simulated draws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.spatial.distance import cdist
from support import small_design, small_problem

from eit_oed import symmetric
from eit_oed.arrays import unit
from eit_oed.bayes import low_rank, modes, priors, protocol
from eit_oed.bayes.drift_sources import ChannelGains
from eit_oed.bayes.error_model import Nuisance
from eit_oed.bayes.posterior import Posterior
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import ComputationError
from eit_oed.fem.cem import electrode_model
from eit_oed.fem.domain import Domain
from eit_oed.geometry import discs
from eit_oed.geometry.tissues import SCALP
from eit_oed.models import remeshed
from eit_oed.runtime.parallel import SELF

NODES = np.random.default_rng(0).uniform(0, 0.1, (1300, 3))
WEIGHT = sparse.diags_array(1e-6 * (NODES[:, 0] > 0.05), format="csr")


def kernel(nodes, length):
    return 0.04 * np.exp(-cdist(nodes, nodes, "sqeuclidean") / (2 * length**2))


@pytest.mark.parametrize(("length", "rows"), [(0.05, 20), (0.1, 300), (0.01, 20), (0.002, 20)])
@pytest.mark.parametrize("nuisances", [0, 3])
@pytest.mark.quick
def test_posterior_equals_the_dense_formulas(length, rows, nuisances):
    rng = np.random.default_rng(1)
    b, n = rng.normal(size=(rows, 1300)) / 5, rng.normal(size=(rows, nuisances))
    prior, dense = priors.squared_exponential(NODES, WEIGHT, 0.2, length), kernel(NODES, length)
    assert (prior.modes is None) == (length < 0.05)
    gain = dense @ b.T @ np.linalg.inv(b @ dense @ b.T + n @ n.T + np.eye(rows))
    covariance = dense - gain @ b @ dense
    posterior, data = Posterior(prior, prior.on_unknowns(b), n), rng.normal(size=(rows, 1))
    assert posterior.psi() == pytest.approx(np.trace(WEIGHT @ covariance), rel=1e-5)
    np.testing.assert_allclose(posterior.variance(), covariance.diagonal(), rtol=1e-4)
    np.testing.assert_allclose(posterior.mean(data), gain @ data, atol=1e-5)


@pytest.mark.parametrize("length", [0.05, 0.012])
def test_information_equals_the_dense_formula(length):
    b = np.random.default_rng(1).normal(size=(15, 1300)) / 5
    prior, dense = priors.squared_exponential(NODES, WEIGHT, 0.2, length), kernel(NODES, length)
    root = np.sqrt(WEIGHT.diagonal())
    components = root[:, None] * np.linalg.eigh(root[:, None] * dense * root)[1][:, ::-1]
    components = components[:, : prior.features.shape[1]]
    after = dense - dense @ b.T @ np.linalg.solve(b @ dense @ b.T + np.eye(15), b @ dense)
    logs = [np.linalg.slogdet(components.T @ c @ components)[1] for c in (dense, after)]
    found = Posterior(prior, prior.on_unknowns(b), b[:, :0]).information()
    assert found == pytest.approx((logs[0] - logs[1]) / 2, rel=1e-4)


def test_informed_modes_keep_the_criteria_of_their_samples():
    b = np.random.default_rng(1).normal(size=(30, 1300))
    prior = priors.squared_exponential(NODES, WEIGHT, 0.2, 0.012)
    few = priors.informed(prior, b, 1e-9, 100)
    full, reduced = (Posterior(p, p.on_unknowns(b[:9]), b[:9, :0]) for p in (prior, few))
    assert reduced.psi() == pytest.approx(full.psi(), rel=1e-9)
    assert reduced.information() == pytest.approx(full.information(), rel=1e-7)


def test_noise_below_rounding_is_an_error():
    prior = priors.squared_exponential(NODES, WEIGHT, 0.2, 0.05)
    b = 1e9 * prior.on_unknowns(np.ones((2, 1300)))
    with pytest.raises(ComputationError, match=r"noise\.std"):
        Posterior(prior, b, b[:, :0]).psi()


@given(
    count=st.integers(2, 7),
    patterns=st.integers(1, 9),
    rows=st.integers(0, 40),
    seed=st.integers(0, 99),
)
def test_readout_tells_as_much_as_the_measurements(count, patterns, rows, seed):
    rng, centring = np.random.default_rng(seed), np.eye(count) - 1 / count
    scheme = Protocol(rng.normal(size=(patterns, count)) @ centring)
    if rows:
        sense = rng.normal(size=(rows, count)) @ centring
        scheme = Protocol(scheme.currents, rng.integers(patterns, size=rows), sense)
    change = rng.normal(size=(count, count))
    change += change.T
    volts, (basis, gains) = scheme.measure(change), scheme.readout
    reduced = gains @ symmetric.pack(basis.T @ change @ basis)
    assert reduced @ reduced == pytest.approx(volts @ volts, rel=1e-6)
    grounded = protocol.grounded_basis(count)
    expanded = scheme.expansion() @ symmetric.pack(grounded.T @ change @ grounded)
    np.testing.assert_allclose(expanded, volts, atol=1e-10)


def test_a_lost_electrode_leaves_a_protocol_on_the_others():
    def driven(scheme):
        return scheme.currents[scheme.currents.any(axis=1)].tolist()

    assert driven(Protocol(protocol.star(4, 1)).without(2)) == protocol.star(3, 1).tolist()
    assert driven(Protocol(protocol.star(4, 1)).without(0)) == protocol.star(3, 1).tolist()
    assert driven(Protocol(protocol.adjacent(4, 1)).without(1)) == protocol.adjacent(3, 1).tolist()
    pairs = protocol.adjacent(5, 1)
    left = Protocol(pairs, np.array([0, 0, 3]), pairs[[2, 3, 0]]).without(4)
    assert left.pattern.tolist() == [0]
    assert left.sense.tolist() == [[0, 0, 1, -1]]


@pytest.mark.parametrize(
    "nuisance",
    [Nuisance(), Nuisance.of(contact=0.2, shift=0.001, scalp=0.05)],
    ids=["alone", "nuisance"],
)
def test_psi_is_the_mean_squared_error_over_draws(nuisance):
    """The data come from differences of the nonlinear model, and use none of the Jacobians."""
    problem, design = replace(small_problem(), nuisance=nuisance), small_design()
    conductor, rng, draws = problem.conductor, np.random.default_rng(5), 40_000
    evaluation = remeshed.evaluate(problem, design, SELF, gradient=False)
    mesh, nodes = evaluation.mesh, conductor.brain.nodes
    domain, sigma = Domain(mesh, 1, SELF), conductor.medium(mesh)

    def volts(cells=0.0, points=0.0, contacts=0.0):
        trial = replace(design, points=design.points + points, contacts=design.contacts + contacts)
        medium = replace(sigma, sigma=sigma.sigma + np.reshape(cells, (-1, 1)))
        with electrode_model(
            domain, medium, remeshed.electrodes(conductor, trial), conductor.solver
        ) as c:
            return design.protocol.measure(c.resistance)

    healthy = volts()

    def response(key, change):
        return (volts(**{key: 1e-5 * change}) - healthy) / 1e-5

    values, vectors = linalg.eigh(
        kernel(nodes, 0.05), subset_by_index=(len(nodes) - 70, len(nodes) - 1)
    )
    modes = vectors * np.sqrt(values)
    in_cells = np.pad(
        modes[conductor.brain.cells].mean(axis=1),
        ((0, len(mesh.cells) - len(conductor.brain.cells)), (0, 0)),
    )
    columns = [response("cells", mode) for mode in in_cells.T]
    if nuisance.sizes:
        steps, one = discs.unit_steps(conductor.head, design.points), np.eye(5)
        scalp = 0.05 / np.sqrt(2) * np.column_stack([np.ones(len(mesh.cells)), unit(mesh.centres)])
        columns += [response("cells", 0.2 * (mesh.layers == SCALP) * change) for change in scalp.T]
        columns += [response("contacts", 0.2 * design.contacts * e) for e in one]
        columns += [
            response("points", 0.001 * e[:, None] * steps[:, k]) for e in one for k in (0, 1)
        ]
    unknowns = rng.normal(size=(len(columns), draws))
    data = np.transpose(columns) @ unknowns + problem.noise.std * rng.normal(size=(20, draws))

    basis, gains = design.protocol.readout
    to_volts = np.column_stack(
        [design.protocol.measure(basis @ symmetric.unpack(e) @ basis.T) for e in np.eye(10)]
    )
    whitened = gains @ np.linalg.lstsq(to_volts, data)[0] / problem.noise.std
    errors = evaluation.whitened.posterior.mean(whitened) - modes @ unknowns[:70]
    weight = conductor.brain.mass_matrix(
        lambda x: (x[:, 0] >= 0) & (x[:, 1] <= 0) & (x[:, 2] >= 0.02)
    )
    squared = np.sum(errors * (weight @ errors), axis=0)
    assert abs(squared.mean() - evaluation.score.psi) < 3 * squared.std() / np.sqrt(draws)


def test_modes_that_are_made_on_demand_give_the_same_posterior(monkeypatch):
    brain = small_problem().conductor.brain
    weight = brain.mass_matrix(lambda x: x[..., 0] > 0)
    rows = np.random.default_rng(0).normal(size=(9, len(brain.nodes))) / 10

    def posterior():
        prior = priors.squared_exponential(brain.nodes, weight, 0.2, 0.08)
        found = Posterior(prior, prior.on_unknowns(rows), rows[:, :0])
        return prior.modes, found.psi(), found.variance()

    whole = posterior()
    monkeypatch.setattr(modes, "HELD", len(brain.nodes) // 2)
    parted = posterior()
    assert isinstance(parted[0], modes.LazyModes)
    assert parted[1] == pytest.approx(whole[1], rel=1e-4)
    np.testing.assert_allclose(parted[2], whole[2], atol=1e-4 * 0.2**2)


@pytest.mark.quick
def test_the_whitener_is_the_root_of_the_dense_precision():
    nuisance, free = np.hsplit(5 * np.random.default_rng(0).normal(size=(12, 6)), [4])
    precision = np.linalg.inv(np.eye(12) + nuisance @ nuisance.T + 1e7 * free @ free.T)
    whitener = low_rank.Whitener.of(nuisance, free)
    np.testing.assert_allclose(whitener.matrix @ whitener.matrix, precision, atol=1e-5)
    explained = whitener.explained
    np.testing.assert_allclose(np.eye(12) - explained @ explained.T, precision, atol=1e-5)


@pytest.mark.quick
def test_a_stated_size_is_that_of_a_change_between_two_distant_times():
    nuisance = Nuisance.of(scalp=0.01, contact=0.2, temperature=2.0, living=True)
    (scalp, fast), (_, slow) = (nuisance.processes[name] for name in ("scalp", "contact"))
    before, after = scalp * np.random.default_rng(0).normal(size=(2, 20_000))
    assert np.std(after - before) == pytest.approx(0.01, rel=0.02)
    assert (fast, slow) == (nuisance.time, nuisance.slow_time)
    assert nuisance.stated["scale"] == pytest.approx(0.04)


@pytest.mark.quick
@pytest.mark.parametrize("undriven", [False, True])
def test_a_gain_scales_its_electrodes_potential_against_the_mean_of_those_that_are_read(undriven):
    rng, rows = np.random.default_rng(0), Protocol(protocol.star(6, 1.0), undriven=undriven)
    resistance, gains = np.cov(rng.normal(size=(5, 9))), rng.normal(size=6)
    expected = []
    for currents in rows.currents:
        potentials = np.append(resistance @ currents[:-1], 0)
        read = (currents == 0) | (not undriven)
        change = gains[read] * (potentials[read] - potentials[read].mean())
        expected += list(change - change.mean())
    found = ChannelGains(rows, symmetric.pack(resistance)).matrix @ gains
    np.testing.assert_allclose(found, expected, atol=1e-12)
