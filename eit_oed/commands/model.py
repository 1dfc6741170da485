"""`Model`: a study's head and layout as arrays, with its voltages, Jacobians and score."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from eit_oed.arrays import Floats, Ints, frozen
from eit_oed.bayes.criteria import OwnCriterion
from eit_oed.bayes.priors import Covariance
from eit_oed.commands.library_monitor import Monitor
from eit_oed.fem.interior import PointValues
from eit_oed.geometry import discs
from eit_oed.geometry.tissues import TISSUES
from eit_oed.models.forward import Solution
from eit_oed.runs import measurements, reports
from eit_oed.runs.run import Overrides, PathLike, world
from eit_oed.runtime import cores, locking
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.study import arguments, loading
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source

if TYPE_CHECKING:
    from eit_oed.report.preview import Figure

type Admittivity = Mapping[str, complex] | None

_SAME_MESH = 0.25
"""Electrodes that moved by less than this part of `mesh.rim_size` stay on their mesh."""


class Mesh(NamedTuple):
    """The tetrahedra of a model. The brain's nodes and cells come first."""

    nodes: Floats
    """(n, 3), in metres."""
    cells: Ints
    """The nodes of each tetrahedron: (k, 4)."""
    tissues: Ints
    """The main tissue of each cell, as an index of `tissue_names`."""
    tissue_names: tuple[str, ...] = TISSUES
    """The names that `tissues` index."""


