"""The forward problem of the smoothened complete electrode model: the paper's (2.5)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from eit_oed.arrays import Floats
from eit_oed.fem import forms
from eit_oed.fem.domain import Domain
from eit_oed.fem.medium import Medium
from eit_oed.fem.solver import ComplexSolver, Solver, SolverOptions
from eit_oed.runtime.parallel import total


@dataclass(frozen=True, eq=False)
class Electrodes:
    """The contact conductance ζ."""

    poses: Floats
    """(M, 6): centre and axis."""
    peaks: Floats
    """(M,) in S/m²."""
    radius: float


@dataclass(frozen=True, eq=False)
class PotentialPairs:
    """k pairs (u, U) of potentials in volts, or the loads that act on such pairs in amperes."""

    inside: Floats
    """(unknowns of this rank, k)."""
    electrodes: Floats
    """(M, k), whole on every rank."""

    def __add__(self, other: "PotentialPairs") -> "PotentialPairs":
        return PotentialPairs(self.inside + other.inside, self.electrodes + other.electrodes)


class CompleteElectrodeModel:
    """The model for one mesh, conductivity and set of contacts, ready for any load.

    With A = ∫σ∇u·∇v + ∫ζuv and the loads bₘ = ∫ζv over electrode m, the M solutions W = A⁻¹b
    reduce the system to its Schur complement diag(∫ζ) − bᵀW on the electrodes.
    """

    def __init__(
        self,
        domain: Domain,
        medium: Medium,
        electrodes: Electrodes,
        solver: Solver,
        contact: sparse.csr_array,
    ) -> None:
        self.domain, self.electrodes, self._solver = domain, electrodes, solver
        self.medium = medium
        count, dofs = len(electrodes.peaks), domain.contact_dofs
        self.by_electrode = sparse.csr_array(
            (np.ones(len(dofs)), (domain.contact_owner, np.arange(len(dofs)))),
            shape=(count, len(dofs)),
        )
        """Sums this rank's values at `domain.contact_dofs` over each electrode."""
        self._loads = np.zeros((domain.size, count), electrodes.peaks.dtype)
        self._loads[dofs] = (contact @ self.by_electrode.T).toarray()
        self._unit_fields = self._solve(self._loads)
        schur = np.diag(self._loads.sum(axis=0)) - self._loads.T @ self._unit_fields
        centring = np.eye(count) - 1 / count
        schur = centring @ total(domain.comm, (schur + schur.T) / 2) @ centring
        self.resistance: Floats = centring @ np.linalg.inv(schur + schur.trace() / count**2)
        """(M, M) in ohms: U = R I, with potentials that sum to zero."""

    def surface(self, form: forms.Form, **motions: Floats) -> sparse.csr_array:
        """Assemble this rank's part of a contact form, between `domain.contact_dofs`."""
        return _surface(self.domain, self.electrodes, form, **motions)

    def drive(self, currents: Floats) -> PotentialPairs:
        """Return the potentials for current patterns, one in each column of `currents`."""
        potentials = self.resistance @ currents
        return PotentialPairs(self._unit_fields @ potentials, potentials)

    def solve(self, load: PotentialPairs) -> PotentialPairs:
        """Solve B((u, U), (v, V)) = load·(v, V): the weak form (2.5) of (2.2), for any load."""
        grounded = self._solve(load.inside)
        driven = self.drive(load.electrodes + total(self.domain.comm, self._loads.T @ grounded))
        return PotentialPairs(grounded + driven.inside, driven.electrodes)

    def drop(self, fields: PotentialPairs) -> Floats:
        """Return U − u at `domain.contact_dofs`, with U as in (2.1)."""
        domain = self.domain
        return fields.electrodes[domain.contact_owner] - fields.inside[domain.contact_dofs]

    def load_on_drop(self, values: Floats) -> PotentialPairs:
        """Return the load (v, V) ↦ values·(V − v), which is the transpose of `drop`."""
        inside = np.zeros((self.domain.size, values.shape[1]))
        inside[self.domain.contact_dofs] = -values
        return PotentialPairs(inside, total(self.domain.comm, self.by_electrode @ values))

    def _solve(self, loads: Floats) -> Floats:
        return self.domain.scatter(self._solver.solve(self.domain.gather_sum(loads)))


@contextmanager
def electrode_model(
    domain: Domain,
    medium: Medium,
    electrodes: Electrodes,
    settings: SolverOptions,
    perturbation: Floats | None = None,
) -> Iterator[CompleteElectrodeModel]:
    """Set the model up, and free its solver afterwards.

    The solver's matrix is B of (2.6) with U = V = 0. It is positive definite, and serves the
    adjoint problem too. `medium` covers each cell of the mesh, and `perturbation` each node.
    """
    kappa = np.zeros(len(domain.nodes)) if perturbation is None else perturbation[domain.nodes]
    values = medium.on(domain.cells) | {"kappa": kappa}
    contact = _surface(domain, electrodes, forms.contact)
    solver: Solver
    if any(map(np.iscomplexobj, [*values.values(), contact.data])):
        solver = ComplexSolver(*_complex_parts(domain, values, contact))
    else:
        from_linear = domain.from_linear if domain.degree > 1 else None
        solver = Solver(_system(domain, values, contact), settings, from_linear, only_solves=True)
    with solver:
        yield CompleteElectrodeModel(domain, medium, electrodes, solver, contact)


def _system(domain: Domain, values: dict[str, Floats], contact: sparse.csr_array) -> Any:
    """Return the PETSc matrix of the conduction form, plus a matrix between the contacts' dofs."""
    matrix = petsc.assemble_matrix(domain.form(forms.conduction, None, **values))
    if (entries := contact.tocoo()).nnz:
        where = (domain.contact_dofs[index, None].astype(PETSc.IntType) for index in entries.coords)
        matrix.setValuesLocalRCV(*where, np.array(entries.data)[:, None], addv=True)
    matrix.assemble()
    return matrix


def _complex_parts(
    domain: Domain, values: dict[str, Floats], contact: sparse.csr_array
) -> list[Any]:
    """Return the real and the imaginary part of B, which is linear in σ₀, ζ and the product κS."""
    kappa, share, parts = values["kappa"], values["share"], []
    for part, on_contacts in ((np.real, contact.real), (np.imag, contact.imag)):
        real = {"sigma": part(values["sigma"]), "share": part(share), "kappa": np.real(kappa)}
        parts.append(_system(domain, values | real, on_contacts))
        if np.iscomplexobj(kappa):
            imag = {"sigma": 0 * real["sigma"], "share": part(1j * share), "kappa": np.imag(kappa)}
            parts[-1].axpy(1.0, turned := _system(domain, values | imag, 0 * on_contacts))
            turned.destroy()
    return parts


def _surface(
    domain: Domain, electrodes: Electrodes, form: forms.Form, **motions: Floats
) -> sparse.csr_array:
    return domain.on_contacts(
        form, electrodes.radius, pose=electrodes.poses, peak=electrodes.peaks, **motions
    )
