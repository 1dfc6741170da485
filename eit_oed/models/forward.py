"""One layout on one mesh, solved for any conductivity: what imaging and the library build on.

A `Forward` holds the mesh. Each of its solves gives a `Solution`, which has the Jacobians. That by
the nodes can stay spread over the ranks, as a `NodalJacobian`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from eit_oed import symmetric
from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.design import Design
from eit_oed.bayes.error_model import Jacobians
from eit_oed.bayes.protocol import Protocol, grounded_basis
from eit_oed.fem import forms, interior
from eit_oed.fem.cem import CompleteElectrodeModel, electrode_model
from eit_oed.fem.domain import Domain
from eit_oed.fem.jacobians import ConductivityJacobian, ContactJacobian, TissueJacobian
from eit_oed.fem.medium import Medium
from eit_oed.geometry.tissues import BRAIN
from eit_oed.models import remeshed
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.contact_drift import ContactDrift
from eit_oed.models.tissue_changes import Change, TissueChanges
from eit_oed.runtime.parallel import SELF, Comm, total

_STEP = 1e-6
"""Of the difference quotient of a medium by a tissue's log σ."""


class Solution:
    """A solved model. Its Jacobians have a row for each pair of patterns in `grounded_basis`."""

    def __init__(
        self, conductor: VolumeConductor, points: Floats, cem: CompleteElectrodeModel
    ) -> None:
        self._conductor, self._points, self.cem = conductor, points, cem
        basis = grounded_basis(len(points))
        self._fields, self.resistance = cem.drive(basis), cem.resistance
        self.products: Floats = symmetric.pack(basis.T @ cem.resistance @ basis)
        """The transfer resistances between those patterns."""

    def local_jacobian(self, nodes: Ints) -> ConductivityJacobian:
        """Return this rank's part of `by_nodes`, which may have further nodes."""
        domain, count = self.cem.domain, len(self._conductor.brain.nodes)
        if nodes.max() < count:
            return ConductivityJacobian(self.cem, self._fields, domain.in_layer(BRAIN))
        wanted = np.bincount(nodes, minlength=len(domain.mesh.nodes)) > 0
        cells = np.flatnonzero(wanted[domain.corners].any(axis=1))
        return ConductivityJacobian(self.cem, self._fields, cells)

    def by_nodes(self, nodes: Ints) -> Floats:
        """Return the whole Jacobian by κ at some nodes.

        If all of those nodes are the brain's, κ acts inside the skull alone.
        """
        domain, mesh = self.cem.domain, self.cem.domain.mesh
        local = self.local_jacobian(nodes)
        column = np.full(len(mesh.nodes), -1)
        column[nodes] = np.arange(len(nodes))
        part, wanted = local.matrix(), column[local.nodes] >= 0
        result = np.zeros((len(nodes), len(part)), part.dtype)
        result[column[local.nodes[wanted]]] = part.T[wanted]
        return total(domain.comm, result).T

    def by_cells(self, protocol: Protocol) -> Floats:
        """Return the Jacobian (readings, cells) of a protocol, by each cell's conductivity."""
        domain, expansion = self.cem.domain, protocol.expansion()
        jacobian = np.zeros((expansion.shape[0], len(domain.mesh.cells)))
        for cells, products in interior.by_cells(self.cem, self._fields.inside):
            jacobian[:, cells] = expansion @ products
        return total(domain.comm, jacobian)

    def at_points(self, currents: Floats, x: Floats) -> interior.PointValues:
        """Return the potential and the current density of some patterns (k, M) at points."""
        return interior.at_points(self.cem, self.cem.drive(currents.T).inside, x)

    @cached_property
    def by_contacts(self) -> Floats:
        """The Jacobian by the logarithm of each contact."""
        return ContactJacobian(self.cem, self._fields, forms.contact).matrix()

    @cached_property
    def by_shifts(self) -> Floats:
        """The Jacobian by metres along each electrode's first tangent, and then its second."""
        drift = ContactDrift(self._conductor.head, self._points, self.cem, self._fields, ["shift"])
        return drift.blocks["shift"]

    def by_changes(self, changes: list[Change], conductivity: Floats) -> Jacobians:
        """Return the Jacobians by changes of tissues, which here have these conductivities."""
        return TissueChanges(self._conductor, conductivity, self.cem, self._fields, changes).blocks

    def by_tissues(
        self, medium: Callable[[Floats], Medium], sigma: Floats, groups: Floats
    ) -> Floats:
        """Return the Jacobian by log σ of `groups` (k, tissues). This solves `medium(σ)`."""
        here = self.cem.medium.sigma
        changes = np.stack([medium(sigma * (1 + _STEP * group)).sigma - here for group in groups])
        changes /= _STEP
        cells = np.arange(len(self.cem.domain.cells))
        return TissueJacobian(self.cem, self._fields, cells, changes).matrix()