class LayoutScore(NamedTuple):
    """How good a layout is."""

    sqrt_psi: float
    """The expected L² error over the ROI in S·√m: the root of the paper's (4.1)."""
    gradient: Floats
    """(M, 3): of Ψ by each electrode's position, along the scalp."""
    loss: float
    """What a search minimises: Ψ, or else the study's or the model's own criterion."""
    detectable: Floats
    """The median and the worst least detectable bleed over the ROI, in m³."""


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """A study's head with its electrodes, meshed and solved. It never changes, and writes nothing.

    Units are SI, and positions are in the head frame. Under MPI every rank makes the same calls,
    and gets the same whole arrays. Threads take turns on it, and it can be sent to a process pool.
    Shapes are given for M electrodes and n nodes inside the skull. The examples of the methods use
    the `model` of the example below.

    Args:
        study: The path of a study, or its content as a mapping.
        overrides: Values by dotted key, as in `{"electrodes.count": 16}`.
        criterion: A function that replaces the study's criterion, as for `design`.
        prior: A covariance function that replaces the study's prior, as for `design`.
        comm: The MPI ranks that all make each call. The default is all of them.

    Raises:
        InputError: If the study or one of its files cannot be used, or if it has several heads.
        ComputationError: If meshing or solving fails.

    Examples:
        >>> model = eit_oed.Model("examples/stroke.toml", {"mesh.resolution": "coarse"})
        >>> len(model.names), model.voltages().shape
        (12, (132,))
    """

    _experiment: Experiment

    def __init__(
        self,
        study: Source,
        overrides: Overrides = None,
        *,
        criterion: OwnCriterion | None = None,
        prior: Covariance | None = None,
        comm: Comm | None = None,
    ) -> None:
        ranks = world(comm)
        with locking.exclusive(ranks):
            loaded = on_root(ranks, lambda: loading.load(study, overrides))
            if len(loaded.head.model) > 1:
                raise loaded.error("head.model", "a Model has one head. Make one for each.")
            self._adopt(Experiment.of(loaded, ranks, criterion=criterion, prior=prior, data=True))

    @property
    def names(self) -> tuple[str, ...]:
        """The electrodes' names."""
        return tuple(self._experiment.names)

    @property
    def positions(self) -> Floats:
        """The electrodes' centres in m: (M, 3)."""
        return frozen(self._experiment.conductor.head.surface(self._experiment.design.points))

    @property
    def currents(self) -> Floats:
        """The current through each electrode during each reading, in A: (readings, M)."""
        protocol = self._experiment.design.protocol
        return frozen(protocol.currents[protocol.rows()[0]])

    @property
    def patterns(self) -> Floats:
        """The current through each electrode during each pattern, in A: (patterns, M)."""
        return frozen(self._experiment.design.protocol.currents)

    @property
    def weights(self) -> Floats:
        """The weight of each electrode's potential in each reading: (readings, M)."""
        return frozen(self._experiment.design.protocol.rows()[1])

    @property
    def mesh(self) -> Mesh:
        """The mesh of the whole model."""
        with locking.exclusive(SELF):
            mesh = self._experiment.forwards[0].mesh
        tissues = self._experiment.conductor.tissues(mesh)
        return Mesh(frozen(mesh.nodes), frozen(mesh.cells), frozen(tissues))

    @property
    def brain_nodes(self) -> Floats:
        """Where a change lives, in m: (n, 3). At a node that only CSF touches, it has no effect."""
        return frozen(self._experiment.conductor.brain.nodes)

    def voltages(
        self,
        change: ArrayLike | None = None,
        *,
        admittivity: Admittivity = None,
        contact: ArrayLike | None = None,
    ) -> Floats:
        """Solve the forward problem of the complete electrode model: the paper's (2.7).

        Args:
            change: Of the brain's conductivity at `brain_nodes`, in S/m, shape (n,).
            admittivity: Replaces that of some tissues, by name, in S/m.
            contact: Replaces the peak contact conductance, in S/m²: one value, or shape (M,).

        Returns:
            Volts, shape (readings,). They are complex if an argument is.

        Raises:
            InputError: If an argument has another shape, or if a real part would not be positive.

        Examples:
            >>> blood = 0.5 * (np.linalg.norm(model.brain_nodes - [0.03, 0, 0.03], axis=1) < 0.02)
            >>> signal = model.voltages(blood) - model.voltages()
            >>> print(f"{np.abs(signal).max():.0e} V")
            6e-03 V
        """
        with self._solved(change, admittivity, contact) as solution:
            return self._experiment.design.protocol.measure(solution.resistance)

    def potential(self, points: ArrayLike) -> Floats:
        """Return the potential inside the head, against the mean of the electrodes' potentials.

        Args:
            points: In m, shape (k, 3).

        Returns:
            Volts during each of the `patterns`, shape (patterns, k). They are NaN outside the mesh.

        Raises:
            InputError: If the points have another shape, or are not in metres.

        Examples:
            >>> inside, outside = model.potential([[0, 0, 0.03], [0, 0, 0.2]])[0]
            >>> print(f"{inside:.0e} V, {outside}")
            -8e-04 V, nan
        """
        return self._at(points).potential

    def current_density(self, points: ArrayLike) -> Floats:
        """Return the current density −σ∇u inside the head.

        With linear elements it is constant in each cell. `mesh.degree = 2` makes it finer.

        Args:
            points: In m, shape (k, 3).

        Returns:
            A/m² during each of the `patterns`, shape (patterns, k, 3). It is NaN outside the mesh.

        Raises:
            InputError: If the points have another shape, or are not in metres.

        Examples:
            >>> density = model.current_density([[0, 0, 0.03]])
            >>> print(density.shape, f"{np.linalg.norm(density[0, 0]):.2f} A/m²")
            (11, 1, 3) 0.04 A/m²
        """
        return self._at(points).current_density

    def jacobian(
        self,
        change: ArrayLike | None = None,
        *,
        admittivity: Admittivity = None,
        contact: ArrayLike | None = None,
    ) -> Floats:
        """Return the Jacobian, or sensitivity matrix, of `voltages` by `change`: (2.12).

        Args:
            change: The state to linearise about, as for `voltages`: S/m, shape (n,).
            admittivity: Likewise: S/m, by tissue.
            contact: Likewise: S/m², one value or shape (M,).

        Returns:
            Volts for each S/m, shape (readings, n).

        Raises:
            InputError: If an argument has another shape, or if a real part would not be positive.

        Examples:
            >>> change = np.full(len(model.brain_nodes), 0.002)
            >>> signal = model.voltages(change) - model.voltages()
            >>> np.allclose(model.jacobian() @ change, signal, atol=0.02 * np.abs(signal).max())
            True
        """
        with self._solved(change, admittivity, contact) as solution:
            return self._readings(solution.by_nodes(np.arange(len(self.brain_nodes))))

    def cell_jacobian(self) -> Floats:
        """Return the Jacobian of `voltages` by the conductivity of each cell of `mesh`.

        It covers scalp and skull too, as that of EIDORS and pyEIT does.

        Returns:
            Volts for each S/m, shape (readings, cells).

        Examples:
            >>> model.cell_jacobian().shape == (len(model.weights), len(model.mesh.cells))
            True
        """
        with self._solved(None, None, None) as solution:
            return solution.by_cells(self._experiment.design.protocol)

    def contact_jacobian(
        self,
        change: ArrayLike | None = None,
        *,
        admittivity: Admittivity = None,
        contact: ArrayLike | None = None,
    ) -> Floats:
        """Return the Jacobian of `voltages` by the peak contact conductances: (2.13).

        Args:
            change: The state to linearise about, as for `voltages`: S/m, shape (n,).
            admittivity: Likewise: S/m, by tissue.
            contact: Likewise: S/m², one value or shape (M,).

        Returns:
            Volts for each S/m², shape (readings, M).

        Raises:
            InputError: If an argument has another shape, or if a real part would not be positive.

        Examples:
            >>> model.contact_jacobian().shape
            (132, 12)
        """
        with self._solved(change, admittivity, contact) as solution:
            return self._readings(solution.by_contacts) / solution.cem.electrodes.peaks

    def position_jacobian(
        self,
        change: ArrayLike | None = None,
        *,
        admittivity: Admittivity = None,
        contact: ArrayLike | None = None,
    ) -> Floats:
        """Return the Jacobian of `voltages` by `positions`, along the scalp: (2.14).

        Args:
            change: The state to linearise about, as for `voltages`: S/m, shape (n,).
            admittivity: Likewise: S/m, by tissue.
            contact: Likewise: S/m², one value or shape (M,).

        Returns:
            Volts for each metre, shape (readings, M, 3).

        Raises:
            InputError: If an argument has another shape, or if a real part would not be positive.

        Examples:
            >>> model.position_jacobian().shape
            (132, 12, 3)
        """
        tangents = discs.frames(self._experiment.conductor.head, self._experiment.design.points)
        with self._solved(change, admittivity, contact) as solution:
            shifts = self._readings(solution.by_shifts).reshape(-1, 2, len(tangents))
        return np.einsum("rkm,mkx->rmx", shifts, tangents)  # reading, tangent, electrode, axis

    def score(self) -> LayoutScore:
        """Score the layout by the A-optimality criterion Ψ, and by the study's own.

        Returns:
            √Ψ with the gradient of Ψ, the study's loss, and the least detectable bleed.

        Examples:
            >>> score = model.score()
            >>> print(f"{score.sqrt_psi:.0e}", score.gradient.shape)
            3e-04 (12, 3)
        """
        experiment = self._experiment
        with self._exclusive():
            found, loss = experiment.slopes[0].score, experiment.evaluations[0].score.loss
        tangents = experiment.conductor.head.tangents(experiment.design.points)
        along = np.linalg.solve(tangents @ tangents.mT, found.by_points[:, :, None])
        gradient = frozen((tangents.mT @ along)[:, :, 0])
        return LayoutScore(found.sqrt_psi, gradient, float(loss), frozen(found.detectable))

    def posterior_std(self) -> Floats:
        """Return the posterior standard deviation of a change, under the study's prior: (3.2).

        Returns:
            S/m at `brain_nodes`, shape (n,).

        Examples:
            >>> print(f"{np.median(model.posterior_std()):.2f} S/m, where the prior has 0.2")
            0.03 S/m, where the prior has 0.2
        """
        with self._exclusive():
            return np.sqrt(self._experiment.evaluations[0].whitened.posterior.variance())

    def moved(self, positions: ArrayLike) -> "Model":
        """Return the model with its electrodes at other `positions`, and with the same noise.

        Positions within 2 mm of the scalp are projected onto it. Moves of a fraction of a
        millimetre keep the mesh, so that differences of two models are smooth.

        Args:
            positions: The electrodes' centres in m, shape (M, 3).

        Returns:
            A new model. This one stays as it is.

        Raises:
            InputError: If a position is off the scalp, or if the layout is not admissible.
            ComputationError: If the layout cannot be meshed.

        Examples:
            >>> swapped = model.moved(model.positions[::-1])
            >>> np.allclose(swapped.positions[0], model.positions[-1])
            True
        """
        experiment, conductor = self._experiment, self._experiment.conductor
        points = arguments.layout(experiment, positions)
        meshed = experiment.design.points if experiment.meshed is None else experiment.meshed
        shifts = conductor.head.surface(points) - conductor.head.surface(meshed)
        near = np.linalg.norm(shifts, axis=1).max() < _SAME_MESH * conductor.resolution.rim_size
        model = object.__new__(Model)
        with self._exclusive():
            other = experiment.at(experiment.design.moved(points))
            model._adopt(replace(other, meshed=meshed) if near else other)
        return model

    def read(self, path: PathLike, *, baseline: bool = False) -> Floats:
        """Read a recording.

        Args:
            path: A table, a MAT file of EIDORS, or Sciospec's frame or folder.
            baseline: Picks the earlier recording from a MAT file that holds two.

        Returns:
            Volts (frames, readings), in the order of `voltages`. A value that is missing, clipped
            or an over-range mark is NaN, and is named in a warning. A monitor takes such frames.

        Raises:
            InputError: If the file cannot be read, or has another protocol than the study.

        Examples:
            >>> stay = {"mesh.resolution": "coarse", "stay.duration": "5 min"}
            >>> _ = eit_oed.simulate("examples/stroke.toml", "runs/five", overrides=stay)
            >>> model.read("runs/five/stay.csv").shape
            (5, 132)
        """
        role = "baseline" if baseline else "data"
        with self._exclusive():
            return measurements.on_own_readings(self._experiment, path, role)

    def read_times(self, path: PathLike) -> Floats:
        """Read the times of a recording.

        Args:
            path: A table with a column `time`, or a folder of such tables or of Sciospec's frames.

        Returns:
            Seconds from the first frame (frames,), for the frames of `read`.

        Raises:
            InputError: If the file has no times, or if a frame's time cannot be used.

        Examples:
            >>> stay = {"mesh.resolution": "coarse", "stay.duration": "5 min"}
            >>> _ = eit_oed.simulate("examples/stroke.toml", "runs/five", overrides=stay)
            >>> model.read_times("runs/five/stay.csv").tolist()
            [0.0, 60.0, 120.0, 180.0, 240.0]
        """
        with self._exclusive():
            return measurements.times_of(self._experiment, path)

    def monitor(self, baseline: ArrayLike, times: ArrayLike | None = None) -> Monitor:
        """Prepare to follow frames against a baseline.

        Args:
            baseline: Volts, shape (readings,) or (frames, readings). NaN marks a missing value.
            times: Of the baseline's frames in seconds, shape (frames,). With them, frames are
                filtered in time. Without, each is judged alone.

        Returns:
            The monitor, to be called with one frame after the other.

        Raises:
            InputError: If the baseline cannot have come from this model.

        Examples:
            >>> study = "examples/alarm.toml"
            >>> few = {"electrodes.count": 16, "mesh.resolution": "coarse"}
            >>> _ = eit_oed.simulate(study, "runs/stay", overrides=few | {"stay.growth": "20 mL"})
            >>> patient, table = eit_oed.Model(study, few), "runs/stay/stay.csv"
            >>> frames, times = patient.read(table), patient.read_times(table)
            >>> monitor = patient.monitor(frames[:60], times=times[:60])
            >>> seen = [monitor(volts, time=time) for volts, time in zip(frames[60:], times[60:])]
            >>> seen[0].alarm, seen[-1].alarm
            (False, True)
        """
        with self._exclusive():
            return Monitor(self._experiment, baseline, times)

    def plot_head(self) -> "Figure":
        """Draw the head with its electrodes from four sides.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> model.plot_head().savefig("head.png")
        """
        with locking.exclusive(SELF):
            return reports.figure(self._experiment, "head")

    def plot_layout(self) -> "Figure":
        """Draw the electrodes from above.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> model.plot_layout().savefig("layout.png")
        """
        with locking.exclusive(SELF):
            return reports.figure(self._experiment, "layout")

    def plot_roi(self, values: ArrayLike | None = None) -> "Figure":
        """Draw three slices through the region of interest.

        Args:
            values: Any field to show on them, at `brain_nodes`, shape (n,).

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: If `values` has another shape.

        Examples:
            >>> model.plot_roi(model.posterior_std()).savefig("roi.png")
        """
        shape = self.brain_nodes.shape[:1]
        field = None if values is None else arguments.numbers("values", values, shape)
        with locking.exclusive(SELF):
            return reports.figure(self._experiment, "roi", field)

    def __repr__(self) -> str:
        return (
            f"<Model of {self._experiment.conductor.head.name}: {len(self.names)} electrodes, "
            f"{len(self.weights)} readings, {len(self.mesh.nodes)} nodes>"
        )

    def _repr_html_(self) -> str:
        return reports.card(repr(self), self.plot_head())

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the head, the layout and the noise. Whoever receives them solves on its own."""
        own, token = self._experiment, vars(self).setdefault("_token", uuid4().hex)
        return _received, (token, replace(own, setup=replace(own.setup), comm=SELF))

    def _exclusive(self) -> AbstractContextManager[None]:
        return locking.exclusive(self._experiment.comm)

    def _adopt(self, experiment: Experiment) -> None:
        """Solve now, so that no property needs the other ranks later."""
        object.__setattr__(self, "_experiment", experiment)
        experiment.forwards[0].healthy  # noqa: B018

    @contextmanager
    def _solved(self, change: Any, admittivity: Admittivity, contact: Any) -> Iterator[Solution]:
        with self._exclusive():
            experiment, forward = self._experiment, self._experiment.forwards[0]
            if change is None and admittivity is None and contact is None:
                yield forward.healthy
            else:
                yield forward.solve(*arguments.state(experiment, change, admittivity, contact))

    def _at(self, points: ArrayLike) -> PointValues:
        x = arguments.points(points)
        with self._solved(None, None, None) as solution:
            return solution.at_points(self._experiment.design.protocol.currents, x)

    def _readings(self, products: Floats) -> Floats:
        return self._experiment.design.protocol.expansion() @ products


def _received(token: str, experiment: Experiment) -> Model:
    """Return a model that was sent from another process. It solves on first use."""
    model = object.__new__(Model)
    vars(model).update(_experiment=experiment, _token=token)
    return cores.received(token, model)
