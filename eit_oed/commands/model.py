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
from eit_oed.commands.frame_monitor import Monitor
from eit_oed.geometry import discs
from eit_oed.geometry.tissues import TISSUES
from eit_oed.models.forward import Solution
from eit_oed.runs import reports
from eit_oed.runs.run import Overrides, PathLike, world
from eit_oed.runtime import locking, transfer
from eit_oed.runtime.parallel import SELF, Comm, on_root
from eit_oed.study import arguments, data, loading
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
    """(k, 4)."""
    tissues: Ints
    """The main tissue of each cell, as an index of `tissue_names`."""
    tissue_names: tuple[str, ...] = TISSUES


class LayoutScore(NamedTuple):
    """How good a layout is."""

    sqrt_psi: float
    """The expected L² error over the ROI, the root of the paper's (4.1)."""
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

    `voltages` and the three Jacobians take the same arguments. `change` is that of the brain's
    conductivity at `brain_nodes`. `admittivity` replaces that of some tissues, by name, and
    `contact` the peak contact admittance in S/m², by one value or one each. All may be complex.
    """

    _experiment: Experiment

    def __init__(
        self,
        study: Source,
        overrides: Overrides = None,
        *,
        criterion: OwnCriterion | None = None,
        comm: Comm | None = None,
    ) -> None:
        """See `evaluate` for the arguments, and `design` for a `criterion`."""
        ranks = world(comm)
        with locking.exclusive(ranks):
            loaded = on_root(ranks, lambda: loading.load(study, overrides))
            if len(loaded.head.model) > 1:
                raise loaded.error("head.model", "a Model has one head. Make one for each.")
            self._adopt(Experiment.of(loaded, ranks, criterion=criterion, data=True))

    @property
    def names(self) -> tuple[str, ...]:
        """The electrodes' names."""
        return tuple(self._experiment.names)

    @property
    def positions(self) -> Floats:
        """The electrodes' centres: (M, 3)."""
        return frozen(self._experiment.conductor.head.surface(self._experiment.design.points))

    @property
    def currents(self) -> Floats:
        """The current through each electrode during each reading: (readings, M)."""
        protocol = self._experiment.design.protocol
        return frozen(protocol.currents[protocol.rows()[0]])

    @property
    def weights(self) -> Floats:
        """The weight of each electrode's potential in each reading: (readings, M)."""
        return frozen(self._experiment.design.protocol.rows()[1])

    @property
    def mesh(self) -> Mesh:
        """The mesh of the whole model."""
        with locking.exclusive(SELF):
            mesh = self._experiment.forwards[0].mesh
        return Mesh(
            frozen(mesh.nodes), frozen(mesh.cells), frozen(self._experiment.conductor.tissues(mesh))
        )

    @property
    def brain_nodes(self) -> Floats:
        """Where a change lives: (n, 3). At a node that only CSF touches, it has no effect."""
        return frozen(self._experiment.conductor.brain.nodes)

    def voltages(
        self,
        change: ArrayLike | None = None,
        *,
        admittivity: Admittivity = None,
        contact: ArrayLike | None = None,
    ) -> Floats:
        """Return one value for each reading, by the nonlinear model: the paper's (2.7)."""
        with self._solved(change, admittivity, contact) as solution:
            return self._experiment.design.protocol.measure(solution.resistance)

    def jacobian(
        self,
        change: ArrayLike | None = None,
        *,
        admittivity: Admittivity = None,
        contact: ArrayLike | None = None,
    ) -> Floats:
        """Return the derivative of `voltages` by `change`, by (2.12): (readings, n)."""
        with self._solved(change, admittivity, contact) as solution:
            return self._readings(solution.by_nodes(np.arange(len(self.brain_nodes))))

    def contact_jacobian(
        self,
        change: ArrayLike | None = None,
        *,
        admittivity: Admittivity = None,
        contact: ArrayLike | None = None,
    ) -> Floats:
        """Return the derivative of `voltages` by `contact`, by (2.13): (readings, M)."""
        with self._solved(change, admittivity, contact) as solution:
            return self._readings(solution.by_contacts) / solution.cem.electrodes.peaks

    def position_jacobian(
        self,
        change: ArrayLike | None = None,
        *,
        admittivity: Admittivity = None,
        contact: ArrayLike | None = None,
    ) -> Floats:
        """Return the derivative of `voltages` by `positions`, along the scalp: (readings, M, 3)."""
        tangents = discs.frames(self._experiment.conductor.head, self._experiment.design.points)
        with self._solved(change, admittivity, contact) as solution:
            shifts = self._readings(solution.by_shifts).reshape(-1, 2, len(tangents))
        return np.einsum("rkm,mkx->rmx", shifts, tangents)  # reading, tangent, electrode, axis

    def score(self) -> LayoutScore:
        """Return the layout's score, with the gradient of Ψ."""
        experiment = self._experiment
        with self._exclusive():
            found, loss = experiment.slopes[0].score, experiment.evaluations[0].score.loss
        tangents = experiment.conductor.head.tangents(experiment.design.points)
        along = np.linalg.solve(tangents @ tangents.mT, found.by_points[:, :, None])
        gradient = frozen((tangents.mT @ along)[:, :, 0])
        return LayoutScore(
            float(np.sqrt(found.psi)), gradient, float(loss), frozen(found.detectable)
        )

    def posterior_std(self) -> Floats:
        """Return the posterior standard deviation of the change at `brain_nodes`, from (3.2)."""
        with self._exclusive():
            return np.sqrt(self._experiment.evaluations[0].whitened.posterior.variance())

    def moved(self, positions: ArrayLike) -> "Model":
        """Return the model with its electrodes at other `positions`, and with the same noise.

        Positions within 2 mm of the scalp are projected onto it. Moves of a fraction of a
        millimetre keep the mesh, so that differences of two models are smooth.
        """
        experiment, conductor = self._experiment, self._experiment.conductor
        points = arguments.layout(experiment, positions)
        meshed = experiment.design.points if experiment.meshed is None else experiment.meshed
        shift = np.linalg.norm(
            conductor.head.surface(points) - conductor.head.surface(meshed), axis=1
        ).max()
        model = object.__new__(Model)
        with self._exclusive():
            other = experiment.at(experiment.design.moved(points))
            model._adopt(
                replace(other, meshed=meshed)
                if shift < _SAME_MESH * conductor.resolution.rim_size
                else other
            )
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
        """
        with self._exclusive():
            return data.on_own_readings(self._experiment, path, "baseline" if baseline else "data")

    def read_times(self, path: PathLike) -> Floats:
        """Read the times of a recording.

        Args:
            path: A table with a column `time`, or a folder of Sciospec's frames.

        Returns:
            Seconds from the first frame (frames,), for the frames of `read`.

        Raises:
            InputError: If the file has no times, or if they go back.
        """
        with self._exclusive():
            return data.times_of(self._experiment, path)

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

        Example:
            ```python
            frames, times = model.read("stay.csv"), model.read_times("stay.csv")
            monitor = model.monitor(frames[:60], times=times[:60])
            seen = monitor(frames[60], time=times[60])
            print(seen.alarm, seen.growth, seen.growth_interval)
            ```
        """
        with self._exclusive():
            return Monitor(self._experiment, baseline, times)

    def plot_head(self) -> "Figure":
        """Draw the head with its electrodes from four sides."""
        with locking.exclusive(SELF):
            return reports.figure(self._experiment, "head")

    def plot_layout(self) -> "Figure":
        """Draw the electrodes from above."""
        with locking.exclusive(SELF):
            return reports.figure(self._experiment, "layout")

    def plot_roi(self, values: ArrayLike | None = None) -> "Figure":
        """Draw three slices through the ROI, with `values` at `brain_nodes` if given."""
        field = (
            None
            if values is None
            else arguments.numbers("values", values, self.brain_nodes.shape[:1])
        )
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

    def _readings(self, products: Floats) -> Floats:
        return self._experiment.design.protocol.expansion() @ products


def _received(token: str, experiment: Experiment) -> Model:
    """Return a model that was sent from another process. It solves on first use."""
    model = object.__new__(Model)
    vars(model).update(_experiment=experiment, _token=token)
    return transfer.received(token, model)