class Forward:
    """A layout's mesh, distributed over some ranks."""

    def __init__(
        self, conductor: VolumeConductor, design: Design, comm: Comm, meshed: Floats | None = None
    ) -> None:
        """The mesh is that of the layout `meshed`, or else of the design's own."""
        self.conductor, self.design, self.comm = conductor, design, comm
        self.mesh = remeshed.mesh_for(conductor, design.points if meshed is None else meshed, comm)
        self.domain = Domain(self.mesh, conductor.resolution.degree, comm)

    @cached_property
    def healthy(self) -> Solution:
        """The solution for the conductor as it is."""
        return self.solve(self.conductor.medium(self.mesh))

    def reading(self, protocol: Protocol) -> "Forward":
        """Return the same mesh and solution for other readings."""
        other = copy(self)
        other.design = replace(self.design, protocol=protocol)
        return other

    @contextmanager
    def solving(self) -> Iterator[CompleteElectrodeModel]:
        """Solve the healthy head, and keep its solver for further loads during the block."""
        electrodes = remeshed.electrodes(self.conductor, self.design)
        medium = self.conductor.medium(self.mesh)
        with electrode_model(self.domain, medium, electrodes, self.conductor.solver) as cem:
            self.healthy = Solution(self.conductor, self.design.points, cem)
            yield cem

    def solve(
        self, medium: Medium, kappa: Floats | None = None, contacts: Floats | None = None
    ) -> Solution:
        """The forward map (2.10), (2.19): a medium, a change at the mesh's nodes, and contacts."""
        design = self.design if contacts is None else replace(self.design, contacts=contacts)
        electrodes = remeshed.electrodes(self.conductor, design)
        with electrode_model(self.domain, medium, electrodes, self.conductor.solver, kappa) as cem:
            return Solution(self.conductor, design.points, cem)


@dataclass(frozen=True, eq=False)
class NodalJacobian:
    """A matrix (rows, `count` nodes). All ranks of `comm` apply it together."""

    nodes: Ints
    columns: Floats
    """(nodes, rows): this rank's part."""
    count: int
    comm: Comm

    def times(self, changes: sparse.csc_array) -> Floats:
        """Apply it to changes (count, k)."""
        return total(self.comm, sparse.csr_array(changes)[self.nodes].T @ self.columns).T

    def at(self, nodes: Ints, values: Floats) -> Floats:
        """Apply it to one change, which has `values` at some `nodes`."""
        places = self._places[nodes]
        return total(self.comm, values[places >= 0] @ self.columns[places[places >= 0]])

    def without(self, directions: Floats) -> "NodalJacobian":
        """Project some orthonormal columns out of its range."""
        return replace(self, columns=self.columns - self.columns @ directions @ directions.T)

    def whole(self) -> "NodalJacobian":
        """Return it in the nodes' order, and such that a rank can apply it alone."""
        columns = np.zeros((self.count, self.columns.shape[1]))
        columns[self.nodes] = self.columns
        return NodalJacobian(np.arange(self.count), total(self.comm, columns), self.count, SELF)

    @cached_property
    def _places(self) -> Ints:
        places = np.full(self.count, -1)
        places[self.nodes] = np.arange(len(self.nodes))
        return places
